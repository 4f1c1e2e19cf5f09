"""The circuits that a plan may use: a flow's route, with repeaters at some of its nodes."""

import math
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qnexp.ceiling.demand import Demand
from qnexp.network.network import Floats, Network
from qnexp.physics.chain import Yield
from qnexp.routing.graph import Graph
from qnexp.routing.path import Path, PathContext
from qnexp.routing.router import Router
from qnexp.simulation.scenario import Scenario

_ROUTES = 6
_PRECISION = 0.03
_ROUGH_ERROR = 2.0
"""A circuit is sampled only if its rough yield comes within this factor of what is needed."""

Nodes = tuple[int, ...]
Sites = frozenset[int]


class Circuit(NamedTuple):
    flow: int
    route: Nodes
    sites: Sites
    """The candidates on its route at which it swaps. The others must stay passive."""


class Use(NamedTuple):
    """What one lane of a circuit gives and takes."""

    rate: float
    """In pairs or key bits a second."""
    pairs_per_s: float
    claims: Sequence[tuple[int, int]]


class Circuits:
    """Those tried so far, and the ways to find more."""

    def __init__(self, scenario: Scenario, flows: Sequence[Demand], in_key: bool) -> None:
        self.network = network = replace(scenario.network, passive=None)
        self.flows, self._in_key, self._per_s = flows, in_key, 1e6 / scenario.physics.slot_us
        self.cost = np.ones(len(network.nodes)) if network.cost is None else network.cost.copy()
        self.cost[(self.cost > 0) & (network.memories < 2)] = np.inf  # It could not swap.
        self.cost[[end for flow in flows for end in flow[:2]]] = 0
        self.candidates = frozenset(np.flatnonzero((self.cost > 0) & (self.cost < np.inf)).tolist())
        self.least_cost = min(map(self.cost.item, self.candidates), default=math.inf)
        self._router = router = Router(network, scenario.physics)
        self.capacity: Floats = np.concatenate([router.lanes, network.memories]).astype(float)
        """Laid out as `Residual.counts()`."""
        self._loss_db = network.length_km * network.attenuation_db_km
        self._rough = cache(lambda circuit: self._rate(self._path(circuit).rough_yield))
        self._most_sites = [len(network.nodes)] * len(flows)
        self.tried: dict[Circuit, Use] = {}
        self.routes = [self._routes(flow, self._loss_db, _ROUTES) for flow in flows]

    def names(self, nodes: Iterable[Any]) -> list[str]:
        return [self.network.nodes[node] for node in nodes]

    def with_repeaters(self, sites: Iterable[int]) -> Network:
        """The network in which the other candidates are passive."""
        passive = self.cost > 0
        passive[list(sites)] = False
        return replace(self.network, passive=passive if passive.any() else None)

    def cost_of(self, sites: Iterable[int]) -> float:
        return math.fsum(self.cost[list(sites)])

    def use(self, circuit: Circuit) -> Use:
        if circuit not in self.tried:
            path = self._path(circuit)
            fits = self._router.has_memory(path, self.network.memories)
            lane = path.lane_bound(_PRECISION) if fits else Yield()
            self.tried[circuit] = Use(self._rate(lane), lane.pairs * self._per_s, path.claims)
        return self.tried[circuit]

    def gives(self, circuit: Circuit, rate: float) -> bool:
        """Whether its lanes give that rate. It counts as tried unless it is far off."""
        rate /= max(self.network.channels[self._links(circuit.route)].min(), 1)
        return _ROUGH_ERROR * self._rough(circuit) >= rate and self.use(circuit).rate >= rate

    def best_rates(self, budget: float = math.inf) -> list[float]:
        """For each flow, that of its best circuit within the budget."""
        rates = [0.0] * len(self.flows)
        for (flow, _, sites), use in self.tried.items():
            if use.rate > rates[flow] and self.cost_of(sites) <= budget:
                rates[flow] = use.rate
        return rates

    def under(self, sites: Sites) -> Iterator[Circuit]:
        """What the flows' routes become with these repeaters."""
        for flow, routes in enumerate(self.routes):
            yield from (Circuit(flow, route, sites.intersection(route)) for route in routes)

    def first(self) -> Iterator[Circuit]:
        """Tries ever more evenly spaced repeaters on the shortest routes, while that pays."""
        for flow, routes in enumerate(self.routes):
            most = 0
            for route in routes[:2]:
                best, falls = 0.0, 0
                for circuit in self._even(flow, route, {}):
                    yield circuit
                    if (rate := self.use(circuit).rate) > best:
                        best, falls, most = rate, 0, max(most, len(circuit.sites))
                    elif best and (falls := falls + 1) == 3:
                        break
            self._most_sites[flow] = most + 2

    def beside(self, used: Sequence[Circuit]) -> Iterator[Circuit]:
        """These circuits with a repeater removed, moved or added, or with those of one spread anew.

        It also gives each flow more routes, which share the others' fibres.
        """
        sites = frozenset().union(*(each.sites for each in used))
        changes = [{site} for site in sites]
        for flow, route, own in used:
            free, spread = self._free(route), self._even(flow, route, {})
            changes += [{*own ^ c.sites} for c in spread if abs(len(c.sites) - len(own)) < 2]
            changes += [{a, b} for a, b in pairwise(free) if (a in sites) != (b in sites)]
            stops = [-1, *(n for n, node in enumerate(free) if node in sites), len(free)]
            changes += [{free[(a + b) // 2]} for a, b in pairwise(stops) if b - a > 1]
        for change in changes:
            for flow, route, _ in used:
                yield Circuit(flow, route, (sites ^ change).intersection(route))
        for number, demand in enumerate(self.flows):
            weights = self._loss_db.copy()
            for route in {each.route for each in used if each.flow != number}:
                weights[self._links(route)] = 0.3 * self._loss_db[self._links(route)]
            known = self.routes[number]
            known += [route for route in self._routes(demand, weights, 2) if route not in known]

    def rebuild(
        self, kept: Iterable[Circuit], needs: Mapping[int, float], rng: random.Random
    ) -> float:
        """Tries circuits that fit those `kept` and each other, for one flow after another.

        Each flow of `needs` takes the cheapest circuit that gives it that rate. Returns the cost.
        """
        state = {node: node in each.sites for each in kept for node in self._free(each.route)}
        if rng.random() < 0.5:  # Then it does without the sites that cost more than some one.
            dearest = self.cost[rng.choice([0, *self.candidates])] or math.inf
            state = {site: False for site in self.candidates if self.cost[site] > dearest} | state
        for flow, need in needs.items():
            options: list[tuple[float, Circuit]] = []
            for route in self.routes[flow]:
                for circuit in self._even(flow, route, state):
                    cost = self.cost_of(site for site in circuit.sites if site not in state)
                    if options and cost > min(options)[0]:
                        break
                    if self.gives(circuit, need):
                        options.append((cost + 0.9 * rng.random() * (cost > 0), circuit))
                        break
            if options:
                _, route, sites = min(options)[1]
                state |= {node: node in sites for node in self._free(route)}
        sites = frozenset(node for node, is_built in state.items() if is_built)
        for circuit in self.under(sites):
            self.gives(circuit, min(needs.values()) / 3)
        return self.cost_of(sites)

    def _routes(self, flow: Demand, weights: Floats, count: int) -> list[Nodes]:
        graph, lanes = Graph(self.network, weights), self._router.lanes
        qubits = self.network.memories.clip(min=2)  # A passive node needs none.
        return list(map(graph.nodes_of, graph.k_lightest(*flow[:2], count, lanes, qubits)))

    def _free(self, route: Nodes) -> list[int]:
        return [node for node in route if node in self.candidates]

    def _links(self, route: Nodes) -> list[int]:
        return list(self._router.path_through(route).links)

    def _path(self, circuit: Circuit) -> Path:
        physics = self._router.for_min_fidelity(self.flows[circuit.flow].min_fidelity).physics
        context = PathContext(self.with_repeaters(circuit.sites), physics)
        return replace(self._router.path_through(circuit.route), context=context)

    def _rate(self, lane: Yield) -> float:
        return (lane.key_bits if self._in_key else lane.pairs) * self._per_s

    def _even(self, flow: int, route: Nodes, state: Mapping[int, bool]) -> Iterator[Circuit]:
        """For each number of repeaters, the places that make the links' losses most even.

        `state` says which candidates are built or passive already. Dynamic programming minimizes
        the sum of the squares of the links' mean attempts.
        """
        built = np.array([state.get(node, not self.cost[node]) for node in route])
        stops = np.flatnonzero(built | [n in self.candidates and n not in state for n in route])
        losses_db = self._loss_db[self._links(route)] + self.network.patch_loss_db
        along, passed = np.append(0, np.cumsum(losses_db))[stops], np.cumsum(built[stops])
        slowness = 10 ** (np.clip(along - along[:, None], 0, 700) / 5)
        skips_one = np.append(0, passed[:-1]) > passed[:, None]
        slowness[skips_one | np.tri(len(stops), dtype=bool)] = np.inf
        least, ways = slowness[0], [frozenset[int]()] * len(stops)
        for _ in range(min(self._most_sites[flow] + built.sum(), len(stops)) - 1):
            if least[-1] < np.inf:
                yield Circuit(flow, route, ways[-1] & self.candidates)
            totals = least[:, None] + slowness
            least = totals.min(axis=0)
            ways = [ways[before] | {route[stops[before]]} for before in totals.argmin(axis=0)]
