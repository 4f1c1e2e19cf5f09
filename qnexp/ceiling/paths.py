"""Lists or searches for the paths that the ceiling's linear programs may use."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import networkx as nx
import numpy as np

from qnexp.ceiling.relaxation import Demand, Measure, Relaxation
from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.graph import Graph, Route
from qnexp.routing.search import LANE, LINK

_MOST_TO_LIST, _MOST_TO_SAMPLE = 20_000, 300
_FEW_NODES = _FEW_CYCLES = 8
_BLENDS = (1e-4, 0.1, 1.0, 100)
"""How much a path's own cost counts beside its price, in the searches."""
_NOISE_BLENDS = (1, 100)
_MOST_DENSE_NODES = 2000
_PACES = (0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
_PROBES, _LONGEST_PROBE = 60, 12

PATHS_PER_SEARCH = (2, 8)


class Column(NamedTuple):
    demand: int
    route: Route
    gain: float
    """Of each use."""
    claims: Sequence[tuple[int, float]]


class Paths:
    """The paths of some demands, as columns of a linear program."""

    def __init__(self, best: Relaxation, demands: Sequence[Demand], measure: Measure) -> None:
        self._best, self._demands, self._measure = best, demands, measure
        self._known: dict[tuple[int, Route], Column] = {}
        self._link_of = best.router.finder.graph.arcs[:, LINK].tolist()
        self._of_arcs: dict[float | None, dict[int, float]] = defaultdict(dict)
        self._listed = self._all_routes()
        self.is_complete = self._listed is not None
        """Whether `first` gives every path."""
        self._are_all_certain = not (self.is_complete or self._can_search())
        limits = self._limits_by_cutoff()
        self._limit_rows = {ends: len(best.capacity) + n for n, ends in enumerate(limits)}
        self.capacity = np.concatenate([best.capacity, list(limits.values())])
        """The relaxation's, and then how often the cutoff lets some pairs of nodes be joined."""

    def first(self) -> list[Column]:
        """All of them where they are few, and else each demand's cheapest."""
        if self._listed is None:
            free = np.zeros(len(self.capacity))
            return list(self.promising(free, np.ones(len(self._demands)), count=2))
        return [column for each in self._listed if (column := self._column(*each)).gain]

    def promising(self, prices: Floats, worth: Floats, count: int) -> Iterator[Column]:
        """For each demand, a few paths that earn more than their price, if the searches find any.

        `worth` is what a unit of each demand's gain is worth.
        """
        if worth.max() <= 1e-12:
            return
        finder, price_of = self._best.router.finder, prices.tolist()
        searches = list(self._searches(prices, float(worth.max())))
        lane_of = [price_of[lane] for lane in finder.graph.arcs[:, LANE].tolist()]
        for number in np.flatnonzero(worth > 1e-12).tolist():
            demand = self._demands[number]
            routes = (
                each
                for graph, lanes, most in searches
                for each in graph.k_lightest(*demand[:2], min(count, most), lanes, finder.memories)
            )
            costs = {route: sum(map(lane_of.__getitem__, route)) for route in dict.fromkeys(routes)}
            best_profit, value = 0.0, worth.item(number)
            for route in sorted(costs, key=costs.__getitem__):
                if self._measure == "successes" and value - costs[route] <= best_profit:
                    break  # Even if it were certain.
                if value * self._most_gain(demand, route) - costs[route] <= best_profit:
                    continue
                column = self._column(number, route)
                price = sum(price_of[place] * amount for place, amount in column.claims)
                if (profit := value * column.gain - price) > best_profit:
                    best_profit = profit + 1e-9 * value * column.gain
                    yield column

    def refined(self, columns: Iterable[Column]) -> list[Column]:
        """The columns that change when these are sampled more closely."""
        best, routes = self._best, set()
        for number, route, gain, _ in () if self._are_all_certain else columns:
            demand = self._demands[number]
            if gain and best.refine(best.path(demand, route), demand, gain):
                routes.add(route)
        stale = [key for key in self._known if key[1] in routes]
        for key in stale:
            del self._known[key]
        return [self._column(*key) for key in stale]

    def is_thin(self, column: Column) -> bool:
        demand = self._demands[column.demand]
        return self._best.is_thin(self._best.path(demand, column.route), demand, column.gain)

    def _column(self, number: int, route: Route) -> Column:
        if (number, route) not in self._known:
            best, demand = self._best, self._demands[number]
            path, claims = best.path(demand, route), list[tuple[int, float]]()
            if self._are_all_certain:
                gain = 1 if best.streams(demand, self._measure) else 1 / demand.pairs
                claims += [(lane, 1) for lane in path.lanes]
            elif gain := best.gain(path, demand, self._measure):
                claims += best.claims(path)
            if row := self._limit_rows.get(frozenset(demand[:2])):
                claims.append((row, 1))
            self._known[number, route] = Column(number, route, gain, tuple(claims))
        return self._known[number, route]

    def _most_gain(self, demand: Demand, route: Route) -> float:
        """Without a sample of the whole path: a stream is no faster than its slowest link."""
        best = self._best
        context = best.router.for_min_fidelity(demand.min_fidelity).context
        most = 1.0 if self._measure == "successes" or best.bounds else math.inf
        if best.streams(demand, self._measure) or context.has_circuits:
            if not best.physics.follows_costs or best.network.passive is not None:
                return most
            of_arcs = self._of_arcs[demand.min_fidelity]
            for arc in set(route) - of_arcs.keys():
                of_arcs[arc] = best.gain(best.path(demand, (arc,)), demand, "pairs")
            slowest = min(map(of_arcs.__getitem__, route))
            return min(most, slowest / demand.pairs) if self._measure == "successes" else slowest
        if self._measure != "successes":
            return most
        quick = not (best.bounds or self._are_all_certain) and context.quick_chance
        return (quick([self._link_of[arc] for arc in route]) if quick else 1) / demand.pairs

    def _searches(self, prices: Floats, scale: float) -> Iterator[tuple[Graph, Integers, int]]:
        """Yields do not add up along a path, so several weights are tried that do.

        Each comes with the lanes that it may take, and the most paths that it is asked for.
        """
        best, network, physics = self._best, self._best.network, self._best.physics
        links, repeater, unit = physics.routing_costs(network)
        repeaters = np.broadcast_to(repeater, len(network.nodes))[network.links].mean(axis=1)
        costs, noise = (links + repeaters) * unit, physics.noise_by_link(network)
        own = [(costs, _BLENDS), (noise, _NOISE_BLENDS)]
        if not (physics.follows_costs or self._are_all_certain):
            own.append((self._link_losses(), _BLENDS))
        per_pair = best.bounds.memories_per_pair if best.bounds else None
        held = (physics.fixed_pairs_held or 1) if per_pair is None else per_pair
        at_ends = prices[best.lanes :][network.links].sum(axis=1) * held
        priced = prices[: best.lanes].reshape(len(network.links), -1) + at_ends[:, None]
        usual = max(float(priced.mean()), 1e-9 * scale)
        lanes = (best.capacity[: best.lanes] > 0).astype(np.int64)

        def graph(by_link: Floats, blend: float) -> Graph:
            relative = np.minimum(by_link / max(float(np.median(by_link)), 1e-12), 1e3)
            return Graph(network, priced + blend * usual * relative[:, None])

        for by_link, blends in own:
            yield from ((graph(by_link, blend), lanes, max(PATHS_PER_SEARCH)) for blend in blends)
        if network.passive is not None:
            # Only the router's graphs know what patched fibres cost, so dear lanes are closed.
            finder, of_lanes = best.router.finder, priced.ravel()
            for dearest in np.unique(np.quantile(of_lanes, [0, 0.9, 0.97, 1], method="lower")):
                for each in (finder.graph, finder.by_noise):
                    yield each, lanes * (of_lanes <= dearest), max(PATHS_PER_SEARCH)
        if self._measure != "successes" and (best.is_sampled or self._measure == "key_bits"):
            # A stream goes at the pace of its slowest link, so try clean paths below each pace.
            paces = np.unique(np.quantile(costs, _PACES, method="lower"))
            for clean, slowest in product([graph(noise, each) for each in _NOISE_BLENDS], paces):
                yield clean, lanes * (costs <= slowest).repeat(best.lanes // len(costs)), 1

    def _link_losses(self) -> Floats:
        """By link, how much less it gives as a path of its own than the best does, as a log."""
        gains = np.array([self._gain_along(ends) for ends in self._best.network.links.tolist()])
        losses: Floats = 0.01 - np.log((gains / (gains.max() or 1)).clip(1e-30))
        return losses

    def _gain_along(self, nodes: Sequence[int]) -> float:
        best, demand = self._best, Demand(nodes[0], nodes[-1], None, 1)
        measure: Measure = "successes" if self._measure == "successes" else "pairs"
        return best.gain(best.router.path_through(nodes), demand, measure)

    def _can_search(self) -> bool:
        """Searches find the best paths only if a path does no better than its parts."""
        best = self._best
        if best.physics.follows_costs:
            return True
        graph, rng = _as_graph(best.network), np.random.default_rng(0)
        for start in rng.integers(len(graph), size=_PROBES).tolist():
            walk = [start]
            while len(walk) <= _LONGEST_PROBE and (on := sorted(set(graph[walk[-1]]) - {*walk})):
                walk.append(on[rng.integers(len(on))])
                if len(walk) > 2:
                    whole, *parts = map(self._gain_along, (walk, walk[1:], walk[:-1]))
                    if (
                        whole
                        > min(parts) * (1 + 1e-9 + 0.25 * best.is_sampled) + 0.05 * best.is_sampled
                    ):
                        return self._cannot_search()
        best.notes.append(
            "your physics has too many paths here to list, so they are searched by their links; "
            "a path that does better than its parts could be missed"
        )
        return True

    def _cannot_search(self) -> bool:
        reason = "your physics has too many paths here to list, and some do better than their parts"
        if self._measure != "successes":
            raise InputError(f"{reason}, so its flows have no ceiling")
        self._best.notes.append(f"{reason}, so each is taken to succeed")
        return False

    def _all_routes(self) -> list[tuple[int, Route]] | None:
        """Each demand with each of its routes, unless those are too many."""
        best, network, demands = self._best, self._best.network, enumerate(self._demands)
        if known := list(best.known_routes()):
            by_ends = defaultdict(list)
            for nodes in known:
                by_ends[nodes[0], nodes[-1]].append(nodes)
            best.notes.append("only the paths in the table of samples are used")
            listed = [(n, nodes) for n, demand in demands for nodes in by_ends[demand[:2]]]
        else:
            cycles = len(network.links) - len(network.nodes)
            if len(network.nodes) > _FEW_NODES and cycles >= _FEW_CYCLES:
                return None
            graph, most = _as_graph(network), _MOST_TO_SAMPLE if best.is_sampled else _MOST_TO_LIST
            every = (
                (n, nodes) for n, each in demands for nodes in nx.all_simple_paths(graph, *each[:2])
            )
            if len(listed := list(islice(every, most + 1))) > most:
                return None
        return [(number, best.router.finder.graph.through(nodes)) for number, nodes in listed]

    def _limits_by_cutoff(self) -> dict[frozenset[int], float]:
        """For pairs of nodes: how often in a slot their paths can have a pair on every link."""
        best, bounds = self._best, self._best.bounds
        if not bounds or bounds.mean_held is None:
            return {}
        ends = {frozenset(demand[:2]) for demand in self._demands}
        nodes = sorted(frozenset().union(*ends))
        held = best.network, bounds.mean_held, nodes
        joins = dict(
            zip(nodes, np.minimum(_joins_by_walks(*held), _joins_by_cuts(*held)), strict=True)
        )
        limits = {
            each: min(joins[min(each)][max(each)], joins[max(each)][min(each)]) for each in ends
        }
        if self._listed and not best.flows_change:
            of_paths: dict[frozenset[int], dict[frozenset[int], float]] = defaultdict(dict)
            for number, route in self._listed:
                path = best.path(demand := self._demands[number], route)
                of_paths[frozenset(demand[:2])][frozenset(path.links)] = bounds.most_per_slot(path)
            # The limit of one link is its capacity, which has a row already.
            limits |= {
                each: min(limits[each], most)
                for each, paths in of_paths.items()
                if (most := sum(paths.values())) < 0.999 * self._supplied(paths)
            }
        return {each: most for each, most in limits.items() if most < math.inf}

    def _supplied(self, paths: Iterable[frozenset[int]]) -> float:
        return sum(float(self._best.capacity[list(links)].min()) for links in paths)


def _as_graph(network: Network) -> "nx.Graph[int]":
    graph = nx.Graph(network.links.tolist())
    graph.add_nodes_from(range(len(network.nodes)))
    return graph


def _joins_by_walks(network: Network, held: Floats, sources: Sequence[int]) -> Floats:
    """From each source to each node, at most how many paths are whole in a slot, on average.

    It sums the product of `held` over all walks that never turn back, by Ihara's formula. Where
    links hold pairs so often that this sum diverges, the bound is infinite.
    """
    size, (one, other) = len(network.nodes), network.links.T
    if held.max() < 1 and size <= _MOST_DENSE_NODES:
        weights = held / (1 - held**2)
        matrix = np.diag(1 + np.bincount(network.links.ravel(), (held * weights).repeat(2), size))
        matrix[one, other] = matrix[other, one] = -weights
        if np.linalg.eigvalsh(matrix)[0] > 1e-9:
            return np.linalg.inv(matrix)[list(sources)].clip(0)
    return np.full((len(sources), size), np.inf)


def _joins_by_cuts(network: Network, held: Floats, sources: Sequence[int]) -> Floats:
    """The same bound by other means, which also work where some links are always full.

    A path needs a pair in each of the cuts that lie between its ends, and cuts that share no link
    fill independently. The cuts are the layers of weak links around the source. Where fewer than
    two are short of pairs, the links' own capacities say as much, and the bound is infinite.
    """
    from scipy.sparse import coo_matrix, csgraph

    size, found = len(network.nodes), np.full((len(sources), len(network.nodes)), np.inf)
    for weak in (held < 1, held < 0.1):
        steps = coo_matrix((weak + 1e-9, tuple(network.links.T)), (size, size)).tocsr()
        for row, distances in enumerate(csgraph.dijkstra(steps, False, sources)):
            layers = np.where(np.isfinite(distances), distances, 0).round().astype(np.int64)
            near, far = np.sort(layers[network.links], axis=1).T
            cuts = np.bincount(near, held * (near < far), layers.max() + 1)
            chances = np.where(np.cumsum(cuts < 1) > 1, np.cumprod(cuts.clip(max=1)), np.inf)
            found[row] = np.minimum(found[row], np.append(np.inf, chances)[layers])
    return found
