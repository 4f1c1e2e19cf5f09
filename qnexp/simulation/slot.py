"""What a scheduler sees, and what it returns."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple, Protocol

import numpy as np

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.delivery import Advanced, Delivery, summed
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.load import expected_slots
from qnexp.traffic.needs import Needs, Stated

Allocation = Mapping[Request, Sequence[Path]]
"""The paths of each request that is served. Requests that are left out wait."""

_ONE_PAIR = Needs()


class Demand(NamedTuple):
    """The open tasks of a job that have the same ends and needs."""

    source: int
    destination: int
    needs: Needs
    tasks: int


class Job(NamedTuple):
    """A job as it stands, from `Slot.job`, `Slot.jobs` or as the argument of `admit`."""

    id: int | None
    """Ids grow in order of arrival. `admit` gets a request outside any job with None."""
    arrival_slot: int
    deadline_slots: int | None
    value: float
    pairs: int
    """The pairs that it still needs."""
    chain: int
    """The tasks in the longest chain that waits for the task that was asked about.

    In `Slot.jobs` and `admit`, it is the job's longest chain from its start.
    """
    demands: tuple[Demand, ...]
    """The tasks that have not ended, whether they are in the queue or still to come."""
    period_slots: int | None = None

    @property
    def share_left(self) -> float:
        """The share of its demands' pairs that it still needs, since some tasks have begun."""
        return self.pairs / (sum(each.tasks * each.needs.pairs for each in self.demands) or 1)


@dataclass(slots=True)
class Progress:
    """How far a request with needs has got."""

    stated: Stated
    retries: float
    """The slots without a pair that it outlives."""
    flow: int | None = None
    job: int | None = None
    task: str | None = None
    place: int = 0
    """In its job's graph."""
    chain: int = 0
    ready_us: float = nan
    last_slot: int | None = None
    spared_tries: int = 0
    """Those that do not count against its `retries`."""
    pairs: int = 0
    cooldown_pairs: int = 0
    fidelity: float = inf
    """Of its worst pair."""
    fidelity_product: float = 1.0
    error_x_sum: float = 0.0
    error_z_sum: float = 0.0


class Standing(NamedTuple):
    """What a queue knows of its requests in one slot. The mappings go by a request's id."""

    max_wait_slots: int | None = None
    retries: float = inf
    streams: bool = False
    needs: Mapping[int, Needs] | None = None
    progress: Mapping[int, Progress] = {}
    held: Mapping[int, tuple[float, ...]] = {}
    memories: Mapping[int, int] = {}
    """By node, those that held pairs take."""
    jobs: Mapping[int, Job] = {}
    """By their own ids."""


