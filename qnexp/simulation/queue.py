"""The requests that wait, from their arrival until they end, and why they end."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from math import inf, nan
from typing import Any

from qnexp.causes import (
    LINKS_BUSY,
    LINKS_DOWN,
    LOW_FIDELITY,
    MEMORIES_BUSY,
    NO_CAUSE,
    NO_ROUTE,
    QUEUE_FULL,
)
from qnexp.routing.path import Request
from qnexp.routing.router import Router
from qnexp.simulation.recording import DROPPED, FAILED, REQUEST_ROW, SUCCEEDED, UNROUTABLE, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Slot
from qnexp.supply.base import Delivery, Served, Supply, totals
from qnexp.traffic.needs import Needs, Stated

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_request_row = REQUEST_ROW.pack


def queue_for(scenario: Scenario, supply: Supply, intact: Router, recorder: Recorder) -> "Queue":
    """The simplest queue that holds the scenario's requests."""
    if not scenario.states_needs:
        return Queue(scenario, intact, recorder)
    flows, physics = scenario.arrivals.are_flows, intact.physics
    queue = (FlowQueue if flows else QosQueue)(scenario, intact, recorder)
    if supply.can_stream and (flows or physics.streams_requests):
        physics.check_streaming()
        queue.streams = True
    return queue


class Queue:
    """Each request wants one pair."""

    streams = False
    """Whether paths go on after their first pair, for requests that want more."""

    def __init__(self, scenario: Scenario, intact: Router, recorder: Recorder) -> None:
        # Keyed by id: a dict keeps a retried request in its place and removes any in O(1).
        self.waiting: dict[int, Request] = {}
        self.arrived = self.overflowed = 0
        self._intact, self._recorder = intact, recorder
        self._all_routable, self._rows = intact.finder.connects_all(), recorder.requests
        # Copied because they are read for every request, and a setting is slow to read.
        self._slot_us, self._retries = scenario.physics.slot_us, scenario.retries
        self._limit, self._max_wait_slots = scenario.queue_limit, scenario.max_wait_slots

    def needs(self) -> Mapping[int, Needs] | None:
        return None

    def wanted(self, request: Request) -> int:
        return 1

    def most_streamed(self, request: Request) -> float:
        """The pairs after which a streaming path stops."""
        return self.wanted(request)

    def admit(self, batch: Iterable[Any], slot: int) -> None:
        waiting, number = self.waiting, self.arrived
        for source, destination in batch:
            request = _new_tuple(Request, (number, source, destination, slot, 0))
            if len(waiting) < self._limit and (
                self._all_routable or self._intact.cheapest(source, destination)
            ):
                waiting[number] = request
            else:
                self._turn_away(request, self._intact)
            number += 1
        self.arrived = number

    def settle(
        self, request: Request, delivered: Sequence[Delivery], cause: int, slot: int
    ) -> float | None:
        """Book what its paths delivered, earliest first. Returns its delay if it has succeeded."""
        number, source, destination, arrival_slot, tries = request
        if delivered:
            time_us, fidelity, error_x, error_z = delivered[0]
            delay_us: float = (slot - arrival_slot) * self._slot_us + time_us
            del self.waiting[number]
            self._rows += _request_row(
                number, source, destination, arrival_slot, tries + 1,
                SUCCEEDED, slot, NO_CAUSE, delay_us, fidelity, error_x, error_z
            )  # fmt: skip
            return delay_us
        request = _new_tuple(Request, (number, source, destination, arrival_slot, tries + 1))
        self.waiting[number] = request
        if tries >= self._retries:
            self.end(request, FAILED, cause, slot)
        return None

    def overdue(self, slot: int) -> list[Request]:
        """Those that may not wait beyond this slot."""
        if self._max_wait_slots is None:
            return []
        latest = slot - self._max_wait_slots
        return list(takewhile(lambda each: each.arrival_slot <= latest, self.waiting.values()))

    def end(self, request: Request, status: int, cause: int, slot: int) -> None:
        self.waiting.pop(request.id, None)
        self._rows += _request_row(*request, status, slot, cause, nan, nan, nan, nan)

    def _turn_away(self, request: Request, router: Router) -> None:
        ends = request.source, request.destination
        if router.cheapest(*ends):
            self.end(request, DROPPED, QUEUE_FULL, request.arrival_slot)
            self.overflowed += 1
        else:
            cause = LOW_FIDELITY if router.connects(*ends) else NO_ROUTE
            self.end(request, UNROUTABLE, cause, request.arrival_slot)


@dataclass(slots=True)
class _Progress:
    stated: Stated
    pairs: int = 0
    fidelity: float = inf
    misses: int = 0
    """The slots in which it was served and got no pair."""
    # Rates leave the cooldown out, so these four do too.
    rated_pairs: int = 0
    error_x_sum: float = 0.0
    error_z_sum: float = 0.0
    secret_bits: float = 0.0


