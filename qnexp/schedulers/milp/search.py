"""An exact search for small parts, where starting a solver would take longer than solving."""

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.milp.problem import Offers, cost_weight


def solve_by_search(
    free: Residual, offers: Offers, request_weight: int
) -> dict[Request, list[Path]]:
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
    allocation: dict[Request, list[Path]] = {}
    for request, path in best:
        allocation.setdefault(request, []).append(path)
    return allocation
