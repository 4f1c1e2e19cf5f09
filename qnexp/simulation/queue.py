"""The requests that wait, from their arrival until they end. Here each wants one pair."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from math import inf, nan
from typing import Any

from qnexp.causes import (
    LINKS_BUSY,
    LINKS_DOWN,
    LOW_FIDELITY,
    MEMORIES_BUSY,
    NO_CAUSE,
    NO_PAIRS,
    NO_ROUTE,
    QUEUE_FULL,
)
from qnexp.physics.key import key_fraction
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.check import Served
from qnexp.simulation.recording import DROPPED, FAILED, REQUEST_ROW, SUCCEEDED, UNROUTABLE, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Slot
from qnexp.traffic.needs import Needs, Stated


class Obstacles:
    """What a slot's allocation left free. Make it while the slot's stock is still there."""

    def __init__(self, slot: Slot, served: Served) -> None:
        self._slot, self._after = slot, slot.residual()
        take = partial(Residual.take, self._after)  # Whether or not its pairs could succeed.
        for _, paths in served:
            for path in paths:
                take(path)

    def of(self, request: Request) -> int | None:
        """By its cheapest path. None if there was room for that."""
        if (path := self._slot.cheapest_path(request)) is None:
            return LINKS_DOWN
        if self._after.fits(path):
            return None
        if self._slot.stores_pairs:
            if path.success_probability:
                return LINKS_BUSY
            return NO_PAIRS if path.fidelity is None else LOW_FIDELITY
        has_links = all(map(self._after._lanes.__getitem__, path._lanes))
        return MEMORIES_BUSY if has_links else LINKS_BUSY


def why_unroutable(router: Router, source: int, destination: int) -> int:
    """Whether no path connects the nodes, or none is clean enough."""
    return LOW_FIDELITY if router.connects(source, destination) else NO_ROUTE


Delivery = tuple[float, float, Path]
"""When a pair was confirmed, its fidelity, and the path that made it."""

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_request_row = REQUEST_ROW.pack


class Queue:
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

    def admit(self, batch: Iterable[Any], slot: int) -> None:
        waiting, cheapest, number = self.waiting, self._intact.cheapest, self.arrived
        for source, destination in batch:
            request = _new_tuple(Request, (number, source, destination, slot, 0))
            if (self._all_routable or cheapest(source, destination)) and len(waiting) < self._limit:
                waiting[number] = request
            else:
                self._turn_away(request, self._intact)
            number += 1
        self.arrived = number

    def settle(
        self, request: Request, delivered: list[Delivery], cause: int, slot: int
    ) -> float | None:
        """Book what its paths delivered, earliest first. Returns its delay if it has succeeded."""
        number, source, destination, arrival_slot, tries = request
        if delivered:
            time_us, fidelity, _ = delivered[0]
            delay_us = (slot - arrival_slot) * self._slot_us + time_us
            del self.waiting[number]
            self._rows += _request_row(
                number, source, destination, arrival_slot, tries + 1,
                SUCCEEDED, slot, NO_CAUSE, delay_us, fidelity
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

    def end(
        self,
        request: Request,
        status: int,
        cause: int,
        slot: int,
        delay_us: float = nan,
        fidelity: float = nan,
    ) -> None:
        self.waiting.pop(request.id, None)
        self._rows += _request_row(*request, status, slot, cause, delay_us, fidelity)

    def _turn_away(self, request: Request, router: Router) -> None:
        ends = request.source, request.destination
        if router.cheapest(*ends):
            self.end(request, DROPPED, QUEUE_FULL, request.arrival_slot)
            self.overflowed += 1
        else:
            self.end(request, UNROUTABLE, why_unroutable(router, *ends), request.arrival_slot)


@dataclass(slots=True)
class _Progress:
    stated: Stated
    pairs: int = 0
    lowest_fidelity: float = inf
    secret_bits: float = 0.0
    misses: int = 0
    """The slots in which it was served and got no pair."""


class QosQueue(Queue):
    def __init__(self, scenario: Scenario, intact: Router, recorder: Recorder) -> None:
        super().__init__(scenario, intact, recorder)
        self._needs: dict[int, Needs] = {}
        self._progress: dict[int, _Progress] = {}
        self._due: dict[int, dict[int, None]] = defaultdict(dict)
        """By slot, the requests that may not wait beyond it."""
        recorder.keeps_needs = True

    def needs(self) -> Mapping[int, Needs]:
        return self._needs.copy()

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
        self, request: Request, delivered: list[Delivery], cause: int, slot: int
    ) -> float | None:
        number = request.id
        progress, needs = self._progress[number], self._needs[number]
        request = self.waiting[number] = request._replace(tries=request.tries + 1)
        if not (counted := delivered[: needs.pairs]):
            progress.misses += 1
            if progress.misses > self._retries:
                self.end(request, FAILED, cause, slot)
            return None
        for _, fidelity, _ in counted:
            progress.pairs += 1
            progress.lowest_fidelity = min(fidelity, progress.lowest_fidelity)
            progress.secret_bits += key_fraction(fidelity)
        if len(counted) < needs.pairs:
            self._needs[number] = needs._replace(pairs=needs.pairs - len(counted))
            return None
        delay_us = (slot - request.arrival_slot) * self._slot_us + counted[-1][0]
        self.end(request, SUCCEEDED, NO_CAUSE, slot, delay_us, progress.lowest_fidelity)
        return delay_us

    def overdue(self, slot: int) -> list[Request]:
        return [self.waiting[number] for number in self._due.pop(slot, ())]

    def end(
        self,
        request: Request,
        status: int,
        cause: int,
        slot: int,
        delay_us: float = nan,
        fidelity: float = nan,
    ) -> None:
        super().end(request, status, cause, slot, delay_us, fidelity)
        self._needs.pop(request.id, None)
        progress = self._progress.pop(request.id)
        self._recorder.needs.append((*progress.stated, progress.pairs, progress.secret_bits))
        last_slot = self._last_slot(request, progress.stated)
        if last_slot in self._due:
            self._due[last_slot].pop(request.id, None)
            if not self._due[last_slot]:
                del self._due[last_slot]

    def _last_slot(self, request: Request, stated: Stated) -> int | None:
        wait = self._max_wait_slots if stated.deadline_slots is None else stated.deadline_slots
        return None if wait is None else request.arrival_slot + wait
