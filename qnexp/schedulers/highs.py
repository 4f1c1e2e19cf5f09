"""What the exact schedulers share: HiGHS, a time limit, and a count of the slots that hit it."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, ClassVar

from pydantic import PrivateAttr

from qnexp.settings import Positive, Settings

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


class TimeLimited(Settings):
    time_limit_s: Positive = 5.0
    """Per slot. At the limit the best feasible answer is used, and the slot is counted."""

    _solver_module: ClassVar[str]
    _time_limited_slots: int = PrivateAttr(0)

    def start(self, scenario: object) -> None:
        import_module(self._solver_module)  # Now, so that it does not count as scheduling time.
        self._time_limited_slots = 0

    def statistics(self) -> dict[str, int]:
        return {"time_limited_slots": self._time_limited_slots}
