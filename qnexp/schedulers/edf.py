"""Earliest deadline first, and admission control by the links' expected load."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from qnexp.routing.path import Request
from qnexp.schedulers.circuits import serve_in_order
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Demand, Job, Slot


class Edf(Settings):
    """Serve requests in order of the earliest stated deadline, then the highest value.

    Args:
        admission: Whether to admit a job only if the expected link time of all admitted jobs still
            fits their deadlines. A request outside any job counts as a job.
        margin: The standard deviations of link time that admission keeps spare for periodic jobs,
            which must meet nearly every deadline and not just half of them.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), Edf(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    admission: bool = False
    margin: NonNegative = 1.0

    def idle_keys(self) -> dict[str, str]:
        return {} if self.admission else {"margin": "scheduler.admission is false"}

    def schedule(self, slot: Slot) -> Allocation:
        def urgency(request: Request) -> tuple[float, float]:
            needs = slot.needs(request)
            wait = math.inf if needs.deadline_slots is None else needs.deadline_slots
            return request.arrival_slot + wait, -needs.value

        return serve_in_order(slot, sorted(slot.queue, key=urgency), preempt=True)

    @property
    def admit(self) -> Callable[[Slot, Job], bool] | None:
        """None without `admission`, so that a run does not ask."""
        return self._fits if self.admission else None

    def _fits(self, slot: Slot, job: Job) -> bool:
        if job.deadline_slots is None:  # It is served last, so it delays nothing that is due.
            return True
        shortest = min((slot.work(demand)[1] for demand in job.demands), default=0)
        if job.chain * shortest > job.deadline_slots + 1 + _ROUNDING:
            return False
        by_link: dict[int, list[_Load]] = defaultdict(list)
        for link, load in _loads(slot, job):
            by_link[link].append(load)
        for other in _admitted(slot):
            for link, load in _loads(slot, other):
                if link in by_link:
                    by_link[link].append(load)
        channels = slot.intact().network.channels
        return all(self._link_copes(loads, channels[link]) for link, loads in by_link.items())

    def _link_copes(self, loads: Sequence["_Load"], channels: int) -> bool:
        """Whether the work that is due by each deadline fits the time until then."""
        for horizon in {load.due_in for load in loads}:
            mean = variance = 0.0
            for load in loads:
                if load.is_periodic:
                    tasks = min(load.tasks, horizon / load.due_in)
                    variance += tasks * load.variance
                    mean += tasks * load.slots
                elif load.due_in <= horizon:
                    mean += load.tasks * load.slots
            if mean + self.margin * math.sqrt(variance) > channels * horizon + _ROUNDING:
                return False
        return True


_ROUNDING = 0.5
"""Work is served in whole slots, so a request that nearly always takes one slot fits one."""


class _Load(NamedTuple):
    """What some like tasks ask of a link."""

    tasks: float
    slots: float
    """The mean for one task."""
    variance: float
    due_in: int
    """The slots until all are due, or for periodic tasks between two of them."""
    is_periodic: bool


def _admitted(slot: Slot) -> Iterator[Job]:
    """The jobs with deadlines, and such requests outside jobs as jobs of one task."""
    yield from (job for job in slot.jobs if job.deadline_slots is not None)
    for request in slot.queue:
        if slot.job(request) is None and (last_slot := slot.last_slot(request)) is not None:
            needs = slot.needs(request)
            demands = (Demand(request.source, request.destination, needs, 1),)
            yield Job(None, 0, last_slot, needs.value, needs.pairs, 1, demands)


def _loads(slot: Slot, job: Job) -> Iterator[tuple[int, _Load]]:
    """On each link of its demands' cheapest paths."""
    due_in = job.period_slots or job.arrival_slot + (job.deadline_slots or 0) + 1 - slot.index
    share_left = 1 if job.period_slots else job.share_left
    for demand in job.demands:
        path, slots = slot.work(demand)
        variance = slots * (slots - 1) / demand.needs.pairs  # Each pair's wait is geometric.
        tasks = demand.tasks * share_left
        for link in path.links if path else ():
            yield link, _Load(tasks, slots, variance, due_in, bool(job.period_slots))
