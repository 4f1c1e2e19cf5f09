"""Finds and caches paths on one state of the network. A new state gets a new router."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property, lru_cache, partial
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np

from qnexp.network.network import UNLIMITED, Floats, Integers, Network
from qnexp.physics.backend import Backend
from qnexp.routing.graph import Graph, Route, remember
from qnexp.routing.path import Path, PathContext
from qnexp.routing.search import UNREACHED
from qnexp.routing.spans import graph_of
from qnexp.supply.base import ON_DEMAND, Offer

_PATHS_KEPT, _PAIRS_KEPT, _FIDELITIES_KEPT = 2**16, 2**15, 64
_ALTERNATIVES = 16
"""The routes that are tried when the cheapest will not do for a reason that no search can see."""
_BY_COST = attrgetter("cost", "hops", "nodes")

Filter = Callable[[Path], bool]


class Router:
    """Paths are found as if every usable link had a pair.

    Nothing that a router keeps refers back to it, so an old one is freed at once. It makes its own
    `graph` of costs unless it is given one.
    """

    def __init__(
        self,
        network: Network,
        physics: Backend,
        offer: Offer = ON_DEMAND,
        graph: Graph | None = None,
    ) -> None:
        self.__setstate__(PathContext(network, physics, offer), graph)

    def __setstate__(self, context: PathContext, graph: Graph | None = None) -> None:
        self.context, network, physics = context, context.network, context.physics
        self.network, self.physics, self.offer = network, physics, context.offer
        self.lanes, self.memories = self.offer.usable(network), network.memories.copy()
        if network.passive is not None:
            self.memories[network.passive] = UNLIMITED  # A path takes none there.
        self.counts = np.concatenate([self.lanes, self.memories])
        self.disjoint_paths_fit = bool(network.channels.all()) and not network.limits_memory
        self.graph = graph or graph_of(network, partial(_costs, physics))
        self.path_along = lru_cache(_PATHS_KEPT)(partial(_path_along, context, self.graph))
        self._any_will_do = not (context.filters_paths or network.limits_memory)
        self._held = context.pairs_held or 1
        self.known_cheapest: dict[tuple[int, int], Path | None] = {}
        self._candidates: dict[tuple[int, int, int], tuple[Path, ...]] = {}
        self._stricter: dict[float, Router] = {}

    @cached_property
    def by_noise(self) -> Graph:
        """The same arcs in the same order as in `graph`, weighted by their noise."""
        return graph_of(self.network, partial(_noise, self.physics))

    def for_min_fidelity(self, min_fidelity: float | None) -> "Router":
        """The router for requests that count only pairs of this fidelity."""
        if not min_fidelity:
            return self
        if known := self._stricter.get(min_fidelity):
            return known
        physics = self.physics.for_min_fidelity(min_fidelity)
        router = Router(self.network, physics, self.offer, self.graph)
        return remember(self._stricter, min_fidelity, router, _FIDELITIES_KEPT)

    def path_through(self, nodes: Sequence[int]) -> Path:
        """The path that visits these nodes, which is refused if the network has none."""
        return self.path_along(self.graph.through(nodes))

    def cheapest(self, source: int, destination: int) -> Path | None:
        """The cheapest path that has room and can deliver."""
        try:
            return self.known_cheapest[source, destination]
        except KeyError:
            pass
        path = self.search(source, destination, self.counts)
        return remember(self.known_cheapest, (source, destination), path, _PAIRS_KEPT)

    def cheapest_of_all(self, source: int, destination: int) -> Path | None:
        """The cheapest path, even if it is too noisy."""
        return self._lightest_in(self.graph, source, destination)

    def cleanest(self, source: int, destination: int) -> Path | None:
        """The least noisy path, if it has room and can deliver."""
        path = self._lightest_in(self.by_noise, source, destination)
        return path if path and self._will_do(path, self.memories) else None

    def candidates(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        """Up to `count` cheapest loop-free paths, cheapest first."""
        if (known := self._candidates.get(key := (source, destination, count))) is not None:
            return known
        best, lanes, qubits = self.cheapest(source, destination), self.lanes, self.memories
        paths: tuple[Path, ...] = (best,) if best else ()
        if best and count > 1:
            routes = self.graph.k_lightest(*key, lanes, qubits // self._held)
            paths = tuple(map(self.path_along, routes))
            if not (self._any_will_do or all(self._will_do(path, qubits) for path in paths)):
                found = self._alternatives(best, lanes, qubits, count + _ALTERNATIVES)
                paths = best, *islice((p for p in found if p.nodes != best.nodes), count - 1)
        return remember(self._candidates, key, paths, _PAIRS_KEPT // 2)

    def search(
        self, source: int, destination: int, free: Integers, suits: Filter | None = None
    ) -> Path | None:
        """The cheapest path that `suits` accepts, within `free`, which is laid out as `counts`."""
        qubits = free[-len(self.memories) :]
        pairs = qubits if self._held == 1 else qubits // self._held
        if not (route := self.graph.lightest(source, destination, free, pairs)):
            return None
        path = self.path_along(route)
        if (self._any_will_do or self._will_do(path, qubits)) and (not suits or suits(path)):
            return path
        return next(filter(suits, self._alternatives(path, free, qubits, _ALTERNATIVES)), None)

    def connects(self, source: int, destination: int) -> bool:
        """Whether there is a path, clean enough or not."""
        find = self.cheapest_of_all if self.context.filters_paths else self.cheapest
        return find(source, destination) is not None

    def connects_all(self) -> bool:
        """Whether `cheapest` is sure to find a path between any two nodes."""
        is_whole = self._any_will_do and self.lanes.all()
        return bool(is_whole and self.graph.distances_from(0).max() < UNREACHED)

    def has_memory(self, path: Path, qubits: Integers) -> bool:
        """Whether these free memories, by node, are enough for the path."""
        return not self.network.limits_memory or all(
            qubits[node] >= need for node, need in zip(path.nodes, path.qubits, strict=True)
        )

    def _will_do(self, path: Path, qubits: Integers) -> bool:
        return self.has_memory(path, qubits) and (
            not self.context.filters_paths or path.can_deliver
        )

    def _lightest_in(self, graph: Graph, source: int, destination: int) -> Path | None:
        route = graph.lightest(source, destination, self.lanes, self.memories // self._held)
        return self.path_along(route) if route else None

    def _alternatives(
        self, like: Path, lanes: Integers, qubits: Integers, count: int
    ) -> Iterator[Path]:
        """Those that will do of the lightest routes, the least noisy and the roomiest, in order."""
        graph, ends, held = self.graph, (like.nodes[0], like.nodes[-1]), self._held
        routes = graph.k_lightest(*ends, count, lanes, qubits // held)
        routes.append(self.by_noise.lightest(*ends, lanes, qubits // held))
        # Only a path's law says how many pairs it holds: look again with that much room.
        while not self.has_memory(like, qubits) and _most_held(like) > held:
            held = _most_held(like)
            routes.append(route := graph.lightest(*ends, lanes, qubits // held))
            like = self.path_along(route) if route else like
        paths = sorted(map(self.path_along, set(routes) - {()}), key=_BY_COST)
        return (path for path in paths if self._will_do(path, qubits))

    def __getstate__(self) -> PathContext:
        return self.context

    def __deepcopy__(self, memo: dict[int, Any]) -> "Router":
        if (context := deepcopy(self.context, memo)) is self.context:
            return self
        twin = Router.__new__(Router)
        twin.__setstate__(context)
        return twin


def _costs(physics: Backend, network: Network) -> tuple[Floats, Floats | float, float]:
    links, repeater, unit = physics.routing_costs(network)
    return links * unit, repeater * unit, unit


def _noise(physics: Backend, network: Network) -> tuple[Floats, float, None]:
    return physics.noise_by_link(network), 0.0, None


def _most_held(path: Path) -> int:
    """The pairs that its fullest link holds at once, as its nodes' memories show it."""
    first, *inner, last = path.qubits
    return max(first, last, (max(inner, default=0) + 1) // 2)


def _path_along(context: PathContext, graph: Graph, route: Route) -> Path:
    tails, heads, links, lanes, _ = zip(*graph.arcs.take(route, 0).tolist(), strict=True)
    lanes = lanes if context.network.duplex else links  # Equal, and the caches hold many paths.
    return Path((tails[0], *heads), links, len(links), graph.weight(route), lanes, context)
