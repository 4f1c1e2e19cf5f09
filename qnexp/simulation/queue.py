"""The requests that wait, from their arrival until they end."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from math import inf, nan
from typing import Any

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, NO_ROUTE, QUEUE_FULL, REFUSED, WINDOW_TOO_LARGE
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.simulation.recording import (
    DROPPED,
    FAILED,
    PROGRESS_ROW,
    REJECTED,
    REQUEST_ROW,
    SUCCEEDED,
    UNROUTABLE,
    Recorder,
    new_tally,
)
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Demand, Job, Slot, Standing
from qnexp.simulation.windows import Windows
from qnexp.supply.base import Advanced, Delivery, Served, Supply, Want
from qnexp.traffic.needs import DEFAULT_CLASS, Needs, Stated

PATIENCE_US = 50_000
"""Unless `retries` is set, repeaters serve a request this long without a pair before it fails."""

Accepts = Callable[[Job], bool] | None
"""Asks the scheduler, if it has `admit`."""
Settled = tuple[dict[Request, Path], float]
"""The requests that succeeded, each with its earliest path, and the sum of their delays."""

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_request_row, _progress_row = REQUEST_ROW.pack, PROGRESS_ROW.pack
_ONE_PAIR, _NOBODY = Needs(), -1


def retries_of(scenario: Scenario, deadline_slots: int | None = None) -> float:
    """The slots in which a request with this deadline may be served in vain, and still go on."""
    wait_slots = scenario.max_wait_slots if deadline_slots is None else deadline_slots
    if scenario.retries is not None:
        return scenario.retries
    if wait_slots is not None:
        return inf if wait_slots else 0
    if isinstance(scenario.physics, RepeaterPhysics):
        return math.ceil(PATIENCE_US / scenario.physics.slot_us) - 1
    return 0


class Queue:
    """Each request wants one pair."""

    def __init__(
        self, scenario: Scenario, supply: Supply, intact: Router, recorder: Recorder
    ) -> None:
        # Keyed by id: a dict keeps a retried request in its place and removes any in O(1).
        self.waiting: dict[int, Request] = {}
        self.arrived = self.overflowed = 0
        self.running: dict[int, Sequence[Path]] = {}
        """The paths of this slot that may go on, by a flow's number or else a request's id."""
        self.lost: list[Request] = []
        """The requests that have ended in this slot without success."""
        self._supply, self._intact, self._recorder = supply, intact, recorder
        self._all_routable, self._rows = intact.finder.connects_all(), recorder.requests
        self._tally = recorder.tallies[DEFAULT_CLASS, None]
        # Copied because they are read for every request, and a setting is slow to read.
        self._slot_us, self._slots = scenario.physics.slot_us, scenario.slots
        self._limit, self._max_wait_slots = scenario.queue_limit, scenario.max_wait_slots
        self._retries = retries_of(scenario)
        self._standing = Standing(self._max_wait_slots, self._retries)

    @property
    def is_idle(self) -> bool:
        """Whether no work is left."""
        return not self.waiting

    def standing(self, slot: int) -> Standing:
        return self._standing

    def admit(self, batch: Iterable[Any], slot: int, accepts: Accepts) -> None:
        waiting, number, limit = self.waiting, self.arrived, self._limit
        needs_no_look = self._all_routable and not accepts
        for source, destination in batch:
            request = _new_tuple(Request, (number, source, destination, slot, 0))
            if (needs_no_look and len(waiting) < limit) or self._lets_in(
                request, _ONE_PAIR, accepts
            ):
                waiting[number] = request
            number += 1
        self.arrived = number

    def advance(self, slot: Slot, served: Served) -> list[Advanced]:
        """Let the paths run for the slot. Returns what each request takes of their pairs."""
        return self._supply.advance(served, None)

    def settle(self, served: Served, advanced: Sequence[Advanced], slot: int) -> Settled:
        """Book what the paths delivered."""
        waiting, rows, slot_us = self.waiting, self._rows, self._slot_us
        tally = self._tally if slot < self._slots else new_tally()  # Rates leave the cooldown out.
        winners, total_delay_us = {}, 0.0
        for (request, paths), got in zip(served, advanced):  # noqa: B905 - a keyword is slow
            number, source, destination, arrival_slot, tries = request
            if not got.deliveries:
                request = _new_tuple(
                    Request, (number, source, destination, arrival_slot, tries + 1)
                )
                if tries >= self._retries:
                    self.end(request, FAILED, got.cause, slot)
                else:
                    waiting[number], self.running[number] = request, paths
                continue
            time_us, _, fidelity, error_x, error_z, route = got.deliveries[0]
            total_delay_us += (delay_us := (slot - arrival_slot) * slot_us + time_us)
            winners[request] = paths[0] if len(paths) == 1 else _along(route, paths)
            del waiting[number]
            rows += _request_row(
                number, source, destination, arrival_slot, tries + 1,
                SUCCEEDED, slot, NO_CAUSE, delay_us, fidelity, error_x, error_z
            )  # fmt: skip
            sums = tally[route]
            sums[0] += 1
            sums[1] += error_x
            sums[2] += error_z
        return winners, total_delay_us

    def overdue(self, slot: int) -> list[Request]:
        """Those that may not wait beyond this slot."""
        if self._max_wait_slots is None:
            return []
        latest = slot - self._max_wait_slots
        return list(takewhile(lambda each: each.arrival_slot <= latest, self.waiting.values()))

    def end(self, request: Request, status: int, cause: int, slot: int) -> None:
        """End it without success."""
        self.waiting.pop(request.id, None)
        self.lost.append(request)
        self._rows += _request_row(*request, status, slot, cause, nan, nan, nan, nan)

    def close_slot(self, slot: int) -> None:
        """Called once the slot's requests have been settled or dropped."""

    def finish(self, slot: int) -> None:
        """Called once the requests that were left have ended as pending."""

    def _lets_in(self, request: Request, needs: Needs, accepts: Accepts) -> bool:
        """Whether it may join the queue. If not, it has ended."""
        _, source, destination, slot, _ = request
        if cause := self._why_unroutable(source, destination, needs):
            self.end(request, UNROUTABLE, cause, slot)
        elif len(self.waiting) >= self._limit:
            self.overflowed += 1
            self.end(request, DROPPED, QUEUE_FULL, slot)
        elif accepts and not accepts(self._as_job(request, needs)):
            self.end(request, REJECTED, REFUSED, slot)
        else:
            return True
        return False

    def _as_job(self, request: Request, needs: Needs) -> Job:
        wait = self._max_wait_slots if needs.deadline_slots is None else needs.deadline_slots
        demand = Demand(request.source, request.destination, needs, 1)
        return Job(None, request.arrival_slot, wait, needs.value, needs.pairs, 1, (demand,))

    def _why_unroutable(self, source: int, destination: int, needs: Needs) -> int:
        if self._all_routable and not needs.min_fidelity:
            return NO_CAUSE
        router = self._intact.for_min_fidelity(needs.min_fidelity)
        if not (path := router.cheapest(source, destination)):
            return LOW_FIDELITY if router.connects(source, destination) else NO_ROUTE
        if needs.window_us is not None and not Windows.could_hold(path, needs.pairs):
            return WINDOW_TOO_LARGE
        return NO_CAUSE


