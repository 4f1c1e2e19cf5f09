"""The ceiling's linear programs over paths, which grow by the paths that their prices favour."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import highspy
import networkx as nx
import numpy as np

from qnexp.analysis.relaxation import Flow, Relaxation
from qnexp.network.network import Floats
from qnexp.routing.graph import Graph, Route
from qnexp.routing.search import LANE
from qnexp.schedulers.highs import solved

_MOST_TO_LIST, _MOST_TO_SAMPLE = 20_000, 300
_FEW_NODES = _FEW_CYCLES = 8
_BLENDS = (1e-4, 0.1, 1.0)
"""How much a path's own cost or noise counts beside its price, in the searches."""


_TOLERANCE = 1e-3
_MOST_ROUNDS, _FLOWS_FOR_SIMPLEX = 200, 1000
_PATHS_PER_SEARCH = (2, 8)


class Column(NamedTuple):
    flow: int
    successes: float
    """Of requests, for each use."""
    claims: Sequence[tuple[int, int]]


class Paths:
    def __init__(self, best: Relaxation, flows: Sequence[Flow]) -> None:
        self._best, self._flows = best, flows
        self._known: dict[tuple[int, Route], Column] = {}
        self.is_complete = False
        """Whether `first` has given every path."""
        self._are_all_certain = False

    def first(self) -> list[Column]:
        """All of them where they are few, and else each flow's cheapest."""
        best, graph = self._best, self._best.router.finder.graph
        if (listed := self._all_routes()) is not None:
            self.is_complete = True
            found = (self._column(flow, graph.through(nodes)) for flow, nodes in listed)
            return [column for column in found if column.successes]
        if not best.follows_costs:
            self._are_all_certain = True
            best.notes.append(
                "your physics has too many paths here to list, so each is taken to succeed"
            )
        free = np.zeros(len(best.capacity))
        return list(self.promising(free, np.ones(len(self._flows)), count=2))

    def promising(self, prices: Floats, worth: Floats, count: int) -> Iterator[Column]:
        """For each flow, a few paths that earn more than their price, if the searches find any.

        `worth` is what a success of each flow is worth.
        """
        if worth.max() <= 1e-12:
            return
        finder = self._best.router.finder
        graphs = list(self._graphs(prices, float(worth.max())))
        price_of, lanes = (
            prices.tolist(),
            (self._best.capacity[: len(finder.lanes)] > 0).astype(np.int64),
        )
        lane_of = [price_of[lane] for lane in finder.graph.arcs[:, LANE].tolist()]
        for number in np.flatnonzero(worth > 1e-12).tolist():
            source, destination, _, pairs = self._flows[number]
            routes = (
                each
                for graph in graphs
                for each in graph.light(source, destination, lanes, finder.memories, count)
            )
            costs = {route: sum(map(lane_of.__getitem__, route)) for route in dict.fromkeys(routes)}
            best_gain, value = 0.0, worth.item(number)
            for route in sorted(costs, key=costs.__getitem__):
                if value / pairs - costs[route] <= best_gain:  # Even if it were certain.
                    break
                column = self._column(number, route)
                gain = value * column.successes - sum(
                    price_of[place] * amount for place, amount in column.claims
                )
                if gain > best_gain:
                    best_gain = gain + 1e-9 * value
                    yield column

    def _graphs(self, prices: Floats, scale: float) -> Iterator[Graph]:
        """Chances do not add up along a path, so several weights are tried that do."""
        network, physics = self._best.network, self._best.router.physics
        lanes, costs = len(prices) - len(network.nodes), physics.routing_costs(network)
        own = (costs.links + costs.repeater) * costs.unit, physics.noise_by_link(network)
        at_ends = prices[lanes:][network.links].sum(axis=1) * (physics.fixed_pairs_held or 1)
        priced = prices[:lanes].reshape(len(network.links), -1) + at_ends[:, None]
        usual = max(float(priced.mean()), 1e-9 * scale)
        for each, blend in [(own[0], blend) for blend in _BLENDS] + [
            (own[0], 100),
            (own[1], 1),
            (own[1], 100),
        ]:
            relative = np.minimum(each / max(float(np.median(each)), 1e-12), 1e3)
            weights = priced + blend * usual * relative[:, None]
            yield Graph(network, weights * (1e9 / max(weights.max(), 1e-300)))

    def _column(self, number: int, route: Route) -> Column:
        if (number, route) not in self._known:
            flow = self._flows[number]
            path = self._best.router.for_min_fidelity(flow.min_fidelity).finder.path_along(route)
            if self._are_all_certain:
                chance, claims = 1.0, tuple((lane, 1) for lane in path._lanes)
            else:
                chance = self._best.chance(path)
                claims = path.claims if chance else ()
            self._known[number, route] = Column(number, chance / flow.pairs, claims)
        return self._known[number, route]

    def _all_routes(self) -> list[tuple[int, list[int]]] | None:
        """Each flow with each of its paths' nodes, unless those are too many."""
        best, network = self._best, self._best.network
        if tabled := list(best.tabled_routes()):
            by_ends = defaultdict(list)
            for nodes in tabled:
                by_ends[nodes[0], nodes[-1]].append(nodes)
            best.notes.append("only the paths in the table of samples are used")
            return [(n, nodes) for n, flow in enumerate(self._flows) for nodes in by_ends[flow[:2]]]
        if (
            len(network.nodes) > _FEW_NODES
            and len(network.links) - len(network.nodes) >= _FEW_CYCLES
        ):
            return None
        graph = nx.Graph(network.links.tolist())
        graph.add_nodes_from(range(len(network.nodes)))
        every = (
            (n, nodes)
            for n, flow in enumerate(self._flows)
            for nodes in nx.all_simple_paths(graph, *flow[:2])
        )
        most = _MOST_TO_SAMPLE if best.is_sampled else _MOST_TO_LIST
        listed = list(islice(every, most + 1))
        return listed if len(listed) <= most else None


