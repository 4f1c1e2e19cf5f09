"""The queue of a run whose requests state what they need."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf, nan
from typing import Any

from qnexp.causes import NO_CAUSE
from qnexp.physics.key import key_fraction
from qnexp.routing.path import Request
from qnexp.routing.router import Router
from qnexp.simulation.queue import Delivery, Queue
from qnexp.simulation.recorder import FAILED, SUCCEEDED, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.needs import Needs, Stated


@dataclass(slots=True)
class _Progress:
    stated: Stated
    pairs: int = 0
    lowest_fidelity: float = inf
    secret_bits: float = 0.0
    misses: int = 0
    """The slots in which it was served and got no pair."""


class NeedyQueue(Queue):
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
            router = self._intact.demanding(stated.min_fidelity)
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
