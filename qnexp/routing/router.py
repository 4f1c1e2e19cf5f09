"""Finds and caches paths on one state of the network. A new state gets a new router."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np

from qnexp.network.network import Integers, Network
from qnexp.physics.backend import Backend, heeded
from qnexp.routing.graph import Graph, Route
from qnexp.routing.path import Path, PathContext
from qnexp.routing.search import NEIGHBOR, UNREACHED, WEIGHT
from qnexp.supply.base import Offer
from qnexp.supply.on_demand import ON_DEMAND

_PATHS_KEPT, _PAIRS_KEPT, _FIDELITIES_KEPT, _DISTANCES_KEPT = 2**16, 2**14, 64, 2**23
_ALTERNATIVES = 16
"""The routes that are tried when the cheapest will not do for a reason that no search can see."""


class Router:
    """The caches around a `Finder`. They are apart so that no cycle keeps an old router alive."""

    def __init__(self, network: Network, physics: Backend, offer: Offer = ON_DEMAND) -> None:
        self._set_up(Finder(PathContext(network, heeded(physics), offer)))

    def _set_up(self, finder: "Finder") -> None:
        self.finder, self.context, self.offer = finder, finder.context, finder.context.offer
        self.network, self.physics = self.context.network, self.context.physics
        self.disjoint_paths_fit = bool(self.network.channels.all()) and not finder.limits_memory
        self.cheapest = lru_cache(_PAIRS_KEPT)(finder.cheapest)
        self.candidates = lru_cache(_PAIRS_KEPT)(finder.candidates)
        self.many_paths = lru_cache(_PAIRS_KEPT)(finder.many_paths)
        self.cleanest = lru_cache(_PAIRS_KEPT)(finder.cleanest)
        self.connects = lru_cache(_PAIRS_KEPT)(finder.connects)
        self._by_min_fidelity: dict[float, Router] = {}

    def for_min_fidelity(self, min_fidelity: float | None) -> "Router":
        """The router for requests that count only pairs of this fidelity."""
        if not min_fidelity:
            return self
        known = self._by_min_fidelity
        if min_fidelity not in known:
            if len(known) == _FIDELITIES_KEPT:
                del known[next(iter(known))]
            physics = heeded(self.physics.for_min_fidelity(min_fidelity))
            context = PathContext(self.network, physics, self.offer)
            known[min_fidelity] = _around(Finder(context, like=self.finder))
        return known[min_fidelity]

    def path_through(self, nodes: Sequence[int]) -> Path:
        """The path that visits these nodes, which is refused if the network has none."""
        return self.finder.path_along(self.finder.graph.through(nodes))

    def __reduce__(self) -> tuple[Any, ...]:
        return _afresh, (self.context,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Router":
        context = deepcopy(self.context, memo)
        return self if context is self.context else _afresh(context)


def _around(finder: "Finder") -> Router:
    router = Router.__new__(Router)
    router._set_up(finder)
    return router


def _afresh(context: PathContext) -> Router:
    return _around(Finder(context))


class _Tables:
    """What the searches on one state of the network share, whatever fidelity they ask for."""

    def __init__(self, context: PathContext) -> None:
        self._context, network = context, context.network
        links, repeater, self.unit = context.physics.routing_costs(network)
        # Each link bears half of a repeater at each end, and a path's own two ends are refunded.
        if isinstance(repeater, np.ndarray):
            halves = (repeater / 2).round()
            self.refunds = [halves.astype(np.int64).tolist()] * 2
            self.graph = Graph(network, links.round() + halves[network.links].sum(axis=1))
        else:
            self.refunds = [[0] * len(network.nodes), [round(repeater)] * len(network.nodes)]
            self.graph = Graph(network, links.round() + round(repeater))
        self.lanes, self.memories = context.offer.usable(network), network.memories.copy()
        self.guides: dict[int, Integers] = {}
        """The distances that listing many paths has found. They speed up later searches."""
        # Pairs can lie where no lane is, and a node that cannot relay can still be an end.
        self._can_guide = not context.offer.pairs_exist and self.memories.min() >= 2

    def guide_to(self, source: int) -> Integers | None:
        guides = self.guides
        if self._can_guide and source not in guides:
            if len(guides) * len(self.memories) >= _DISTANCES_KEPT:
                del guides[next(iter(guides))]
            guides[source] = self.graph.distances(source, source, self.lanes, self.memories)
        return guides.get(source)

    @cached_property
    def cleanest(self) -> Graph:
        """The same arcs in the same order, weighted by their noise."""
        noise = self._context.physics.noise_by_link(self._context.network)
        return Graph(self._context.network, noise * (1e9 / max(noise.max(), 1e-12)))


class Finder:
    """The searches. Paths are found as if every usable link had a pair."""

    def __init__(self, context: PathContext, like: "Finder | None" = None) -> None:
        """`like` is the finder for requests without a `min_fidelity`, whose tables it shares."""
        network, self.context = context.network, context
        self.filter_by_fidelity = bool(
            like or context.offer.filters_paths or context.physics.filters_paths(network)
        )
        """Whether it finds only paths whose pairs could meet its physics' threshold."""
        self.limits_memory, self._pairs_held = network.limits_memory, context.pairs_held
        self._tables: _Tables = like._tables if like else _Tables(context)
        self.graph, self.lanes = self._tables.graph, self._tables.lanes
        self.memories = self._tables.memories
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
        if not (self.filter_by_fidelity or self.limits_memory or suits):
            return path
        if self._will_do(path, qubits) and (not suits or suits(path)):
            return path
        others = self._alternatives(path, lanes, qubits, _ALTERNATIVES)
        return next(filter(suits, others), None)

    def cheapest(self, source: int, destination: int) -> Path | None:
        return self.search(source, destination, self.lanes, self.memories)

    def cleanest(self, source: int, destination: int) -> Path | None:
        held = self._pairs_held or 1
        route = self._tables.cleanest.lightest(source, destination, self.lanes, self.memories, held)
        path = self.path_along(route) if route else None
        return path if path and self._will_do(path, self.memories) else None

    def connects_all(self) -> bool:
        """Whether `cheapest` is sure to find a path between any two nodes."""
        if self.filter_by_fidelity or self.limits_memory:
            return False
        return bool(self.graph.distances(0, 0, self.lanes, self.memories).max() < UNREACHED)

    def connects(self, source: int, destination: int) -> bool:
        """Whether there is a path, clean enough or not."""
        if self.filter_by_fidelity:
            return self.cheapest_of_all(source, destination) is not None
        return self.cheapest(source, destination) is not None

    def cheapest_of_all(self, source: int, destination: int) -> Path | None:
        """The cheapest path, even if it is too noisy."""
        held = self._pairs_held or 1
        route = self.graph.lightest(source, destination, self.lanes, self.memories, held)
        return self.path_along(route) if route else None

    def many_paths(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        guide = self._tables.guide_to(source)
        routes = self.graph.light(source, destination, self.lanes, self.memories, count, guide)
        paths = tuple(map(self.path_along, routes))
        if not (self.filter_by_fidelity or self.limits_memory):
            return paths
        if (kept := tuple(path for path in paths if self._will_do(path, self.memories))) == paths:
            return paths
        if not self.filter_by_fidelity and self._pairs_held:
            return kept
        others = self._alternatives(paths[0], self.lanes, self.memories, max(count, _ALTERNATIVES))
        return tuple(islice(others, count))

    def candidates(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        """Up to `count` cheapest loop-free paths, cheapest first."""
        if (best := self.cheapest(source, destination)) is None or count == 1:
            return (best,) if best else ()
        if self.filter_by_fidelity or (self.limits_memory and not self._pairs_held):
            others = self._alternatives(best, self.lanes, self.memories, count + _ALTERNATIVES)
            return best, *islice((each for each in others if each.nodes != best.nodes), count - 1)
        paths = map(self.path_along, islice(self._next_routes(best), count - 1))
        return (best, *(path for path in paths if self.has_memory(path, self.memories)))

    def has_memory(self, path: Path, qubits: Integers) -> bool:
        return not self.limits_memory or all(
            qubits[node] >= need for node, need in zip(path.nodes, path.qubits, strict=True)
        )

    def _will_do(self, path: Path, qubits: Integers) -> bool:
        return self.has_memory(path, qubits) and (not self.filter_by_fidelity or path._can_deliver)

    def _alternatives(
        self, like: Path, lanes: Integers, qubits: Integers, count: int
    ) -> Iterator[Path]:
        """Those that will do of the cheapest routes, the least noisy and the roomiest, in order."""
        ends, held = (like.nodes[0], like.nodes[-1]), self._pairs_held or 1
        routes = self.graph.light(*ends, lanes, qubits // held, count)
        routes.append(self._tables.cleanest.lightest(*ends, lanes, qubits, held))
        # Only a path's law says how many pairs it holds: look again with that much room.
        while not self.has_memory(like, qubits) and _most_held(like) > held:
            held = _most_held(like)
            routes.append(route := self.graph.lightest(*ends, lanes, qubits, held))
            like = self.path_along(route) if route else like
        paths = map(self.path_along, self.graph.in_order(set(routes) - {()}))
        return (path for path in paths if self._will_do(path, qubits))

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


def _most_held(path: Path) -> int:
    """The pairs that its fullest link holds at once, as its nodes' memories show it."""
    first, *inner, last = path.qubits
    return max(first, last, (max(inner, default=0) + 1) // 2)


def _path_along(context: PathContext, tables: _Tables, route: Route) -> Path:
    graph, (at_source, at_destination) = tables.graph, tables.refunds
    tails, links, lanes, weights = zip(*graph.arcs.take(route, 0).tolist(), strict=True)
    last = graph.heads.item(route[-1])
    units = sum(weights) // graph.hop_radix - at_source[tails[0]] - at_destination[last]
    lanes = lanes if context.network.duplex else links  # Equal, and the caches hold many paths.
    return Path((*tails, last), links, len(links), units * tables.unit, lanes, context)
