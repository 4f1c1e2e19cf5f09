"""A scheduler as a teacher, which labels the states that the policy itself reaches (DAgger)."""

from collections import Counter
from copy import deepcopy
from typing import Any

from qnexp.errors import InputError
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.own_code import calling, found, name_of
from qnexp.settings import Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome, Slot


class Teacher:
    """A fresh copy of a scheduler, in one episode or held-out run."""

    def __init__(self, given: Any, scenario: Scenario) -> None:
        self._what, scheduler = f"ppo.imitate={name_of(given)}", found("imitate", given)
        scheduler = scheduler() if isinstance(scheduler, type) else deepcopy(scheduler)
        if isinstance(scheduler, Settings) and "utility" in type(scheduler).model_fields:
            utility = "key" if scenario.arrivals.wants_key else "pairs"
            scheduler = scheduler.with_defaults(utility=utility)
        self._scheduler = scheduler
        self._call("start", 0, scenario)
        reserves = getattr(scheduler, "reserve", None) and scenario.pairs.name != "on_demand"
        if reserves or getattr(scheduler, "admit", None):
            does = "reserves links before it routes" if reserves else "refuses jobs"
            raise InputError(f"{self._what}: it {does}, which an agent cannot; choose another")

    def schedule(self, slot: Slot) -> Any:
        self._index = slot.index
        return self._call("schedule", slot.index, slot)

    def observe(self, outcome: Outcome) -> None:
        self._call("observe", self._index, outcome)

    def _call(self, name: str, slot: int, argument: object) -> Any:
        with calling(self._what, slot):
            return method(argument) if (method := getattr(self._scheduler, name, None)) else None


class TaughtEnv(SchedulingEnv):
    """The teacher plans each slot too, but only the policy's picks are carried out."""

    def lesson(self) -> list[int]:
        """The places in `choices` that keep to the teacher's plan. None may be on offer."""
        picking = self.picking
        left = self._plan - _counted(picking.picked)
        rows = (picking.rows[row] if row < len(picking.rows) else None for row in picking.choices)
        right = (left[row[0].id, row[1].nodes] if row else not left for row in rows)
        return [place for place, is_right in enumerate(right) if is_right]

    def _restart(self) -> None:
        super()._restart()
        self._teacher = Teacher(self.picking.settings.imitate, self.simulation.scenario)

    def _begin(self, slot: Slot) -> None:
        super()._begin(slot)
        self._plan = _counted(self._teacher.schedule(slot))

    def _observe(self, outcome: Outcome) -> None:
        super()._observe(outcome)
        self._teacher.observe(outcome)


def _counted(allocation: Any) -> Counter[tuple[int, tuple[int, ...]]]:
    return Counter((each.id, path.nodes) for each, paths in allocation.items() for path in paths)
