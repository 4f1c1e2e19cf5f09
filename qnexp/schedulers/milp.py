"""The paper's mixed-integer program.

A slot is split into groups of requests that compete. Small groups are solved by a search, and
larger ones by HiGHS, through PuLP.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Annotated

from pydantic import Field

from qnexp.compiled import clock
from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import (
    CandidateCount,
    independent_parts,
    link_capacity,
    similar_paths,
    still_possible,
)
from qnexp.schedulers.circuits import keep_circuits
from qnexp.schedulers.highs import TimeLimited, new_program, solve
from qnexp.settings import NonNegative, PositiveCount
from qnexp.simulation.slot import Allocation, Slot

_MOST_PATHS_TO_SEARCH = 16

Offers = Mapping[Request, Sequence[Path]]
"""The candidate paths of each request, cheapest first."""

Claim = tuple[Request, Path, int]
"""A candidate, and how much it takes of some resource."""

Constraint = tuple[list[Claim], int]
"""The claims on one lane or one node's memories, and the capacity that they exceed."""

Solution = dict[Request, list[Path]]


class Milp(TimeLimited):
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

    _solver_module = "pulp"

    def schedule(self, slot: Slot) -> Allocation:
        deadline = clock() + self.time_limit_s
        allocation, queue = keep_circuits(slot, free := slot.residual())
        counts = free.counts()
        all_optimal = True
        offers = self._offers(slot, queue, free)
        rivals = ([claim[0] for claim in claims] for claims, _ in constraints(counts, offers))
        for requests in independent_parts(offers, rivals):
            part, left_s = {request: offers[request] for request in requests}, deadline - clock()
            if left_s <= 0:
                solution, optimal = {}, False
            elif sum(map(len, part.values())) <= _MOST_PATHS_TO_SEARCH:
                solution, optimal = solve_by_search(free, part, self.request_weight), True
            else:
                solution, optimal = solve_with_highs(counts, part, self.request_weight, left_s)
            allocation |= (
                solution if optimal else max(solution, _greedy(free, part), key=self._value)
            )
            all_optimal &= optimal
        if not all_optimal:
            self._time_limited_slots += 1
        return still_possible(slot, allocation)

    def _offers(self, slot: Slot, queue: Sequence[Request], free: Residual) -> Offers:
        """Candidates per request. Of requests for one pair, only the oldest few can be served."""
        offers = {}
        earlier: Counter[tuple[int, int, float | None]] = Counter()
        capacity = link_capacity(slot, free).item
        for request in queue:
            similar = similar_paths(slot, request, self.candidates, self.similarity)
            paths = list(filter(free.fits, similar))
            ends = request.source, request.destination, slot.needs(request).min_fidelity
            if earlier[ends] < sum(capacity(path.links[0]) for path in paths):
                offers[request] = paths
                earlier[ends] += 1
        return offers

    def _value(self, solution: Solution) -> int:
        return sum(self.request_weight + len(paths) for paths in solution.values())


def _greedy(free: Residual, offers: Offers) -> Solution:
    """A feasible answer for when time runs out: one path each, then any that still fit."""
    free = copy(free)
    solution: Solution = {}
    for request, paths in sorted(offers.items(), key=lambda offer: offer[1][0].hops):
        if first := next(filter(free.take, paths), None):
            solution[request] = [first]
    for request, taken in solution.items():
        taken += [path for path in offers[request] if path not in taken and free.take(path)]
    return solution


def constraints(free: Integers, offers: Offers) -> list[Constraint]:
    """The `free` counts that the candidates could exceed. All others can be ignored."""
    on_lane: dict[int, list[Claim]] = defaultdict(list)
    on_node: dict[int, list[Claim]] = defaultdict(list)
    for request, paths in offers.items():
        for path in paths:
            for lane, _ in path.claims[: path.hops]:
                on_lane[lane].append((request, path, 1))
            for node, need in path.claims[path.hops :]:
                on_node[node].append((request, path, need))
    capacity = free.item
    return [
        (claims, capacity(lane)) for lane, claims in on_lane.items() if len(claims) > capacity(lane)
    ] + [
        (claims, capacity(node))
        for node, claims in on_node.items()
        if sum(need for _, _, need in claims) > capacity(node)
    ]


def cost_weight(offers: Offers) -> float:
    """A weight on path cost so small that it only ever breaks ties."""
    return 1 / (1 + sum(path.cost for paths in offers.values() for path in paths))


def solve_by_search(free: Residual, offers: Offers, request_weight: int) -> Solution:
    """The optimum, by branch and bound over the candidates. `free` is left as it was."""
    tie_break = cost_weight(offers)
    choices = [
        (request, path, 1 - tie_break * path.cost, request_weight if rank == 0 else 0)
        for request, paths in offers.items()
        for rank, path in enumerate(paths)
    ]
    most_left = [0.0]
    for _, _, worth, bonus in reversed(choices):
        most_left.append(most_left[-1] + worth + bonus)
    most_left.reverse()

    chosen: list[tuple[Request, Path]] = []
    best, best_value = chosen.copy(), 0.0

    def branch(index: int, value: float, unclaimed: int) -> None:
        """`unclaimed` is the weight of the current request, until one of its paths is chosen."""
        nonlocal best, best_value
        if index == len(choices):
            if value > best_value:
                best, best_value = chosen.copy(), value
            return
        request, path, worth, bonus = choices[index]
        if value + most_left[index] + (0 if bonus else unclaimed) <= best_value:
            return
        unclaimed = bonus or unclaimed
        if free.take(path):
            chosen.append((request, path))
            branch(index + 1, value + worth + unclaimed, 0)
            chosen.pop()
            free.release(path)
        branch(index + 1, value, unclaimed)

    branch(0, 0.0, 0)
    allocation: Solution = {}
    for request, path in best:
        allocation.setdefault(request, []).append(path)
    return allocation


def solve_with_highs(
    free: Integers, offers: Offers, request_weight: int, time_limit_s: float
) -> tuple[Solution, bool]:
    """The best allocation found in time (empty if none was), and whether it is the optimum."""
    import highspy
    import pulp

    problem = pulp.LpProblem("slot", pulp.LpMaximize)
    tie_break = cost_weight(offers)
    uses, objective = {}, []
    for request, paths in offers.items():
        served = problem.add_variable(f"y{request.id}", cat="Binary")
        objective.append((served, float(request_weight)))
        for rank, path in enumerate(paths):
            use = uses[request, path] = problem.add_variable(f"x{request.id}_{rank}", cat="Binary")
            objective.append((use, 1 - tie_break * path.cost))
            problem += use <= served
        problem += pulp.lpSum(uses[request, path] for path in paths) >= served
    for claims, capacity in constraints(free, offers):
        demand = [(uses[request, path], need) for request, path, need in claims]
        problem += pulp.LpAffineExpression(demand) <= capacity
    problem.setObjective(pulp.LpAffineExpression(objective))

    problem.solverModel = highs = new_program(time_limit=time_limit_s)
    highs.changeObjectiveSense(highspy.ObjSense.kMinimize)  # PuLP negates the objective.
    pulp.HiGHS().buildSolverModel(problem)
    optimal = solve(highs)
    allocation: Solution = {}
    if (solution := highs.getSolution()).value_valid:
        values = solution.col_value
        for (request, path), use in uses.items():
            if values[use.index] > 0.5:
                allocation.setdefault(request, []).append(path)
    return allocation, optimal
