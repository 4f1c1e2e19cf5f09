"""The baselines that serve requests in some order, each on its cheapest free path."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from pydantic import PrivateAttr

from qnexp.randomness import Stream, generator
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import chance_of
from qnexp.schedulers.circuits import serve_in_order
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Demand, Job, Slot

_SURE = 0.99
"""A task that is this likely to end in the slot gets no further path."""
_ROUNDING = 0.5
"""Work is served in whole slots, so a request that nearly always takes one slot fits one."""


class RandomOrder(Settings):
    """Serve the requests in a random order, each on its cheapest free path.

    The order is drawn anew in each slot, from the run's seed. It has no keys.

    >>> import qnexp
    >>> slot = qnexp.make_slot(qnexp.Line(nodes=2), [("0", "1"), ("1", "0")])
    >>> len(RandomOrder().schedule(slot))  # Either request may get the one channel.
    1
    """

    _rng: np.random.Generator = PrivateAttr(default_factory=lambda: generator(0, Stream.SCHEDULER))

    def start(self, scenario: Scenario) -> None:
        self._rng = generator(scenario.seed, Stream.SCHEDULER)

    def schedule(self, slot: Slot) -> Allocation:
        queue = list(slot.queue)
        self._rng.shuffle(queue)
        return serve_in_order(slot, queue)


class CriticalPath(Settings):
    """Serve first the task for which the longest chain of tasks waits, and then the oldest.

    >>> import qnexp
    >>> arrivals = qnexp.Programs(examples=["qft_6"], qubits=3, at=[0, 1])
    >>> qnexp.simulate(qnexp.Line(), CriticalPath(), arrivals=arrivals).summary["jobs_succeeded"]
    2
    """

    def schedule(self, slot: Slot) -> Allocation:
        def chain(request: Request) -> int:
            job = slot.job(request)
            return job.chain if job else 0

        return serve_in_order(slot, sorted(slot.queue, key=chain, reverse=True), preempt=True)


class ShortestJob(Settings):
    """Serve first the job with the least expected work left, and its longest chain first.

    Links that are still free then go to the tasks that hold their jobs up. A request outside any
    job counts as a job of one task.

    >>> import qnexp
    >>> arrivals = qnexp.Programs(examples=["qft_6", "ghz_6"], qubits=3, at=[0, 1])
    >>> qnexp.simulate(qnexp.Line(), ShortestJob(), arrivals=arrivals).summary["jobs_succeeded"]
    2
    """

    def schedule(self, slot: Slot) -> Allocation:
        work = {job.id: job.share_left * _work(slot, job.demands) for job in slot.jobs}
        ranks = {}
        for request in slot.queue:
            if job := slot.job(request):
                ranks[request] = work[job.id], job.id or 0, -job.chain
            else:
                own = Demand(request.source, request.destination, slot.needs(request), 1)
                ranks[request] = _work(slot, [own]), -1, 0
        order, free = sorted(ranks, key=ranks.__getitem__), slot.residual()
        allocation, longest = serve_in_order(slot, order, free, preempt=True), dict[int, int]()
        for request in order:
            _, number, chain = ranks[request]
            # Only a task on its job's longest chain holds the job up.
            if longest.setdefault(number, chain) == chain and request in allocation:
                allocation[request] = paths = list(allocation[request])
                wanted = slot.needs(request).pairs
                while (path := free.cheapest_path(request)) and _miss(paths, wanted) > 1 - _SURE:
                    free.take(path)
                    paths.append(path)
        return allocation


class _Load(NamedTuple):
    """What some like tasks ask of a link."""

    tasks: float
    slots: float
    """The mean for one task."""
    variance: float
    due_in: int
    """The slots until all are due, or for periodic tasks between two of them."""
    is_periodic: bool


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
        for other in (job, *_admitted(slot)):
            for link, load in _loads(slot, other):
                if other is job or link in by_link:
                    by_link[link].append(load)
        channels = slot.intact().network.channels
        return all(self._link_copes(loads, channels[link]) for link, loads in by_link.items())

    def _link_copes(self, loads: Sequence[_Load], channels: int) -> bool:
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


def _work(slot: Slot, demands: Sequence[Demand]) -> float:
    """The slots that these tasks are expected to take, one after another."""
    return sum(demand.tasks * slot.work(demand)[1] for demand in demands)


def _miss(paths: Sequence[Path], wanted: int) -> float:
    """The chance that fewer than `wanted` of the paths deliver a pair."""
    if len(paths) < wanted:
        return 1.0
    outcomes = (np.array([1 - chance, chance]) for chance in map(chance_of, paths))
    return float(reduce(np.convolve, outcomes)[:wanted].sum())
