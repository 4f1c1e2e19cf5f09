"""Reserved pairs: the model of the routing literature, in which parallel paths share successes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qnexp.network.network import Integers, Network
from qnexp.physics.backend import Backend
from qnexp.randomness import Stream, generator
from qnexp.supply.base import Bounds, Offer, Served, Supply
from qnexp.supply.link_pairs import LinkPairs, LinkSupply, Spans
from qnexp.supply.stock import Stock


class ReservedPairs(LinkPairs):
    """Reserved channels make pairs, any path may join them, and none outlives its slot.

    It has no keys, and takes its hardware from `OneShotPhysics` or `RepeaterPhysics`.

    >>> ReservedPairs().keeps_pairs
    False
    """

    name: ClassVar[str] = "reserved"

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        spans = self.checked_spans(network, physics)
        network = spans.merged(network)
        stock = Stock(
            network,
            room=network.channels,
            lifetimes=np.zeros(len(network.links), np.int64),
            newest_first=True,
            refresh=False,
            rng=generator(seed, Stream.STOCK),
        )
        return _ReservedSupply(stock, spans, physics, seed)

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        spans = self.checked_spans(network, physics)
        network = spans.merged(network)
        chances = physics.pair_chances(network)[spans.leaders]
        reserved_per_pair = 1 / np.maximum(chances, 1e-12)
        made = chances * network.channels[spans.leaders]
        return Bounds(made, reserved_per_pair, lambda _: math.inf)


class _ReservedSupply(LinkSupply):
    def __init__(self, stock: Stock, spans: Spans, physics: Backend, seed: int) -> None:
        super().__init__(stock, spans, physics, seed, is_reserved=True)
        self.offer, self._has_attempted = self._channels, False

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        self._follow(network)
        self._has_attempted = False
        return self._channels

    def reserve(self, channels: Integers) -> Offer:
        self._attempt(channels)
        self._has_attempted = True
        return self._pairs

    def in_turn(self, served: Served) -> list[tuple[Any, Sequence[Any]]]:
        """Without a reservation, the paths are that too. A path with a gap is tried, and fails."""
        if not self._has_attempted:
            links = [link for _, paths in served for path in paths for link in path.links]
            self.reserve(np.bincount(np.array(links, np.int64), minlength=len(self._chances)))
        return list(served)
