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
from qnexp.network.network import Network
from qnexp.routing.graph import Graph, Route, remember
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import CandidateCount, node_pair
from qnexp.schedulers.widths import WideAllocation, by_hops, only_links
from qnexp.settings import PositiveCount, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_PAIRS_KEPT, _LEAST_CHANCE = 5000, 1e-9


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

    _known: dict[tuple[Network, int, int], list[tuple[float, Route]]] = PrivateAttr({})
    """By intact network and node pair, the candidates with their costs."""
    _given: WideAllocation | None = PrivateAttr(None)
    """The paths that were reserved, between the two decisions of a slot."""

    def start(self, scenario: Scenario) -> None:
        self._known, self._given = {}, None
        if scenario.pairs.name == "on_demand":
            raise InputError(
                "scheduler=qpass reserves channels for recovery, but under pairs=on_demand a pair "
                "serves only the path that made it; set pairs=reserved, with physics=one_shot or "
                "physics=repeater"
            )

    def reserve(self, slot: Slot) -> dict[int, int]:
        given, routes = self._paths(slot)
        # For recovery, take all that is still free on the candidates' links, cheapest first.
        arcs, free = by_hops(slot.intact().network).arcs, given.free.data
        for one, other, link, *_ in arcs[list(dict.fromkeys(chain(*routes)))].tolist():
            places = link, len(slot.network.links) + one, len(slot.network.links) + other
            channels = min([free[place] for place in places])
            for place in places:
                free[place] -= channels
        self._given = given
        return given.reservation()

    def schedule(self, slot: Slot) -> Allocation:
        reserved, self._given = self._given, None
        if not reserved:
            return self._paths(slot)[0].allocation()
        joined, graph = WideAllocation(slot), _by_cost(slot)
        paths = [(r, slot.path(path.nodes, r), width) for r, path, width in reserved.paths]
        missing = [width - joined.give(request, path, width) for request, path, width in paths]
        for (request, path, _), width in zip(paths, missing, strict=True):
            for _ in range(width):
                nodes = self._bridged(joined, graph, path)
                if not (nodes and joined.give(request, slot.path(nodes, request), 1)):
                    break
        allocation = joined.allocation()
        if slot.reserves_pairs:
            # A request that got nothing has had its try, unless bridges took its path's place.
            room = reserved.slot.residual()
            room.use_up(chain.from_iterable(allocation.values()))
            for request, path, _ in paths:
                if request not in allocation and room.take(path):
                    allocation[request] = [path]
        return allocation

    def candidates_of(self, slot: Slot, request: Request) -> list[tuple[float, Route]]:
        """The cheapest routes of the intact network, from the lower-numbered end, with costs."""
        intact, ends = slot.intact(), node_pair(request)
        if (known := self._known.get(key := (intact.network, *ends))) is not None:
            return known
        graph, qubits = _by_cost(intact), np.full(len(slot.network.nodes), 2)
        routes = graph.k_lightest(*ends, self.candidates, (intact.pair_chances > 0) * 1, qubits)
        return remember(self._known, key, [(graph.weight(r), r) for r in routes], _PAIRS_KEPT)

    def _paths(self, slot: Slot) -> tuple[WideAllocation, list[Route]]:
        """The paths that requests get, and all candidates, cheapest first."""
        given, graph, empty = WideAllocation(slot), _by_cost(slot), slot.residual()
        candidates = [(*each, r) for r in slot.queue for each in self.candidates_of(slot, r)]
        candidates.sort(key=itemgetter(0))
        for _, route, request in candidates:
            if request not in given.wanted:
                continue
            nodes = graph.nodes_of(route)
            path = slot.path(nodes if nodes[0] == request.source else nodes[::-1], request)
            if not (empty.fits(path) and path.success_probability):
                continue  # It is down or too noisy, which says nothing about the next.
            if not given.give(request, path):
                break
        for request in list(given.wanted):
            while wanted := given.wanted.get(request):
                nodes, _ = given.widest(request.source, request.destination, wanted, graph)
                if not (nodes and (widest := given.usable(request, nodes))):
                    break
                given.give(request, widest)
        return given, [route for _, route, _ in candidates]

    def _bridged(self, joined: WideAllocation, graph: Graph, path: Path) -> tuple[int, ...]:
        """The cheapest route over the pairs that are left on the path and near its gaps."""
        network, links = joined.slot.intact().network, list(path.links)
        for link, ends in zip(path.links, pairwise(path.nodes), strict=True):
            if not joined.free[link]:
                is_near = np.maximum(*map(by_hops(network).distances_from, ends)) <= self.range
                links += np.flatnonzero(np.logical_and(*is_near[network.links.T])).tolist()
        free = only_links(links, joined.free, network)
        room = free, free[len(network.links) :]
        return graph.nodes_of(graph.lightest(path.nodes[0], path.nodes[-1], *room))


def _by_cost(slot: Slot) -> Graph:
    return Graph(slot.network, 1 / np.maximum(slot.pair_chances, _LEAST_CHANCE))