def _along(route: tuple[int, ...], paths: Sequence[Path]) -> Path:
    return next(path for path in paths if path.nodes == route)


@dataclass(slots=True)
class Progress:
    """What a request with needs has got so far."""

    stated: Stated
    retries: float
    """The slots without a pair that it outlives."""
    last_slot: int | None
    owner: int = _NOBODY
    """Its flow or its job."""
    task: str | None = None
    ready_us: float = nan
    misses: int = 0
    pairs: int = 0
    fidelity: float = inf
    """Of its worst pair."""
    fidelity_product: float = 1.0
    cooldown_pairs: int = 0
    error_x_sum: float = 0.0
    error_z_sum: float = 0.0


class QosQueue(Queue):
    """Requests state their needs: a least fidelity, a deadline, a value, pairs or a window."""

    def __init__(
        self, scenario: Scenario, supply: Supply, intact: Router, recorder: Recorder
    ) -> None:
        super().__init__(scenario, supply, intact, recorder)
        self._streams, self._scenario = supply.streams, scenario
        self._needs: dict[int, Needs] = {}
        self._progress: dict[int, Progress] = {}
        self._last_tries: set[int] = set()
        self._due: dict[int, dict[int, None]] = defaultdict(dict)
        """By slot, the requests that may not wait beyond it."""
        self._windows = Windows(intact.network)
        self._has_changed = True
        """Since the last `standing`."""
        recorder.keeps_needs = True

    def standing(self, slot: int) -> Standing:
        if self._has_changed:
            self._standing, self._has_changed = self._look(slot), False
        return self._standing

    def _look(self, slot: int) -> Standing:
        needs, last_tries = self._needs.copy(), self._last_tries.copy()
        standing = Standing(self._max_wait_slots, inf, self._streams, needs, last_tries)
        if not self._windows:
            return standing
        held = self._windows.ages(slot * self._slot_us)
        return standing._replace(held=held, memories=self._supply.held)

    def admit(self, batch: Iterable[Any], slot: int, accepts: Accepts) -> None:
        for source, destination, stated in batch:
            self._enter(source, destination, self._progress_of(stated, slot), slot, accepts)

    def advance(self, slot: Slot, served: Served) -> list[Advanced]:
        wants, with_windows = {}, []
        for place, (request, paths) in enumerate(served):
            needs = self._needs[request.id]
            if needs.window_us is not None:
                wants[request.id] = Want(needs.pairs, waits=True)
                with_windows.append((place, request, paths))
            elif needs.pairs > 1:
                wants[request.id] = Want(needs.pairs)
        rooms = self._windows.rooms(slot, served) if with_windows else {}
        advanced = self._supply.advance(served, wants or None)
        for place, request, paths in with_windows:
            got, room = advanced[place], rooms.get(request.id, inf)
            taken = self._windows.fill(slot, request, paths, got.deliveries, room)
            advanced[place] = got._replace(deliveries=got.deliveries[:taken])
        return advanced

    def settle(self, served: Served, advanced: Sequence[Advanced], slot: int) -> Settled:
        winners, total_delay_us = {}, 0.0
        for (request, paths), got in zip(served, advanced, strict=True):
            number, source, destination, arrival_slot, tries = request
            tried = _new_tuple(Request, (number, source, destination, arrival_slot, tries + 1))
            if (delay_us := self._settle(tried, paths, got, slot)) is not None:
                winners[request] = (
                    paths[0] if len(paths) == 1 else _along(got.deliveries[0].route, paths)
                )
                total_delay_us += delay_us
        return winners, total_delay_us

    def _settle(
        self, request: Request, paths: Sequence[Path], got: Advanced, slot: int
    ) -> float | None:
        """Returns its delay if it has succeeded."""
        progress, needs = self._progress[number := request.id], self._needs[number]
        if deliveries := got.deliveries:
            if needs.window_us is None:
                fidelities = [each.fidelity for each in deliveries]
                wanted = needs.pairs - len(deliveries)
            else:
                now_us = slot * self._slot_us + deliveries[-1].time_us
                fidelities = self._windows.fidelities_if_full(number, now_us)
                wanted = 0 if fidelities else needs.pairs  # `close_slot` counts what it holds.
            self._book(progress, deliveries, slot, None)
            for fidelity in fidelities:
                progress.fidelity = min(progress.fidelity, fidelity)
                progress.fidelity_product *= fidelity
            if not wanted:
                return self._succeed(request, slot, deliveries[-1].time_us)
            self._want(number, wanted)
            if self._scenario.retries is None:
                progress.misses = 0
        else:
            progress.misses += 1
            if progress.misses > progress.retries:
                self.end(request, FAILED, got.cause, slot)
                return None
        self.waiting[number], self.running[number] = request, paths
        if progress.misses >= progress.retries:
            self._last_tries.add(number)
        else:
            self._last_tries.discard(number)
        return None

    def overdue(self, slot: int) -> list[Request]:
        return [self.waiting[number] for number in self._due.pop(slot, ())]

    def end(self, request: Request, status: int, cause: int, slot: int) -> None:
        self.lost.append(request)
        self._record(request, status, cause, slot, nan)

    def close_slot(self, slot: int) -> None:
        self._has_changed |= bool(self.running or self._windows)
        if self._windows:
            for number, held in self._windows.expire((slot + 1) * self._slot_us).items():
                self._want(number, (self._progress[number].stated.pairs or 1) - held)
        self._supply.held = self._windows.memories() if self._windows else {}

    def _progress_of(self, stated: Stated, slot: int) -> Progress:
        wait = self._max_wait_slots if stated.deadline_slots is None else stated.deadline_slots
        retries = self._retries if wait is None else retries_of(self._scenario, wait)
        return Progress(stated, retries, None if wait is None else slot + wait)

    def _enter(
        self, source: int, destination: int, progress: Progress, slot: int, accepts: Accepts
    ) -> bool:
        """Make the next request, and say whether it has joined the queue."""
        number, needs = self.arrived, progress.stated.needs()
        request = _new_tuple(Request, (number, source, destination, slot, 0))
        self.arrived += 1
        self._progress[number] = progress
        if not self._lets_in(request, needs, accepts):
            return False
        self.waiting[number], self._needs[number], self._has_changed = request, needs, True
        if progress.last_slot is not None:
            self._due[progress.last_slot][number] = None
        if not progress.retries:
            self._last_tries.add(number)
        return True

    def _want(self, number: int, pairs: int) -> None:
        if pairs != self._needs[number].pairs:
            self._needs[number] = self._needs[number]._replace(pairs=pairs)

    def _book(
        self, progress: Progress, deliveries: Sequence[Delivery], slot: int, flow: int | None
    ) -> None:
        tally = self._recorder.tallies[progress.stated.class_name, flow]
        for _, count, _, error_x, error_z, route in deliveries:
            progress.pairs += count
            progress.error_x_sum += count * error_x
            progress.error_z_sum += count * error_z
            if slot >= self._slots:
                progress.cooldown_pairs += count
            else:
                sums = tally[route]
                sums[0] += count
                sums[1] += count * error_x
                sums[2] += count * error_z

    def _succeed(self, request: Request, slot: int, time_us: float) -> float:
        delay_us = (slot - request.arrival_slot) * self._slot_us + time_us
        self._record(request, SUCCEEDED, NO_CAUSE, slot, delay_us)
        return delay_us

    def _record(
        self, request: Request, status: int, cause: int, slot: int, delay_us: float
    ) -> None:
        """Forget the request, and write its row."""
        number, recorder = request.id, self._recorder
        progress, self._has_changed = self._progress.pop(number), True
        self.waiting.pop(number, None)
        self._needs.pop(number, None)
        self._last_tries.discard(number)
        self._windows.pop(number, None)
        if due := self._due.get(progress.last_slot):  # type: ignore[arg-type]
            due.pop(number, None)
            if not due:
                del self._due[progress.last_slot]  # type: ignore[arg-type]
        pairs, late = progress.pairs, progress.cooldown_pairs
        self._rows += _request_row(
            *request, status, slot, cause, delay_us, nan if cause else progress.fidelity,
            progress.error_x_sum / (pairs or nan), progress.error_z_sum / (pairs or nan),
        )  # fmt: skip
        recorder.progress += _progress_row(pairs, late, progress.owner, progress.ready_us)
        recorder.stated.append(progress.stated)
        recorder.tasks.append(progress.task)


