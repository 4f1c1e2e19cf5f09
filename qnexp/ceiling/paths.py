"""Lists or searches for the paths that the ceiling's linear programs may use."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import islice, product
from typing import NamedTuple

import networkx as nx
import numpy as np

from qnexp.ceiling.demand import Demand
from qnexp.ceiling.relaxation import Measure, Relaxation
from qnexp.errors import AllocationError, InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.graph import Graph, Route
from qnexp.routing.search import LANE

_MOST_TO_LIST, _MOST_TO_SAMPLE = 20_000, 300
_FEW_NODES = _FEW_CYCLES = 8
_BLENDS, _NOISE_BLENDS = (1e-4, 0.1, 1.0, 100), (1, 100)
"""How much a path's own cost or noise counts beside its price, in the searches."""
_PACES = (0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
_MOST_DENSE_NODES, _FULL = 2000, (1, 0.5, 0.1)
"""From these mean numbers of pairs on, a link is taken to hold one always."""
_PROBES, _LONGEST_PROBE = 60, 12

FEW_PATHS, MANY_PATHS = 2, 8
"""What each search is asked for at first, and once that finds nothing new."""


class Column(NamedTuple):
    demand: int
    route: Route
    gain: float
    """Of each use."""
    claims: Sequence[tuple[int, float]]

    def price(self, prices: Sequence[float]) -> float:
        return sum(prices[place] * amount for place, amount in self.claims)


class Paths:
    """The paths of some demands, as columns of a linear program."""

    def __init__(self, best: Relaxation, demands: Sequence[Demand], measure: Measure) -> None:
        self._best, self.demands, self._measure = best, demands, measure
        self._known: dict[tuple[int, Route], Column] = {}
        self._most_gain = lru_cache(2**17)(best.most_gain)  # Most routes are found in each round.
        self._listed = self._all_routes()
        self.is_complete = self._listed is not None
        """Whether `first` has every path."""
        self._are_all_certain = not (self.is_complete or self._can_search())
        """Whether each path is taken to succeed, since a search could miss the good ones."""
        limits = self._limits_by_cutoff()
        self._limit_rows = {ends: row for row, ends in enumerate(limits, len(best.capacity))}
        self.capacity = np.concatenate([best.capacity, list(limits.values())])
        """The relaxation's, and then how often the cutoff lets some pairs of nodes be joined."""

    @cached_property
    def first(self) -> list[tuple[int, Route]]:
        """All routes where they are few, and else each demand's cheapest."""
        free, worth = np.zeros(len(self.capacity)), np.ones(len(self.demands))
        if self._listed is None:
            return [column[:2] for column in self.promising(free, worth, FEW_PATHS)]
        return self._listed

    def column(self, number: int, route: Route) -> Column:
        if (number, route) not in self._known:
            best, demand, claims = self._best, self.demands[number], list[tuple[int, float]]()
            if self._are_all_certain:
                gain = best.most_gain(demand, route, self._measure)
                claims += [(lane, 1) for lane in best.path(demand, route).lanes]
            elif gain := best.gain(demand, route, self._measure):
                claims += best.claims(best.path(demand, route))
            if row := self._limit_rows.get(frozenset(demand[:2])):
                claims.append((row, 1))
            self._known[number, route] = Column(number, route, gain, tuple(claims))
        return self._known[number, route]

    def promising(self, prices: Floats, worth: Floats, count: int) -> Iterator[Column]:
        """For each demand, a few paths that earn more than their price, if the searches find any.

        `worth` is what a unit of each demand's gain is worth.
        """
        if self.is_complete or worth.max() <= 1e-12:
            return
        best, price_of, memories = self._best, prices.tolist(), self._best.router.memories
        searches = list(self._searches(prices, float(worth.max()), count))
        of_arc = prices[best.router.graph.arcs[:, LANE]].tolist()
        for number in np.flatnonzero(worth > 1e-12).tolist():
            demand, value, best_profit = self.demands[number], worth.item(number), 0.0
            costs = {
                route: sum(map(of_arc.__getitem__, route))
                for graph, lanes, most in searches
                for route in graph.k_lightest(*demand[:2], most, lanes, memories)
            }
            for route in sorted(costs, key=costs.__getitem__):
                least_gain = (costs[route] + best_profit) / value
                if self._measure == "successes" and least_gain >= 1:
                    break  # Even if it were certain.
                if self._most_gain(demand, route, self._measure) > least_gain:
                    column = self.column(number, route)
                    if (profit := value * column.gain - column.price(price_of)) > best_profit:
                        best_profit = profit + 1e-9 * value * column.gain
                        yield column

    def refined(self, columns: Iterable[Column]) -> list[Column]:
        """The columns that change when these are sampled more closely."""
        routes = {
            route
            for number, route, gain, _ in columns
            if not self._are_all_certain and self._best.refine(self.demands[number], route, gain)
        }
        stale = [self._known.pop(key) for key in list(self._known) if key[1] in routes]
        return [self.column(number, route) for number, route, *_ in stale]

    def _searches(
        self, prices: Floats, scale: float, count: int
    ) -> Iterator[tuple[Graph, Integers, int]]:
        """Yields do not add up along a path, so several weights are tried that do.

        Each comes with the lanes that it may take, and the number of paths that it is asked for.
        """
        best, network, physics = self._best, self._best.network, self._best.physics
        links, repeater, unit = physics.routing_costs(network)
        repeaters = np.broadcast_to(repeater, len(network.nodes))[network.links].mean(axis=1)
        costs, noise = (links + repeaters) * unit, physics.noise_by_link(network)
        own = [(costs, _BLENDS), (noise, _NOISE_BLENDS)]
        if not (physics.follows_costs or self._are_all_certain):  # Each link's gain must tell.
            gains = np.array([self._gain_along(ends) for ends in network.links.tolist()])
            own.append((0.01 - np.log((gains / (gains.max() or 1)).clip(1e-30)), _BLENDS))
        per_pair = best.bounds.memories_per_pair if best.bounds else None
        held = (physics.fixed_pairs_held or 1) if per_pair is None else per_pair
        at_ends = prices[best.lanes :][network.links].sum(axis=1) * held
        priced = prices[: best.lanes].reshape(-1, best.ways) + at_ends[:, None]
        usual = max(float(priced.mean()), 1e-9 * scale)
        lanes = (best.capacity[: best.lanes] > 0).astype(np.int64)

        def graph(by_link: Floats, blend: float) -> Graph:
            relative = np.minimum(by_link / max(float(np.median(by_link)), 1e-12), 1e3)
            return Graph(network, priced + blend * usual * relative[:, None])

        for by_link, blends in own:
            yield from ((graph(by_link, blend), lanes, count) for blend in blends)
        if network.passive is not None:
            # Only the router's graphs know what patched fibres cost, so dear lanes are closed.
            limits = np.unique(np.quantile(priced, [0, 0.9, 0.97, 1], method="lower"))
            for dearest, each in product(limits, [best.router.graph, best.router.by_noise]):
                yield each, lanes * (priced.ravel() <= dearest), count
        if self._measure != "successes" and (best.is_sampled or self._measure == "key_bits"):
            # A stream goes at the pace of its slowest link, so try clean paths below each pace.
            paces = np.unique(np.quantile(costs, _PACES, method="lower"))
            for clean, slowest in product([graph(noise, each) for each in _NOISE_BLENDS], paces):
                yield clean, lanes * (costs <= slowest).repeat(best.ways), 1

    def _gain_along(self, nodes: Sequence[int]) -> float:
        route = self._best.router.graph.through(nodes)
        return self._best.gain(Demand(nodes[0], nodes[-1], None, 1), route, "pairs")

    def _can_search(self) -> bool:
        """Searches find the best paths only if a path does no better than its parts."""
        if self._best.physics.follows_costs:
            return True
        reason = "your physics has too many paths here to list"
        if not any(map(self._beats_its_parts, self._random_walks())):
            self._best.note(
                f"{reason}, so they are searched by their links; a path that does better than its "
                "parts could be missed"
            )
            return True
        reason += ", and some do better than their parts"
        if self._measure != "successes":
            raise InputError(f"{reason}, so its flows have no ceiling")
        self._best.note(f"{reason}, so each is taken to succeed")
        return False

    def _random_walks(self) -> Iterator[list[int]]:
        graph, rng = self._graph, np.random.default_rng(0)
        for start in rng.integers(len(graph), size=_PROBES).tolist():
            walk = [start]
            while len(walk) <= _LONGEST_PROBE and (on := sorted({*graph[walk[-1]]} - {*walk})):
                walk = [*walk, on[rng.integers(len(on))]]
                if len(walk) > 2:
                    yield walk

    def _beats_its_parts(self, walk: list[int]) -> bool:
        whole, *parts = map(self._gain_along, (walk, walk[1:], walk[:-1]))
        noise = 0.25 * min(parts) + 0.05 if self._best.is_sampled else 1e-9 * whole
        return whole > min(parts) + noise

    @cached_property
    def _graph(self) -> "nx.Graph[int]":
        graph = nx.Graph(self._best.network.links.tolist())
        graph.add_nodes_from(range(len(self._best.network.nodes)))
        return graph

    def _all_routes(self) -> list[tuple[int, Route]] | None:
        """Each demand with each of its routes, unless those are too many."""
        best, network, through = self._best, self._best.network, self._best.router.graph.through
        demands, known = enumerate(self.demands), defaultdict(list)
        number = {name: place for place, name in enumerate(network.nodes)}
        for names, way in product(best.physics.known_paths() or (), (1, -1)):
            with suppress(KeyError, AllocationError):  # A table may be of a larger network.
                nodes = [number[name] for name in names][::way]
                known[nodes[0], nodes[-1]].append(through(nodes))
        if any(known.values()):
            best.note("only the paths in the table of samples are used")
            return [(n, route) for n, demand in demands for route in known[demand[:2]]]
        if _FEW_NODES < len(network.nodes) <= len(network.links) - _FEW_CYCLES:
            return None
        most, graph = _MOST_TO_SAMPLE if best.is_sampled else _MOST_TO_LIST, self._graph
        every = ((n, way) for n, each in demands for way in nx.all_simple_paths(graph, *each[:2]))
        listed = list(islice(every, most + 1))
        return [(n, through(nodes)) for n, nodes in listed] if len(listed) <= most else None

    def _limits_by_cutoff(self) -> dict[frozenset[int], float]:
        """For pairs of nodes: how often in a slot their paths can have a pair on every link."""
        best, bounds, passive = self._best, self._best.bounds, self._best.network.passive
        if not bounds or bounds.mean_held is None:
            return {}
        limits = defaultdict[frozenset[int], float](float)
        if self._listed and not best.flows_change:
            paths = (best.path(self.demands[number], route) for number, route in self._listed)
            for path in {frozenset(path.links): path for path in paths}.values():
                hops = zip(path.nodes, path.links, strict=False)  # Patched fibres share pairs.
                links = [link for node, link in hops if passive is None or not passive[node]]
                most = min(bounds.most_per_slot(path), math.prod(bounds.mean_held[links]))
                limits[frozenset((path.nodes[0], path.nodes[-1]))] += most
        elif passive is None:
            sources = sorted({demand.source for demand in self.demands})
            joins = _most_joins(best.network, bounds.mean_held, sources)
            by_source = dict(zip(sources, joins, strict=True))
            limits |= {frozenset((a, b)): by_source[a][b] for a, b, *_ in self.demands}
        # A little more, so that the links get the blame where their capacities say the same.
        return {ends: most * (1 + 1e-6) for ends, most in limits.items() if most < math.inf}


def _most_joins(network: Network, held: Floats, sources: Sequence[int]) -> Floats:
    """From each source to each node, at most how many paths have a pair on every link, on average.

    It sums the product of `held` over all walks that never turn back, by Ihara's formula. That sum
    diverges where links hold pairs often, so the nodes that full links join count as one.
    """
    from scipy.sparse import coo_matrix, csgraph

    found = np.full((len(sources), nodes := len(network.nodes)), np.inf)
    for full in (held >= least for least in _FULL):
        joined = coo_matrix((held[full], tuple(network.links[full].T)), (nodes, nodes))
        size, part = csgraph.connected_components(joined, directed=False)
        if size > _MOST_DENSE_NODES:
            continue
        matrix = np.eye(size)
        for (one, other), pairs in zip(part[network.links], held, strict=True):
            if one != other:
                matrix[[one, other], [one, other]] += pairs**2 / (1 - pairs**2)
                matrix[[one, other], [other, one]] -= pairs / (1 - pairs**2)
        if np.linalg.eigvalsh(matrix)[0] > 1e-9:
            walks = np.linalg.inv(matrix).clip(0) + np.diag(np.full(size, np.inf))
            found = np.minimum(found, walks[part[list(sources)]][:, part])
    return found