class Slot:
    """A read-only view of one time slot: its number, the queue, and the network as it stands.

    The paths that it finds for a request can meet that request's `min_fidelity`. A run gives
    one to its scheduler in each slot, and `qnexp.make_slot` makes one for a test.
    """

    __slots__ = ("_intact", "_needs", "_router", "_running", "_standing", "index", "queue")

    def __init__(
        self,
        index: int,
        queue: tuple[Request, ...],
        router: Router,
        intact: Router | None = None,
        standing: Standing = Standing(),  # noqa: B008 - it is immutable
        running: Mapping[int, Sequence[Path]] = {},
    ) -> None:
        """`running` has the last slot's paths, by a request's id."""
        self.index = index
        self.queue = queue
        """Oldest first."""
        self._router, self._intact, self._running = router, intact or router, running
        self._standing, self._needs = standing, standing.needs

    @property
    def network(self) -> Network:
        """With this slot's outages and drift."""
        return self._router.network

    @property
    def slot_us(self) -> float:
        """The length of a slot."""
        return self._router.physics.slot_us

    def needs(self, request: Request) -> Needs:
        """Its class, least fidelity, deadline, value and window, and the pairs that it wants."""
        return self._needs.get(request.id, _ONE_PAIR) if self._needs else _ONE_PAIR

    def streams(self, request: Request) -> bool:
        """Whether a path would go on delivering pairs to this request after its first."""
        if not self._standing.streams:
            return False
        needs = self.needs(request)
        return needs.pairs > 1 or needs.window_us is not None

    def last_slot(self, request: Request) -> int | None:
        """The last slot in which it can be served, by any deadline or by `max_wait_slots`."""
        if (wait := self.needs(request).deadline_slots) is None:
            wait = self._standing.max_wait_slots
        return None if wait is None else request.arrival_slot + wait

    def may_go_on(self, request: Request) -> bool:
        """Whether it could be served again if its paths delivered nothing in this slot."""
        retries = self._standing.retries
        if progress := self._standing.progress.get(request.id):
            if progress.flow is not None:
                return self.has_circuits
            retries = progress.retries + progress.spared_tries
        return request.tries < retries and self.last_slot(request) != self.index

    def held(self, request: Request) -> tuple[float, ...]:
        """The ages in µs of the pairs that wait in its window, oldest first."""
        return self._standing.held.get(request.id, ())

    def flow(self, request: Request) -> int | None:
        """The number of its flow, which stays the same while the flow's requests change."""
        progress = self._standing.progress.get(request.id)
        return progress.flow if progress else None

    def job(self, request: Request) -> Job | None:
        """The job of which it is a task."""
        progress = self._standing.progress.get(request.id)
        if not progress or progress.job is None:
            return None
        job = self._standing.jobs[progress.job]
        return tuple.__new__(Job, (*job[:5], progress.chain, *job[6:]))

    @property
    def jobs(self) -> tuple[Job, ...]:
        """The open jobs, oldest first. One that does local work has no task in the queue."""
        return tuple(self._standing.jobs.values())

    @property
    def has_circuits(self) -> bool:
        """Whether a route that is given up loses the pairs that are on their way."""
        return self._router.context.has_circuits

    def running(self, request: Request) -> tuple[Path, ...]:
        """The paths that it or its flow held in the last slot, unless a link has gone down.

        A circuit's route is listed once for each of its lanes. To keep it, allocate it again.
        """
        if not (paths := self._running.get(request.id)):
            return ()
        router = self._router_of(request)
        if paths[0].context is router.context:
            return tuple(paths)
        channels = router.network.channels
        up = (path for path in paths if channels.take(path.links).all())
        return tuple(router.path_through(path.nodes) for path in up)

    @property
    def circuits(self) -> dict[Request, tuple[Path, ...]]:
        """The `running` paths of each request that has any; none unless `has_circuits`."""
        if not (self._running and self.has_circuits):
            return {}
        served = (each for each in self.queue if each.id in self._running)
        return {each: paths for each in served if (paths := self.running(each))}

    def residual(self) -> Residual:
        """A fresh tally of the free capacity, to take paths from."""
        return Residual(self._router, self._needs, self._standing.memories)

    def cheapest_path(self, request: Request) -> Path | None:
        """The request's cheapest path before anything is taken."""
        router = self._router_of(request) if self._needs else self._router
        return router.cheapest(request.source, request.destination)

    def cheapest_paths(self, request: Request, count: int = 1) -> tuple[Path, ...]:
        """The request's cheapest paths before anything is taken; none if an outage cuts it off."""
        if count < 1:
            raise InputError(f"cheapest_paths: count={count}: must be at least 1")
        return self._router_of(request).candidates(request.source, request.destination, count)

    many_paths = cheapest_paths

    def cleanest_path(self, request: Request) -> Path | None:
        """The request's least noisy path before anything is taken, whatever it costs."""
        return self._router_of(request).cleanest(request.source, request.destination)

    def path(self, nodes: Sequence[int], request: Request | None = None) -> Path:
        """The path through these node numbers, for schedulers that do their own routing.

        With a request, its figures count only the pairs that meet that request's `min_fidelity`.
        """
        return (self._router_of(request) if request else self._router).path_through(nodes)

    def work(self, demand: Demand) -> tuple[Path | None, float]:
        """A demand's cheapest path on the intact network, and the slots that one task takes there.

        The slots are an estimate of the mean, for one lane. They are infinite without a path.
        """
        router = self._intact.for_min_fidelity(demand.needs.min_fidelity)
        path = router.cheapest(demand.source, demand.destination)
        return path, expected_slots(path, demand.needs, self._standing.streams) if path else inf

    @property
    def routing_costs(self) -> tuple[Floats, Floats]:
        """What each link adds to `path.cost`, and what passing through each node adds."""
        links, repeater, unit = self._router.physics.routing_costs(self.network)
        return links * unit, np.broadcast_to(repeater * unit, len(self.network.nodes))

    def intact(self) -> "Slot":
        """The same slot without outages or drift, to see what is worth waiting for."""
        router = self._intact
        return Slot(self.index, self.queue, router, router, self._standing, self._running)

    @property
    def stores_pairs(self) -> bool:
        """Whether paths use pairs that exist already, so that their figures last for one slot.

        That is so under stored pairs, and under reserved pairs once `reserve` has been called.
        """
        return self._router.offer.pairs_exist

    @property
    def reserves_pairs(self) -> bool:
        """Whether the run has reserved pairs, so that parallel paths share their successes."""
        return self._router.offer.is_reserved

    def pair_ages(self, link: int) -> tuple[int, ...]:
        """In slots, of the pairs that the link holds, in the order of their use."""
        return self._router.offer.pair_ages(link)

    @property
    def pair_counts(self) -> Integers:
        """The pairs that each link holds."""
        return self._router.offer.pair_counts(self.network)

    @property
    def pair_chances(self) -> Floats:
        """Under stored and reserved pairs, the chance that a channel of each link makes a pair."""
        return self._router.context.pair_chances

    @property
    def swap_chances(self) -> Floats:
        """Under stored and reserved pairs, the chance that a swap works at each node."""
        return self._router.context.swap_chances

    def _router_of(self, request: Request) -> Router:
        needs = self._needs and self._needs.get(request.id)
        return self._router.for_min_fidelity(needs.min_fidelity) if needs else self._router


