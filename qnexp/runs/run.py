"""One whole run, from a scenario and a scheduler to a result."""

import logging
from collections.abc import Iterable
from typing import Any

from qnexp.compiled import clock
from qnexp.errors import AllocationError, InputError
from qnexp.identity import Description, flatten
from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.topology import Topology, as_network
from qnexp.physics.backend import Backend
from qnexp.runs.progress import slots_of
from qnexp.runs.provenance import Provenance, collected_messages, describe_run, versions
from qnexp.runs.result import Result
from qnexp.simulation.diagnosis import warnings_after, warnings_before
from qnexp.simulation.loop import Simulation
from qnexp.simulation.metrics import delivery, summarize
from qnexp.simulation.recording import Recorder, TableStore
from qnexp.simulation.scenario import PARTS, Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.simulation.supply import Pairs
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import Requests

log = logging.getLogger(__name__)


class Run:
    """Creating it refuses parts that do not suit each other; `execute` does the work."""

    def __init__(
        self,
        scenario: Scenario,
        scheduler: Scheduler,
        store: TableStore,
        description: Description | None = None,
        messages: Iterable[str] = (),
    ) -> None:
        """`description` is that of `describe_run`, and `messages` what building the parts said."""
        if isinstance(scheduler, type) or not hasattr(scheduler, "schedule"):
            raise InputError(
                f"{scheduler!r} is not a scheduler: that is an object with a schedule(slot) "
                "method, such as qnexp.Milp()"
            )
        if check := getattr(scheduler, "_check_scenario", None):
            check(scenario)
        self.scenario, self._scheduler, self._store = scenario, scheduler, store
        with collected_messages() as said:
            self._simulation = Simulation(scenario, Recorder(scenario.network, store))
            made = description or describe_run(scenario, scheduler)
        network = scenario.network
        lines = dict.fromkeys([*network.notes, *network.warnings, *messages, *said])
        self.settings = made.settings
        self.provenance = Provenance(made.kinds, made.inputs, made.config, versions(), list(lines))

    def execute(self, progress: bool) -> Result:
        scenario, simulation = self.scenario, self._simulation
        warnings = [
            *scenario.network.warnings,
            *_logged(warnings_before(scenario, simulation.intact_router)),
        ]
        try:
            scheduling_s = self._run_slots(progress)
        except Exception as error:
            where = f"scheduler {type(self._scheduler).__name__}, slot {simulation.index}"
            if isinstance(error, AllocationError):
                raise AllocationError(f"{where}: {error}") from None
            error.add_note(f"It happened under {where}")
            raise
        tables = self._store.finish()
        summary = summarize(tables, scenario.network, scenario.queue_limit)
        summary["scheduling_ms_per_slot"] = 1000 * scheduling_s / scenario.slots
        summary |= delivery(tables.requests, scenario.slots * scenario.physics.slot_us * 1e-6)
        summary |= simulation.supply.statistics()
        summary |= _statistics(self._scheduler, taken={*summary, "warnings"})
        warnings += _logged(warnings_after(scenario, summary, simulation.queue.overflowed))
        summary["warnings"] = warnings
        return Result(summary, self.settings, scenario.network, tables, self.provenance)

    def _run_slots(self, progress: bool) -> float:
        """Returns the seconds spent in the scheduler."""
        scheduler, simulation = self._scheduler, self._simulation
        if start := getattr(scheduler, "start", None):
            start(self.scenario)
        observe = getattr(scheduler, "observe", None)
        scheduling_s = 0.0
        for _ in slots_of(self.scenario.slots, progress):
            slot = simulation.open_slot()
            started = clock()
            allocation = scheduler.schedule(slot)
            scheduling_s += clock() - started
            outcome = simulation.close_slot(allocation)
            if observe:
                observe(outcome)
        simulation.finish()
        return scheduling_s


def _statistics(scheduler: Scheduler, taken: set[str]) -> dict[str, Any]:
    """The scheduler's own figures, as JSON values that replace none of the run's."""
    reported: dict[str, Any] = getattr(scheduler, "statistics", dict)()
    return {
        f"scheduler_{key}" if key in taken else key: value
        for key, value in flatten(reported).items()
    }


def _logged(warnings: Iterable[str]) -> list[str]:
    warnings = list(warnings)
    for warning in warnings:
        log.warning(warning)
    return warnings


def simulate(
    network: Network | Topology | Any,
    scheduler: Scheduler,
    *,
    physics: Backend | None = None,
    arrivals: Arrivals | None = None,
    requests: Requests | None = None,
    pairs: Pairs | None = None,
    dynamics: Dynamics | None = None,
    retries: int = 0,
    slots: int = 1000,
    seed: int = 0,
    queue_limit: int = 10_000,
    max_wait_slots: int | None = None,
    progress: bool = False,
) -> Result:
    """Run a scheduler on a `Network`, a topology or a networkx graph. Nothing is written.

    The defaults are those of the command line: the paper's physics, Poisson arrivals at the
    network's load, and a network that does not change.
    """
    parts: dict[str, Any] = dict(
        zip(PARTS, (physics, arrivals, requests, pairs, dynamics), strict=True)
    )
    scenario = Scenario(
        network=as_network(network),
        **{name: part for name, part in parts.items() if part is not None},
        retries=retries,
        slots=slots,
        seed=seed,
        queue_limit=queue_limit,
        max_wait_slots=max_wait_slots,
    )
    return Run(scenario, scheduler, TableStore()).execute(progress)
