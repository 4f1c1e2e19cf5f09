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
from qnexp.routing.graph import Graph, Nodes, Route
from qnexp.routing.search import LANE, LINK

Weights = Callable[[Network], tuple[Floats, Floats | float, float | None]]
"""From a network to the arguments of its `Graph`: link weights, node weights and their unit."""
Fibre = tuple[int, int, float]
"""Its ends and its length."""

_SPANS_PER_NODE, _SPANS_PER_PAIR = 48, 3
_ROUTES_TRIED = (1, 16, 256)
"""For each route that is asked for, since two spans may cross at a passive node."""


def graph_of(network: Network, weights: Weights) -> Graph:
    """The graph in which a link that runs through passive nodes has its true weight."""
    if network.passive is None:
        return Graph(network, *weights(network))
    fibres = zip(*network.links.T.tolist(), network.length_km.tolist(), strict=True)
    spans = _short_spans(tuple(fibres), tuple(network.passive.tolist()))
    return SpanGraph(network, weights, spans) if spans else Graph(network, *weights(network))


class SpanGraph(Graph):
    """Its routes are made of fibres, as in any `Graph`, and are chosen among the short spans.

    Where those leave no route, it goes by the weights of single fibres.
    """

    def __init__(self, network: Network, weights: Weights, spans: list[Nodes]) -> None:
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

    def lightest(self, source: int, destination: int, lanes: Integers, qubits: Integers) -> Route:
        return next(iter(self.k_lightest(source, destination, 1, lanes, qubits)), ())

    def k_lightest(
        self, source: int, destination: int, count: int, lanes: Integers, qubits: Integers
    ) -> list[Route]:
        if not (by_fibres := super().lightest(source, destination, lanes, qubits)):
            return []
        free = np.minimum.reduceat(lanes[self._lanes], self._first_lane)
        for tried in _ROUTES_TRIED:
            found = self.spans.k_lightest(source, destination, tried * count, free, qubits)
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


@lru_cache(8)  # Outages and drift change neither argument.
def _short_spans(fibres: tuple[Fibre, ...], is_passive: tuple[bool, ...]) -> list[Nodes]:
    """The nodes of each node's shortest spans, from their lower-numbered ends on."""
    neighbours, spans, starts = defaultdict(list), set[Nodes](), set()
    for one, other, km in fibres:
        neighbours[one].append((other, km))
        neighbours[other].append((one, km))
        if is_passive[one] != is_passive[other]:
            starts.add(other if is_passive[one] else one)
        elif not is_passive[one]:
            spans.add((min(one, other), max(one, other)))
    most = min(_SPANS_PER_NODE, (MAX_LINKS - len(spans)) // max(len(starts), 1))
    for start in starts:
        waiting: list[tuple[float, Nodes]] = [(0.0, (start,))]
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
