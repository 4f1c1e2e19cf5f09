"""What the routing literature's schedulers share: paths that take several channels at once."""

import heapq
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qnexp.compiled import inlined, kernel
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.graph import Graph, Route
from qnexp.routing.path import Path, Request
from qnexp.routing.search import LINK, TAIL
from qnexp.schedulers.candidates import chance_of
from qnexp.schedulers.circuits import circuits_to_keep
from qnexp.simulation.slot import Slot

Nodes = tuple[int, ...]


class WidePath(NamedTuple):
    """A path that takes `width` channels of each of its links."""

    request: Request
    path: Path
    width: int


class WideAllocation:
    """The paths that one slot's requests have been given so far, and what is still free."""

    def __init__(self, slot: Slot) -> None:
        self.slot, self._residual = slot, slot.residual()
        self.paths: list[WidePath] = []
        self.wanted = {request: slot.needs(request).pairs for request in slot.queue}
        """The requests that want more than their paths could deliver, oldest first."""
        self.free = self._residual.counts()
        """The free channels of each link, then the free memories of each node."""
        self._at_first = self.free.copy()
        self._untold: list[Path] = []
        """What the residual has yet to take. It is slower than `free`, and seldom asked."""
        for request, paths in circuits_to_keep(slot).items():
            for path, width in Counter(paths).items():
                self.give(request, path, width)

    def greatest_width(self, path: Path) -> int:
        if self.slot.stores_pairs and not self._residual.fits(path):
            return 0
        return min([self.free.item(place) // amount for place, amount in path.claims])

    def widest(
        self, source: int, destination: int, most: int, graph: Graph | None = None
    ) -> tuple[Nodes, int]:
        """The cheapest path at the greatest width, up to `most`, that has any; and that width."""
        graph, nodes = graph or self._residual.graph, len(self.slot.network.nodes)
        lanes, qubits = self.free[:-nodes], self.free[-nodes:]
        best, fits, width = Route(), 0, (most := min(most, lanes.max().item()))
        while fits < most:
            if route := graph.lightest(source, destination, lanes, qubits, width=width):
                best, fits = route, width
            else:
                most = width - 1
            width = (fits + most + 1) // 2
        return graph.nodes_of(best), fits

    def usable(self, request: Request, nodes: Nodes) -> Path | None:
        """The path through these nodes, or the cheapest free one if that could not succeed.

        No search here sees noise, the age of stored pairs, or memories that purification takes.
        """
        path = self.slot.path(nodes, request)
        if self.greatest_width(path) and chance_of(path):
            return path
        while self._untold:
            self._residual.take(self._untold.pop())
        return self._residual.cheapest_path(request)

    def give(self, request: Request, path: Path, most: float = np.inf) -> int:
        """Take the path as wide as fits and the request still wants. Returns that width."""
        width = int(min(most, self.greatest_width(path), self.wanted.get(request, 0)))
        if self.slot.stores_pairs:  # The pairs behind a link's first may be too old.
            width = sum(self._residual.take(path) for _ in range(width))
        else:
            self._untold += [path] * width
        if width:
            free = self.free.data
            for place, amount in path.claims:
                free[place] -= width * amount
            self.paths.append(WidePath(request, path, width))
            self.wanted[request] -= width
            if not self.wanted[request]:
                del self.wanted[request]
        return width

    def reservation(self) -> dict[int, int]:
        """The channels that have been taken from `free`, by link."""
        taken = (self._at_first - self.free)[: len(self.slot.network.links)]
        return {link: taken.item(link) for link in np.flatnonzero(taken).tolist()}

    def allocation(self) -> dict[Request, list[Path]]:
        allocation: dict[Request, list[Path]] = {}
        for request, path, width in self.paths:
            allocation.setdefault(request, []).extend([path] * width)
        return allocation


def neighbours_in(network: Network) -> dict[int, dict[int, int]]:
    """Each node's neighbours, each with the place of the link to it in `Residual.counts()`."""
    neighbours: dict[int, dict[int, int]] = {node: {} for node in range(len(network.nodes))}
    for link, (one, other) in enumerate(network.links.tolist()):
        places = (2 * link, 2 * link + 1) if network.duplex else (link, link)
        neighbours[one][other], neighbours[other][one] = places
    return neighbours


def hops_from(
    root: int, neighbours: Mapping[int, Iterable[int]], most: float = np.inf
) -> dict[int, int]:
    """The hops to each node that is at most that many away."""
    hops, reached = {root: 0}, [root]
    for node in reached:
        if hops[node] >= most:
            break
        for neighbour in neighbours[node]:
            if neighbour not in hops:
                hops[neighbour] = hops[node] + 1
                reached.append(neighbour)
    return hops


def only_links(links: Sequence[int], free: Integers, network: Network) -> Integers:
    """A copy of the `free` counts in which all other links are full."""
    allowed = free.copy()
    allowed[: len(network.links)] = 0
    allowed[list(links)] = free[list(links)]
    return allowed


class YieldSearch:
    """Finds the path of the highest expected yield, where channels share their successes.

    A yield is no sum over links, so the router's search cannot do that.

    Args:
        graph: Any graph of the network.
        pair_chances: By link, the chance that a channel makes a pair.
        swap_chances: By node, the chance that a swap works.
    """

    def __init__(self, graph: Graph, pair_chances: Floats, swap_chances: Floats) -> None:
        self._tables = graph.first_arc, graph.arcs, np.array(pair_chances), np.array(swap_chances)
        self._route = np.empty(len(swap_chances), np.int64)

    def __call__(
        self, source: int, destination: int, free: Integers, most: int, take: bool = False
    ) -> tuple[Nodes, int, float]:
        """The nodes, width and yield of the best path at the greatest width that has any.

        `free` is as `Residual.counts()` gives it. With `take`, the path's channels are taken from
        it, each with a memory at each end.
        """
        route = self._route
        nodes, width, label = _search(*self._tables, free, source, destination, most, take, route)
        return tuple(route[nodes - 1 :: -1].tolist()) if nodes else (), width, label


@kernel
def _search(
    first_arc: Integers,
    arcs: Integers,
    pair_chances: Floats,
    swap_chances: Floats,
    free: Integers,
    source: int,
    destination: int,
    width: int,
    take: bool,
    route: Integers,
) -> tuple[int, int, float]:
    """Write the path into `route`, from its end back. Returns its length, width and yield."""
    nodes = len(swap_chances)
    memories = free[len(free) - nodes :]
    widest_link = 0
    for arc in range(first_arc[source], first_arc[source + 1]):
        widest_link = max(widest_link, free[arcs[arc, LINK]])
    width = min(width, widest_link, memories[source], memories[destination])
    if width < 1:
        return 0, 0, 0.0
    labels, previous = np.empty(nodes), np.empty(nodes, np.int64)
    link_to = np.empty(nodes, np.int64)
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
                length = 0
                while node >= 0:
                    if take and node != source:
                        free[link_to[node]] -= width
                        memories[node] -= width
                        memories[previous[node]] -= width
                    route[length], node, length = node, previous[node], length + 1
                return length, width, labels[destination]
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
    return 0, 0, 0.0


@inlined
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
