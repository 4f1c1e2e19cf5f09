"""The usual baseline for jobs: list scheduling by the critical path."""

from qnexp.routing.path import Request
from qnexp.schedulers.circuits import serve_in_order
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Slot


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
