"""One whole run, from a scenario and a scheduler to a result."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from qnexp.advice.diagnosis import Diagnosis, warnings_before
from qnexp.compiled import clock
from qnexp.errors import InputError
from qnexp.identity.description import Description, identity
from qnexp.messages import captured, quoted, warn
from qnexp.migrations import FORMAT_VERSION
from qnexp.network.dynamics import Dynamics
from qnexp.network.names import node_numbers
from qnexp.network.network import Network
from qnexp.network.sources import as_network
from qnexp.network.topology import Topology
from qnexp.physics.backend import Backend
from qnexp.runs.defaults import announce, refuse, resolve, scenario_of
from qnexp.runs.record import describe_run, provenance_of
from qnexp.runs.result import Result
from qnexp.runs.saved_state import SavedState
from qnexp.shell import interruptible, rare_collections
from qnexp.simulation.driver import Driver
from qnexp.simulation.loop import Simulation
from qnexp.simulation.recording import TableStore
from qnexp.simulation.scenario import PARTS, Scenario
from qnexp.simulation.slot import Scheduler, Slot
from qnexp.supply.base import Pairs
from qnexp.traffic.arrivals import Arrivals, Batch
from qnexp.traffic.classes import Requests
from qnexp.traffic.needs import Needs

log = logging.getLogger(__name__)

_TRIAL_S, _LONG_S = 3.0, 60.0
_STRETCH_S, _LONGEST_STRETCH = 0.1, 256


class Run:
    """Creating it refuses parts that do not suit each other; `execute` does the work."""

    def __init__(
        self,
        scenario: Scenario,
        scheduler: Scheduler,
        store: TableStore,
        description: Description | None = None,
        messages: Iterable[str] = (),
        chosen: Iterable[str] = (),
    ) -> None:
        """`description` is that of `describe_run`, and `messages` what building the parts said.

        `chosen` are the keys whose values the scenario decided.
        """
        self.scenario = scenario
        with captured() as said:
            self._driver = Driver(scenario, scheduler, store)
            made = description or describe_run(scenario, scheduler)
        network = scenario.network
        lines = dict.fromkeys([*network.notes, *network.warnings, *messages, *said.lines])
        self.settings = made.settings
        self.provenance = replace(provenance_of(made, scheduler, lines), chosen=list(chosen))

    @interruptible()
    @rare_collections()
    def execute(self, progress: bool, directory: Path | None = None) -> Result:
        """With the `directory` of its `TableStore`, it saves its state there and resumes."""
        scenario, driver, saved = self.scenario, self._driver, None
        before = list(warnings_before(driver.simulation))
        for line in before:
            warn(line)
        if directory:
            parts = driver.scheduler, *(getattr(scenario, group) for group in PARTS)
            saved = SavedState(directory, identity(self.settings, self.provenance.kinds), parts)
            driver = saved.load() or driver
        _run_slots(driver, progress, saved)
        tables, summary = driver.finish()
        summary = {"format_version": FORMAT_VERSION} | summary
        diagnosis = Diagnosis(driver.simulation, tables, summary, driver.scheduler)
        summary.setdefault("hint", diagnosis.hint())
        after = [*diagnosis.warnings(), *driver.warnings()]
        for line in after:
            warn(line)
        summary["warnings"] = [*scenario.network.warnings, *before, *after]
        return Result(summary, self.settings, scenario.network, tables, self.provenance)


def _run_slots(driver: Driver, progress: bool, saved: SavedState | None) -> None:
    """In stretches of about a tenth of a second, between which it shows progress and saves.

    Reading the clock after every slot would slow the quickest runs.
    """
    simulation, step, length = driver.simulation, driver.step, 1
    count, first = simulation.scenario.slots, simulation.index
    if first:
        log.info(f"the run resumes from its saved state, at slot {first:,} of {count:,}")
    shown = partial(tqdm, total=count, initial=first, unit="slot", leave=False)
    with shown() if progress else nullcontext() as bar:
        has_told, started = progress, clock()
        while not simulation.finished:
            index, before = simulation.index, clock()
            for _ in range(max(1, min(length, count - index))):  # The cooldown goes slot by slot.
                step()
            length = min(2 * length, _LONGEST_STRETCH) if clock() - before < _STRETCH_S else 1
            done = min(simulation.index, count)
            if bar is not None:
                bar.update(done - bar.n)
            if index == first:  # The first slot fills the caches, and says little of the rest.
                started = clock()
            elif not has_told and (spent_s := clock() - started) >= _TRIAL_S:
                has_told, left_s = True, spent_s / (simulation.index - first - 1) * (count - done)
                if left_s > _LONG_S:
                    log.info(f"at its present pace, this run takes {left_s / 60:,.0f} min more")
            if saved and not simulation.finished:
                saved.save_if_due(driver)


@interruptible()
def simulate(
    network: Network | Topology | Any,
    scheduler: Scheduler | None = None,
    *,
    physics: Backend | None = None,
    arrivals: Arrivals | None = None,
    requests: Requests | None = None,
    pairs: Pairs | None = None,
    dynamics: Dynamics | None = None,
    retries: int | None = None,
    slots: int | None = None,
    seed: int = 0,
    queue_limit: int = 10_000,
    max_wait_slots: int | None = None,
    cooldown_slots: int | None = None,
    progress: bool = False,
) -> Result:
    """Run a scheduler on a network. Nothing is written, and the defaults are the command line's.

    Args:
        network: A `Network`, a topology or a networkx graph.
        scheduler: Any object with a `schedule(slot)` method. By default, `MaxUtility` for flows
            and `DynamicEfficient` for requests.
        physics: What a path delivers. By default, `RepeaterPhysics` for flows, and on a network
            that was imported or states hardware. Otherwise `PaperPhysics`.
        arrivals: Which requests arrive. By default, Poisson arrivals at a generated network's own
            load, or at one request a slot on an imported one.
        requests: What they need. By default, one pair each.
        pairs: Where paths get their pairs. By default, they make them on demand.
        dynamics: How the network changes. By default, it does not.
        retries: How often a request whose paths all failed is served again. By default, a request
            with a deadline is served again until then.
        slots: The length of the run, in slots. By default, that of a trace, or else 1,000.
        seed: Seeds traffic, physics and dynamics.
        queue_limit: The most requests that may wait. Further ones are dropped.
        max_wait_slots: The slots after its arrival slot for which a request may wait.
        cooldown_slots: Up to this many further slots without arrivals, in which open requests
            can end. They count towards requests' outcomes, and not towards rates. By default,
            traces and jobs run to their end, and other requests get up to `slots`, or none under
            `PaperPhysics`.
        progress: Whether to show a progress bar.

    >>> import qnexp
    >>> simulate(qnexp.paper_network("ws10"), qnexp.DynamicFifo(), slots=20).summary["slots"]
    20
    """
    arguments = {name: value for name, value in locals().items() if name != "progress"}
    scenario, scheduler, chosen, idle = resolve(**arguments)
    refuse(idle)
    with captured() as said:
        announce(chosen)
    return Run(scenario, scheduler, TableStore(), None, said.lines, chosen).execute(progress)


@interruptible()
def make_slot(
    network: Network | Topology | Any, requests: Iterable[Sequence[Any]] = (), **options: Any
) -> Slot:
    """The first slot of a run in which these requests arrive, for a scheduler's unit test.

    Args:
        network: A `Network`, a topology or a networkx graph.
        requests: Each request's source and destination by name, and optionally its `Needs` after
            them. As in a run, a request that no path could serve is not in the queue.
        **options: The keywords of `simulate`, such as `physics`, `pairs` and `seed`. With
            `arrivals=Flows()`, the requests are those of flows. Without any `requests`, the slot
            holds what the `arrivals` bring, such as the first tasks of a `Trace`'s jobs.

    >>> import qnexp
    >>> slot = make_slot(qnexp.paper_network("ws10"), [("0", "5"), ("2", "3", Needs(value=4))])
    >>> [slot.needs(request).value for request in slot.queue]
    [1.0, 4.0]
    """
    network, arrivals = as_network(network), options.pop("arrivals", None)
    options.pop("progress", None)
    if not (requests := list(requests)) and arrivals is not None:
        return Simulation(scenario_of(network, arrivals=arrivals, **options)).open_slot()
    if arrivals is not None and not arrivals.are_flows:
        raise InputError("make_slot: the listed requests are the arrivals; leave `arrivals` out")
    ends, needs = [], []
    for request in requests:
        if not isinstance(request, tuple | list) or len(request) not in (2, 3):
            raise InputError(f"make_slot: {quoted(request)} is not a source and a destination")
        ends.append(list(node_numbers(list(map(str, request[:2])), network, "make_slot")))
        if ends[-1][0] == ends[-1][1]:
            raise InputError(f"make_slot: {quoted(request)} goes from a node to itself")
        needs.append(request[2] if request[2:] else Needs())
    listed = _Listed(ends=ends, needs=needs, flows=arrivals)
    return Simulation(scenario_of(network, arrivals=listed, **options)).open_slot()


class _Listed(Arrivals):
    """The same requests in every slot. With `flows`, they are flows that want what those want."""

    ends: Any
    needs: Any
    flows: Any

    @property
    def are_flows(self) -> bool:  # type: ignore[override]
        return self.flows is not None

    @property
    def wants_key(self) -> bool:
        return self.are_flows and self.flows.wants_key

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        return repeat(self.ends)

    def stated_needs(self, network: Network) -> Any:
        return self.needs if any(each != Needs() for each in self.needs) else None
