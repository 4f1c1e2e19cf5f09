"""Stored pairs: links make pairs all the time and keep them from slot to slot."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from qnexp.causes import LOW_FIDELITY, NO_PAIRS, PHOTONS_LOST
from qnexp.limits import MAX_SLOTS, MAX_STORED_PAIRS
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, heeded
from qnexp.randomness import Stream, generator
from qnexp.settings import Count, PositiveCount
from qnexp.supply.base import Bounds, Offer, Pairs, Served, Supply
from qnexp.supply.link_pairs import LinkSupply, check_link_pairs, check_room, path_yield
from qnexp.supply.stock import Stock

if TYPE_CHECKING:
    from qnexp.routing.path import Path, Request

_NOTABLE_SHARE = 0.1


class StoredPairs(Pairs):
    """Links make pairs all the time and keep them, and the scheduler hands out what is there.

    Args:
        cutoff_slots: The age, in slots, at which a pair is discarded. With 0, a pair can be used
            only in the slot that made it. None keeps it until it falls below the threshold.
        use: Which of its pairs a link hands out first, "newest" or "oldest".
        buffer: The pairs that each link may hold. None is its number of channels.
        refresh: Whether channels go on attempting when there is no room, so that a new pair
            replaces the oldest.

    >>> StoredPairs(buffer=4, refresh=True).cutoff_slots is None
    True
    """

    name: ClassVar[str] = "stored"
    keeps_pairs: ClassVar[bool] = True

    cutoff_slots: Count | None = None
    use: Literal["newest", "oldest"] = "newest"
    buffer: Annotated[PositiveCount, Field(le=MAX_STORED_PAIRS)] | None = None
    refresh: bool = False

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        check_link_pairs(self.name, network, physics)
        check_room(f"pairs.buffer={self.buffer}", self.name, int(self._room(network).sum()))
        stock = Stock(
            network,
            self._room(network),
            self._lifetimes(network, physics),
            newest_first=self.use == "newest",
            refresh=self.refresh,
            rng=generator(seed, Stream.STOCK),
        )
        return _StoredSupply(self, stock, network, physics).seeded(seed, physics)

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        check_link_pairs(self.name, network, physics := heeded(physics))
        made, room = physics.pair_chances(network) * network.channels, self._room(network)
        lifetimes = self._lifetimes(network, physics)
        return Bounds(
            pairs_per_slot=np.minimum(made, room),
            memories_per_pair=None,
            path_yield=path_yield,
            most_per_slot=partial(_most_per_slot, made, lifetimes),
            mean_held=np.minimum(made * (lifetimes + 1), room),
            notes=["stored pairs are taken not to decay before they are discarded"],
        )

    def _room(self, network: Network) -> Integers:
        return np.full(len(network.links), self.buffer) if self.buffer else network.channels

    def _lifetimes(self, network: Network, physics: Backend) -> Integers:
        most = MAX_SLOTS if self.cutoff_slots is None else min(self.cutoff_slots, MAX_SLOTS)
        return physics.pair_lifetimes(network, most)


def _most_per_slot(made: Floats, lifetimes: Integers, path: "Path") -> float:
    """A pair of any one link is of use only if every other link makes one near enough in time."""
    rates, ages = made[list(path.links)], lifetimes[list(path.links)]
    # Row i: that each other link makes a pair in the slots in which it could meet one of link i.
    meets = np.minimum(rates * (ages[:, None] + ages + 1), 1)
    np.fill_diagonal(meets, 1)
    return float((rates * meets.prod(axis=1)).min())


class _StoredSupply(LinkSupply):
    def __init__(self, keys: StoredPairs, stock: Stock, network: Network, physics: Backend) -> None:
        super().__init__(stock, network, physics, is_reserved=False)
        self._keys, self.offer, self.in_stock = keys, self._pairs, 0

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        self._follow(network)
        if to_reserve:
            return self._channels
        self.in_stock = self._stock.attempt(self._chances, None)
        return self._pairs

    def reserve(self, channels: Integers) -> Offer:
        self.in_stock = self._stock.attempt(self._chances, channels)
        return self._pairs

    def in_turn(self, served: Served) -> list[tuple["Request", Sequence["Path"]]]:
        """Paths take their pairs as the allocation lists them. One with a gap is left out."""
        left = self._stock.counts.copy().data

        def take(path: "Path") -> bool:
            if not all(map(left.__getitem__, path.links)):
                return False
            for link in path.links:
                left[link] -= 1
            return True

        return [(each, whole) for each, paths in served if (whole := list(filter(take, paths)))]

    def statistics(self) -> dict[str, Any]:
        used, age = self._stock.used, self._stock.age_used
        return super().statistics() | {"mean_pair_age_slots": age / used if used else None}

    def warnings_after(self, summary: dict[str, Any]) -> Iterator[str]:
        notable = _NOTABLE_SHARE * summary["arrived"]
        too_noisy = summary["unroutable"] - summary["cause.no_route"]
        if (
            self._keeps_stale_pairs
            and (stale := summary["cause.low_fidelity"] - too_noisy) > notable
        ):
            yield (
                f"{stale:,} requests found only stale pairs: a link that holds an old pair makes "
                "no fresh one. Set pairs.refresh=true, or a low pairs.cutoff_slots"
            )
        if self._is_clogged and summary["cause.no_pairs"] > notable:
            yield (
                f"memories are clogged: {self._stock.starved:,} pairs of empty links found no free "
                "memory, since the pairs of other links had filled their node. Set "
                "pairs.refresh=true, or raise topology.memories"
            )

    def remedy(self, cause: int) -> str | None:
        if cause == LOW_FIDELITY and self._keeps_stale_pairs:
            return "pairs.refresh or pairs.cutoff_slots"
        if cause != NO_PAIRS:
            return None
        if self._is_clogged:
            return "pairs.refresh or topology.memories"
        stock = self._stock
        if self._keys.cutoff_slots is not None and stock.expired > stock.used:
            return "pairs.cutoff_slots"
        return self._physics.remedy(PHOTONS_LOST, []) or "topology.channels"

    @property
    def _keeps_stale_pairs(self) -> bool:
        return not self._keys.refresh and self._keys.cutoff_slots != 0

    @property
    def _is_clogged(self) -> bool:
        stock = self._stock
        return not self._keys.refresh and stock.starved > _NOTABLE_SHARE * stock.made
