"""The pairs that links hold: their records, the paths that join them, and the compiled steps."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qnexp.causes import LOW_FIDELITY, PHOTONS_LOST, SWAP_FAILED
from qnexp.compiled import Records, kernel, lazy, record_type, shared
from qnexp.errors import InputError
from qnexp.messages import quoted
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, Sampler
from qnexp.physics.chain import Chain, PathLaw, Yield, joined
from qnexp.physics.delivery import NOTHING, Advanced
from qnexp.physics.states import Figures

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


class Stock:
    """The pairs that links hold. Each array is by link, and a span's values are its leader's."""

    def __init__(
        self, network: Network, physics: Backend, buffer: int, oldest: int, use: str, refresh: bool
    ) -> None:
        """No pair gets older than `oldest` slots. The other keys are those of `StoredPairs`."""
        spans, self.leaders = spanned(network)
        self.physics, self.newest_first, self._refresh = physics, use == "newest", refresh
        self.channels, self._chances_for = spans.channels, object()
        self._room = room = np.full_like(self.leaders, buffer or spans.channels)
        self.links = links = np.zeros(len(room), _LINK)
        links["lifetime"] = oldest and physics.pair_lifetimes(spans, oldest)
        links["one"], links["other"] = spans.links.T
        links["first"], self._made_in = room.cumsum() - room, np.zeros(room.sum(), int)
        links["first_channel"] = spans.channels.cumsum() - spans.channels
        self._nodes = nodes = np.zeros(len(spans.nodes), _NODE)
        degrees = np.bincount(spans.links.ravel(), minlength=len(nodes))
        nodes["first"], nodes["end"] = degrees.cumsum() - degrees, degrees.cumsum()
        self._links_by_node = spans.links.ravel().argsort(kind="stable") // 2
        self.slot = self.made = self.used = self.expired = self.lost = self.age_used = 0
        self._draws = int(spans.channels.sum())
        self._network: Any = None
        self.follow(network)

    def chances(self, network: Network) -> Floats:
        """That one channel makes a pair within a slot. Each fibre of a span has the span's."""
        if network is not self._chances_for:
            self._chances = self.physics.pair_chances(spanned(network)[0])[self.leaders]
            self._chances_for = network
        return self._chances

    def follow(self, network: Network) -> None:
        """Take the network's state for this slot, and lose the pairs of links that are down."""
        if network is not self._network:
            self._network, self._turns, links = network, np.arange(len(self.links)), self.links
            channels = np.minimum(spanned(network)[0].channels, self.channels)
            links["channels"], links["chance"] = channels, self.chances(network)
            # Without a buffer of its own, a link holds as many pairs as it has working channels.
            has_buffer = (self._room != self.channels).any()
            links["room"] = self._room * (channels > 0) if has_buffer else channels
            self.lost += _discard(links, self._made_in, self.newest_first, self.slot - 1)

    def attempt(
        self, reserved: Integers | None, taken: Mapping[int, int], rng: np.random.Generator
    ) -> int:
        """Let the channels that can attempt do so, or the reserved ones. Returns the pairs held.

        `taken` has the memories of some nodes that links cannot use.
        """
        links, nodes, draws = self.links, self._nodes, rng.random(self._draws)
        links["reserved"] = links["channels"] if reserved is None else reserved
        if reserved is not None and self._network.passive is not None:
            np.minimum.at(links["reserved"], self.leaders, reserved)  # All its fibres must be.
        nodes["memories"] = self._network.memories
        if self._network.limits_memory:
            self._turns = rng.permutation(len(links))
            for node, count in taken.items():
                nodes["memories"][node] -= count
        arrays = links, nodes, self._links_by_node, self._made_in
        made, replaced, held = _attempt(arrays, draws, self._turns.copy(), self._refresh, self.slot)
        self.made, self.expired = self.made + made, self.expired + replaced
        return held

    def by_fibre(self, field: str) -> Integers:
        """A field of `_LINK`, of which each fibre has its span's value."""
        return self.links[field][self.leaders]

    def leaders_along(self, fibres: Sequence[int]) -> list[int]:
        """Those of a path's spans, in order."""
        return list(dict.fromkeys(map(self.leaders.item, fibres)))

    def ages(self, fibre: int) -> tuple[int, ...]:
        """In slots, in the order in which the link hands its pairs out."""
        (firsts, counts, _, made_in), link = self.views, self.leaders[fibre]
        ages = [self.slot - slot for slot in made_in[firsts[link] :][: counts[link]]]
        return tuple(reversed(ages) if self.newest_first else ages)

    def next_ages(self, links: Sequence[int], left: Any = None) -> list[int] | None:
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


class Joining(Sampler):
    """A path that swaps one pair of each link.

    Where pairs exist, its figures are those of the pairs that its links would hand out next.
    """

    def __init__(
        self,
        physics: Backend,
        chain: Chain,
        fibres: Sequence[int],
        offer: tuple[Stock, bool, Floats],
    ) -> None:
        """`offer` has the stock, whether its pairs exist yet, and the chances of its links."""
        super().__init__(physics, chain)
        self._stock, self._pairs_exist, chances = offer
        self._links = links = self._stock.leaders_along(fibres)
        self._chances = chances.take(links).tolist()
        self.swap_chance, self._time_us, least, self._figures = physics.swapping(chain)
        self._least = max(least, physics.fidelity_floor)
        self._fresh = self._figures([0] * len(links))
        self.failures = [(PHOTONS_LOST if self.can_deliver else LOW_FIDELITY, 1.0)]

    def _next(self) -> Figures | None:
        """What the swaps would give; None while one of its links has no pair."""
        if not self._pairs_exist:
            return self._fresh
        return self._figures(ages) if (ages := self._stock.next_ages(self._links)) else None

    @property
    def can_deliver(self) -> bool:
        return self._fresh[0] >= self._least

    @property
    def success_probability(self) -> float:
        if not (figures := self._next()) or figures[0] < self._least:
            return 0.0
        return self.swap_chance * (1 if self._pairs_exist else math.prod(self._chances))

    @property
    def fidelity(self) -> float | None:
        """What it would deliver, good enough or not."""
        return figures[0] if (figures := self._next()) else None

    @property
    def law(self) -> PathLaw:
        chance = self.success_probability
        return PathLaw((self._time_us,), (chance,), (self.fidelity or 0,)) if chance else PathLaw()

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        if not (figures := self._next()):
            return Yield()
        return self.physics.yield_of(width * self.success_probability, *figures[1:])

    @lazy
    def rough_yield(self) -> Yield:
        """Whatever is in stock now: fresh pairs, at the pace of its slowest link."""
        chance = min(self._chances) if self._pairs_exist else math.prod(self._chances)
        return self.physics.yield_of(chance * self.swap_chance * self.can_deliver, *self._fresh[1:])

    def passes(self, left: Sequence[int] | None = None) -> bool:
        """Whether it could succeed with the next pairs, given how many each link has left."""
        ages = self._stock.next_ages(self._links, left)
        return bool(ages and self.swap_chance and self._figures(ages)[0] >= self._least)

    def draw(self, uniform: float) -> Advanced:
        """It uses up the next pair of each link."""
        if not (ages := self._stock.use(self._links)):
            return NOTHING[PHOTONS_LOST]
        if uniform >= self.swap_chance:
            return NOTHING[SWAP_FAILED]
        if (figures := self._figures(ages))[0] < self._least:
            return NOTHING[LOW_FIDELITY]
        return self._delivered((self._time_us, *figures))


@partial(kernel, allocates=False)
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


@partial(kernel, allocates=False)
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
