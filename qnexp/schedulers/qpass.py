"""Q-PASS, from Shi and Qian, "Concurrent Entanglement Routing for Quantum Networks".

It follows the behaviour of the authors' program (sshi27/QuantumRouting) with the metric that they
call creation rate, and not the paper's text. It differs from that program in these ways:

- Its candidates are exactly the cheapest paths. Theirs are about as many cheap paths, found by
  leaving out the links of earlier ones.
- Their nodes swap along a path that has a gap, and then mend segments of it without knowing of each
  other. Here a path with a gap takes no pairs, and a bridge is used only if it completes the path.
- A request gets no more width than the pairs that it still wants, and no path that is too noisy.
"""

from itertools import chain, pairwise
from operator import itemgetter

import numpy as np
from pydantic import PrivateAttr

from qnexp.errors import InputError
from qnexp.routing.graph import Graph
from qnexp.routing.path import Request
from qnexp.schedulers.candidates import CandidateCount, node_pair
from qnexp.schedulers.widths import (
    Nodes,
    WideAllocation,
    WidePath,
    hops_from,
    neighbours_in,
    only_links,
)
from qnexp.settings import PositiveCount, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_PAIRS_KEPT, _LEAST_CHANCE = 5000, 1e-9

_Candidate = tuple[float, Request, Nodes]
"""Its cost, its request, and its nodes from the lower-numbered end on."""


class _Candidates:
    """What Q-PASS works out from the intact network, and keeps from slot to slot."""

    def __init__(self, intact: Slot) -> None:
        self.network, self.neighbours = intact.network, neighbours_in(intact.network)
        self._graph, self._lanes = _by_cost(intact), (intact.pair_chances > 0).astype(np.int64)
        self._known: dict[tuple[int, int], list[tuple[float, Nodes]]] = {}

    def cheapest(self, ends: tuple[int, int], count: int) -> list[tuple[float, Nodes]]:
        if ends not in self._known:
            if len(self._known) == _PAIRS_KEPT:
                del self._known[next(iter(self._known))]
            graph, qubits = self._graph, np.full(len(self.network.nodes), 2)
            routes = graph.k_lightest(*ends, count, self._lanes, qubits)
            self._known[ends] = [(graph.weight(each), graph.nodes_of(each)) for each in routes]
        return self._known[ends]


class QPass(Settings):
    """Q-PASS: reserve cheap paths that were found in advance, and bridge their gaps afterwards.

    A link costs 1/p, where p is its chance of a pair. It needs reserved or stored pairs.

    It reserves all requests' candidates, cheapest first, each at the width that is left, and stops
    at the first that has none. As long as any request has a path, the first such request then gets
    its cheapest at the greatest width. What is still free on the candidates' links is reserved for
    bridges, which are sought after each path has taken its own pairs.

    Args:
        candidates: How many of each request's cheapest paths it considers.
        range: How many hops from a gap a bridge over it may reach.

    >>> import qnexp
    >>> model = dict(physics=qnexp.OneShotPhysics(), pairs=qnexp.ReservedPairs())
    >>> slot = qnexp.make_slot(qnexp.Line(nodes=4, channels=2), [("0", "2")], **model)
    >>> QPass().reserve(slot)  # One channel for the request, and one for recovery.
    {0: 2, 1: 2}
    """

    candidates: CandidateCount = 50
    range: PositiveCount = 3

    _known: _Candidates | None = PrivateAttr(None)
    _given: WideAllocation | None = PrivateAttr(None)
    """The paths that were reserved, between the two decisions of a slot."""

    def start(self, scenario: Scenario) -> None:
        self._known = self._given = None
        if scenario.pairs.name == "on_demand":
            raise InputError(
                "scheduler=qpass reserves channels for recovery, but under pairs=on_demand a pair "
                "serves only the path that made it; set pairs=reserved, with physics=one_shot or "
                "physics=repeater"
            )

    def reserve(self, slot: Slot) -> dict[int, int]:
        given, candidates = self._paths(slot)
        # For recovery, take all that is still free on the candidates' links, cheapest first.
        neighbours, first_node = self._candidates_of(slot).neighbours, len(slot.network.links)
        hops = chain.from_iterable(pairwise(nodes) for _, _, nodes in candidates)
        free = given.free.data
        for one, other in dict.fromkeys(hops):
            places = neighbours[one][other], first_node + one, first_node + other
            channels = min([free[place] for place in places])
            for place in places:
                free[place] -= channels
        self._given = given
        return given.reservation()

    def schedule(self, slot: Slot) -> Allocation:
        reserved, self._given = self._given, None
        if not reserved:
            return self._paths(slot)[0].allocation()
        joined, graph, short = WideAllocation(slot), _by_cost(slot), []
        for request, path, width in reserved.paths:
            path = slot.path(path.nodes, request)
            short.append(WidePath(request, path, width - joined.give(request, path, width)))
        for each in short:
            self._bridge(joined, graph, each)
        allocation = joined.allocation()
        if slot.reserves_pairs:
            # A request that got nothing has had its try, unless bridges took its path's place.
            room = reserved.slot.residual()
            for path in chain.from_iterable(allocation.values()):
                room.take(path)
            for request, path, _ in short:
                if request not in allocation and room.take(path):
                    allocation[request] = [path]
        return allocation

    def _candidates_of(self, slot: Slot) -> _Candidates:
        intact = slot.intact()
        if not self._known or self._known.network is not intact.network:
            self._known = _Candidates(intact)
        return self._known

    def _paths(self, slot: Slot) -> tuple[WideAllocation, list[_Candidate]]:
        given, known, empty = WideAllocation(slot), self._candidates_of(slot), slot.residual()
        candidates = [
            (cost, request, nodes)
            for request in slot.queue
            for cost, nodes in known.cheapest(node_pair(request), self.candidates)
        ]
        candidates.sort(key=itemgetter(0))
        for _, request, nodes in candidates:
            if request not in given.wanted:
                continue
            path = slot.path(nodes if nodes[0] == request.source else nodes[::-1], request)
            if not (empty.fits(path) and path.success_probability):
                continue  # It is down or too noisy, which says nothing about the next.
            if not given.give(request, path):
                break
        graph = _by_cost(slot)
        for request in list(given.wanted):
            while wanted := given.wanted.get(request):
                nodes, _ = given.widest(request.source, request.destination, wanted, graph)
                if not (nodes and (widest := given.usable(request, nodes))):
                    break
                given.give(request, widest)
        return given, candidates

    def _bridge(self, joined: WideAllocation, graph: Graph, short: WidePath) -> None:
        """Make up a path's missing width over the pairs that are left on it and near its gaps."""
        (request, path, missing), neighbours = short, self._candidates_of(joined.slot).neighbours
        for _ in range(missing):
            links = list(path.links)
            for link, ends in zip(path.links, pairwise(path.nodes), strict=True):
                if not joined.free[link]:
                    one, other = (hops_from(end, neighbours, self.range) for end in ends)
                    near = one.keys() & other.keys()
                    links += (
                        each for node in near for to, each in neighbours[node].items() if to in near
                    )
            free = only_links(links, joined.free, joined.slot.network)
            qubits = free[-len(neighbours) :]
            nodes = graph.nodes_of(graph.lightest(path.nodes[0], path.nodes[-1], free, qubits))
            if not (nodes and joined.give(request, joined.slot.path(nodes, request), 1)):
                return


def _by_cost(slot: Slot) -> Graph:
    return Graph(slot.network, 1 / np.maximum(slot.pair_chances, _LEAST_CHANCE))
