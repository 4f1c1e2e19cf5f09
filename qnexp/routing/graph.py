"""The network as a table of weighted arcs, on which every search for routes runs."""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from qnexp.errors import AllocationError, InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing import search
from qnexp.routing.search import ROUTE, TAIL, WEIGHT, dijkstra

Route = tuple[int, ...]
"""Rows of the arc table."""
Nodes = tuple[int, ...]

_DISTANCES_KEPT = 2**23
K = TypeVar("K")
V = TypeVar("V")


def remember(known: dict[K, V], key: K, value: V, most: int) -> V:
    """Keep a value and return it. Where `most` are known already, the older half is forgotten."""
    if len(known) >= most:
        for old in list(known)[: most // 2]:
            del known[old]
    return known.setdefault(key, value)


class Graph:
    """A network with weights. Of equally light routes, the one of fewer hops comes first.

    Further ties go to node order. The searches take the free `lanes` and `qubits`, which are the
    two parts of `Residual.counts()`. Divide them by a width to find routes that are that wide.

    Args:
        network: The network to search.
        link_weights: A weight for each link, or a row with one for each direction.
        node_weights: The weight of passing through a node, for all nodes or for each.
        unit: Weights are rounded to multiples of this, so that ties are exact. By default it is
            as fine as lets the heaviest route add up in 64 bits.

    >>> import qnexp
    >>> square = qnexp.Grid(rows=2, columns=2).build()
    >>> graph = Graph(square, np.ones(4), node_weights=np.array([0, 5, 0, 0]))
    >>> graph.nodes_of(graph.lightest(0, 3, square.channels.copy(), square.memories.copy()))
    (0, 2, 3)
    """

    def __init__(
        self,
        network: Network,
        link_weights: Floats,
        node_weights: Floats | float = 0.0,
        unit: float | None = None,
    ) -> None:
        self._names, nodes = network.nodes, len(network.nodes)
        heaviest = float(np.max(link_weights) + np.max(node_weights))
        if not (min(np.min(link_weights), np.min(node_weights)) >= 0 and heaviest < math.inf):
            raise InputError("the weights of links and nodes must be finite and at least 0")
        self._unit = unit or 2.0 ** math.ceil(math.log2(max(heaviest, 1e-280) * nodes**2) - 61)
        self._by_node = np.broadcast_to(np.rint(node_weights / self._unit), nodes).astype(np.int64)
        by_link = np.rint(link_weights / self._unit).astype(np.int64)
        by_way = np.broadcast_to(by_link.reshape(len(network.links), -1), network.links.shape)
        tails, heads = network.links.ravel(), network.links[:, ::-1].ravel()
        # An arc weighs its link and the node that it enters. The low digits count hops.
        weights = (by_way.ravel() + self._by_node[heads]) * nodes + 1
        self._ways = ways = np.argsort(heads, kind="stable")
        self.first_arc = np.searchsorted(heads[ways], np.arange(nodes + 1))
        lanes = ways if network.duplex else ways // 2
        self.arcs = np.column_stack([tails[ways], heads[ways], ways // 2, lanes, weights[ways]])
        self._heads, self._weights = heads[ways].tolist(), weights[ways].tolist()
        self._guides: dict[int, Integers] = {}
        self._unguided = np.zeros(nodes, np.int64)
        self._work = np.empty((5, max(nodes, len(ways)) + 1), np.int64)

    def lightest(self, source: int, destination: int, lanes: Integers, qubits: Integers) -> Route:
        """The lightest route that has room, or else an empty one."""
        guide, work = self._guides.get(source, self._unguided), self._work
        hops = dijkstra(self.first_arc, self.arcs, lanes, qubits, source, destination, guide, work)
        return tuple(work[ROUTE, :hops].tolist())

    def k_lightest(
        self, source: int, destination: int, count: int, lanes: Integers, qubits: Integers
    ) -> list[Route]:
        """The `count` lightest loop-free routes that each have room, lightest first."""
        room, guide = (lanes.copy(), qubits.copy()), self.distances_from(source)
        task = self.first_arc, self.arcs, *room, int(source), int(destination), guide, self._work
        tree = np.empty((2 * len(guide) + 16 * count, 6), np.int64)
        while (found := search.yen(task, tree, count)) < 0:
            tree = np.tile(tree, (4, 1))
        arcs, onward, routes = tree[:, search.ARC].data, tree[:, search.ONWARD].data, []
        for row in tree[:found, search.FOUND].tolist():
            route = [arcs[row]]
            while row := onward[row]:
                route.append(arcs[row])
            routes.append(tuple(route))
        return routes

    def shaken(self, rng: np.random.Generator) -> Self:
        """A copy whose weights are changed at random, in which to look for other good routes."""
        other, weights = copy(self), self.arcs[:, WEIGHT].astype(float)
        middle = len(weights) // 2  # `np.median` takes ten times as long.
        per_hop = np.partition(weights, middle)[middle] * rng.uniform(-0.8, 1)
        weights = np.maximum(weights + per_hop, weights / 10)
        other.arcs, other._guides = self.arcs.copy(), {}  # noqa: SLF001
        other.arcs[:, WEIGHT] = weights * rng.uniform(0.15, 0.35, len(weights)) + 1
        return other

    def weight(self, route: Route) -> float:
        """Of its links and the nodes between them."""
        units = sum(map(self._weights.__getitem__, route)) // len(self._names)
        return float(units - self._by_node.item(self._heads[route[-1]])) * self._unit

    def nodes_of(self, route: Route) -> Nodes:
        """From the source on. An empty route has none."""
        return route and (self.arcs.item(route[0], TAIL), *map(self._heads.__getitem__, route))

    def through(self, nodes: Sequence[int]) -> Route:
        """The route that visits these nodes, which is refused if the network has none."""
        try:
            route = tuple(map(self._arc_between.__getitem__, pairwise(nodes)))
        except (KeyError, TypeError):
            route = ()
        if route and len(set(nodes)) == len(nodes):
            return route
        names = self._names
        if not all(isinstance(node, int | np.integer) and 0 <= node < len(names) for node in nodes):
            raise AllocationError(f"{nodes!r} is not a list of node numbers, 0 to {len(names) - 1}")
        if len(nodes) < 2 or len(set(nodes)) < len(nodes):
            raise AllocationError(f"{nodes!r} must visit two or more nodes, each once")
        tail, head = next(hop for hop in pairwise(nodes) if hop not in self._arc_between)
        raise AllocationError(f"there is no link {names[tail]}–{names[head]}")

    def distances_from(self, source: int) -> Integers:
        """When all is free, in units of the graph's own. They guide later searches too."""
        if (known := self._guides.get(source)) is not None:
            return known
        backwards, by_way = self.arcs.copy(), np.empty_like(self._ways)
        by_way[self._ways] = backwards[:, WEIGHT]
        backwards[:, WEIGHT] = by_way[self._ways ^ 1]  # That of the link's other direction.
        lanes, zeros = np.ones_like(by_way), self._unguided
        dijkstra(self.first_arc, backwards, lanes, zeros + 2, -1, source, zeros, self._work)
        found = self._work[search.DISTANCE, : len(zeros)].copy()
        return remember(self._guides, source, found, _DISTANCES_KEPT // len(found))

    @cached_property
    def _arc_between(self) -> dict[tuple[int, int], int]:
        hops = zip(self.arcs[:, TAIL].tolist(), self._heads, strict=True)
        return {hop: arc for arc, hop in enumerate(hops)}
