"""The exact optimum among candidate paths, for `milp` and `max_weight`.

A slot is split into groups of requests that compete. A short search solves most groups, and HiGHS
the others, through PuLP.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from itertools import accumulate
from typing import NamedTuple

from qnexp.compiled import clock
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.highs import new_program, solve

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


def optimum(offers: Sequence[Offer], free: Residual, deadline: float) -> tuple[Solution, bool]:
    """The paths of the greatest value that fit in `free`. False says that time ran out."""
    solution, in_time = Solution(), True
    for group, capacity in _groups(offers, free):
        found, optimal = Solution(), False
        if clock() < deadline and len(group) <= _MOST_OFFERS:
            found, optimal = _search(group, capacity)
        if not optimal and (left_s := deadline - clock()) > 0:
            found, optimal = _solve_with_highs(group, capacity, left_s)
        if not optimal:
            in_time, greedy = False, _greedy(group, copy(free))
            found = greedy if _value(group, greedy) > _value(group, found) else found
        solution |= found
    return solution, in_time


def _value(offers: Sequence[Offer], solution: Solution) -> float:
    return sum(offer.value(solution.get(offer.request, ())) for offer in offers)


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
                    if (free - need - copies * each) & tops != tops:
                        break
                    if len(bundles) > _MOST_BUNDLES:
                        return {}, False
                    bundles.append((need + copies * each, paths + [path] * copies))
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
