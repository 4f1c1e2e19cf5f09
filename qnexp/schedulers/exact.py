"""The two schedulers that find the exact optimum among their candidates."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

from pydantic import Field, PrivateAttr

from qnexp.compiled import clock
from qnexp.routing.path import Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import (
    CandidateCount,
    chance_for,
    doomed_paths,
    link_capacity,
    node_pair,
    similar_paths,
    still_possible,
)
from qnexp.schedulers.circuits import keep_circuits
from qnexp.schedulers.optimum import Offer, Solution, optimum
from qnexp.settings import NonNegative, Positive, PositiveCount, Settings
from qnexp.simulation.slot import Allocation, Slot


class _Exact(Settings):
    time_limit_s: Positive = 5.0
    """Per slot. At the limit the best feasible answer is used, and the slot is counted."""

    _time_limited_slots: int = PrivateAttr(0)

    def start(self, scenario: object) -> None:
        import_module("pulp")  # Now, so that it does not count as scheduling time.
        self._time_limited_slots = 0

    def statistics(self) -> dict[str, int]:
        return {"time_limited_slots": self._time_limited_slots}

    def _best(self, offers: Sequence[Offer], free: Residual, deadline: float) -> Solution:
        solution, in_time = optimum(offers, free, deadline)
        if not in_time:
            self._time_limited_slots += 1
        return solution


class Milp(_Exact):
    """Maximize `request_weight` × requests served + paths allocated, then minimize path cost.

    Args:
        candidates: How many of a request's cheapest paths it chooses among.
        similarity: If set, a further path is a candidate only within this cost of the cheapest.
        request_weight: What a served request is worth, in paths.
        time_limit_s: The seconds that one slot may take. At the limit the best feasible answer is
            used, and the summary's `time_limited_slots` counts the slot.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), Milp(candidates=3), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    candidates: CandidateCount = 2
    similarity: NonNegative | None = None
    request_weight: Annotated[PositiveCount, Field(le=1_000_000)] = 10

    def schedule(self, slot: Slot) -> Allocation:
        deadline, free = clock() + self.time_limit_s, slot.residual()
        allocation, queue = keep_circuits(slot, free)
        capacity, candidates = link_capacity(slot, free).item, {}
        earlier = Counter[tuple[int, int, float | None]]()
        for request in queue:
            similar = similar_paths(slot, request, self.candidates, self.similarity)
            paths = list(filter(free.fits, similar))
            # Of requests for one pair of nodes, only the oldest few can be served.
            ends = request.source, request.destination, slot.needs(request).min_fidelity
            if earlier[ends] < sum(capacity(path.links[0]) for path in paths):
                candidates[request] = paths
                earlier[ends] += 1
        # Cost weighs so little that it only ever breaks ties.
        total = 1 + sum(path.cost for paths in candidates.values() for path in paths)
        offers = [
            Offer(each, {p: 1 - p.cost / total for p in paths}, self.request_weight, 1, len(paths))
            for each, paths in candidates.items()
        ]
        return still_possible(slot, allocation | self._best(offers, free, deadline))


class MaxWeight(_Exact):
    """One path for each served request, with the largest sum of weights.

    A path weighs its chance of success times the requests queued between its two nodes.

    Args:
        candidates: How many of a node pair's cheapest paths it chooses among. They are found
            without regard to which links hold pairs.
        search_stock: Whether it also looks for paths among the stored pairs, or on demand among
            the free channels.
        time_limit_s: The seconds that one slot may take. At the limit the best feasible answer is
            used, and the summary's `time_limited_slots` counts the slot.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), MaxWeight(candidates=2), slots=9)
    >>> result.summary["time_limited_slots"]
    0
    """

    candidates: CandidateCount = 4
    search_stock: bool = True

    def schedule(self, slot: Slot) -> Allocation:
        deadline, free = clock() + self.time_limit_s, slot.residual()
        allocation, queue = keep_circuits(slot, free)
        queued, alike = Counter(map(node_pair, queue)), defaultdict(list)
        for request in queue:  # A line of requests can take each other's paths.
            ends = request[1:3] if slot.network.duplex else node_pair(request)
            alike[ends, slot.needs(request).min_fidelity].append(request)
        lines = {line[0]: line for line in alike.values()}
        offers = [self._offer(slot, free, lines[r], queued[node_pair(r)]) for r in lines]
        best = self._best([offer for offer in offers if offer.gains], free, deadline)
        chosen = [(offer, path) for offer in offers for path in best.get(offer.request, ())]
        for offer, path in sorted(chosen, key=lambda each: -each[0].gains[each[1]]):
            line = lines[offer.request]
            if line[0].source != path.nodes[0]:
                path = slot.path(path.nodes[::-1], line[0])
            if free.take(path):  # An earlier path can leave it only stored pairs that are too old.
                allocation[line.pop(0)] = (path,)
        longest = sorted(lines, key=lambda first: -queued[node_pair(first)])
        for line in map(lines.__getitem__, longest if self.search_stock else ()):
            while line and (found := free.cheapest_path(line[0])):
                if not chance_for(slot, line[0])(found):
                    break
                free.take(found)
                allocation[line.pop(0)] = (found,)
        hopeless = (r for offer in offers if not offer.gains for r in lines[offer.request])
        return allocation | doomed_paths(slot, hopeless, self.candidates, free)

    def _offer(self, slot: Slot, free: Residual, line: Sequence[Request], weight: int) -> Offer:
        first, chance_of = line[0], chance_for(slot, line[0])
        found = free.cheapest_path(first) if self.search_stock else None
        paths = filter(None, (*slot.cheapest_paths(first, self.candidates), found))
        gains = {path: weight * chance for path in paths if (chance := chance_of(path))}
        return Offer(first, gains, bonus=0, copies=len(line), most=len(line))
