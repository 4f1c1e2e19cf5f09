"""The two schedulers that find the exact optimum among their candidates, and their solver.

A slot is split into groups of requests that compete. A short search solves most groups, and HiGHS
the others, through PuLP.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from importlib import import_module
from itertools import accumulate
from typing import Annotated, NamedTuple

from pydantic import Field, PrivateAttr

from qnexp.compiled import clock
from qnexp.routing.path import Path, Request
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
from qnexp.schedulers.highs import new_program, solve
from qnexp.settings import NonNegative, Positive, PositiveCount, Settings
from qnexp.simulation.slot import Allocation, Slot

_MOST_OFFERS, _MOST_BUNDLES, _MOST_STEPS = 16, 500, 3000
"""Beyond any of these, the search leaves a group to HiGHS."""

Solution = dict[Request, list[Path]]


class Offer(NamedTuple):
    """The candidates of a request, or of the line of like requests that it heads."""

    request: Request
    gains: Mapping[Path, float]
    bonus: float
    """What it gains by having any path."""
    copies: int
    """Of one path."""
    most: int
    """Of all its paths together."""

    def value(self, paths: Sequence[Path]) -> float:
        return self.bonus + sum(map(self.gains.__getitem__, paths)) if paths else 0.0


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
        """The paths of the greatest value that fit in `free`, which is left as it was."""
        solution, is_late = Solution(), False
        for group, capacity in _groups(offers, free):
            found, optimal = Solution(), False
            if clock() < deadline and len(group) <= _MOST_OFFERS:
                found, optimal = _search(group, capacity)
            if not optimal and (left_s := deadline - clock()) > 0:
                found, optimal = _solve_with_highs(group, capacity, left_s)
            if not optimal:
                is_late, greedy = True, _greedy(group, copy(free))
                values = [
                    sum(o.value(s.get(o.request, ())) for o in group) for s in (found, greedy)
                ]
                found = found if values[0] >= values[1] else greedy
            solution |= found
        if is_late:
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
        lines, offers, hopeless = {line[0]: line for line in alike.values()}, {}, []
        for first, line in lines.items():
            found = free.cheapest_path(first) if self.search_stock else None
            paths = filter(None, (*slot.cheapest_paths(first, self.candidates), found))
            weight, chance_of = queued[node_pair(first)], chance_for(slot, first)
            gains = {path: weight * chance for path in paths if (chance := chance_of(path))}
            offers[first] = Offer(first, gains, 0, len(line), len(line))
            hopeless += [] if gains else line
        best = self._best([offer for offer in offers.values() if offer.gains], free, deadline)
        turns = {first: iter(lines[first]) for first in best}
        chosen = [
            (offers[first].gains[path], first, path) for first in best for path in best[first]
        ]
        for _, first, path in sorted(chosen, key=lambda each: -each[0]):
            if (request := next(turns[first])).source != first.source:
                path = slot.path(path.nodes[::-1], request)
            if free.take(path):  # An earlier path can leave it only stored pairs that are too old.
                allocation[request] = (path,)
        longest = sorted(lines, key=lambda first: -queued[node_pair(first)])
        for first in longest if self.search_stock else ():
            for request in (each for each in lines[first] if each not in allocation):
                if not (
                    (found := free.cheapest_path(request)) and chance_for(slot, request)(found)
                ):
                    break
                free.take(found)
                allocation[request] = (found,)
        waiting = (request for request in hopeless if request not in allocation)
        return allocation | doomed_paths(slot, waiting, self.candidates, free)


def _groups(offers: Sequence[Offer], free: Residual) -> list[tuple[list[Offer], dict[int, int]]]:
    """The groups of offers that compete, each with the free counts that its paths could exceed."""
    count, demand, users = free.tally.item, defaultdict[int, int](int), defaultdict(list)
    for number, offer in enumerate(offers):
        for path in offer.gains:
            for place, amount in path.claims:
                demand[place] += amount * offer.copies
                users[place].append(number)
    scarce = {place: count(place) for place in demand if demand[place] > count(place)}
    group_of = [{number} for number in range(len(offers))]
    for place in scarce:
        for number in users[place]:
            if (other := group_of[number]) is not (group := group_of[users[place][0]]):
                group |= other
                for member in other:
                    group_of[member] = group
    groups = {id(group): (group, dict[int, int]()) for group in group_of}
    for place, capacity in scarce.items():
        groups[id(group_of[users[place][0]])][1][place] = capacity
    return [([offers[n] for n in sorted(group)], capacity) for group, capacity in groups.values()]


def _search(offers: Sequence[Offer], capacity: Mapping[int, int]) -> tuple[Solution, bool]:
    """Branch and bound over each offer's bundles of paths. False says that it gave up.

    Counts are packed into one integer, 64 bits for each. The top bit of each free count is set, so
    one subtraction takes a whole bundle, and a top bit that is lost shows that it did not fit.
    """
    shifts = {place: 64 * number for number, place in enumerate(capacity)}

    def packed(claims: Iterable[tuple[int, int]]) -> int:
        return sum([amount << shifts[place] for place, amount in claims if place in shifts])

    tops = packed((place, 2**63) for place in capacity)
    free, options = tops + packed(capacity.items()), []
    for offer in offers:
        bundles: list[tuple[int, list[Path]]] = [(0, [])]
        for path in offer.gains:
            each = packed(path.claims)
            for need, paths in bundles.copy():
                for copies in range(1, min(offer.copies, offer.most - len(paths)) + 1):
                    if (free - need - copies * each) & tops == tops:
                        bundles.append((need + copies * each, paths + [path] * copies))
                if len(bundles) > _MOST_BUNDLES:
                    return {}, False
        valued = [(offer.value(paths), need, paths) for need, paths in bundles]
        options.append(sorted(valued, key=lambda bundle: -bundle[0]))
    most_left = [*accumulate((each[0][0] for each in reversed(options)), initial=0.0)][::-1]
    best, to_beat, steps = list[list[Path]](), 0.0, 0

    def branch(chosen: list[list[Path]], value: float, free: int) -> None:
        nonlocal best, to_beat, steps
        if len(chosen) == len(options):
            best, to_beat = chosen, value * (1 + 1e-14)  # A tie goes to the oldest requests.
            return
        steps += 1
        for gain, need, paths in options[len(chosen)]:
            if value + gain + most_left[len(chosen) + 1] <= to_beat or steps > _MOST_STEPS:
                break
            if (free - need) & tops == tops:
                branch([*chosen, paths], value + gain, free - need)

    branch([], 0.0, free)
    return {o.request: p for o, p in zip(offers, best, strict=False) if p}, steps <= _MOST_STEPS


def _solve_with_highs(
    offers: Sequence[Offer], capacity: Mapping[int, int], time_limit_s: float
) -> tuple[Solution, bool]:
    """The best allocation found in time (empty if none was), and whether it is the optimum."""
    import highspy
    import pulp

    problem, uses, objective = pulp.LpProblem("slot", pulp.LpMaximize), {}, {}
    demand: dict[int, dict[pulp.LpVariable, int]] = defaultdict(dict)
    # Gains are scaled up, since HiGHS takes those below its tolerances for none.
    scale = 1e4 / max(gain for offer in offers for gain in offer.gains.values())
    for request, gains, bonus, copies, most in offers:
        for rank, (path, gain) in enumerate(gains.items()):
            use = problem.add_variable(f"x{request.id}_{rank}", 0, copies, "Integer")
            uses[request, path], objective[use] = use, scale * gain
            for place, amount in path.claims:
                demand[place][use] = amount
        paths = pulp.lpSum(uses[request, path] for path in gains)
        problem += paths <= most
        if bonus:
            served = problem.add_variable(f"y{request.id}", cat="Binary")
            objective[served] = scale * bonus
            problem += paths >= served
    for place, count in capacity.items():
        problem += pulp.LpAffineExpression(demand[place]) <= count
    problem.setObjective(pulp.LpAffineExpression(objective))
    problem.solverModel = highs = new_program(time_limit=time_limit_s)
    highs.changeObjectiveSense(highspy.ObjSense.kMinimize)  # PuLP negates the objective.
    pulp.HiGHS().buildSolverModel(problem)
    optimal, found, solution = solve(highs), highs.getSolution(), Solution()
    values = found.col_value
    for (request, path), use in uses.items() if found.value_valid else ():
        if copies := round(values[use.index]):
            solution.setdefault(request, []).extend([path] * copies)
    return solution, optimal


def _greedy(offers: Sequence[Offer], free: Residual) -> Solution:
    """A feasible answer for when time runs out: the bonuses first, then any paths that fit."""
    solution: Solution = {offer.request: [] for offer in offers}
    choices = [(offer, path) for offer in offers for path in offer.gains]
    choices.sort(key=lambda choice: -choice[0].gains[choice[1]])
    for is_first in (True, False):
        for (request, _, bonus, copies, most), path in choices:
            paths, limit = solution[request], 1 if is_first and bonus else most
            room = min(copies - paths.count(path), limit - len(paths))
            paths += [path for _ in range(room) if free.take(path)]
    return {request: paths for request, paths in solution.items() if paths}
