"""Q-CAST, from Shi and Qian, "Concurrent Entanglement Routing for Quantum Networks".

It follows the behaviour of the authors' program (sshi27/QuantumRouting), and not the paper's text.
It differs from that program in these ways:

- Their program spends pairs on a route that has a gap. Here such a route takes none, so recovery
  gains a few percent more.
- Their paths swap in the order in which they were chosen. Here a request's paths go together.
- A request gets no more width than the pairs that it still wants. If its best path is too noisy,
  it gets the cheapest free path that is clean enough.
- Each node may have its own chance of a swap.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pydantic import PrivateAttr

from qnexp.compiled import kernel, shared
from qnexp.errors import InputError
from qnexp.limits import MAX_CHANNELS
from qnexp.network.network import Floats, Integers
from qnexp.routing.graph import Nodes
from qnexp.routing.path import Path, Request
from qnexp.routing.search import LINK, TAIL
from qnexp.schedulers.candidates import chance_of, still_possible
from qnexp.schedulers.widths import WideAllocation, WidePath, by_hops, only_links
from qnexp.settings import PositiveCount, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

YieldSearch = Callable[[int, int, Integers, int, bool], tuple[list[int], int, float]]
"""`highest_yield`, on one slot's network."""


class _Offer(NamedTuple):
    """A request's best path. The highest yield sorts first, and then the oldest request."""

    minus_yield: float
    request: Request
    nodes: Sequence[int]
    width: int


@dataclass(order=True)
class _Recovery:
    """A way around the span of a major path between two of its nodes, given by their places."""

    start: int
    end: int
    nodes: list[int]
    width_left: int


class QCast(Settings):
    """Q-CAST: reserve the widest paths of the highest expected yield, and ways around their links.

    A request's best path is sought at the widths W from the greatest down, until one has a path.
    At width W, only links with W free channels and repeaters with 2W free memories count. The
    search is Dijkstra's, with the expected yield of the path so far as a node's label.

    After the attempts, a link is broken if any of its reserved channels failed. A major path of two
    or more hops is repaired once for each unit of its width. From the source on, each broken link
    takes the first recovery path that spans it, overlaps none taken so far, and has width left.
    The request gets the route of the fewest hops through the result.

    Args:
        recovery: Whether to reserve recovery paths, and repair the major paths with them after the
            links' attempts. It needs reserved or stored pairs. Without it, any supply will do.
        range: The most hops of a major path that one recovery path replaces.

    >>> import qnexp
    >>> model = dict(physics=qnexp.OneShotPhysics(), pairs=qnexp.ReservedPairs())
    >>> line = qnexp.Line(nodes=3, channels=4)
    >>> slot = qnexp.make_slot(line, [("0", "2", qnexp.Needs(pairs=3))], **model)
    >>> [path.nodes for path in QCast(recovery=False).schedule(slot)[slot.queue[0]]]
    [(0, 1, 2), (0, 1, 2), (0, 1, 2)]
    """

    recovery: bool = True
    range: PositiveCount = 3

    _reserved: tuple[WideAllocation, list[list[_Recovery]]] | None = PrivateAttr(None)
    """The major paths and the recovery paths of each, between the two decisions of a slot."""

    def idle_keys(self) -> dict[str, str]:
        return {} if self.recovery else {"range": "scheduler.recovery is false"}

    def start(self, scenario: Scenario) -> None:
        self._reserved = None
        if self.recovery and scenario.pairs.name == "on_demand":
            raise InputError(
                "scheduler=qcast reserves recovery paths, but under pairs=on_demand a pair serves "
                "only the path that made it; set pairs=reserved, with physics=one_shot or "
                "physics=repeater, or else scheduler.recovery=false"
            )

    @property
    def reserve(self) -> Callable[[Slot], dict[int, int]] | None:
        """It decides twice only for recovery."""
        return self._reserve if self.recovery else None

    def _reserve(self, slot: Slot) -> dict[int, int]:
        search = _by_yield(slot)
        given = _major_paths(slot, search)
        recoveries = [self._recovery_paths(given, search, each.path.nodes) for each in given.paths]
        self._reserved = given, recoveries
        return given.reservation()

    def schedule(self, slot: Slot) -> Allocation:
        if not self._reserved:
            shares = slot.reserves_pairs and not slot.stores_pairs
            return _major_paths(slot, _by_yield(slot) if shares else None).allocation()
        (given, recoveries), self._reserved = self._reserved, None
        pairs = slot.pair_counts.tolist()
        broken = {link for link, channels in given.reservation().items() if pairs[link] < channels}
        allocation: dict[Request, list[Path]] = {}
        for major, its_own in zip(given.paths, recoveries, strict=True):
            routes = _repaired(slot, major, its_own, broken)
            allocation.setdefault(major.request, []).extend(routes)
        return allocation if slot.reserves_pairs else still_possible(slot, allocation)

    def _recovery_paths(
        self, given: WideAllocation, search: YieldSearch, major: Nodes
    ) -> list[_Recovery]:
        recoveries = []
        for hops in range(1, min(self.range + 1, len(major))):
            for start in range(len(major) - hops):
                ends = major[start], major[start + hops]
                nodes, width, _ = search(*ends, given.free, MAX_CHANNELS, True)
                if nodes:
                    recoveries.append(_Recovery(start, start + hops, nodes, width))
        return sorted(recoveries)


