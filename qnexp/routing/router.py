"""Paths on one state of the network. A new state gets a new router, and so empty caches."""

import heapq
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from qnexp.errors import AllocationError
from qnexp.limits import MAX_NODES
from qnexp.network.network import UNLIMITED, Integers, Network
from qnexp.physics.base import Physics
from qnexp.routing.best_first import light_routes
from qnexp.routing.dijkstra import NEIGHBOR, WEIGHT, lightest_route
from qnexp.routing.path import Path

# Weights are whole micro-decibels, so that ties are exact, with the hop count in the low digits.
_COST_PER_UNIT = math.log(10) / 10 * 1e-6
_MOST_UNITS = 1e10  # 10,000 dB: keeps the longest path within 64 bits.
_HOP_RADIX = MAX_NODES
_CACHE_SIZE = 2**14

Route = tuple[int, ...]
"""Rows of the arc table."""


class Router:
    def __init__(self, network: Network, physics: Physics) -> None:
        self.network, self.physics = network, physics
        self.lane_capacity = np.repeat(network.channels, 2 if network.duplex else 1)
        self.memories = network.memories.copy()
        self.limits_memory = bool((network.memories < UNLIMITED).any())
        self.disjoint_paths_fit = bool(network.channels.all()) and not self.limits_memory
        self._repeater_units = round(min(physics.repeater_cost / _COST_PER_UNIT, _MOST_UNITS))
        self.first_arc, self.arcs = self._arc_table()
        self._route = np.empty(len(network.nodes), np.int64)
        self.path_along = lru_cache(4 * _CACHE_SIZE)(self._path_along)
        self.cheapest = lru_cache(_CACHE_SIZE)(self._cheapest)
        self.candidates = lru_cache(_CACHE_SIZE)(self._candidates)
        self.many_paths = lru_cache(_CACHE_SIZE)(self._many_paths)

    def search(
        self, source: int, destination: int, lanes: Integers, qubits: Integers
    ) -> Path | None:
        """The cheapest path within the given free capacity."""
        pairs_held = 1
        while route := self._lightest(source, destination, lanes, qubits, pairs_held):
            path = self.path_along(route)
            if self.has_memory(path, qubits):
                return path
            # Only a path's law says how many pairs it holds: look again with that much room.
            pairs_held = path.law.pairs_held
        return None

    def _many_paths(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        flat, ends = light_routes(
            self.first_arc, self.arcs, self.lane_capacity, self.memories, source, destination, count
        )
        arcs = flat.tolist()
        routes = (tuple(arcs[start:end]) for start, end in pairwise([0, *ends.tolist()]))
        paths = map(self.path_along, routes)
        return tuple(path for path in paths if self.has_memory(path, self.memories))

    def path_through(self, nodes: Sequence[int]) -> Path:
        """The path that visits these nodes, which is refused if the network has none."""
        names = self.network.nodes
        if not all(isinstance(node, int | np.integer) and 0 <= node < len(names) for node in nodes):
            raise AllocationError(f"{nodes!r} is not a list of node numbers, 0 to {len(names) - 1}")
        if len(nodes) < 2 or len(set(nodes)) < len(nodes):
            raise AllocationError(f"{nodes!r} must visit two or more nodes, each once")
        return self.path_along(tuple(self._arc(tail, head) for tail, head in pairwise(nodes)))

    def _arc_table(self) -> tuple[Integers, Integers]:
        network = self.network
        units = network.length_km * network.attenuation_db_km * 1e6
        units = np.minimum(units + self.physics.coupling_cost / _COST_PER_UNIT, _MOST_UNITS)
        weights = (units.round().astype(np.int64) + self._repeater_units) * _HOP_RADIX + 1
        tails, heads = network.links.ravel(), network.links[:, ::-1].ravel()
        directed = np.arange(len(tails))
        links = directed // 2
        lanes = directed if network.duplex else links
        order = np.argsort(heads, kind="stable")
        self._heads = heads[order]
        first_arc = np.searchsorted(self._heads, np.arange(len(network.nodes) + 1))
        return first_arc, np.column_stack([tails, links, lanes, weights[links]])[order]

    def _arc(self, tail: int, head: int) -> int:
        first, end = self.first_arc[head], self.first_arc[head + 1]
        matches = np.flatnonzero(self.arcs[first:end, NEIGHBOR] == tail)
        if not matches.size:
            names = self.network.nodes
            raise AllocationError(f"there is no link {names[tail]}–{names[head]}")
        return int(first + matches[0])

    def _lightest(
        self, source: int, destination: int, lanes: Integers, qubits: Integers, pairs_held: int
    ) -> Route:
        hops = lightest_route(
            self.first_arc, self.arcs, lanes, qubits, pairs_held, source, destination, self._route
        )
        return tuple(self._route[:hops].tolist())

    def _path_along(self, route: Route) -> Path:
        tails, links, lanes, weights = zip(*self.arcs.take(route, 0).tolist(), strict=True)
        cost = (sum(weights) // _HOP_RADIX - self._repeater_units) * _COST_PER_UNIT
        nodes = (*tails, self._heads.item(route[-1]))
        return Path(nodes, links, len(links), cost, lanes, self.network, self.physics)

    def has_memory(self, path: Path, qubits: Integers) -> bool:
        return not self.limits_memory or all(
            qubits[node] >= need for node, need in zip(path.nodes, path.qubits, strict=True)
        )

    def _cheapest(self, source: int, destination: int) -> Path | None:
        return self.search(source, destination, self.lane_capacity, self.memories)

    def _candidates(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        """Up to `count` cheapest loop-free paths, cheapest first."""
        best = self.cheapest(source, destination)
        if best is None:
            return ()
        others = map(self.path_along, islice(self._next_routes(best), count - 1))
        return (best, *(path for path in others if self.has_memory(path, self.memories)))

    def _next_routes(self, best: Path) -> Iterator[Route]:
        """Yen's algorithm: each next route leaves an earlier one at some node."""
        pairs_held = best.law.pairs_held if self.limits_memory else 1
        route = tuple(self._arc(tail, head) for tail, head in pairwise(best.nodes))
        found, seen, first_fork = [best], {route}, 0
        waiting: list[tuple[int, list[int], int, Route]] = []
        while True:
            nodes = found[-1].nodes
            for fork in range(first_fork, len(route)):
                lanes, qubits = self.lane_capacity.copy(), self.memories.copy()
                qubits[list(nodes[:fork])] = 0
                for path in found:
                    if path.nodes[: fork + 1] == nodes[: fork + 1]:
                        lanes[path._lanes[fork]] = 0
                spur = self._lightest(nodes[fork], nodes[-1], lanes, qubits, pairs_held)
                detour = route[:fork] + spur
                if spur and detour not in seen:
                    seen.add(detour)
                    columns = self.arcs.take(detour, 0).T.tolist()
                    heapq.heappush(waiting, (sum(columns[WEIGHT]), columns[NEIGHBOR], fork, detour))
            if not waiting:
                return
            *_, first_fork, route = heapq.heappop(waiting)
            found.append(self.path_along(route))
            yield route
