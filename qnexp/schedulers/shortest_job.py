"""Shortest remaining work first, which keeps the mean completion time of jobs low."""

from collections.abc import Sequence

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import chance_of
from qnexp.schedulers.circuits import serve_in_order
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Demand, Slot

_SURE = 0.99
"""A task that is this likely to end in the slot gets no further path."""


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
        ranks, first_of_job = {}, dict[int | None, int]()
        for request in slot.queue:
            if job := slot.job(request):
                ranks[request] = work[job.id], job.id or 0, -job.chain
            else:
                own = Demand(request.source, request.destination, slot.needs(request), 1)
                ranks[request] = _work(slot, [own]), -1, 0
        order, free = sorted(ranks, key=ranks.__getitem__), slot.residual()
        allocation = serve_in_order(slot, order, free, preempt=True)
        # Only a task on its job's longest chain holds the job up.
        critical = [
            request
            for request in order
            if first_of_job.setdefault(ranks[request][1], ranks[request][2]) == ranks[request][2]
        ]
        for request in critical:
            if request in allocation:
                allocation[request] = _widened(slot, request, allocation[request], free)
        return allocation


def _work(slot: Slot, demands: Sequence[Demand]) -> float:
    """The slots that these tasks are expected to take, one after another."""
    return sum(demand.tasks * slot.work(demand)[1] for demand in demands)


def _widened(slot: Slot, request: Request, paths: Sequence[Path], free: Residual) -> list[Path]:
    """With further free paths, until the request is nearly sure to end in this slot."""
    paths, wanted = list(paths), slot.needs(request).pairs
    while (path := free.cheapest_path(request)) and _miss(paths, wanted) > 1 - _SURE:
        free.take(path)
        paths.append(path)
    return paths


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
