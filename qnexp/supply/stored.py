"""The options under which links make their pairs on their own: stored and reserved pairs."""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from qnexp.errors import InputError
from qnexp.limits import MAX_SLOTS, MAX_STORED_PAIRS
from qnexp.network.network import Integers, Network
from qnexp.physics.backend import Backend
from qnexp.settings import Count, PositiveCount
from qnexp.supply.base import Bounds, Pairs, Route, Supply
from qnexp.supply.link_pairs import LinkSupply
from qnexp.supply.stock import Stock, spanned


class _LinkPairs(Pairs):
    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        return LinkSupply(self._checked_stock(network, physics), seed, self.keeps_pairs)

    def physics_defaults(self, physics: Backend, network: Network) -> dict[str, Any]:
        """A channel makes at most one pair in a slot, so a longer slot would only waste time."""
        slot_us = physics.slowest_attempt_us(spanned(network)[0])
        return {"slot_us": slot_us} if slot_us else {}

    def _stock(self, spans: Network, leaders: Integers, physics: Backend) -> Stock:
        return Stock(spans, leaders, physics, spans.channels, np.zeros_like(leaders))

    def _checked_stock(self, network: Network, physics: Backend) -> Stock:
        """It first refuses what makes no sense under this supply."""
        physics.check_link_pairs(self.name)
        if network.duplex:
            raise InputError(
                f"topology.duplex=true: under pairs={self.name} a link holds pairs, and a pair has "
                "no direction; set topology.duplex=false, and topology.channels for more pairs"
            )
        self._check_room("topology.channels", network.channels)
        return self._stock(*spanned(network), physics)

    def _check_room(self, key: str, room: Integers) -> None:
        if (pairs := int(room.sum())) > MAX_STORED_PAIRS:
            raise InputError(
                f"{key}: under pairs={self.name} the links would hold {pairs:,} pairs, and the "
                f"limit is {MAX_STORED_PAIRS:,}"
            )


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

    def _stock(self, spans: Network, leaders: Integers, physics: Backend) -> Stock:
        room = np.full(len(leaders), self.buffer) if self.buffer else spans.channels
        self._check_room(f"pairs.buffer={self.buffer}", room)
        most = MAX_SLOTS if self.cutoff_slots is None else min(self.cutoff_slots, MAX_SLOTS)
        lifetimes = physics.pair_lifetimes(spans, most)
        return Stock(spans, leaders, physics, room, lifetimes, self.use == "newest", self.refresh)

    def bounds(self, network: Network, physics: Backend) -> Bounds:
        stock = self._checked_stock(network, physics)
        made = stock.chances(network) * stock.spans.channels[stock.leaders]
        room, lifetimes = stock.room[stock.leaders], stock.lifetimes[stock.leaders]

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
        stock = self._checked_stock(network, physics)
        made = stock.chances(network) * stock.spans.channels[stock.leaders]
        return Bounds(made, 1 / np.maximum(stock.chances(network), 1e-12), lambda _: math.inf)
