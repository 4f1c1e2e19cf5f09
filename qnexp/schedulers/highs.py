"""The one set-up of the solver HiGHS, for the exact schedulers, the ceiling and the planner."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from highspy import Highs

_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # On problems as small as a slot's, that heuristic takes three quarters of the time.
    "mip_heuristic_run_feasibility_jump": False,
}


class SolverError(RuntimeError):
    """HiGHS gave no answer, though it had time left."""


class InfeasibleError(SolverError):
    """The program has no solution."""


def new_program(limits: ArrayLike = (), **options: Any) -> "Highs":
    """A quiet, exact solver that maximizes, with a row "at most this" for each of the `limits`.

    The `options` are HiGHS's own, such as `time_limit` in seconds.
    """
    import highspy

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in (_OPTIONS | options).items():
        highs.setOptionValue(name, value)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    upper = np.asarray(limits, float)
    highs.addRows(len(upper), np.full(len(upper), -np.inf), upper, 0, [], [], [])
    return highs


def add_columns(
    highs: "Highs",
    gains: ArrayLike,
    claims: Sequence[Sequence[tuple[int, float]]],
    most: ArrayLike = math.inf,
    whole: bool = False,
) -> None:
    """Add variables from 0 to `most`, each with its gain and its claims as (row, amount)."""
    first, count = highs.getNumCol(), len(claims)
    rows, amounts = np.array([claim for each in claims for claim in each]).reshape(-1, 2).T
    starts = list(accumulate(map(len, claims), initial=0))[:-1]
    ranges = np.asarray(gains, float), np.zeros(count), np.full(count, most, float)
    highs.addCols(count, *ranges, len(rows), starts, rows.astype(np.int32), amounts.copy())
    if whole:
        highs.changeColsIntegrality(count, first + np.arange(count), np.ones(count, np.uint8))


def solve(highs: "Highs") -> bool:
    """Run the solver. True at the optimum, and false if it reached a limit or was interrupted."""
    from highspy import HighsModelStatus as Status

    # A process has one thread pool. If another user of HiGHS made it, only 0 accepts its size.
    for threads in (1, 0):
        highs.setOptionValue("threads", threads)
        highs.run()
        status = highs.getModelStatus()
        if status in (Status.kOptimal, Status.kTimeLimit, Status.kSolutionLimit, Status.kInterrupt):
            return status == Status.kOptimal
    error = InfeasibleError if status == Status.kInfeasible else SolverError
    raise error(f"HiGHS failed: {highs.modelStatusToString(status)}")
