"""The paper's formulation, solved through PuLP by HiGHS in-process."""

from typing import Any

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.highs import OPTIONS, solved
from qnexp.schedulers.milp.problem import Offers, constraints, cost_weight


def solve_with_highs(
    free: Integers, offers: Offers, request_weight: int, time_limit_s: float
) -> tuple[dict[Request, list[Path]], bool]:
    """The best allocation found in time (empty if none was), and whether it is the optimum."""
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

    def run(threads: int) -> Any:
        solver = pulp.HiGHS(msg=False, timeLimit=time_limit_s, threads=threads, **OPTIONS)
        solver.createAndConfigureSolver(problem)
        solver.buildSolverModel(problem)
        problem.solverModel.run()
        return problem.solverModel

    highs, optimal = solved(run)
    allocation: dict[Request, list[Path]] = {}
    if (solution := highs.getSolution()).value_valid:
        values = solution.col_value
        for (request, path), use in uses.items():
            if values[use.index] > 0.5:
                allocation.setdefault(request, []).append(path)
    return allocation, optimal
