"""Searches for paths on one state of the network."""

import heapq
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import islice

from qnexp.network.network import Integers
from qnexp.routing.graph import Route
from qnexp.routing.path import Path, PathContext
from qnexp.routing.search import NEIGHBOR, UNREACHED, WEIGHT
from qnexp.routing.stored_path import StoredPath
from qnexp.routing.tables import Tables

_PATHS_KEPT = 2**16
_ALTERNATIVES = 16
"""The routes that are tried when the cheapest will not do for a reason that no search can see."""


class Finder:
    """A `filter_by_fidelity` one finds only paths whose pairs could meet its physics' fidelity."""

    def __init__(
        self, context: PathContext, filter_by_fidelity: bool, like: "Finder | None" = None
    ) -> None:
        """`like` is a finder on the same network and hardware, whose tables it shares."""
        network = context.network
        self.context, self._filter_by_fidelity = context, filter_by_fidelity
        self.limits_memory = network.limits_memory
        self._pairs_held = context.physics.fixed_pairs_held
        self._tables: Tables = like._tables if like else Tables(context)
        self.graph, self.lanes, self.memories = (
            self._tables.graph,
            self._tables.lanes,
            self._tables.memories,
        )
        self.channels = self._tables.channels
        self.path_along = lru_cache(_PATHS_KEPT)(partial(_path_along, context, self._tables))

    def search(
        self,
        source: int,
        destination: int,
        lanes: Integers,
        qubits: Integers,
        suits: Callable[[Path], bool] | None = None,
    ) -> Path | None:
        """The cheapest path within the given free capacity, of those that `suits` accepts."""
        guide, held = self._tables.guides.get(source), self._pairs_held or 1
        route = self.graph.lightest(source, destination, lanes, qubits, held, guide)
        if not route:
            return None
        path = self.path_along(route)
        if not (self._filter_by_fidelity or self.limits_memory or suits):
            return path
        if self._will_do(path, qubits) and (not suits or suits(path)):
            return path
        others = self._alternatives(path, lanes, qubits, _ALTERNATIVES)
        return next(filter(suits, others), None)

    def cheapest(self, source: int, destination: int) -> Path | None:
        return self.search(source, destination, self.lanes, self.memories)

    def connects_all(self) -> bool:
        """Whether `cheapest` is sure to find a path between any two nodes."""
        if self._filter_by_fidelity or self.limits_memory:
            return False
        return bool(self.graph.distances(0, 0, self.lanes, self.memories).max() < UNREACHED)

    def connects(self, source: int, destination: int) -> bool:
        """Whether there is a path, clean enough or not."""
        if self._filter_by_fidelity:
            held = self._pairs_held or 1
            return bool(self.graph.lightest(source, destination, self.lanes, self.memories, held))
        return self.cheapest(source, destination) is not None

    def many_paths(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        guide = self._tables.guide_to(source)
        routes = self.graph.light(source, destination, self.lanes, self.memories, count, guide)
        paths = tuple(map(self.path_along, routes))
        if not (self._filter_by_fidelity or self.limits_memory):
            return paths
        if (kept := tuple(path for path in paths if self._will_do(path, self.memories))) == paths:
            return paths
        if not self._filter_by_fidelity and self._pairs_held:
            return kept
        others = self._alternatives(paths[0], self.lanes, self.memories, max(count, _ALTERNATIVES))
        return tuple(others[:count])

    def candidates(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        """Up to `count` cheapest loop-free paths, cheapest first."""
        if (best := self.cheapest(source, destination)) is None or count == 1:
            return (best,) if best else ()
        if self._filter_by_fidelity or (self.limits_memory and not self._pairs_held):
            others = self._alternatives(best, self.lanes, self.memories, count + _ALTERNATIVES)
            return tuple(dict.fromkeys([best, *others]))[:count]
        paths = map(self.path_along, islice(self._next_routes(best), count - 1))
        return (best, *(path for path in paths if self.has_memory(path, self.memories)))

    def has_memory(self, path: Path, qubits: Integers) -> bool:
        return not self.limits_memory or all(
            qubits[node] >= need for node, need in zip(path.nodes, path.qubits, strict=True)
        )

    def _will_do(self, path: Path, qubits: Integers) -> bool:
        return self.has_memory(path, qubits) and (not self._filter_by_fidelity or path._can_deliver)

    def _alternatives(
        self, like: Path, lanes: Integers, qubits: Integers, count: int
    ) -> list[Path]:
        """Those that will do of the cheapest routes, the least noisy and the roomiest, in order."""
        ends, held = (like.nodes[0], like.nodes[-1]), self._pairs_held or 1
        routes = self.graph.light(*ends, lanes, qubits // held, count)
        routes.append(self._tables.cleanest.lightest(*ends, lanes, qubits, held))
        # Only a path's law says how many pairs it holds: look again with that much room.
        while not self.has_memory(like, qubits) and like.qubits[0] > held:
            held = like.qubits[0]
            routes.append(route := self.graph.lightest(*ends, lanes, qubits, held))
            like = self.path_along(route) if route else like
        paths = dict.fromkeys(self.path_along(route) for route in routes if route)
        usable = (path for path in paths if self._will_do(path, qubits))
        return sorted(usable, key=lambda path: (path.cost, path.hops, path.nodes))

    def _next_routes(self, best: Path) -> Iterator[Route]:
        """Yen's algorithm: each next route leaves an earlier one at some node."""
        pairs_held, route = self._pairs_held or 1, self.graph.through(best.nodes)
        found, seen, first_fork = [best], {route}, 0
        waiting: list[tuple[int, list[int], int, Route]] = []
        while True:
            nodes = found[-1].nodes
            for fork in range(first_fork, len(route)):
                lanes, qubits = self.lanes.copy(), self.memories.copy()
                qubits[list(nodes[:fork])] = 0
                for path in found:
                    if path.nodes[: fork + 1] == nodes[: fork + 1]:
                        lanes[path._lanes[fork]] = 0
                spur = self.graph.lightest(nodes[fork], nodes[-1], lanes, qubits, pairs_held)
                detour = route[:fork] + spur
                if spur and detour not in seen:
                    seen.add(detour)
                    columns = self.graph.arcs.take(detour, 0).T.tolist()
                    heapq.heappush(waiting, (sum(columns[WEIGHT]), columns[NEIGHBOR], fork, detour))
            if not waiting:
                return
            *_, first_fork, route = heapq.heappop(waiting)
            found.append(self.path_along(route))
            yield route


def _path_along(context: PathContext, tables: Tables, route: Route) -> Path:
    graph = tables.graph
    tails, links, lanes, weights = zip(*graph.arcs.take(route, 0).tolist(), strict=True)
    cost = (sum(weights) // graph.hop_radix - tables.repeater) * tables.unit
    nodes = (*tails, graph.heads.item(route[-1]))
    return (StoredPath if context.stock else Path)(nodes, links, len(links), cost, lanes, context)
