"""The MILP scheduler: split the slot, solve each part, and keep to the time limit."""

from collections import Counter
from typing import Annotated

from pydantic import Field

from qnexp.compiled import clock
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import CandidateCount, similar_paths, still_possible
from qnexp.schedulers.milp.highs import solve_with_highs
from qnexp.schedulers.milp.problem import Offers, independent_parts
from qnexp.schedulers.milp.search import solve_by_search
from qnexp.schedulers.timed import TimeLimited
from qnexp.settings import NonNegative, PositiveCount
from qnexp.simulation.slot import Allocation, Slot

_MOST_PATHS_TO_SEARCH = 16

Solution = dict[Request, list[Path]]


class Milp(TimeLimited):
    """Maximize `request_weight` × requests served + paths allocated, then minimize path cost."""

    candidates: CandidateCount = 2
    similarity: NonNegative | None = None
    """If set, a further path is a candidate only within this cost of the cheapest."""
    request_weight: Annotated[PositiveCount, Field(le=1_000_000)] = 10

    _solver_module = "pulp"

    def schedule(self, slot: Slot) -> Allocation:
        deadline = clock() + self.time_limit_s
        empty = slot.residual()
        counts = empty.counts()
        allocation: Solution = {}
        all_optimal = True
        for part in independent_parts(counts, self._offers(slot)):
            left_s = deadline - clock()
            if left_s <= 0:
                solution, optimal = {}, False
            elif sum(map(len, part.values())) <= _MOST_PATHS_TO_SEARCH:
                solution, optimal = solve_by_search(empty, part, self.request_weight), True
            else:
                solution, optimal = solve_with_highs(counts, part, self.request_weight, left_s)
            allocation |= (
                solution if optimal else max(solution, _greedy(slot, part), key=self._value)
            )
            all_optimal &= optimal
        if not all_optimal:
            self._time_limited_slots += 1
        return still_possible(slot, allocation)

    def _offers(self, slot: Slot) -> Offers:
        """Candidates per request. Of requests for one pair, only the oldest few can be served."""
        offers = {}
        earlier: Counter[tuple[int, int, float | None]] = Counter()
        channels = slot.network.channels.item
        for request in slot.queue:
            paths = similar_paths(slot, request, self.candidates, self.similarity)
            ends = request.source, request.destination, slot.needs(request).min_fidelity
            if earlier[ends] < sum(channels(path.links[0]) for path in paths):
                offers[request] = paths
                earlier[ends] += 1
        return offers

    def _value(self, solution: Solution) -> int:
        return sum(self.request_weight + len(paths) for paths in solution.values())


def _greedy(slot: Slot, offers: Offers) -> Solution:
    """A feasible answer for when time runs out: one path each, then any that still fit."""
    free = slot.residual()
    solution: Solution = {}
    for request, paths in sorted(offers.items(), key=lambda offer: offer[1][0].hops):
        if first := next(filter(free.take, paths), None):
            solution[request] = [first]
    for request, taken in solution.items():
        taken += [path for path in offers[request] if path not in taken and free.take(path)]
    return solution
