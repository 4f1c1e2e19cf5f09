"""The requests that wait, from their arrival until they end. Here each wants one pair."""

from collections.abc import Iterable, Mapping
from itertools import takewhile
from math import nan
from typing import Any

from qnexp.causes import NO_CAUSE, QUEUE_FULL
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.simulation.obstacles import why_unroutable
from qnexp.simulation.recorder import DROPPED, FAILED, REQUEST_ROW, SUCCEEDED, UNROUTABLE, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.needs import Needs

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