class Outcome(NamedTuple):
    """What came of one slot."""

    served: Sequence[tuple[Request, Sequence[Path]]]
    """Each request that was served, with the paths that were tried for it."""
    winners: dict[Request, Path]
    """The requests that succeeded, each with its earliest successful path."""
    links_used: int
    """The channels that the tried paths took, over all links."""
    advanced: Sequence[Advanced] = ()
    """What each served request's paths delivered."""
    lost: Sequence[Request] = ()
    """The requests that ended without success."""

    @property
    def pairs(self) -> dict[Request, int]:
        """The pairs that each served request got in this slot."""
        got = zip(self.served, self.advanced, strict=False)
        return {request: sum(pair.count for pair in each.deliveries) for (request, _), each in got}

    @property
    def key_bits(self) -> dict[Request, float]:
        """The secret key that those pairs would give on their own, in bits."""
        got = zip(self.served, self.advanced, strict=False)
        return {request: _key_bits(paths[0], each.deliveries) for (request, paths), each in got}


def _key_bits(path: Path, deliveries: Sequence[Delivery]) -> float:
    """Each route's key follows from the mean error rates of its pairs."""
    by_route = defaultdict(list)
    for each in deliveries:
        by_route[each.route].append(each)
    means = (summed(each)[0] for each in by_route.values())
    return sum((m.count * path.physics.key_fraction(m.error_x, m.error_z) for m in means), 0.0)


class Scheduler(Protocol):
    """Anything with a `schedule` method. Every allocation is checked before it is carried out.

    More methods are called if they exist:

    - `start(scenario)` before the first slot.
    - `admit(slot, job)` once for each new job, and for each new request outside a job. If it
      returns False, that ends as `rejected`.
    - `reserve(slot)` in each slot, before the links attempt, under stored and reserved pairs. It
      returns a mapping from link numbers to the channels that attempt.
    - `observe(outcome)` after each slot.
    - `statistics()` at the end, whose dict joins the summary.
    - `warnings()` at the end, whose lines join the run's warnings.
    """

    def schedule(self, slot: Slot) -> Allocation: ...