class Program:
    """Its rows are the capacities and then the flows, and its columns the uses of paths.

    With a `rate`, it maximizes the successes a slot, and no flow gets more than its requests.
    Without, it maximizes the rate at which every flow gets all of them.
    """

    def __init__(self, capacity: Floats, shares: Floats, rate: float | None) -> None:
        self._capacity, self._shares, self._rate = capacity, shares, rate
        self.columns: dict[Column, None] = {}
        self._highs = highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        # A flow's row is divided by its share, so that HiGHS's tolerances mean the same for all.
        limits = np.concatenate([capacity, np.full(len(shares), rate or 0.0)])
        highs.addRows(len(limits), np.full(len(limits), -np.inf), limits, 0, [], [], [])
        if rate is None:
            if len(shares) > _FLOWS_FOR_SIMPLEX:
                highs.setOptionValue("solver", "ipm")
            rows = np.arange(len(capacity), len(limits))
            highs.addCol(1.0, 0.0, np.inf, len(rows), rows, np.ones(len(rows)))
        self.prices = np.zeros(len(capacity))

    def add(self, columns: Iterable[Column]) -> int:
        new = [each for each in dict.fromkeys(columns) if each not in self.columns]
        self.columns.update(dict.fromkeys(new))
        starts, entries, sign = [], list[tuple[int, float]](), -1 if self._rate is None else 1
        for flow, successes, claims in new:
            starts.append(len(entries))
            entries += (
                *claims,
                (len(self._capacity) + flow, sign * successes / self._shares[flow]),
            )
        if new:
            gains = [0.0 if self._rate is None else each.successes for each in new]
            rows, amounts = map(list[Any], zip(*entries, strict=True))
            bounds = np.zeros(len(new)), np.full(len(new), np.inf)
            self._highs.addCols(len(new), gains, *bounds, len(rows), starts, rows, amounts)
        return len(new)

    def maximize(self, paths: Paths) -> float:
        """Adds paths until the best that the searches find could add less than 0.1%."""
        bound, counts = np.inf, iter(_PATHS_PER_SEARCH)
        count = next(counts)
        for _ in range(_MOST_ROUNDS):
            value, worth = self._solve()
            if paths.is_complete:
                return value
            added = self.add(paths.promising(self.prices, worth, count))
            bound = self._bound() if added else value
            if bound <= value * (1 + _TOLERANCE) + 1e-9 and not (count := next(counts, 0)):
                break
        return max(bound, value)

    def gain_from(self, rows: Iterable[int], extra: float) -> float:
        """What that much more capacity in each of the rows would add, on the paths found so far."""
        highs, rows = self._highs, list(rows)
        highs.setOptionValue("solver", "simplex")  # It goes on from the last answer.
        before, prices, basis = self._solve()[0], self.prices, highs.getBasis()
        for row in rows:
            highs.changeRowBounds(row, -np.inf, self._capacity[row] + extra)
        after = self._solve()[0]
        for row in rows:
            highs.changeRowBounds(row, -np.inf, self._capacity[row])
        highs.setBasis(basis)
        self.prices = prices
        return max(0.0, round(after - before, 9))

    def _solve(self) -> tuple[float, Floats]:
        """The value, and what a success of each flow is worth at the margin."""
        if not self._highs.getNumCol():
            return 0.0, np.ones(len(self._shares))

        def run(threads: int) -> Any:
            self._highs.setOptionValue("threads", threads)
            self._highs.run()
            return self._highs

        duals = np.abs(solved(run)[0].getSolution().row_dual)
        self.prices, of_flows = duals[: len(self._capacity)], duals[len(self._capacity) :]
        worth = of_flows / self._shares
        return abs(self._highs.getObjectiveValue()), worth if self._rate is None else 1 - worth

    def _bound(self) -> float:
        """By duality, no use of the paths found beats this, whatever the prices are."""
        prices, cheapest = self.prices.tolist(), np.full(len(self._shares), np.inf)
        for flow, successes, claims in self.columns:
            price = sum(prices[place] * amount for place, amount in claims) / successes
            cheapest[flow] = min(cheapest[flow], price)
        rent = float(self.prices @ np.where(self.prices > 0, self._capacity, 0))
        if self._rate is not None:
            return rent + self._rate * float(self._shares @ np.maximum(1 - cheapest, 0))
        cost = float(self._shares @ cheapest)
        return rent / cost if cost else np.inf
