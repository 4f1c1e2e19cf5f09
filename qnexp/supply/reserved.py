"""Reserved pairs: the model of the routing literature, in which parallel paths share successes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from qnexp.causes import NO_PAIRS, PHOTONS_LOST
from qnexp.network.network import Integers, Network
from qnexp.physics.backend import Backend, heeded
from qnexp.randomness import Stream, generator
from qnexp.supply.base import Bounds, Offer, Pairs, Served, Supply
from qnexp.supply.link_pairs import LinkSupply, check_link_pairs, path_yield
from qnexp.supply.stock import Stock

if TYPE_CHECKING:
    from qnexp.routing.path import Path, Request


class ReservedPairs(Pairs):
    """Reserved channels make pairs, any path may join them, and none outlives its slot.

    It has no keys, and takes its hardware from `OneShotPhysics` or `RepeaterPhysics`.

    >>> ReservedPairs().keeps_pairs
    False
    """

    name: ClassVar[str] = "reserved"

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        check_link_pairs(self.name, network, physics)
        stock = Stock(
            network,
            room=network.channels,
            lifetimes=np.zeros(len(network.links), np.int64),
            newest_first=True,
            refresh=False,
            rng=generator(seed, Stream.STOCK),
        )
        return _ReservedSupply(stock, network, physics).seeded(seed, physics)

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        check_link_pairs(self.name, network, physics := heeded(physics))
        chances = physics.pair_chances(network)
        reserved_per_pair = 1 / np.maximum(chances, 1e-12)
        return Bounds(chances * network.channels, reserved_per_pair, path_yield, lambda _: math.inf)


class _ReservedSupply(LinkSupply):
    def __init__(self, stock: Stock, network: Network, physics: Backend) -> None:
        super().__init__(stock, network, physics, is_reserved=True)
        self.offer, self._has_attempted = self._channels, False

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        self._follow(network)
        self._has_attempted = False
        return self._channels

    def reserve(self, channels: Integers) -> Offer:
        self._stock.attempt(self._chances, channels)
        self._has_attempted = True
        return self._pairs

    def in_turn(self, served: Served) -> list[tuple["Request", Sequence["Path"]]]:
        """Without a reservation, the paths are that too. A path with a gap is tried, and fails."""
        if not self._has_attempted:
            links = [link for _, paths in served for path in paths for link in path.links]
            self.reserve(np.bincount(np.array(links, np.int64), minlength=len(self._chances)))
        return list(served)

    def remedy(self, cause: int) -> str | None:
        return self._physics.remedy(PHOTONS_LOST, []) if cause == NO_PAIRS else None
