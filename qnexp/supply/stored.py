"""Stored and reserved pairs: links make pairs on their own, and paths join them."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from qnexp.errors import InputError
from qnexp.limits import MAX_SLOTS, MAX_STORED_PAIRS
from qnexp.network.network import Integers, Network
from qnexp.physics.backend import Backend
from qnexp.randomness import Stream, generator
from qnexp.settings import Count, PositiveCount
from qnexp.supply.base import Bounds, Offer, Pairs, Route, Served, Supply
from qnexp.supply.stock import Joining, Stock, spanned


class _LinkPairs(Pairs):
    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        return _LinkSupply(self._stock(network, physics), seed, self.keeps_pairs)

    def physics_defaults(self, physics: Backend, network: Network) -> dict[str, Any]:
        """A channel makes at most one pair in a slot, so a longer slot would only waste time."""
        slot_us = physics.slowest_attempt_us(spanned(network)[0])
        return {"slot_us": slot_us} if slot_us else {}

    def _stock(self, network: Network, physics: Backend) -> Stock:
        """It first refuses what makes no sense under this supply."""
        physics.check_link_pairs(self.name)
        if network.duplex:
            raise InputError(
                f"topology.duplex=true: under pairs={self.name} a link holds pairs, and a pair has "
                "no direction; set topology.duplex=false, and topology.channels for more pairs"
            )
        keys = self if isinstance(self, StoredPairs) else StoredPairs(cutoff_slots=0, refresh=False)
        channels, room = int(network.channels.sum()), (keys.buffer or 0) * len(network.links)
        if (pairs := max(channels, room)) > MAX_STORED_PAIRS:
            key = f"pairs.buffer={keys.buffer}" if room > channels else "topology.channels"
            raise InputError(
                f"{key}: under pairs={self.name} the links would hold {pairs:,} pairs, and the "
                f"limit is {MAX_STORED_PAIRS:,}"
            )
        oldest = MAX_SLOTS if keys.cutoff_slots is None else min(keys.cutoff_slots, MAX_SLOTS)
        return Stock(network, physics, keys.buffer or 0, oldest, keys.use, keys.refresh)


class StoredPairs(_LinkPairs):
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

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        stock = self._stock(network, physics)
        made = stock.chances(network) * stock.by_fibre("channels")
        room, lifetimes = stock.by_fibre("room"), stock.by_fibre("lifetime")

        def most_per_slot(path: Route) -> float:
            """A link's pair is of use only if every other link makes one near enough in time."""
            rates, ages = made[links := stock.leaders_along(path.links)], lifetimes[links]
            # Row i: that each other link makes a pair in the slots in which it could meet one of i.
            meets = np.minimum(rates * (ages[:, None] + ages + 1), 1)
            np.fill_diagonal(meets, 1)
            return float((rates * meets.prod(axis=1)).min())

        mean_held = np.minimum(made * (lifetimes + 1), room)
        note = "stored pairs are taken not to decay before they are discarded"
        return Bounds(np.minimum(made, room), None, most_per_slot, mean_held, [note])


class ReservedPairs(_LinkPairs):
    """Reserved channels make pairs, any path may join them, and none outlives its slot.

    It has no keys, and takes its hardware from `OneShotPhysics` or `RepeaterPhysics`.

    >>> ReservedPairs().keeps_pairs
    False
    """

    name: ClassVar[str] = "reserved"

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        stock = self._stock(network, physics)
        made = stock.chances(network) * stock.by_fibre("channels")
        return Bounds(made, 1 / np.maximum(stock.chances(network), 1e-12), lambda _: math.inf)


class _LinkSupply(Supply):
    """Links attempt before an ordinary scheduler looks if it `keeps` pairs, and else after."""

    can_stream = False

    def __init__(self, stock: Stock, seed: int, keeps: bool) -> None:
        super().__init__(stock.physics, seed)
        self._stock, self._keeps, self._rng = stock, keeps, generator(seed, Stream.STOCK)
        self._channels = Offer(stock, pairs_exist=False, is_reserved=not keeps)
        self._pairs = Offer(stock, pairs_exist=True, is_reserved=not keeps, admits=self._admits)
        self.offer, self.in_stock = (self._pairs, 0) if keeps else (self._channels, None)

    def _admits(self, path: Route, left: Sequence[int]) -> bool:
        """A path whose chance reads 0 never fits, though younger pairs may lie behind the next."""
        joining: Joining = path.sampler
        return joining.passes(left) and (self._stock.newest_first or joining.passes())

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        self._stock.follow(network)
        self._has_attempted = False
        return self.reserve(None) if self._keeps and not to_reserve else self._channels

    def reserve(self, channels: Integers | None) -> Offer:
        held = self._stock.attempt(channels, self.held, self._rng)
        self.in_stock, self._has_attempted = held if self._keeps else None, True
        return self._pairs

    def in_turn(self, served: Served) -> list[tuple[Any, Sequence[Any]]]:
        """Paths take pairs as they are listed. One with a gap waits if pairs are kept, or fails."""
        if not self._has_attempted:  # Without a reservation, the paths are that too.
            links = [link for _, paths in served for path in paths for link in path.links]
            self.reserve(np.bincount(np.array(links, int), minlength=len(self._stock.links)))
        if not self._keeps:
            return list(served)
        left = self._stock.by_fibre("count").data

        def take(path: Route) -> bool:
            if is_whole := all(map(left.__getitem__, path.links)):
                for link in path.links:
                    left[link] -= 1
            return is_whole

        return [(each, whole) for each, paths in served if (whole := list(filter(take, paths)))]

    def close_slot(self) -> None:
        self._stock.grow_older()

    def statistics(self) -> dict[str, Any]:
        stock, fates = self._stock, ("made", "used", "expired", "lost")
        figures = {f"pairs_{fate}": getattr(stock, fate) for fate in fates}
        figures["pairs_left"] = int(stock.links["count"].sum())
        if self._keeps:
            figures["mean_pair_age_slots"] = stock.age_used / stock.used if stock.used else None
        return figures