class FlowQueue(QosQueue):
    """Each flow has one request, which takes all the pairs that it gets in a slot.

    The request ends with the slot, unless it has no pair yet and its circuit goes on.
    """

    def __init__(
        self, scenario: Scenario, supply: Supply, intact: Router, recorder: Recorder
    ) -> None:
        super().__init__(scenario, supply, intact, recorder)
        if supply.can_stream:
            scenario.physics.check_streaming()
        self._streams, self._has_circuits = supply.can_stream, intact.context.has_circuits
        self._numbers: dict[tuple[Any, ...], int] = {}
        """Of each flow: by its ends and needs, and how many like it come before it in a slot."""
        self._going_on: dict[int, tuple[Request, int]] = {}
        """By flow, its request that stays, and what has kept that from a pair so far."""
        recorder.owners = "flow"

    def _look(self, slot: int) -> Standing:
        flows = {number: self._progress[number].owner for number in self.waiting}
        return Standing(None, inf, self._streams, self._needs.copy(), flows=flows)

    def admit(self, batch: Iterable[Any], slot: int, accepts: Accepts) -> None:
        seen, new = Counter[Any](), []
        for row in batch:
            flow = self._numbers.setdefault((row, seen[row]), len(self._numbers))
            seen[row] += 1
            if staying := self._going_on.pop(flow, None):
                number, wait = staying[0].id, slot - staying[0].arrival_slot
                self._needs[number] = self._needs[number]._replace(deadline_slots=wait)
                self._progress[number].last_slot, self._due[slot][number] = slot, None
            else:
                new.append((row, flow))
        for request, cause in self._going_on.values():  # Their flows are over.
            self.end(request, FAILED, cause, slot - 1)
        self._going_on.clear()
        for (source, destination, stated), flow in new:
            self._enter(source, destination, Progress(stated, 0, slot, flow), slot, accepts)

    def advance(self, slot: Slot, served: Served) -> list[Advanced]:
        wants = {request.id: Want(inf, self._progress[request.id].owner) for request, _ in served}
        return self._supply.advance(served, wants)

    def _settle(
        self, request: Request, paths: Sequence[Path], got: Advanced, slot: int
    ) -> float | None:
        progress = self._progress[number := request.id]
        self.running[progress.owner] = paths
        if deliveries := got.deliveries:
            self._book(progress, deliveries, slot, progress.owner)
            fidelities = sum(each.count * each.fidelity for each in deliveries)
            progress.fidelity = fidelities / progress.pairs
            return self._succeed(request, slot, deliveries[0].time_us)
        if self._has_circuits:
            self.waiting[number], self._going_on[progress.owner] = request, (request, got.cause)
            del self._due[slot][number]
        else:
            self.end(request, FAILED, got.cause, slot)
        return None
