"""The queue of a run with jobs, which lets each task in when its predecessors are done."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from math import ceil, inf, isnan, nan
from typing import Any

from qnexp import causes
from qnexp.randomness import Replayable, Stream, generator
from qnexp.routing.path import Request
from qnexp.simulation.load import with_rate
from qnexp.simulation.queue import Accepts, NeedsQueue
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Demand, Job, Progress, Standing
from qnexp.traffic.jobs import START, NewJob

_ROUNDING = 1e-9
"""In slots. A moment this little after the start of a slot counts as that start."""


class _OpenJob:
    """How far a job has got."""

    def __init__(self, number: int, slot: int, new: NewJob, arrival_us: float) -> None:
        self.id, self.arrival_slot, self.arrival_us = number, slot, arrival_us
        self.graph, self.nodes, self.deadline_slots, self.value = new
        self.last_slot = inf if new.deadline_slots is None else slot + new.deadline_slots
        self.wait_counts = self.graph.wait_counts.copy()
        self.ready_us = [arrival_us] * len(self.graph.steps)
        self.end_us, self.fidelity = arrival_us, 1.0
        self.pairs, self.missed = self.graph.pairs, 0
        self.requests: list[int] = []
        """The ids of its tasks so far."""
        self.demands = {
            (one, other, stated): Demand(new.nodes[one], new.nodes[other], stated.needs(), tasks)
            for (one, other, stated), tasks in self.graph.kinds.items()
        }

    def view(self) -> Job:
        """As a scheduler sees it."""
        value, graph = 1.0 if self.value is None else self.value, self.graph
        work = self.pairs, graph.chains[START], tuple(self.demands.values()), graph.period_slots
        return Job(self.id, self.arrival_slot, self.deadline_slots, value, *work)

    def end_task(self, place: int, pairs_wanted: int) -> None:
        self.pairs -= pairs_wanted
        kind = self.graph.steps[place][1:4]
        source, destination, needs, tasks = self.demands[kind]
        if tasks > 1:
            self.demands[kind] = tuple.__new__(Demand, (source, destination, needs, tasks - 1))
        else:
            del self.demands[kind]

    def pass_on(self, place: int, done_us: float) -> Iterator[int]:
        """Note that a step is done. Yields the tasks that then wait for no other."""
        done, ready_us = [(place, done_us)], self.ready_us
        for step, time_us in done:
            if time_us > self.end_us:  # Far quicker than `max`.
                self.end_us = time_us
            for _, later, delay_us in self.graph.followers.get(step, ()):
                if time_us + delay_us > ready_us[later]:
                    ready_us[later] = time_us + delay_us
                self.wait_counts[later] -= 1
                if self.wait_counts[later]:
                    continue
                if self.graph.steps[later]:
                    yield later
                else:
                    done.append((later, ready_us[later]))


class JobQueue(NeedsQueue):
    """Tasks try again until they succeed or are due. Other requests may wait among them."""

    def _set_up(self) -> None:
        super()._set_up()
        rated = self._scenario.model_copy(update={"arrivals": with_rate(self._scenario)})
        self._batches, self._jobs_arrived = Replayable(partial(_job_batches, rated)), 0
        self._outdated: set[int] = set()
        """The jobs that have begun, changed or ended since their views were made."""
        self._releases: dict[int, list[tuple[int, int]]] = defaultdict(list)
        """By slot, the tasks that enter the queue in it, each as its job and its place."""
        self._jobs_due: dict[float, list[int]] = defaultdict(list)
        self._failing: dict[int, int] = {}
        """The jobs that have lost a task, with its cause."""

    def standing(self, slot: int) -> Standing:
        if self._outdated:
            self._views = self._views.copy()  # An earlier slot keeps its own.
            for number in sorted(self._outdated):
                if job := self.jobs.get(number):
                    self._views[number] = job.view()
                else:
                    self._views.pop(number, None)
            self._outdated.clear()
        return super().standing(slot)

    def admit(self, batch: Sequence[Any], slot: int, accepts: Accepts) -> None:
        if slot in self._releases:
            self._release(slot)
        if batch:
            super().admit(batch, slot, accepts)
        for new in next(self._batches.items) if slot < self._slots else ():
            job = _OpenJob(self._jobs_arrived, slot, new, slot * self._slot_us)
            self._jobs_arrived += 1
            if accepts and not accepts(job.view()):
                self._end_job(job, causes.REJECTED, causes.REFUSED, slot)
                continue
            self.jobs[job.id] = job
            self._outdated.add(job.id)
            if job.last_slot < inf:
                self._jobs_due[job.last_slot].append(job.id)
            self._pass_on(job, START, job.arrival_us, slot)
            self._release(slot)

    def end(
        self, request: Request, status: int, cause: int, slot: int, time_us: float = nan
    ) -> None:
        progress = self._progress[request.id]
        if status != causes.PENDING and (job := self.jobs.get(progress.job)):
            job.end_task(progress.place, self._needs[request.id].pairs)
            self._outdated.add(job.id)
            if status == causes.SUCCEEDED:
                job.fidelity *= progress.fidelity_product
                self._pass_on(job, progress.place, slot * self._slot_us + time_us, slot + 1)
            elif job.graph.min_share is None or status == causes.UNROUTABLE:
                self._failing.setdefault(job.id, cause)
            else:
                job.missed += 1
                self._pass_on(job, progress.place, (slot + 1) * self._slot_us, slot + 1)
        super().end(request, status, cause, slot, time_us)

    def close_slot(self, slot: int) -> None:
        for number in self._jobs_due.pop(slot, ()):
            self._failing.setdefault(number, causes.DEADLINE)
        if self._failing:
            self._fail_jobs(slot)
        super().close_slot(slot)

    def finish(self, slot: int) -> None:
        for job in list(self.jobs.values()):
            self._end_job(job, causes.PENDING, causes.RUN_ENDED, slot)

    def _release(self, slot: int) -> None:
        """Queue the tasks whose slot has come, those of older jobs first."""
        for number, place in sorted(self._releases.pop(slot, ())):
            if (job := self.jobs.get(number)) is None or number in self._failing:
                continue
            name, source, destination, stated, _ = job.graph.steps[place]
            if stated.deadline_slots is None and job.last_slot < inf:
                stated = stated._replace(deadline_slots=job.last_slot - slot)
            ready_us = slot * self._slot_us if job.graph.period_slots else job.ready_us[place]
            task = number, name, place, job.graph.chains[place], ready_us
            progress = Progress(stated, inf, None, *task)
            job.requests.append(self.arrived)
            self._enter(job.nodes[source], job.nodes[destination], progress, slot, None)
        if self._failing:
            self._fail_jobs(slot)

    def _want(self, number: int, pairs: int) -> None:
        if job := self.jobs.get(self._progress[number].job):
            job.pairs += pairs - self._needs[number].pairs
            self._outdated.add(job.id)
        super()._want(number, pairs)

    def _pass_on(self, job: _OpenJob, place: int, done_us: float, next_slot: int) -> None:
        """Plan the tasks that waited for a step, or end the job if it has no more."""
        graph = job.graph
        for later in job.pass_on(place, done_us):
            ready_slot = ceil(job.ready_us[later] / self._slot_us - _ROUNDING)
            first_slot = job.arrival_slot + graph.steps[later].first_slot
            self._releases[max(ready_slot, first_slot, next_slot)].append((job.id, later))
        if job.demands:
            return
        end_slot = ceil(job.end_us / self._slot_us - _ROUNDING) - 1
        end_slot = max(end_slot, next_slot - 1, job.arrival_slot)
        may_miss = (1 - (graph.min_share or 0)) * len(graph.tasks)
        if job.missed <= may_miss + _ROUNDING and end_slot <= job.last_slot:
            self._end_job(job, causes.SUCCEEDED, causes.NO_CAUSE, end_slot)
        else:
            self._end_job(job, causes.FAILED, causes.DEADLINE, int(min(end_slot, job.last_slot)))

    def _fail_jobs(self, slot: int) -> None:
        """End the failing jobs, and drop their other tasks."""
        for number, cause in self._failing.items():
            if job := self.jobs.get(number):
                self._end_job(job, causes.FAILED, cause, slot)
                for other in filter(None, map(self.waiting.get, job.requests)):
                    self.end(other, causes.DROPPED, causes.JOB_FAILED, slot)
        self._failing.clear()

    def _end_job(self, job: _OpenJob, status: int, cause: int, slot: int) -> None:
        self.jobs.pop(job.id, None)
        self._outdated.add(job.id)
        graph, fidelity = job.graph, None if isnan(job.fidelity) else job.fidelity
        start = job.id, graph.name, job.arrival_slot, causes.STATUSES[status], len(graph.tasks)
        figures = (None, None) if cause else (job.end_us - job.arrival_us, fidelity)
        ending = causes.NAMES[cause - 1] if cause else None, slot, job.deadline_slots, job.value
        self._recorder.jobs.append((*start, graph.pairs, *figures, *ending))


def _job_batches(scenario: Scenario) -> Iterator[Sequence[NewJob]]:
    rng = generator(scenario.seed, Stream.TRAFFIC)
    return scenario.arrivals.job_batches(scenario.network, scenario.slots, rng)
