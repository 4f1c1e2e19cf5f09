"""Stored pairs: links make pairs all the time and keep them from slot to slot."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from qnexp.limits import MAX_SLOTS, MAX_STORED_PAIRS
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend
from qnexp.randomness import Stream, generator
from qnexp.settings import Count, PositiveCount
from qnexp.supply.base import Bounds, Offer, Route, Served, Supply
from qnexp.supply.link_pairs import LinkPairs, LinkSupply, Spans
from qnexp.supply.stock import Stock


class StoredPairs(LinkPairs):
    """Links make pairs all the time and keep them, and the scheduler hands out what is there.

    Args:
        cutoff_slots: The age, in slots, at which a pair is discarded. With 0, a pair can be used
            only in the slot that made it. None keeps it until it falls below the threshold.
        use: Which of its pairs a link hands out first, "newest" or "oldest".
        buffer: The pairs that each link may hold. None is its number of channels.
        refresh: Whether channels go on attempting when there is no room, so that a new pair
            replaces the oldest. Without that, links hold on to stale pairs.

    >>> StoredPairs(buffer=4).cutoff_slots is None
    True
    """

    name: ClassVar[str] = "stored"
    keeps_pairs: ClassVar[bool] = True

    cutoff_slots: Count | None = None
    use: Literal["newest", "oldest"] = "newest"
    buffer: Annotated[PositiveCount, Field(le=MAX_STORED_PAIRS)] | None = None
    refresh: bool = True

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        spans = self.checked_spans(network, physics)
        network = spans.merged(network)
        self.check_room(f"pairs.buffer={self.buffer}", self._room(network))
        stock = Stock(
            network,
            self._room(network),
            self._lifetimes(network, physics),
            newest_first=self.use == "newest",
            refresh=self.refresh,
            rng=generator(seed, Stream.STOCK),
        )
        return _StoredSupply(stock, spans, physics, seed)

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        spans = self.checked_spans(network, physics)
        network, leaders = spans.merged(network), spans.leaders
        made = (physics.pair_chances(network) * network.channels)[leaders]
        room, lifetimes = self._room(network)[leaders], self._lifetimes(network, physics)[leaders]
        return Bounds(
            pairs_per_slot=np.minimum(made, room),
            memories_per_pair=None,
            most_per_slot=partial(_most_per_slot, spans, made, lifetimes),
            mean_held=np.minimum(made * (lifetimes + 1), room),
            notes=["stored pairs are taken not to decay before they are discarded"],
        )

    def _room(self, network: Network) -> Integers:
        return np.full(len(network.links), self.buffer) if self.buffer else network.channels

    def _lifetimes(self, network: Network, physics: Backend) -> Integers:
        most = MAX_SLOTS if self.cutoff_slots is None else min(self.cutoff_slots, MAX_SLOTS)
        return physics.pair_lifetimes(network, most)


def _most_per_slot(spans: Spans, made: Floats, lifetimes: Integers, path: Route) -> float:
    """A pair of any one link is of use only if every other link makes one near enough in time."""
    links = spans.along(path.links)
    rates, ages = made[links], lifetimes[links]
    # Row i: that each other link makes a pair in the slots in which it could meet one of link i.
    meets = np.minimum(rates * (ages[:, None] + ages + 1), 1)
    np.fill_diagonal(meets, 1)
    return float((rates * meets.prod(axis=1)).min())


class _StoredSupply(LinkSupply):
    def __init__(self, stock: Stock, spans: Spans, physics: Backend, seed: int) -> None:
        super().__init__(stock, spans, physics, seed, is_reserved=False)
        self.offer, self.in_stock = self._pairs, 0

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        self._follow(network)
        if to_reserve:
            return self._channels
        self.in_stock = self._attempt(None)
        return self._pairs

    def reserve(self, channels: Integers) -> Offer:
        self.in_stock = self._attempt(channels)
        return self._pairs

    def in_turn(self, served: Served) -> list[tuple[Any, Sequence[Any]]]:
        """Paths take their pairs as the allocation lists them. One with a gap is left out."""
        left = self._stock.counts[self._spans.leaders].data

        def take(path: Route) -> bool:
            if not all(map(left.__getitem__, path.links)):
                return False
            for link in path.links:
                left[link] -= 1
            return True

        return [(each, whole) for each, paths in served if (whole := list(filter(take, paths)))]

    def statistics(self) -> dict[str, Any]:
        used, age = self._stock.used, self._stock.age_used
        return super().statistics() | {"mean_pair_age_slots": age / used if used else None}
