"""The pairs that links hold: their records, and the compiled steps that change them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qnexp.compiled import Records, kernel, record_type, shared
from qnexp.errors import InputError
from qnexp.messages import quoted
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend
from qnexp.physics.chain import joined
from qnexp.physics.sampler import lazy

_LINK = record_type(
    "chance", "one other first count left room lifetime first_channel channels reserved heralds"
)
"""A link from node `one` to the `other`. From `first` on, `made_in` has the slots that made its
pairs, oldest first. The scheduler has seen `count` of them, and no path has used the `left` yet."""
_NODE = record_type(integers="memories free first end")
"""From `first` to `end`, `links_by_node` has its links."""


def spanned(network: Network) -> tuple[Network, Integers]:
    """The network with each span of patched fibres in the place of one of them, its leader.

    The other fibres have no channel. Also returns, by link, the leader of its span.
    """
    leaders = np.arange(len(network.links))
    if network.passive is None:
        return network, leaders
    spans, ends = [[link] for link in leaders.tolist()], network.links.tolist()
    links_at = defaultdict(list)
    for link, side in np.argwhere(network.passive[network.links]).tolist():
        links_at[ends[link][side]].append(link)
    for node, links in links_at.items():
        if len(links) > 2:
            raise InputError(
                f"the passive node {quoted(network.nodes[node])} has {len(links)} links, but "
                "stored and reserved pairs are made before a path says which two of them to "
                "patch. Give the node a repeater, or use pairs=on_demand"
            )
        if (kept := leaders[links[0]]) != (other := leaders[links[-1]]):
            leaders[spans[other]], spans[kept] = kept, spans[kept] + spans[other]
            ends[kept].remove(node)
            ends[kept] += [end for end in ends[other] if end != node][:1]
    merged, leads = joined(network, spans, ends), leaders == np.arange(len(leaders))
    return replace(merged, channels=merged.channels * leads), leaders


@dataclass(eq=False)
class Stock:
    """The pairs of a `spanned` network. Each array is by link, and a span's is its leader's."""

    spans: Network
    leaders: Integers
    physics: Backend
    room: Integers
    """The most pairs held."""
    lifetimes: Integers
    """The age in slots at which pairs are discarded."""
    newest_first: bool = True
    refresh: bool = False

    def __post_init__(self) -> None:
        self.slot = self.made = self.used = self.expired = self.lost = self.age_used = 0
        self._network: Any = None
        self._chances_for: Network | None = None
        self.links = links = np.zeros(len(self.room), _LINK)
        (links["one"], links["other"]), links["lifetime"] = self.spans.links.T, self.lifetimes
        links["first"] = self.room.cumsum() - self.room
        links["first_channel"] = self.spans.channels.cumsum() - self.spans.channels
        self._made_in, self._channels = np.zeros(self.room.sum(), int), self.spans.channels.sum()
        self._nodes = nodes = np.zeros(len(self.spans.nodes), _NODE)
        degrees = np.bincount(self.spans.links.ravel(), minlength=len(nodes))
        nodes["first"], nodes["end"] = degrees.cumsum() - degrees, degrees.cumsum()
        self._links_by_node = self.spans.links.ravel().argsort(kind="stable") // 2

    def chances(self, network: Network) -> Floats:
        """That one channel makes a pair within a slot. Each fibre of a span has the span's."""
        if network is not self._chances_for:
            self._chances = self.physics.pair_chances(spanned(network)[0])[self.leaders]
            self._chances_for = network
        return self._chances

    def follow(self, network: Network) -> None:
        """Take the network's state for this slot, and lose the pairs of links that are down."""
        if network is not self._network:
            self._network, self._turns, links = network, np.arange(len(self.room)), self.links
            channels = np.minimum(spanned(network)[0].channels, self.spans.channels)
            links["channels"], links["chance"] = channels, self.chances(network)
            # Without a buffer of its own, a link holds as many pairs as it has working channels.
            has_buffer = (self.room != self.spans.channels).any()
            links["room"] = self.room * (channels > 0) if has_buffer else channels
            self.lost += _discard(links, self._made_in, self.newest_first, self.slot - 1)

    def attempt(
        self, reserved: Integers | None, taken: Mapping[int, int], rng: np.random.Generator
    ) -> int:
        """Let the channels that can attempt do so, or the reserved ones. Returns the pairs held.

        `taken` has the memories of some nodes that links cannot use.
        """
        links, nodes, draws = self.links, self._nodes, rng.random(self._channels)
        links["reserved"] = links["channels"] if reserved is None else reserved
        if reserved is not None and self._network.passive is not None:
            np.minimum.at(links["reserved"], self.leaders, reserved)  # All its fibres must be.
        nodes["memories"] = self._network.memories
        if self._network.limits_memory:
            self._turns = rng.permutation(len(links))
            for node, count in taken.items():
                nodes["memories"][node] -= count
        arrays = links, nodes, self._links_by_node, self._made_in
        made, replaced, held = _attempt(arrays, draws, self._turns.copy(), self.refresh, self.slot)
        self.made, self.expired = self.made + made, self.expired + replaced
        return held

    def by_fibre(self, field: str) -> Any:
        """A field of `_LINK`, of which each fibre has its span's value."""
        return self.links[field][self.leaders]

    def leaders_along(self, fibres: Sequence[int]) -> list[int]:
        """Those of a path's spans, in order."""
        return list(dict.fromkeys(map(self.leaders.item, fibres)))

    def ages(self, link: int) -> tuple[int, ...]:
        """In slots, in the order in which the link hands its pairs out."""
        firsts, counts, _, made_in = self.views
        ages = [self.slot - slot for slot in made_in[firsts[link] :][: counts[link]]]
        return tuple(reversed(ages) if self.newest_first else ages)

    def next_ages(self, links: Sequence[int], left: Sequence[int] | None) -> list[int] | None:
        """Of the next pair of each link, if it has that many `left`, or all. None at a gap."""
        (firsts, counts, _, made_in), ages = self.views, []
        for link in links:
            if not (count := (left or counts)[link]):
                return None
            place = count - 1 if self.newest_first else counts[link] - count
            ages.append(self.slot - made_in[firsts[link] + place])
        return ages

    def use(self, links: Sequence[int]) -> list[int] | None:
        """Hand out the next pair of each link, and return their ages; or none, at a gap."""
        if ages := self.next_ages(links, left := self.views[2]):
            for link in links:
                left[link] -= 1
            self.used, self.age_used = self.used + len(links), self.age_used + sum(ages)
        return ages

    def grow_older(self) -> None:
        """Forget the pairs that were used, and discard those that are too old."""
        self.expired += _discard(self.links, self._made_in, self.newest_first, self.slot)
        self.slot += 1

    @lazy
    def views(self) -> tuple[Any, ...]:
        """A memoryview reads single entries several times faster than the array behind it."""
        return *(self.links[name].data for name in ("first", "count", "left")), self._made_in.data

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "views"}


