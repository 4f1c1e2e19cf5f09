"""The baselines that serve requests in some order, each on its cheapest free path."""

from collections.abc import Sequence

import numpy as np
from pydantic import PrivateAttr

from qnexp.randomness import Stream, generator
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import chance_of
from qnexp.schedulers.circuits import serve_in_order
from qnexp.settings import Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Demand, Slot

_SURE = 0.99
"""A task that is this likely to end in the slot gets no further path."""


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


def _work(slot: Slot, demands: Sequence[Demand]) -> float:
    """The slots that these tasks are expected to take, one after another."""
    return sum(demand.tasks * slot.work(demand)[1] for demand in demands)


def _miss(paths: Sequence[Path], wanted: int) -> float:
    """The chance that fewer than `wanted` of the paths deliver a pair."""
    if len(paths) < wanted:
        return 1.0
    chances = [1.0] + [0.0] * (wanted - 1)  # Of each number of pairs below the wanted one.
    for path in paths:
        works = chance_of(path)
        chances = [
            same * (1 - works) + fewer * works
            for same, fewer in zip(chances, [0.0, *chances], strict=False)
        ]
    return sum(chances)
