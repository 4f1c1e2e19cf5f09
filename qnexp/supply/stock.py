"""The pairs that links hold: their arrays, and the compiled steps that change them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats, Integers, Network


class Stock:
    """A link's pairs lie side by side in `_made_in`, oldest first, as the slots that made them."""

    def __init__(
        self,
        network: Network,
        room: Integers,
        lifetimes: Integers,
        newest_first: bool,
        refresh: bool,
        rng: np.random.Generator,
    ) -> None:
        """By link, `room` is the most pairs held, and `lifetimes` the age at which they go."""
        self._room, self._lifetimes, self._rng = room, lifetimes, rng
        self.newest_first, self._refresh = newest_first, refresh
        self._first = np.concatenate([[0], room.cumsum()])
        self._made_in = np.zeros(self._first[-1], np.int64)
        self._first_channel = np.concatenate([[0], network.channels.cumsum()])
        ends = network.links.ravel()
        by_node = np.argsort(ends, kind="stable")
        self._links_by_node = by_node // 2
        self._first_of_node = np.searchsorted(ends[by_node], np.arange(len(network.nodes) + 1))
        self.counts = np.zeros(len(network.links), np.int64)
        """The pairs of each link when the scheduler looks."""
        self._left = self.counts.copy()
        """Those that no path has used yet."""
        self._network: Network | None = None
        self._all_channels = network.channels
        self.slot = self.made = self.used = self.expired = self.lost = self.age_used = 0
        self._open_views()

    def follow(self, network: Network) -> None:
        """Take the network's state for this slot, and lose the pairs of links that are down."""
        self._network, self._turns = network, np.arange(len(network.links))
        self.channels = np.minimum(network.channels, self._all_channels)
        # Without a buffer of its own, a link holds as many pairs as it has working channels.
        same = np.array_equal(self._room, self._all_channels)
        self.room = self.channels if same else self._room * (self.channels > 0)
        self.lost += _lose_excess(self._made_in, self._first, self.counts, self._left, self.room)

    def attempt(self, chances: Floats, reserved: Integers | None, taken: Mapping[int, int]) -> int:
        """Let the channels that can attempt do so, or the reserved ones. Returns the pairs held.

        `taken` has the memories of some nodes that links cannot use.
        """
        network = self._network
        assert network
        draws = self._rng.random(self._first_channel[-1])
        memories = network.memories.copy()
        if network.limits_memory:
            self._turns = self._rng.permutation(len(network.links))
            for node, count in taken.items():
                memories[node] -= count
        made, replaced, held = _attempt(
            self._made_in, self._first, self.counts, self._left, self.room,
            self.channels, self.channels if reserved is None else reserved, self._first_channel,
            chances, draws, self._turns, network.links, memories,
            self._links_by_node, self._first_of_node, self._refresh, self.slot,
        )  # fmt: skip
        self.made += made
        self.expired += replaced
        return held

    def ages(self, link: int) -> tuple[int, ...]:
        """In slots, in the order in which the link hands its pairs out."""
        made_in = self._made_in[self._first[link] :][: self.counts[link]]
        return tuple((self.slot - made_in[:: -1 if self.newest_first else 1]).tolist())

    def next_ages(self, links: Sequence[int], left: Sequence[int]) -> list[int] | None:
        """Of the next pair of each link, given how many each has left. None if one has none."""
        ages, first, held, made_in = [], self._first_view, self.held, self._made_in_view
        for link in links:
            if not (count := left[link]):
                return None
            place = count - 1 if self.newest_first else held[link] - count
            ages.append(self.slot - made_in[first[link] + place])
        return ages

    def use(self, links: Sequence[int]) -> list[int] | None:
        """Hand out the next pair of each link, and return their ages; or none, at a gap."""
        if ages := self.next_ages(links, self._left_view):
            for link in links:
                self._left_view[link] -= 1
            self.used += len(links)
            self.age_used += sum(ages)
        return ages

    def grow_older(self) -> None:
        """Forget the pairs that were used, and discard those that are too old."""
        self.expired += _discard(
            self._made_in, self._first, self.counts, self._left, self._lifetimes,
            self.newest_first, self.slot,
        )  # fmt: skip
        self.slot += 1

    def _open_views(self) -> None:
        # A memoryview reads single entries several times faster than the array behind it.
        self.held, self._left_view = self.counts.data, self._left.data
        self._first_view, self._made_in_view = self._first.data, self._made_in.data

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if not isinstance(each, memoryview)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open_views()


