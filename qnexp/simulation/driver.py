"""Runs a scheduler through a simulation, and sums up the result."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qnexp.compiled import clock
from qnexp.errors import AllocationError, InputError
from qnexp.identity.description import flatten
from qnexp.physics.memoryless import PaperPhysics
from qnexp.simulation.loop import Simulation
from qnexp.simulation.metrics import FLOW_FIGURES, delivery, makespan_us, summarize
from qnexp.simulation.recording import Tables, TableStore
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Scheduler


class Driver:
    """Call `step` until `simulation.finished`, and then `finish`. Pickle it to resume later.

    Creating it refuses parts that do not suit each other.
    """

    def __init__(self, scenario: Scenario, scheduler: Scheduler, store: TableStore) -> None:
        if isinstance(scheduler, type) or not hasattr(scheduler, "schedule"):
            raise InputError(
                f"{scheduler!r} is not a scheduler: that is an object with a schedule(slot) "
                "method, such as qnexp.Milp()"
            )
        if check := getattr(scheduler, "check_scenario", None):
            check(scenario)
        self.scheduler, self._store, self._scheduling_s = scheduler, store, 0.0
        self.simulation = Simulation(scenario, store)

    def step(self) -> None:
        """Run one slot."""
        simulation = self.simulation
        index = simulation.index
        try:
            if not index:
                self._start()
            slot = simulation.open_slot(self._reserve is not None, self._admit)
            if self._reserve:
                slot = simulation.reserve(self._timed(self._reserve, slot))
            started = clock()
            allocation = self.scheduler.schedule(slot)
            self._scheduling_s += clock() - started
            outcome = simulation.close_slot(allocation)
            if self._observe:
                self._observe(outcome)
        except Exception as error:
            where = f"scheduler {type(self.scheduler).__name__}, slot {index}"
            if isinstance(error, AllocationError):
                raise AllocationError(f"{where}: {error}") from None
            error.add_note(f"It happened under {where}")
            raise

    def finish(self) -> tuple[Tables, dict[str, Any]]:
        """The run's tables, and its summary with the scheduler's own statistics."""
        simulation, scenario = self.simulation, self.simulation.scenario
        tables, slots, arrivals = simulation.finish(), scenario.slots, scenario.arrivals
        summary: dict[str, Any] = {"kind": _kind_of(scenario, tables)}
        summary |= summarize(tables, scenario.network, scenario.queue_limit, slots)
        if "jobs" in summary:
            summary["makespan_us"] = makespan_us(tables.jobs, scenario.physics.slot_us)
        summary["scheduling_ms_per_slot"] = 1000 * self._scheduling_s / simulation.index
        summary |= dict.fromkeys(FLOW_FIGURES if arrivals.are_flows else ())
        seconds = slots * scenario.physics.slot_us * 1e-6
        summary |= delivery(tables, seconds, arrivals.flows_last(scenario.network), slots)
        summary |= simulation.supply.statistics()
        taken = {*summary, "warnings", "format_version"}
        for key, value in flatten(getattr(self.scheduler, "statistics", dict)()).items():
            summary[f"scheduler_{key}" if key in taken else key] = value
        return self._store.keep(tables), summary

    def warnings(self) -> list[str]:
        """The scheduler's own."""
        return list(map(str, getattr(self.scheduler, "warnings", list)() or ()))

    def _start(self) -> None:
        """A scheduler may decide in `start` which other methods it has."""
        if start := getattr(self.scheduler, "start", None):
            start(self.simulation.scenario)
        admit = getattr(self.scheduler, "admit", None)
        self._admit: Any = admit and partial(self._timed, admit)
        self._reserve: Any = getattr(self.scheduler, "reserve", None)
        self._observe: Any = getattr(self.scheduler, "observe", None)

    def _timed(self, method: Callable[..., Any], *arguments: Any) -> Any:
        started = clock()
        answer = method(*arguments)
        self._scheduling_s += clock() - started
        return answer


def _kind_of(scenario: Scenario, tables: Tables) -> str:
    """Its key in the catalog's `HEADLINES`."""
    if scenario.arrivals.are_flows:
        return "key_flows" if scenario.arrivals.wants_key else "pair_flows"
    if scenario.arrivals.has_jobs(scenario.network):
        are_due = tables.jobs.collect()["deadline_slots"].count()
        return "timed_jobs" if are_due or scenario.max_wait_slots is not None else "jobs"
    if scenario.states_needs:
        return "needs"
    return "paper" if isinstance(scenario.physics, PaperPhysics) else "requests"