def _by_yield(slot: Slot) -> YieldSearch:
    graph = slot.residual().router.graph
    chances = np.array(slot.pair_chances), np.array(slot.swap_chances)  # Writable, for numba.
    return partial(highest_yield, graph.first_arc, graph.arcs, *chances)


def _major_paths(slot: Slot, by_yield: YieldSearch | None) -> WideAllocation:
    """Again and again, give the request whose best path has the highest yield that path.

    Without `by_yield`, parallel paths share no successes, so the best of a width is its cheapest.
    """
    given = WideAllocation(slot)
    # Few offers are taken, and few turn out too noisy, so most need never be checked.
    checked = set() if by_yield else set(slot.queue)
    # What is free only shrinks, so no search need start any wider than the last.
    widest = given.wanted.copy()

    def offer_to(request: Request) -> _Offer | None:
        ends, wanted = (request.source, request.destination), given.wanted.get(request, 0)
        most = min(wanted, widest[request])
        nodes: Sequence[int]
        if by_yield:
            nodes, widest[request], expected = by_yield(*ends, given.free, most, False)
        else:
            nodes, widest[request] = given.widest(*ends, most)
        if nodes and request not in checked:
            return _Offer(-expected, request, nodes, widest[request])
        if not (nodes and (path := given.usable(request, nodes))):
            return None
        width = min(given.greatest_width(path), wanted)
        if by_yield:
            free = only_links(path.links, given.free, slot.network)
            expected = by_yield(*ends, free, width, False)[2]
        else:
            expected = width * (path.expected_pairs if slot.streams(request) else chance_of(path))
        return _Offer(-expected, request, path.nodes, width)

    offers = sorted(filter(None, map(offer_to, given.wanted)))
    while offers:
        _, request, nodes, _ = heapq.heappop(offers)
        path, again = slot.path(nodes, request), [request]
        if (request in checked or path.success_probability) and given.give(request, path):
            # A narrower path may yield more, so wide offers are made anew. One of width 1 can only
            # get worse, and stands until it comes up.
            if wide := [offer.request for offer in offers if offer.width > 1]:
                again += wide
                offers = sorted(offer for offer in offers if offer.width == 1)
        else:
            checked.add(request)
        for offer in filter(None, map(offer_to, again)):
            heapq.heappush(offers, offer)
    return given


def _repaired(
    slot: Slot, major: WidePath, recoveries: Sequence[_Recovery], broken: set[int]
) -> Iterator[Path]:
    """One route for each unit of the major path's width."""
    request, path, width = major
    gaps = [hop for hop, link in enumerate(path.links) if link in broken and path.hops > 1]
    for _ in range(width):
        if not (taken := _cover(gaps, recoveries)):
            yield path
            continue
        route = slot.path(_fewest_hops(slot, path.nodes, taken), request)
        is_too_noisy = route.fidelity is not None and not route.success_probability
        yield path if is_too_noisy else route


def _cover(gaps: Sequence[int], recoveries: Sequence[_Recovery]) -> list[_Recovery]:
    """Take recovery paths for the broken hops from the source on, until one cannot be covered."""
    taken, covered = [], 0
    for gap in gaps:
        if gap < covered:
            continue
        fitting = (each for each in recoveries if covered <= each.start <= gap < each.end)
        if not (recovery := next((each for each in fitting if each.width_left), None)):
            break
        recovery.width_left -= 1
        taken.append(recovery)
        covered = recovery.end
    return taken


