"""Finds and caches paths on one state of the network. A new state gets a new router."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any

from qnexp.network.network import UNLIMITED, Floats, Integers, Network
from qnexp.physics.backend import Backend
from qnexp.routing.graph import Graph, Route
from qnexp.routing.path import Path, PathContext
from qnexp.routing.search import UNREACHED
from qnexp.routing.spans import graph_of
from qnexp.supply.base import Offer
from qnexp.supply.on_demand import ON_DEMAND

_PATHS_KEPT, _PAIRS_KEPT, _FIDELITIES_KEPT = 2**16, 2**14, 64
_ALTERNATIVES = 16
"""The routes that are tried when the cheapest will not do for a reason that no search can see."""


class Router:
    """The caches around a `Finder`. They are apart so that no cycle keeps an old router alive.

    `like` is the router for requests without a `min_fidelity`, whose graphs this one shares.
    """

    def __init__(
        self,
        network: Network,
        physics: Backend,
        offer: Offer = ON_DEMAND,
        like: "Router | None" = None,
    ) -> None:
        self._set_up(PathContext(network, physics, offer), like)

    def _set_up(self, context: PathContext, like: "Router | None" = None) -> None:
        finder = Finder(context, like.finder if like else None)
        self.finder: Finder = finder
        self.context, self.offer = context, context.offer
        self.network, self.physics = context.network, context.physics
        self.disjoint_paths_fit = bool(self.network.channels.all()) and not finder.limits_memory
        self.cheapest = lru_cache(_PAIRS_KEPT)(finder.cheapest)
        self.candidates = lru_cache(_PAIRS_KEPT)(finder.candidates)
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
            physics = self.physics.for_min_fidelity(min_fidelity)
            known[min_fidelity] = Router(self.network, physics, self.offer, like=self)
        return known[min_fidelity]

    def path_through(self, nodes: Sequence[int]) -> Path:
        """The path that visits these nodes, which is refused if the network has none."""
        return self.finder.path_along(self.finder.graph.through(nodes))

    def __getstate__(self) -> PathContext:
        return self.context

    def __setstate__(self, context: PathContext) -> None:
        self._set_up(context)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Router":
        if (context := deepcopy(self.context, memo)) is self.context:
            return self
        twin = Router.__new__(Router)
        twin.__setstate__(context)
        return twin


class Finder:
    """The searches. Paths are found as if every usable link had a pair."""

    def __init__(self, context: PathContext, like: "Finder | None" = None) -> None:
        network, self.context, self._like = context.network, context, like
        self.filter_by_fidelity = bool(
            like or context.offer.filters_paths or context.physics.filters_paths(network)
        )
        """Whether it finds only paths whose pairs could meet its physics' threshold."""
        self.limits_memory, self._held = network.limits_memory, context.pairs_held or 1
        self.lanes, self.memories = context.offer.usable(network), network.memories.copy()
        if network.passive is not None:
            self.memories[network.passive] = UNLIMITED  # A path takes none there.
        self.graph: Graph = (
            like.graph if like else graph_of(network, partial(_costs, context.physics))
        )
        self.path_along = lru_cache(_PATHS_KEPT)(partial(_path_along, context, self.graph))

    def search(
        self,
        source: int,
        destination: int,
        lanes: Integers,
        qubits: Integers,
        suits: Callable[[Path], bool] | None = None,
        graph: Graph | None = None,
    ) -> Path | None:
        """The cheapest path within the given free capacity, of those that `suits` accepts.

        With a `graph`, the search goes by that graph's weights.
        """
        graph = graph or self.graph
        if not (route := graph.lightest(source, destination, lanes, qubits, self._held)):
            return None
        path = self.path_along(route)
        if not (self.filter_by_fidelity or self.limits_memory or suits):
            return path
        if self._will_do(path, qubits) and (not suits or suits(path)):
            return path
        others = self._alternatives(graph, path, lanes, qubits, _ALTERNATIVES)
        return next(filter(suits, others), None)

    def cheapest(self, source: int, destination: int) -> Path | None:
        return self.search(source, destination, self.lanes, self.memories)

    def cleanest(self, source: int, destination: int) -> Path | None:
        route = self.by_noise.lightest(source, destination, self.lanes, self.memories, self._held)
        path = self.path_along(route) if route else None
        return path if path and self._will_do(path, self.memories) else None

    def candidates(self, source: int, destination: int, count: int) -> tuple[Path, ...]:
        """Up to `count` cheapest loop-free paths, cheapest first."""
        if (best := self.cheapest(source, destination)) is None or count == 1:
            return (best,) if best else ()
        graph, lanes, qubits = self.graph, self.lanes, self.memories
        routes = graph.k_lightest(source, destination, count, lanes, qubits, self._held)
        paths = tuple(map(self.path_along, routes))
        if not (self.filter_by_fidelity or self.limits_memory):
            return paths
        if all(self._will_do(path, qubits) for path in paths):
            return paths
        others = self._alternatives(graph, best, lanes, qubits, count + _ALTERNATIVES)
        return best, *islice((each for each in others if each.nodes != best.nodes), count - 1)

    def connects_all(self) -> bool:
        """Whether `cheapest` is sure to find a path between any two nodes."""
        if self.filter_by_fidelity or self.limits_memory:
            return False
        return bool(self.graph.distances_to(0, self.lanes).max() < UNREACHED)

    def connects(self, source: int, destination: int) -> bool:
        """Whether there is a path, clean enough or not."""
        if self.filter_by_fidelity:
            return self.cheapest_of_all(source, destination) is not None
        return self.cheapest(source, destination) is not None

    def cheapest_of_all(self, source: int, destination: int) -> Path | None:
        """The cheapest path, even if it is too noisy."""
        route = self.graph.lightest(source, destination, self.lanes, self.memories, self._held)
        return self.path_along(route) if route else None

    def has_memory(self, path: Path, qubits: Integers) -> bool:
        return not self.limits_memory or all(
            qubits[node] >= need for node, need in zip(path.nodes, path.qubits, strict=True)
        )

    @cached_property
    def by_noise(self) -> Graph:
        """The same arcs in the same order, weighted by their noise."""
        if self._like:
            return self._like.by_noise
        return graph_of(self.context.network, partial(_noise, self.context.physics))

    def _will_do(self, path: Path, qubits: Integers) -> bool:
        return self.has_memory(path, qubits) and (not self.filter_by_fidelity or path.can_deliver)

    def _alternatives(
        self, graph: Graph, like: Path, lanes: Integers, qubits: Integers, count: int
    ) -> Iterator[Path]:
        """Those that will do of the lightest routes, the least noisy and the roomiest, in order."""
        ends, held = (like.nodes[0], like.nodes[-1]), self._held
        routes = graph.k_lightest(*ends, count, lanes, qubits, held)
        routes.append(self.by_noise.lightest(*ends, lanes, qubits, held))
        # Only a path's law says how many pairs it holds: look again with that much room.
        while not self.has_memory(like, qubits) and _most_held(like) > held:
            held = _most_held(like)
            routes.append(route := graph.lightest(*ends, lanes, qubits, held))
            like = self.path_along(route) if route else like
        paths = map(self.path_along, graph.in_order(set(routes) - {()}))
        return (path for path in paths if self._will_do(path, qubits))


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
