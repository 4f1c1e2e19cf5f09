"""What the routing literature's schedulers share: paths that take several channels at once."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qnexp.compiled import inlined, kernel
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.simulation.slot import Slot

Nodes = tuple[int, ...]
Found = tuple[Nodes, int, float]
"""A path's nodes, if there is one, its width, and its expected yield or minus its cost."""


class WidePath(NamedTuple):
    """A path that takes `width` channels of each of its links."""

    request: Request
    path: Path
    width: int


class Plan:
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

    def greatest_width(self, path: Path) -> int:
        if self.slot.stores_pairs and not self._residual.fits(path):
            return 0
        return min([self.free.item(place) // amount for place, amount in path.claims])

    def usable(self, request: Request, nodes: Nodes) -> Path | None:
        """The path through these nodes, or the cheapest free one if that could not succeed.

        No search here sees noise, the age of stored pairs, or memories that purification takes.
        """
        path = self.slot.path(nodes, request)
        if self.greatest_width(path) and path.success_probability:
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


class WidestSearch:
    """Finds the best path at the greatest width that has any.

    Args:
        network: The network to search.
        by_link: Each link's cost, or with `by_yield` its chance of a pair.
        by_node: The cost of passing through each node, or with `by_yield` its chance of a swap.
        by_yield: Whether to maximize the expected yield of channels that share their successes.
    """

    def __init__(
        self, network: Network, by_link: Floats, by_node: Floats, by_yield: bool = False
    ) -> None:
        tails, heads = network.links.ravel(), network.links[:, ::-1].ravel()
        order = np.argsort(tails, kind="stable")
        self._first_arc = np.searchsorted(tails[order], np.arange(len(network.nodes) + 1))
        self._heads, self._places = heads[order], order if network.duplex else order // 2
        self._by_arc, self._by_node = by_link[order // 2].astype(float), np.array(by_node, float)
        self._by_yield, self._route = by_yield, np.empty(len(network.nodes), np.int64)

    def __call__(
        self, source: int, destination: int, free: Integers, most: int, take: bool = False
    ) -> Found:
        """Search in `free`, as `Residual.counts()` gives it, at widths up to `most`.

        With `take`, the path's channels are taken from `free`, each with a memory at each end.
        """
        nodes, width, label = _search(
            self._first_arc, self._heads, self._places, self._by_arc, self._by_node,
            self._by_yield, free, source, destination, most, take, self._route,
        )  # fmt: skip
        return tuple(self._route[nodes - 1 :: -1].tolist()) if nodes else (), width, label

    def within(
        self, places: Sequence[int], source: int, destination: int, free: Integers, most: int
    ) -> Found:
        """The same search over only the links at these places of `free`."""
        allowed = free.copy()
        allowed[: -len(self._by_node)] = 0
        allowed[list(places)] = free[list(places)]
        return self(source, destination, allowed, most)


@kernel
def _search(
    first_arc: Integers,
    heads: Integers,
    places: Integers,
    by_arc: Floats,
    by_node: Floats,
    by_yield: bool,
    free: Integers,
    source: int,
    destination: int,
    width: int,
    take: bool,
    route: Integers,
) -> tuple[int, int, float]:
    """Write the path into `route`, from its end back. Returns its length, width and label."""
    nodes = len(by_node)
    memories = free[len(free) - nodes :]
    widest_link = 0
    for arc in range(first_arc[source], first_arc[source + 1]):
        widest_link = max(widest_link, free[places[arc]])
    width = min(width, widest_link, memories[source], memories[destination])
    if width < 1:
        return 0, 0, 0.0
    labels, previous = np.empty(nodes), np.empty(nodes, np.int64)
    place_to = np.empty(nodes, np.int64)
    # at_least[v, i] is the chance that the path to v has more than i pairs on every link, times
    # the chance of its swaps. Its sum over i is the path's expected yield.
    at_least, tails = np.empty((nodes, width if by_yield else 0)), np.empty(width + 1)
    while width > 0:
        settled, narrower = np.zeros(nodes, np.bool_), 0
        previous[:] = -1
        labels[source], at_least[source] = 0.0, 1.0
        waiting = [(0.0, source)]
        while waiting:
            _, node = heapq.heappop(waiting)
            if node == destination:
                length = 0
                while node >= 0:
                    if take and node != source:
                        free[place_to[node]] -= width
                        memories[node] -= width
                        memories[previous[node]] -= width
                    route[length], node, length = node, previous[node], length + 1
                return length, width, labels[destination]
            if settled[node]:
                continue
            settled[node] = True
            for arc in range(first_arc[node], first_arc[node + 1]):
                head, room = heads[arc], free[places[arc]]
                if settled[head]:
                    continue
                if head != destination:
                    room = min(room, memories[head] // 2)
                if room < width:
                    narrower = max(narrower, room)
                    continue
                if by_yield:
                    _binomial_tails(width, by_arc[arc], tails)
                    label, swap = 0.0, 1.0 if node == source else by_node[node]
                    for i in range(width):
                        tails[i] = at_least[node, i] * tails[i + 1] * swap
                        label += tails[i]
                else:
                    label = labels[node] - by_arc[arc] - (0.0 if node == source else by_node[node])
                if previous[head] < 0 or label > labels[head]:
                    labels[head], previous[head], place_to[head] = label, node, places[arc]
                    for i in range(width if by_yield else 0):
                        at_least[head, i] = tails[i]
                    heapq.heappush(waiting, (-label, head))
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