class QosQueue(Queue):
    """Requests state their needs: a least fidelity, a deadline, a value or several pairs."""

    def __init__(self, scenario: Scenario, intact: Router, recorder: Recorder) -> None:
        super().__init__(scenario, intact, recorder)
        self._slots = scenario.slots
        self._needs: dict[int, Needs] = {}
        self._progress: dict[int, _Progress] = {}
        self._due: dict[int, dict[int, None]] = defaultdict(dict)
        """By slot, the requests that may not wait beyond it."""
        recorder.keeps_needs = True

    def needs(self) -> Mapping[int, Needs]:
        return self._needs.copy()

    def wanted(self, request: Request) -> int:
        return self._needs[request.id].pairs

    def admit(self, batch: Iterable[Any], slot: int) -> None:
        for source, destination, stated in batch:
            request = Request(self.arrived, source, destination, slot)
            self.arrived += 1
            self._progress[request.id] = _Progress(stated)
            router = self._intact.for_min_fidelity(stated.min_fidelity)
            if not router.cheapest(source, destination) or len(self.waiting) >= self._limit:
                self._turn_away(request, router)
                continue
            self.waiting[request.id], self._needs[request.id] = request, stated.needs()
            if (last_slot := self._last_slot(request, stated)) is not None:
                self._due[last_slot][request.id] = None

    def settle(
        self, request: Request, delivered: Sequence[Delivery], cause: int, slot: int
    ) -> float | None:
        number = request.id
        progress, needs = self._progress[number], self._needs[number]
        request = self.waiting[number] = request._replace(tries=request.tries + 1)
        if not delivered:
            progress.misses += 1
            if progress.misses > self._retries:
                self.end(request, FAILED, cause, slot)
            return None
        self._book(progress, delivered, slot)
        for pair in delivered:
            progress.fidelity = min(pair[1], progress.fidelity)
        if len(delivered) < needs.pairs:
            self._needs[number] = needs._replace(pairs=needs.pairs - len(delivered))
            return None
        delay_us: float = (slot - request.arrival_slot) * self._slot_us + delivered[-1][0]
        self.end(request, SUCCEEDED, NO_CAUSE, slot, delay_us)
        return delay_us

    def overdue(self, slot: int) -> list[Request]:
        return [self.waiting[number] for number in self._due.pop(slot, ())]

    def end(
        self, request: Request, status: int, cause: int, slot: int, delay_us: float = nan
    ) -> None:
        self.waiting.pop(request.id, None)
        self._needs.pop(request.id, None)
        progress = self._progress.pop(request.id)
        fidelity, rated = progress.fidelity if status == SUCCEEDED else nan, progress.rated_pairs
        errors = progress.error_x_sum / (rated or nan), progress.error_z_sum / (rated or nan)
        self._rows += _request_row(*request, status, slot, cause, delay_us, fidelity, *errors)
        self._recorder.needs.append(
            (*progress.stated, progress.pairs, progress.secret_bits, progress.pairs - rated)
        )
        last_slot = self._last_slot(request, progress.stated)
        if last_slot in self._due:
            self._due[last_slot].pop(request.id, None)
            if not self._due[last_slot]:
                del self._due[last_slot]

    def _book(self, progress: _Progress, delivered: Sequence[Delivery], slot: int) -> float:
        """Returns the sum of their fidelities."""
        pairs, fidelity_sum, error_x, error_z, bits = totals(delivered, progress.secret_bits)
        progress.pairs += pairs
        if slot < self._slots:
            progress.rated_pairs += pairs
            progress.error_x_sum += error_x
            progress.error_z_sum += error_z
            progress.secret_bits = bits
        return fidelity_sum

    def _last_slot(self, request: Request, stated: Stated) -> int | None:
        wait = self._max_wait_slots if stated.deadline_slots is None else stated.deadline_slots
        return None if wait is None else request.arrival_slot + wait


class FlowQueue(QosQueue):
    """Each request takes all the pairs that it gets, and ends with its slot."""

    def most_streamed(self, request: Request) -> float:
        return inf

    def settle(
        self, request: Request, delivered: Sequence[Delivery], cause: int, slot: int
    ) -> float | None:
        request = request._replace(tries=1)
        if not delivered:
            self.end(request, FAILED, cause, slot)
            return None
        progress, delay_us = self._progress[request.id], float(delivered[0][0])
        progress.fidelity = self._book(progress, delivered, slot) / progress.pairs
        self.end(request, SUCCEEDED, NO_CAUSE, slot, delay_us)
        return delay_us


class Obstacles:
    """What kept requests from being served in one slot. Make it before that slot's pairs go."""

    def __init__(self, slot: Slot, served: Served) -> None:
        self._slot, self._after = slot, slot.residual()
        self._after._use_up(path for _, paths in served for path in paths)

    def of(self, request: Request) -> int | None:
        """Judged by its cheapest path. None if the allocation left room for that."""
        if (path := self._slot.cheapest_path(request)) is None:
            return LINKS_DOWN
        if self._after.fits(path):
            return None
        has_links = all(map(self._after._lanes.__getitem__, path._lanes))
        return self._slot._router.offer.obstacle(path) or (
            MEMORIES_BUSY if has_links else LINKS_BUSY
        )

    def noise(self, request: Request) -> int | None:
        """The cause, if no wait would have helped because its paths can never pass."""
        slot = self._slot.intact()
        if not slot._router.physics.offers_spoilt_paths:
            return None
        paths = slot.cheapest_path(request), slot.cleanest_path(request)
        is_spoilt = all(path and not path._can_deliver for path in paths)
        return paths[0]._failures[0][0] if is_spoilt and paths[0] else None