@kernel
def _attempt(
    arrays: Any, draws: Floats, turns: Integers, refresh: bool, slot: int
) -> tuple[int, int, int]:
    """Returns the pairs made, those replaced, and those now in stock."""
    links, nodes, _, made_in = arrays
    made = replaced = held = 0
    for node in nodes:
        node.free = node.memories
    for link in links:
        nodes[link.one].free -= link.count
        nodes[link.other].free -= link.count
        # Pairs beyond the buffer's spare places each keep a channel from attempting.
        busy = 0 if refresh else max(link.count - max(link.room - link.channels, 0), 0)
        link.heralds, held = 0, held + link.count
        for channel in range(busy, min(busy + link.reserved, link.channels)):
            link.heralds += draws[link.first_channel + channel] < link.chance
    # Links take turns, one pair at a time, for as long as both of their ends have a memory.
    waiting = len(turns)
    while waiting:
        in_turn, waiting = turns[:waiting], 0
        for own in in_turn:
            link = links[own]
            ends = nodes[link.one], nodes[link.other]
            if link.heralds and refresh and ends[0].memories > 0 and ends[1].memories > 0:
                replaced += _make_room(arrays, own, ends)
            if link.heralds and ends[0].free > 0 and ends[1].free > 0 and link.count < link.room:
                made_in[link.first + link.count] = slot
                link.count = link.left = link.count + 1
                ends[0].free, ends[1].free = ends[0].free - 1, ends[1].free - 1
                link.heralds, turns[waiting] = link.heralds - 1, own
                made, waiting = made + 1, waiting + 1
    return made, replaced, held + made - replaced


@shared
def _make_room(arrays: Any, own: int, ends: tuple[Records, Records]) -> int:
    """Drop old pairs for a link's new one, and count them. A full node's fullest link gives way."""
    links, nodes, links_by_node, made_in = arrays
    dropped = 0
    while True:
        victim = own if links[own].count == links[own].room else -1
        for node in ends:
            if node.free <= 0:
                fullest = own
                for each in links_by_node[node.first : node.end]:
                    if links[each].count > links[fullest].count:
                        fullest = each
                if victim < 0 or fullest == own:
                    victim = fullest
        if victim < 0 or not links[victim].count:
            return dropped
        link = links[victim]
        _keep(link, made_in, 1, link.count)
        nodes[link.one].free += 1
        nodes[link.other].free += 1
        dropped += 1


@kernel
def _discard(links: Records, made_in: Integers, newest_first: bool, slot: int) -> int:
    """Forget used pairs. Returns how many of the others were too old, or had no room."""
    discarded = 0
    for link in links:
        start = 0 if newest_first else link.count - link.left
        end = start + link.left
        while start < end and (
            end - start > link.room or slot - made_in[link.first + start] >= link.lifetime
        ):
            start, discarded = start + 1, discarded + 1
        _keep(link, made_in, start, end)
    return discarded


@shared
def _keep(link: Records, made_in: Integers, start: int, end: int) -> None:
    for place in range(link.first + start, link.first + end if start else 0):
        made_in[place - start] = made_in[place]
    link.count = link.left = end - start
