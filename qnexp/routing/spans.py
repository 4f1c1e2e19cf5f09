"""Routing through passive nodes, where several fibres act as one longer link.

A **span** is a row of fibres between two nodes that are not passive. Its cost is far more than the
sum of its fibres' costs, so the searches run over a graph of spans.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import lru_cache
from itertools import chain, pairwise
from typing import Self

import numpy as np

from qnexp.limits import MAX_LINKS
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.chain import joined
from qnexp.routing.graph import Graph, Route
from qnexp.routing.search import LANE, LINK

Weights = Callable[[Network], tuple[Floats, Floats | float, float | None]]
"""From a network to the arguments of its `Graph`: link weights, node weights and their unit."""

_SPANS_PER_NODE, _SPANS_PER_PAIR = 48, 3
_ROUTES_TRIED = (1, 16, 256)
"""For each route that is asked for, since two spans may cross at a passive node."""


def graph_of(network: Network, weights: Weights) -> Graph:
    """The graph in which a link that runs through passive nodes has its true weight."""
    if network.passive is None:
        return Graph(network, *weights(network))
    spans = _short_spans(*(each.tobytes() for each in _layout(network)))
    return SpanGraph(network, weights, spans) if spans else Graph(network, *weights(network))


class SpanGraph(Graph):
    """Its routes are made of fibres, as in any `Graph`, and are chosen among the short spans.

    Where those leave no route, it goes by the weights of single fibres.
    """

    def __init__(self, network: Network, weights: Weights, spans: list[tuple[int, ...]]) -> None:
        super().__init__(network, *weights(network))
        self._network, self._weights_of = network, weights
        both_ways = (way for nodes in spans for way in (nodes, nodes[::-1]))
        self._routes = list(map(self.through, both_ways))
        self.spans = self._graph_over(self._routes[::2])
        self._lanes = self.arcs[list(chain.from_iterable(self._routes)), LANE]
        self._first_lane = np.cumsum([0, *map(len, self._routes[:-1])])
        lanes = self.spans.arcs[:, LANE].tolist()
        self._route_of_arc = [self._routes[lane] for lane in lanes]
        self._arc_of_route = {route: arc for arc, route in enumerate(self._route_of_arc)}

    def lightest(
        self,
        source: int,
        destination: int,
        lanes: Integers,
        qubits: Integers,
        held: int = 1,
        width: int = 1,
    ) -> Route:
        wide = lanes // width, qubits // width
        return next(iter(self.k_lightest(source, destination, 1, *wide, held)), ())

    def k_lightest(
        self,
        source: int,
        destination: int,
        count: int,
        lanes: Integers,
        qubits: Integers,
        held: int = 1,
    ) -> list[Route]:
        if not (by_fibres := super().lightest(source, destination, lanes, qubits, held)):
            return []
        free = np.minimum.reduceat(lanes[self._lanes], self._first_lane)
        for tried in _ROUTES_TRIED:
            found = self.spans.k_lightest(source, destination, tried * count, free, qubits, held)
            walks = (sum(map(self._route_of_arc.__getitem__, each), ()) for each in found)
            routes = [walk for walk in walks if len(set(self.nodes_of(walk))) > len(walk)]
            if len(routes) >= count or len(found) < tried * count or tried * count > 64:
                break
        return routes[:count] or [by_fibres]

    def weight(self, route: Route) -> float:
        is_passive, nodes = self._network.passive, self.nodes_of(route)
        stops = [place for place in range(1, len(route)) if not is_passive[nodes[place]]]  # type: ignore[index]
        spans = [route[start:stop] for start, stop in pairwise([0, *stops, len(route)])]
        if all(span in self._arc_of_route for span in spans):
            return self.spans.weight(tuple(map(self._arc_of_route.__getitem__, spans)))
        own = self._graph_over(spans)
        return own.weight(own.through([nodes[place] for place in (0, *stops, -1)]))

    def in_order(self, routes: set[Route]) -> list[Route]:
        return sorted(routes, key=lambda route: (self.weight(route), len(route), route))

    def shaken(self, rng: np.random.Generator) -> Self:
        other = copy(self)
        other.spans = self.spans.shaken(rng)
        return other

    def _graph_over(self, spans: list[Route]) -> Graph:
        """Duplex, so that each direction of a span has a lane of its own."""
        link_of = self.arcs[:, LINK].tolist()
        ends = [(nodes[0], nodes[-1]) for nodes in map(self.nodes_of, spans)]
        network = joined(self._network, [[link_of[arc] for arc in span] for span in spans], ends)
        return Graph(replace(network, duplex=True), *self._weights_of(network))


def _layout(network: Network) -> tuple[Integers, Floats, Integers]:
    """All that the spans depend on. Outages and drift change none of it."""
    passive = np.asarray(network.passive, np.int64)
    return network.links.astype(np.int64), network.length_km.astype(float), passive


@lru_cache(8)
def _short_spans(links: bytes, length_km: bytes, passive: bytes) -> list[tuple[int, ...]]:
    """The nodes of each node's shortest spans, from their lower-numbered ends on."""
    is_passive, neighbours = np.frombuffer(passive, np.int64).tolist(), defaultdict(list)
    ends = np.frombuffer(links, np.int64).reshape(-1, 2).tolist()
    for (one, other), km in zip(ends, np.frombuffer(length_km).tolist(), strict=True):
        neighbours[one].append((other, km))
        neighbours[other].append((one, km))
    spans: set[tuple[int, ...]] = {
        (min(each), max(each)) for each in ends if not any(is_passive[n] for n in each)
    }
    starts = {
        node for node, its in neighbours.items() for other, _ in its
        if is_passive[other] and not is_passive[node]
    }  # fmt: skip
    most = min(_SPANS_PER_NODE, (MAX_LINKS - len(spans)) // max(len(starts), 1))
    for start in starts:
        waiting: list[tuple[float, tuple[int, ...]]] = [(0.0, (start,))]
        visits, left = Counter[int](), most
        while waiting and left:
            km, nodes = heapq.heappop(waiting)
            visits[node := nodes[-1]] += 1
            if visits[node] > _SPANS_PER_PAIR:
                continue
            if node == start or is_passive[node]:
                for ahead, more in neighbours[node]:
                    if ahead not in nodes:
                        heapq.heappush(waiting, (km + more, (*nodes, ahead)))
            else:
                spans.add(nodes if start < node else nodes[::-1])
                left -= 1
    return sorted(spans)