@shared
def _keep(
    made_in: Integers, first: Integers, counts: Integers, link: int, start: int, end: int
) -> None:
    for place in range(start, end if start else 0):
        made_in[first[link] + place - start] = made_in[first[link] + place]
    counts[link] = end - start


@kernel
def _lose_excess(
    made_in: Integers, first: Integers, counts: Integers, left: Integers, room: Integers
) -> int:
    lost = 0
    for link in range(len(counts)):
        excess = counts[link] - room[link]
        if excess > 0:
            _keep(made_in, first, counts, link, excess, counts[link])
            left[link] = counts[link]
            lost += excess
    return lost


@kernel
def _attempt(
    made_in: Integers,
    first: Integers,
    counts: Integers,
    left: Integers,
    room: Integers,
    channels: Integers,
    reserved: Integers,
    first_channel: Integers,
    chances: Floats,
    draws: Floats,
    turns: Integers,
    ends: Integers,
    memories: Integers,
    links_by_node: Integers,
    first_of_node: Integers,
    refresh: bool,
    slot: int,
) -> tuple[int, int, int]:
    """Returns the pairs made, those replaced, and those now in stock."""
    free, heralded = memories.copy(), np.zeros(len(counts), np.int64)
    made = replaced = 0

    def drop_oldest(link: int) -> None:
        _keep(made_in, first, counts, link, 1, counts[link])
        free[ends[link, 0]] += 1
        free[ends[link, 1]] += 1

    def fullest(node: int, own: int) -> int:
        """The link that holds the most there, or else `own`."""
        for link in links_by_node[first_of_node[node] : first_of_node[node + 1]]:
            if counts[link] > counts[own]:
                own = link
        return own

    for link in range(len(counts)):
        free[ends[link, 0]] -= counts[link]
        free[ends[link, 1]] -= counts[link]
        # Pairs beyond the buffer's spare places each keep a channel from attempting.
        busy = 0 if refresh else max(counts[link] - max(room[link] - channels[link], 0), 0)
        for channel in range(busy, min(busy + reserved[link], channels[link])):
            heralded[link] += draws[first_channel[link] + channel] < chances[link]
    # Links take turns, one pair at a time, for as long as both of their ends have a memory.
    waiting, still = turns.copy(), len(turns)
    while still:
        turn, still = still, 0
        for link in waiting[:turn]:
            if not heralded[link]:
                continue
            one, other = ends[link, 0], ends[link, 1]
            if refresh and memories[one] > 0 and memories[other] > 0:
                if (
                    counts[link] == room[link]
                    or (free[one] <= 0 and fullest(one, link) == link)
                    or (free[other] <= 0 and fullest(other, link) == link)
                ):
                    drop_oldest(link)
                    replaced += 1
                for node in (one, other):
                    if free[node] <= 0:
                        drop_oldest(fullest(node, link))
                        replaced += 1
            if free[one] > 0 and free[other] > 0 and counts[link] < room[link]:
                free[one] -= 1
                free[other] -= 1
                made_in[first[link] + counts[link]] = slot
                counts[link] += 1
                heralded[link] -= 1
                made += 1
                waiting[still] = link
                still += 1
    held = 0
    for link in range(len(counts)):
        left[link] = counts[link]
        held += counts[link]
    return made, replaced, held


@kernel
def _discard(
    made_in: Integers,
    first: Integers,
    counts: Integers,
    left: Integers,
    lifetimes: Integers,
    newest_first: bool,
    slot: int,
) -> int:
    """Returns the pairs that expired."""
    expired = 0
    for link in range(len(counts)):
        start = 0 if newest_first else counts[link] - left[link]
        end = start + left[link]
        while start < end and slot - made_in[first[link] + start] >= lifetimes[link]:
            start += 1
            expired += 1
        _keep(made_in, first, counts, link, start, end)
        left[link] = counts[link]
    return expired
