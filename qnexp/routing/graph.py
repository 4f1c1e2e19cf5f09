"""The network as the compiled searches read it: a table of weighted arcs."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np

from qnexp.errors import AllocationError
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.search import NEIGHBOR, WEIGHT, light_routes, lightest_route, tree_towards

Route = tuple[int, ...]
"""Rows of the arc table."""


class Graph:
    """Weights are whole numbers, so that ties are exact, with the hop count in the low digits."""

    def __init__(self, network: Network, link_weights: Floats) -> None:
        """`link_weights` has a weight for each link, or a row with one for each direction."""
        self.names, self.hop_radix = network.nodes, len(network.nodes)
        given = link_weights.astype(np.int64).reshape(len(network.links), -1) * self.hop_radix + 1
        weights = np.broadcast_to(given, network.links.shape).ravel()
        tails, heads = network.links.ravel(), network.links[:, ::-1].ravel()
        directed = np.arange(len(tails))
        links = directed // 2
        lanes = directed if network.duplex else links
        order = np.argsort(heads, kind="stable")
        self.heads = heads[order]
        self.first_arc = np.searchsorted(self.heads, np.arange(len(network.nodes) + 1))
        self.arcs = np.column_stack([tails, links, lanes, weights])[order]
        self._arcs_found: dict[tuple[int, int], int] = {}
        self._route = np.empty(len(network.nodes), np.int64)

    def distances(self, root: int, far_end: int, lanes: Integers, qubits: Integers) -> Integers:
        """Of each node to the `root`. All but these two ends need the qubits to relay."""
        return tree_towards(
            self.first_arc, self.arcs, lanes, qubits, 1, far_end, root, None, False
        )[0]

    def lightest(
        self,
        source: int,
        destination: int,
        lanes: Integers,
        qubits: Integers,
        pairs_held: int,
        guide: Integers | None = None,
    ) -> Route:
        """Empty if there is none within the free lanes and qubits.

        A `guide` makes it faster: the `distances` to the source, from when no less was free.
        """
        route = self._route
        hops = lightest_route(
            self.first_arc, self.arcs, lanes, qubits, pairs_held, source, destination, guide, route
        )
        return tuple(route[:hops].tolist())

    def light(
        self,
        source: int,
        destination: int,
        lanes: Integers,
        qubits: Integers,
        count: int,
        guide: Integers | None = None,
    ) -> list[Route]:
        """A `guide` saves finding the `distances` to the source."""
        if guide is None:
            guide = self.distances(source, destination, lanes, qubits)
        flat, ends = light_routes(
            self.first_arc, self.arcs, lanes, guide, source, destination, count
        )
        arcs = flat.tolist()
        return [tuple(arcs[start:end]) for start, end in pairwise([0, *ends.tolist()])]

    def in_order(self, routes: Iterable[Route]) -> list[Route]:
        """Lightest first. Ties go to node order."""
        weight, head = self._by_arc
        return sorted(routes, key=lambda route: (sum(map(weight, route)), [*map(head, route)]))

    @cached_property
    def _by_arc(self) -> tuple[Callable[[int], int], Callable[[int], int]]:
        return self.arcs[:, WEIGHT].tolist().__getitem__, self.heads.tolist().__getitem__

    def through(self, nodes: Sequence[int]) -> Route:
        """The route that visits these nodes, which is refused if the network has none."""
        with suppress(KeyError, TypeError):  # The checks are slow, and known arcs need only one.
            route = tuple(map(self._arcs_found.__getitem__, pairwise(nodes)))
            if route and len(set(nodes)) == len(nodes):
                return route
        names = self.names
        if not all(isinstance(node, int | np.integer) and 0 <= node < len(names) for node in nodes):
            raise AllocationError(f"{nodes!r} is not a list of node numbers, 0 to {len(names) - 1}")
        if len(nodes) < 2 or len(set(nodes)) < len(nodes):
            raise AllocationError(f"{nodes!r} must visit two or more nodes, each once")
        return tuple(self._arc(tail, head) for tail, head in pairwise(nodes))

    def _arc(self, tail: int, head: int) -> int:
        first, end = self.first_arc[head], self.first_arc[head + 1]
        matches = np.flatnonzero(self.arcs[first:end, NEIGHBOR] == tail)
        if not matches.size:
            raise AllocationError(f"there is no link {self.names[tail]}–{self.names[head]}")
        return self._arcs_found.setdefault((tail, head), int(first + matches[0]))
