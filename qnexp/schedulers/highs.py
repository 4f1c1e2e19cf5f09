"""Running HiGHS so that a failure never passes for a time limit."""

from collections.abc import Callable
from typing import Any

OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # On problems this small, that heuristic takes three quarters of the time.
    "mip_heuristic_run_feasibility_jump": False,
}


class SolverError(RuntimeError):
    """HiGHS gave no answer, though it had time left."""


def solved(run: Callable[[int], Any]) -> tuple[Any, bool]:
    """The solver that `run(threads)` returns, and whether it is at the optimum or out of time."""
    from highspy import HighsModelStatus

    # A process has one thread pool. If another user of HiGHS made it, only 0 accepts its size.
    for threads in (1, 0):
        status = (highs := run(threads)).getModelStatus()
        if status in (HighsModelStatus.kOptimal, HighsModelStatus.kTimeLimit):
            return highs, status == HighsModelStatus.kOptimal
    raise SolverError(f"HiGHS failed on this slot: {highs.modelStatusToString(status)}")
