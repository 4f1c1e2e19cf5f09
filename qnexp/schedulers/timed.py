"""What the exact schedulers share: a time limit, and an honest count of the slots that hit it."""

from importlib import import_module
from typing import ClassVar

from pydantic import PrivateAttr

from qnexp.settings import Positive, Settings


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