def _fewest_hops(slot: Slot, major: Nodes, recoveries: Sequence[_Recovery]) -> Sequence[int]:
    """The shortest route once these replace their spans. They may cross the path and each other."""
    walk = list(major)
    for recovery in reversed(recoveries):
        walk[recovery.start : recovery.end + 1] = recovery.nodes
    if len(set(walk)) == len(walk):
        return walk
    graph = by_hops(network := slot.intact().network)
    links = [slot.path(hop).links[0] for hop in pairwise(walk)]
    free = only_links(links, np.full(len(network.links) + len(network.nodes), 2), network)
    return graph.nodes_of(graph.lightest(major[0], major[-1], free, free[len(network.links) :]))


@kernel
def highest_yield(
    first_arc: Integers,
    arcs: Integers,
    pair_chances: Floats,
    swap_chances: Floats,
    source: int,
    destination: int,
    free: Integers,
    width: int,
    take: bool,
) -> tuple[list[int], int, float]:
    """The nodes, width and yield of the best path at the greatest width, up to `width`, with any.

    Channels share their successes, so a yield is no sum over links, as the router would need.
    With `take`, the path's channels are taken from `free`, each with a memory at each end.
    """
    nodes, route, widest_link = len(swap_chances), [destination][:0], 0
    memories, labels = free[len(free) - nodes :], np.empty(nodes)
    for arc in range(first_arc[source], first_arc[source + 1]):
        widest_link = max(widest_link, free[arcs[arc, LINK]])
    width = min(width, widest_link, memories[source], memories[destination])
    previous, link_to = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    # at_least[v, i] is the chance that the path to v has more than i pairs on every link, times
    # the chance of its swaps. Its sum over i is the path's expected yield.
    at_least, tails = np.empty((nodes, width)), np.empty(width + 1)
    while width > 0:
        settled, narrower = np.zeros(nodes, np.bool_), 0
        previous[:] = -1
        at_least[source] = 1.0
        waiting = [(0.0, source)]
        while waiting:
            _, node = heapq.heappop(waiting)
            if node == destination:
                while node >= 0:
                    if take and node != source:
                        free[link_to[node]] -= width
                        memories[node] -= width
                        memories[previous[node]] -= width
                    route.insert(0, node)
                    node = previous[node]
                return route, width, labels[destination]
            if settled[node]:
                continue
            settled[node] = True
            for arc in range(first_arc[node], first_arc[node + 1]):
                ahead, link = arcs[arc, TAIL], arcs[arc, LINK]
                if settled[ahead]:
                    continue
                room = free[link] if ahead == destination else min(free[link], memories[ahead] // 2)
                if room < width:
                    narrower = max(narrower, room)
                    continue
                _binomial_tails(width, pair_chances[link], tails)
                label, swap = 0.0, 1.0 if node == source else swap_chances[node]
                for i in range(width):
                    tails[i] = at_least[node, i] * tails[i + 1] * swap
                    label += tails[i]
                if previous[ahead] < 0 or label > labels[ahead]:
                    labels[ahead], previous[ahead], link_to[ahead] = label, node, link
                    for i in range(width):
                        at_least[ahead, i] = tails[i]
                    heapq.heappush(waiting, (-label, ahead))
        width = narrower  # At the widths in between, the same links would bar the way.
    return route, 0, 0.0


@shared
def _binomial_tails(trials: int, chance: float, tails: Floats) -> None:
    """Set `tails[i]` to the chance of at least i successes, for i up to `trials`."""
    # The terms are built outwards from the likeliest count, so that none overflows.
    likeliest = min(int((trials + 1) * chance), trials)
    tails[likeliest] = 1.0
    for i in range(likeliest, trials):
        tails[i + 1] = tails[i] * ((trials - i) * chance / ((i + 1) * (1 - chance)))
    for i in range(likeliest, 0, -1):
        tails[i - 1] = tails[i] * (i * (1 - chance) / ((trials - i + 1) * chance))
    for i in range(trials, 0, -1):
        tails[i - 1] += tails[i]
    scale = 1 / tails[0]
    for i in range(trials + 1):
        tails[i] *= scale
