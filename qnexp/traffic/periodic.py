"""Jobs that arrive at a rate, and those of them that want pairs in every period."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, count, repeat
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from qnexp.errors import InputError
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_SLOTS
from qnexp.network.names import node_numbers
from qnexp.network.network import Integers, Network
from qnexp.settings import Count, NonNegative, PositiveCount, Probability
from qnexp.traffic.arrivals import Arrivals, Batch, JobBatches, Sites, as_list, endpoints_of
from qnexp.traffic.jobs import MAX_TASKS, START, NewJob, Task, TaskGraph
from qnexp.traffic.needs import PairCount, Stated, Window

_Slot = Annotated[Count, Field(lt=MAX_SLOTS)]


class JobArrivals(Arrivals):
    """Arrivals of jobs alone. At a rate, the first job comes in slot 0, so that no run is empty."""

    rate: Annotated[NonNegative, Field(le=MAX_ARRIVALS_PER_SLOT)] | None = None
    at: Annotated[tuple[_Slot, ...], BeforeValidator(as_list), Field(min_length=1)] | None = None
    sites: Sites | None = None
    min_fidelity: Probability | None = None

    same_quantity: ClassVar[tuple[tuple[str, ...], ...]] = (("rate", "at"),)

    @abstractmethod
    def job_sampler(self, network: Network, rng: np.random.Generator) -> Callable[[], NewJob]:
        """Draws one job. Input that does not suit the network is refused by this call."""

    def has_jobs(self, network: Network) -> bool:
        return True

    def run_length(self, network: Network) -> int | None:
        return max(self.at) + 1 if self.at else None

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        return repeat(())

    def job_batches(self, network: Network, slots: int, rng: np.random.Generator) -> JobBatches:
        count_rng, job_rng = rng.spawn(2)
        draw = self.job_sampler(network, job_rng)
        return ([draw() for _ in range(jobs)] for jobs in self._counts(count_rng))

    def warnings(self, network: Network, slots: int) -> Iterator[str]:
        if late := sum(slot >= slots for slot in self.at or ()):
            yield f"slots={slots} leaves out {late:,} of the jobs in arrivals.at"

    def site_numbers(self, network: Network) -> Integers:
        """The nodes on which jobs run."""
        if not self.sites:
            return endpoints_of(network)
        return np.unique(node_numbers(self.sites, network, "arrivals.sites"))

    def _counts(self, rng: np.random.Generator) -> Iterator[int]:
        if self.at:
            return map(Counter(self.at).__getitem__, count())
        drawn = chain.from_iterable(rng.poisson(self.rate or 0, 1024).tolist() for _ in count())
        return chain([max(next(drawn), int(bool(self.rate)))], drawn)


class Periodic(JobArrivals):
    """Jobs that each want a group of pairs between two random sites, in every period.

    A group is due at its period's end. A missed period does not end the job.

    Args:
        rate: The mean number of new jobs in a slot. While it is unset, it is the rate at which
            an idle network would be busy about half the time.
        at: The slots in which jobs arrive, in place of a rate.
        sites: The names of the nodes among which a job has both ends. By default, all.
        min_fidelity: The least fidelity of a pair that counts.
        period_slots: The length of a period, in slots.
        periods: The number of periods for which a job lasts.
        pairs: The pairs in a group.
        window_us: If set, a group's pairs are needed at once, and each may wait this many µs.
        min_share: The share of its periods that a job must meet to succeed.

    >>> import qnexp
    >>> arrivals = Periodic(at=[0, 3], periods=4)
    >>> qnexp.simulate(qnexp.Line(), qnexp.Edf(), arrivals=arrivals, slots=4).summary["jobs"]
    2
    """

    period_slots: Annotated[PositiveCount, Field(le=MAX_SLOTS)] = 10
    periods: Annotated[PositiveCount, Field(le=MAX_TASKS)] = 20
    pairs: PairCount = 2
    window_us: Window | None = None
    min_share: Probability = 0.9

    def job_sampler(self, network: Network, rng: np.random.Generator) -> Callable[[], NewJob]:
        sites, period = self.site_numbers(network), self.period_slots
        if len(sites) < 2:
            raise InputError("arrivals.sites: a job needs two different nodes")
        needs = self.model_dump(include={"min_fidelity", "pairs", "window_us"})
        stated = Stated(deadline_slots=period - 1, **needs)
        groups = [Task(str(each), 0, 1, stated, each * period) for each in range(self.periods)]
        waits = [(START, place, 0.0) for place in range(self.periods)]
        graph = TaskGraph("periodic", groups, waits, period, self.min_share)
        last_slot = self.periods * period - 1
        return lambda: NewJob(graph, rng.choice(sites, 2, replace=False).tolist(), last_slot)
