"""The queue of a run with jobs, which lets each task in when its predecessors are done."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from math import inf, nan
from typing import Any

from qnexp.causes import DEADLINE, JOB_FAILED, NO_CAUSE, REFUSED, RUN_ENDED
from qnexp.randomness import Replayable, Stream, generator
from qnexp.routing.path import Request
from qnexp.routing.router import Router
from qnexp.simulation.load import with_rate
from qnexp.simulation.queue import Accepts, Progress, QosQueue
from qnexp.simulation.recording import (
    DROPPED,
    FAILED,
    JOB_ROW,
    PENDING,
    REJECTED,
    SUCCEEDED,
    UNROUTABLE,
    Recorder,
)
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Demand, Job, Standing
from qnexp.supply.base import Supply
from qnexp.traffic.jobs import START, NewJob, Task
from qnexp.traffic.needs import Stated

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
        self.open_tasks, self.missed = len(self.graph.tasks), 0
        self.end_us, self.fidelity, self.pairs = arrival_us, 1.0, self.graph.pairs
        self.queued: dict[int, int] = {}
        """The place of each of its requests in the graph."""
        self.demands = {
            key: Demand(*key[:2], self.with_value(key[2]).needs(), count)
            for key, count in Counter(map(self.key_of, self.graph.tasks)).items()
        }

    def key_of(self, task: Task) -> tuple[int, int, Stated]:
        return self.nodes[task.source], self.nodes[task.destination], task.stated

    def with_value(self, stated: Stated) -> Stated:
        return stated if self.value is None else stated._replace(value=self.value)

    def view(self) -> Job:
        value, graph = 1.0 if self.value is None else self.value, self.graph
        return Job(
            self.id, self.arrival_slot, self.deadline_slots, value, self.pairs,
            graph.chains[START], tuple(self.demands.values()), graph.period_slots,
        )  # fmt: skip

    def end_task(self, place: int) -> None:
        key = self.key_of(self.graph.steps[place])  # type: ignore[arg-type]
        source, destination, needs, tasks = self.demands[key]
        if tasks > 1:
            self.demands[key] = Demand(source, destination, needs, tasks - 1)
        else:
            del self.demands[key]
        self.open_tasks -= 1

    def pass_on(self, place: int, done_us: float) -> list[int]:
        """Note that a step is done. Returns the tasks that then wait for no other."""
        graph, ready_us, wait_counts = self.graph, self.ready_us, self.wait_counts
        done, freed = [(place, done_us)], []
        for step, time_us in done:
            self.end_us = max(self.end_us, time_us)
            for later, delay_us in graph.followers[step]:
                ready_us[later] = max(ready_us[later], time_us + delay_us)
                wait_counts[later] -= 1
                if wait_counts[later]:
                    continue
                if graph.steps[later]:
                    freed.append(later)
                else:
                    done.append((later, ready_us[later]))
        return freed


class JobQueue(QosQueue):
    """Tasks try again until they succeed or are due. Other requests may wait among them."""

    def __init__(
        self, scenario: Scenario, supply: Supply, intact: Router, recorder: Recorder
    ) -> None:
        super().__init__(scenario, supply, intact, recorder)
        scenario = scenario.model_copy(update={"arrivals": with_rate(scenario)})
        self._batches = Replayable(partial(_job_batches, scenario))
        self._jobs_arrived = 0
        self._jobs: dict[int, _OpenJob] = {}
        self._views: dict[int, Job] = {}
        self._outdated: set[int] = set()
        """The jobs whose views are out of date."""
        self._tasks: dict[int, tuple[int, int]] = {}
        self._releases: dict[int, list[tuple[int, int]]] = defaultdict(list)
        """By slot, the tasks that enter the queue in it, each as its job and its place."""
        self._jobs_due: dict[float, list[int]] = defaultdict(list)
        self._failing: dict[int, int] = {}
        """The jobs that have lost a task, with its cause."""
        recorder.owners = "job"

    @property
    def is_idle(self) -> bool:
        return not (self.waiting or self._jobs)

    def _look(self, slot: int) -> Standing:
        for number in self._outdated & self._jobs.keys():
            self._views[number] = self._jobs[number].view()
        self._outdated.clear()
        return Standing(*super()._look(slot)[:-2], self._tasks.copy(), self._views.copy())

    def admit(self, batch: Iterable[Any], slot: int, accepts: Accepts) -> None:
        if slot in self._releases:
            self._release(slot)
        if batch:
            super().admit(batch, slot, accepts)
        for new in next(self._batches.items) if slot < self._slots else ():
            job = _OpenJob(self._jobs_arrived, slot, new, slot * self._slot_us)
            self._jobs_arrived += 1
            view = job.view()
            if accepts and not accepts(view):
                self._end_job(job, REJECTED, REFUSED, slot)
                continue
            self._jobs[job.id], self._views[job.id], self._has_changed = job, view, True
            if job.last_slot < inf:
                self._jobs_due[job.last_slot].append(job.id)
            self._pass_on(job, START, job.arrival_us, slot)
            self._release(slot)

    def end(self, request: Request, status: int, cause: int, slot: int) -> None:
        job = self._jobs.get(self._progress[request.id].owner)
        if job is not None:
            place = self._leave(job, request.id)
            if status != PENDING and (job.graph.min_share is None or status == UNROUTABLE):
                self._failing.setdefault(job.id, cause)
            elif status != PENDING:
                job.missed += 1
                self._pass_on(job, place, (slot + 1) * self._slot_us, slot + 1)
        super().end(request, status, cause, slot)

    def close_slot(self, slot: int) -> None:
        super().close_slot(slot)
        for number in self._jobs_due.pop(slot, ()):
            self._failing.setdefault(number, DEADLINE)
        if self._failing:
            self._fail_jobs(slot)

    def finish(self, slot: int) -> None:
        for job in list(self._jobs.values()):
            self._end_job(job, PENDING, RUN_ENDED, slot)

    def _release(self, slot: int) -> None:
        """Queue the tasks whose slot has come, those of older jobs first."""
        for number, place in sorted(self._releases.pop(slot, ())):
            if (job := self._jobs.get(number)) is None or number in self._failing:
                continue
            name, source, destination, stated, _ = job.graph.steps[place]  # type: ignore[misc]
            if stated.deadline_slots is None and job.last_slot < inf:
                stated = stated._replace(deadline_slots=int(job.last_slot) - slot)
            wait = self._max_wait_slots if stated.deadline_slots is None else stated.deadline_slots
            last_slot, ready_us = None if wait is None else slot + wait, job.ready_us[place]
            if job.graph.period_slots:
                ready_us = slot * self._slot_us
            progress = Progress(job.with_value(stated), inf, last_slot, number, name, ready_us)
            job.queued[self.arrived] = place
            self._tasks[self.arrived] = number, job.graph.chains[place]
            self._enter(job.nodes[source], job.nodes[destination], progress, slot, None)
        if self._failing:
            self._fail_jobs(slot)

    def _want(self, number: int, pairs: int) -> None:
        if job := self._jobs.get(self._progress[number].owner):
            job.pairs += pairs - self._needs[number].pairs
            self._outdated.add(job.id)
        super()._want(number, pairs)

    def _succeed(self, request: Request, slot: int, time_us: float) -> float:
        progress = self._progress[request.id]
        if job := self._jobs.get(progress.owner):
            job.fidelity *= progress.fidelity_product
            place = self._leave(job, request.id)
            self._pass_on(job, place, slot * self._slot_us + time_us, slot + 1)
        return super()._succeed(request, slot, time_us)

    def _leave(self, job: _OpenJob, number: int) -> int:
        """Take a request off its job's open work. Returns its place in the graph."""
        needs = self._needs.get(number) or self._progress[number].stated.needs()
        job.pairs -= needs.pairs
        job.end_task(place := job.queued.pop(number))
        del self._tasks[number]
        self._outdated.add(job.id)
        return place

    def _pass_on(self, job: _OpenJob, place: int, done_us: float, next_slot: int) -> None:
        """Plan the tasks that waited for a step, or end the job if it has no more."""
        graph = job.graph
        for later in job.pass_on(place, done_us):
            ready_slot = math.ceil(job.ready_us[later] / self._slot_us - _ROUNDING)
            first_slot = job.arrival_slot + graph.steps[later].first_slot  # type: ignore[union-attr]
            self._releases[max(ready_slot, first_slot, next_slot)].append((job.id, later))
        if job.open_tasks:
            return
        end_slot = math.ceil(job.end_us / self._slot_us - _ROUNDING) - 1
        end_slot = max(end_slot, next_slot - 1, job.arrival_slot)
        met, tasks = len(graph.tasks) - job.missed, len(graph.tasks)
        if end_slot > job.last_slot or met < (graph.min_share or 0) * tasks - _ROUNDING:
            self._end_job(job, FAILED, DEADLINE, int(min(end_slot, job.last_slot)))
        else:
            self._end_job(job, SUCCEEDED, NO_CAUSE, end_slot)

    def _fail_jobs(self, slot: int) -> None:
        for number, cause in self._failing.items():
            if job := self._jobs.get(number):
                self._end_job(job, FAILED, cause, slot)
                for other in job.queued:
                    del self._tasks[other]
                    self.end(self.waiting[other], DROPPED, JOB_FAILED, slot)
        self._failing.clear()

    def _end_job(self, job: _OpenJob, status: int, cause: int, slot: int) -> None:
        self._has_changed = True
        self._jobs.pop(job.id, None)
        self._views.pop(job.id, None)
        graph, deadline = job.graph, -1 if job.deadline_slots is None else job.deadline_slots
        figures = (nan, nan) if cause else (job.end_us - job.arrival_us, job.fidelity)
        self._recorder.jobs += JOB_ROW.pack(
            job.id, job.arrival_slot, status, len(graph.tasks), graph.pairs, cause, slot, deadline,
            *figures, nan if job.value is None else job.value,
        )  # fmt: skip
        self._recorder.programs.append(graph.name)


def _job_batches(scenario: Scenario) -> Iterator[Sequence[NewJob]]:
    rng = generator(scenario.seed, Stream.TRAFFIC)
    return scenario.arrivals.job_batches(scenario.network, scenario.slots, rng)
