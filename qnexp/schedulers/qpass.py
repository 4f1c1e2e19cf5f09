"""Q-PASS, from Shi and Qian, "Concurrent Entanglement Routing for Quantum Networks".

It follows the behaviour of the authors' program (sshi27/QuantumRouting) with the metric that they
call creation rate, and not the paper's text. It differs from that program in these ways:

- Its candidates are exactly the cheapest paths. Theirs are about as many cheap paths, found by
  leaving out the links of earlier ones.
- Their nodes swap along a path that has a gap, and then mend segments of it without knowing of each
  other. Here a path with a gap takes no pairs, and a bridge is used only if it completes the path.
- A request gets no more width than the pairs that it still wants, and no path that is too noisy.
"""

from collections.abc import Iterator
from itertools import chain, pairwise
from operator import itemgetter

import numpy as np
from pydantic import PrivateAttr

from qnexp.errors import InputError
from qnexp.network.network import Floats
from qnexp.routing.path import Request
from qnexp.schedulers.candidates import CandidateCount, node_pair
from qnexp.schedulers.widths import Nodes, Plan, WidePath, WidestSearch, hops_from, neighbours_in
from qnexp.settings import PositiveCount, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_PAIRS_KEPT, _LEAST_CHANCE = 5000, 1e-12

_Candidate = tuple[float, Request, Nodes]
"""Its cost, its request, and its nodes from the lower-numbered end on."""


class _Atlas:
    """What Q-PASS works out from the intact network, and keeps from slot to slot."""

    def __init__(self, intact: Slot) -> None:
        from scipy.sparse import csr_matrix

        self.network, self.neighbours = intact.network, neighbours_in(intact.network)
        usable = intact.pair_chances > 0
        ends = self.network.links[usable].astype(np.int32)
        costs, nodes = _link_costs(intact)[usable].repeat(2), len(self.network.nodes)
        self._graph = csr_matrix((costs, (ends.ravel(), ends[:, ::-1].ravel())), (nodes, nodes))
        self._known: dict[tuple[int, int], list[tuple[float, Nodes]]] = {}

    def cheapest(self, ends: tuple[int, int], count: int) -> list[tuple[float, Nodes]]:
        from scipy.sparse.csgraph import yen

        if ends not in self._known:
            if len(self._known) == _PAIRS_KEPT:
                del self._known[next(iter(self._known))]
            costs, trees = yen(self._graph, ends[1], ends[0], count, return_predecessors=True)
            paths = (tuple(_followed(tree.data, ends[0])) for tree in trees)
            self._known[ends] = sorted(zip(costs.tolist(), paths, strict=True))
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

    _atlas: _Atlas | None = PrivateAttr(None)
    _plan: Plan | None = PrivateAttr(None)
    """The paths that were reserved, between the two decisions of a slot."""

    def start(self, scenario: Scenario) -> None:
        self._atlas = self._plan = None
        if scenario.pairs.name == "on_demand":
            raise InputError(
                "scheduler=qpass reserves channels for recovery, but under pairs=on_demand a pair "
                "serves only the path that made it; set pairs=reserved, with physics=one_shot or "
                "physics=repeater"
            )

    def reserve(self, slot: Slot) -> dict[int, int]:
        plan, candidates = self._paths(slot)
        # For recovery, take all that is still free on the candidates' links, cheapest first.
        neighbours, first_node = self._atlas_of(slot).neighbours, len(slot.network.links)
        hops = chain.from_iterable(pairwise(nodes) for _, _, nodes in candidates)
        free = plan.free.data
        for one, other in dict.fromkeys(hops):
            places = neighbours[one][other], first_node + one, first_node + other
            channels = min([free[place] for place in places])
            for place in places:
                free[place] -= channels
        self._plan = plan
        return plan.reservation()

    def schedule(self, slot: Slot) -> Allocation:
        reserved, self._plan = self._plan, None
        if not reserved:
            return self._paths(slot)[0].allocation()
        joined, search, short = Plan(slot), _by_cost(slot), []
        for request, path, width in reserved.paths:
            path = slot.path(path.nodes, request)
            short.append(WidePath(request, path, width - joined.give(request, path, width)))
        for each in short:
            self._bridge(joined, search, each)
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

    def _atlas_of(self, slot: Slot) -> _Atlas:
        intact = slot.intact()
        if not self._atlas or self._atlas.network is not intact.network:
            self._atlas = _Atlas(intact)
        return self._atlas

    def _paths(self, slot: Slot) -> tuple[Plan, list[_Candidate]]:
        plan, atlas, empty = Plan(slot), self._atlas_of(slot), slot.residual()
        candidates = [
            (cost, request, nodes)
            for request in slot.queue
            for cost, nodes in atlas.cheapest(node_pair(request), self.candidates)
        ]
        candidates.sort(key=itemgetter(0))
        for _, request, nodes in candidates:
            if request not in plan.wanted:
                continue
            path = slot.path(nodes if nodes[0] == request.source else nodes[::-1], request)
            if not (empty.fits(path) and path.success_probability):
                continue  # It is down or too noisy, which says nothing about the next.
            if not plan.give(request, path):
                break
        search = _by_cost(slot)
        for request in list(plan.wanted):
            while wanted := plan.wanted.get(request):
                nodes, *_ = search(request.source, request.destination, plan.free, wanted)
                if not (nodes and (widest := plan.usable(request, nodes))):
                    break
                plan.give(request, widest)
        return plan, candidates

    def _bridge(self, joined: Plan, search: WidestSearch, short: WidePath) -> None:
        """Make up a path's missing width over the pairs that are left on it and near its gaps."""
        (request, path, missing), neighbours = short, self._atlas_of(joined.slot).neighbours
        for _ in range(missing):
            links = list(path.links)
            for link, ends in zip(path.links, pairwise(path.nodes), strict=True):
                if not joined.free[link]:
                    one, other = (hops_from(end, neighbours, self.range) for end in ends)
                    near = one.keys() & other.keys()
                    links += (
                        each for node in near for to, each in neighbours[node].items() if to in near
                    )
            nodes, *_ = search.within(links, request.source, request.destination, joined.free, 1)
            if not (nodes and joined.give(request, joined.slot.path(nodes, request), 1)):
                return


def _link_costs(slot: Slot) -> Floats:
    return 1 / np.maximum(slot.pair_chances, _LEAST_CHANCE)


def _by_cost(slot: Slot) -> WidestSearch:
    return WidestSearch(slot.network, _link_costs(slot), np.zeros(len(slot.network.nodes)))


def _followed(tree: memoryview, node: int) -> Iterator[int]:
    while node >= 0:
        yield node
        node = tree[node]
