"""The requests that wait, from their arrival until they end."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import takewhile
from math import ceil, inf, nan
from typing import Any

from qnexp import causes
from qnexp.physics.delivery import Advanced, Delivery
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.simulation.recording import NEEDS_ROW, PATH_ROW, PLAIN_ROW, Numbering, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Demand, Job, Outcome, Progress, Slot, Standing
from qnexp.simulation.windows import Windows, could_hold
from qnexp.supply.base import Served, Supply, Want
from qnexp.traffic.needs import Needs, Stated

PATIENCE_US = 50_000
"""Unless `retries` is set, repeaters serve a request this long without a pair before it fails."""

Accepts = Callable[[Job], bool] | None
"""Asks the scheduler, if it has `admit`."""

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_plain_row, _path_row, _ONE_PAIR = PLAIN_ROW.pack, PATH_ROW.pack, Needs()


def retries_of(scenario: Scenario, deadline_slots: int | None = None) -> float:
    """The slots in which a request with this deadline may be served in vain, and still go on."""
    wait_slots = scenario.max_wait_slots if deadline_slots is None else deadline_slots
    if scenario.retries is not None:
        return scenario.retries
    if wait_slots is not None:
        return inf if wait_slots else 0
    if isinstance(scenario.physics, RepeaterPhysics):
        return ceil(PATIENCE_US / scenario.physics.slot_us) - 1
    return 0


class Queue:
    """Each request wants one pair."""

    def __init__(
        self, scenario: Scenario, supply: Supply, intact: Router, recorder: Recorder
    ) -> None:
        self.waiting: dict[int, Request] = {}
        """By id. A dict keeps a retried request in its place, and removes any at once."""
        self.running: dict[int, Sequence[Path]] = {}
        """By id, the paths of the last slot that may go on."""
        self.lost: list[Request] = []
        """The requests that have ended in this slot without success."""
        self.jobs: dict[int | None, Any] = {}
        """Those that are open, by id."""
        self.arrived = self.overflowed = 0
        self._scenario, self._supply, self._recorder = scenario, supply, recorder
        self._intact, self._all_routable = intact, intact.connects_all()
        # Copied because they are read for every request, and a setting is slow to read.
        self._slot_us, self._slots = scenario.physics.slot_us, scenario.slots
        self._limit, self._max_wait_slots = scenario.queue_limit, scenario.max_wait_slots
        self._retries = retries_of(scenario)
        self._set_up()

    def _set_up(self) -> None:
        self._standing = Standing(self._max_wait_slots, self._retries)

    def standing(self, slot: int) -> Standing:
        """What the scheduler may see of the requests now."""
        return self._standing

    def admit(self, batch: Sequence[Any], slot: int, accepts: Accepts) -> None:
        """Queue the slot's new requests, or end those that may not join."""
        waiting, number = self.waiting, self.arrived
        are_welcome = not accepts and len(waiting) + len(batch) <= self._limit
        for source, destination in batch:
            request = _new_tuple(Request, (number, source, destination, slot, 0))
            if are_welcome and (self._all_routable or self._intact.cheapest(source, destination)):
                waiting[number] = request
            else:
                self._let_in(request, _ONE_PAIR, accepts)
            number += 1
        self.arrived = number

    def serve(self, slot: Slot, served: Served) -> Outcome:
        """Let the paths run for the slot, and book what they deliver."""
        waiting, recorder, index = self.waiting, self._recorder, slot.index
        rows, path_rows, routes = recorder.requests, recorder.paths, recorder.routes
        advanced, winners, links_used = self._supply.advance(served, None), {}, 0
        self.running = {}
        for (request, paths), got in zip(served, advanced):  # noqa: B905 - a keyword is slow
            number, source, destination, arrival_slot, tries = request
            if len(paths) == 1:  # Nearly always, so this is worth saving two calls.
                path = paths[0]
                route = routes[path.nodes]
                path_rows += _path_row(index, number, route, got.worked[0])
                links_used += path.hops
            else:
                path = _first_to_deliver(paths, got)
                route = routes[path.nodes]
                links_used += recorder.add_paths(index, number, paths, got)
            if deliveries := got.deliveries:
                time_us, _, fidelity, error_x, error_z, _ = deliveries[0]
                winners[request] = path
                del waiting[number]
                rows += _plain_row(
                    number, source, destination, arrival_slot, tries + 1, causes.SUCCEEDED, index,
                    time_us, fidelity, causes.NO_CAUSE, error_x, error_z, route,
                )  # fmt: skip
                continue
            request = _new_tuple(Request, (number, source, destination, arrival_slot, tries + 1))
            if tries < self._retries:
                waiting[number], self.running[number] = request, paths
            else:
                self.end(request, causes.FAILED, got.cause, index)
        return _new_tuple(Outcome, (served, winners, links_used, advanced, self.lost))

    def overdue(self, slot: int) -> list[Request]:
        """Those that may not wait beyond this slot."""
        if self._max_wait_slots is None:
            return []
        latest = slot - self._max_wait_slots
        return list(takewhile(lambda each: each.arrival_slot <= latest, self.waiting.values()))

    def end(self, request: Request, status: int, cause: int, slot: int) -> None:
        """Take it off the queue, and write its row."""
        self.waiting.pop(request.id, None)
        self.lost.append(request)
        self._recorder.requests += _plain_row(*request, status, slot, nan, nan, cause, nan, nan, 0)

    def close_slot(self, slot: int) -> None:
        """Called once the slot's requests have been settled or dropped."""

    def finish(self, slot: int) -> None:
        """Called once the requests that were left have ended as pending."""

    def _let_in(self, request: Request, needs: Needs, accepts: Accepts) -> None:
        """Queue it, unless it is unroutable, the queue is full or the scheduler refuses it."""
        number, source, destination, slot, _ = request
        if cause := self._why_unroutable(source, destination, needs):
            self.end(request, causes.UNROUTABLE, cause, slot)
        elif len(self.waiting) >= self._limit:
            self.overflowed += 1
            self.end(request, causes.DROPPED, causes.QUEUE_FULL, slot)
        elif accepts and not accepts(self._as_job(request, needs)):
            self.end(request, causes.REJECTED, causes.REFUSED, slot)
        else:
            self.waiting[number] = request

    def _wait_of(self, needs: Needs | Stated) -> int | None:
        return self._max_wait_slots if needs.deadline_slots is None else needs.deadline_slots

    def _as_job(self, request: Request, needs: Needs) -> Job:
        wait = self._wait_of(needs)
        demand = Demand(request.source, request.destination, needs, 1)
        return Job(None, request.arrival_slot, wait, needs.value, needs.pairs, 1, (demand,))

    def _why_unroutable(self, source: int, destination: int, needs: Needs) -> int:
        if self._all_routable and not needs.min_fidelity:
            return causes.NO_CAUSE
        router = self._intact.for_min_fidelity(needs.min_fidelity)
        if not (path := router.cheapest(source, destination)):
            return causes.LOW_FIDELITY if router.connects(source, destination) else causes.NO_ROUTE
        if needs.window_us is not None and not could_hold(path, needs.pairs):
            return causes.WINDOW_TOO_LARGE
        return causes.NO_CAUSE


def _first_to_deliver(paths: Sequence[Path], got: Advanced) -> Path:
    """Or else just the first."""
    route = got.deliveries[0].route if got.deliveries else paths[0].nodes
    return next(path for path in paths if path.nodes == route)


class NeedsQueue(Queue):
    """Requests state their needs: a least fidelity, a deadline, a value, pairs or a window."""

    def _set_up(self) -> None:
        self._needs: dict[int, Needs] = {}
        self._progress: dict[int, Progress] = {}
        self._views: dict[int, Job] = {}
        self._windows, self._streams = Windows(self._intact.network), self._supply.streams

    def standing(self, slot: int) -> Standing:
        rules = self._max_wait_slots, inf, self._streams
        needs, progress, held, memories = self._needs.copy(), self._progress.copy(), {}, {}
        if self._windows:
            held, memories = self._windows.ages(slot * self._slot_us), dict(self._supply.held)
        return _new_tuple(Standing, (*rules, needs, progress, held, memories, self._views))

    def admit(self, batch: Sequence[Any], slot: int, accepts: Accepts) -> None:
        for source, destination, stated in batch:
            wait = self._wait_of(stated)
            retries = self._retries if wait is None else retries_of(self._scenario, wait)
            self._enter(source, destination, Progress(stated, retries), slot, accepts)

    def serve(self, slot: Slot, served: Served) -> Outcome:
        advanced, index, winners, links_used = self._advance(slot, served), slot.index, {}, 0
        self.running = {}
        for (request, paths), got in zip(served, advanced):  # noqa: B905 - a keyword is slow
            number, source, destination, arrival_slot, tries = request
            links_used += self._recorder.add_paths(index, number, paths, got)
            tried = _new_tuple(Request, (number, source, destination, arrival_slot, tries + 1))
            self.waiting[number], self.running[number] = tried, paths
            if self._settle(tried, self._progress[number], got, index):
                winners[request] = paths[0] if len(paths) == 1 else _first_to_deliver(paths, got)
        return _new_tuple(Outcome, (served, winners, links_used, advanced, self.lost))

    def _advance(self, slot: Slot, served: Served) -> list[Advanced]:
        """What each request takes of its paths' pairs."""
        wants, has_windows = {}, False
        for request, _ in served:
            needs = self._needs[request.id]
            if needs.window_us is not None:
                wants[request.id], has_windows = Want(needs.pairs, waits=True), True
            elif needs.pairs > 1:
                wants[request.id] = Want(needs.pairs)
        advanced = self._supply.advance(served, wants or None)
        return self._windows.fill(slot, served, advanced) if has_windows else advanced

    def overdue(self, slot: int) -> list[Request]:
        return [self.waiting[n] for n, each in self._progress.items() if each.last_slot == slot]

    def end(
        self, request: Request, status: int, cause: int, slot: int, time_us: float = nan
    ) -> None:
        """For a success, `time_us` is its moment within the slot."""
        number, source, destination, arrival_slot, tries = request
        progress, recorder = self._progress.pop(number), self._recorder
        del self._needs[number]
        self.waiting.pop(number, None)
        self._windows.pop(number, None)
        if cause:
            self.lost.append(request)
        pairs, owner = progress.pairs, recorder.owners[progress.flow, progress.job]
        recorder.requests += NEEDS_ROW.pack(
            number, source, destination, arrival_slot, tries,
            status, slot, time_us, nan if cause else progress.fidelity,
            recorder.needs[progress.stated], pairs, cause,
            progress.error_x_sum / (pairs or nan), progress.error_z_sum / (pairs or nan),
            progress.cooldown_pairs, owner, recorder.tasks[progress.task], progress.ready_us,
        )  # fmt: skip

    def close_slot(self, slot: int) -> None:
        if self._windows or self._supply.held:
            for number, lacking in self._windows.expire((slot + 1) * self._slot_us).items():
                self._want(number, lacking)
            self._supply.held = self._windows.memories()

    def _enter(
        self, source: int, destination: int, progress: Progress, slot: int, accepts: Accepts
    ) -> None:
        """Make the next request, and let it in if it may join the queue."""
        number, needs = self.arrived, progress.stated.needs()
        self._progress[number], self._needs[number] = progress, needs
        self.arrived += 1
        if (wait := self._wait_of(needs)) is not None:
            progress.last_slot = slot + wait
        self._let_in(_new_tuple(Request, (number, source, destination, slot, 0)), needs, accepts)

    def _settle(self, request: Request, progress: Progress, got: Advanced, slot: int) -> bool:
        """Book one request's try. Returns whether it has succeeded."""
        if not (deliveries := got.deliveries):
            if request.tries > progress.retries + progress.spared_tries:
                self.end(request, causes.FAILED, got.cause, slot)
            return False
        self._book(progress, deliveries, slot)
        needs, time_us = self._needs[request.id], deliveries[-1].time_us
        if needs.window_us is None:
            fidelities = [each.fidelity for each in deliveries]
            wanted = needs.pairs - len(deliveries)
        else:
            fidelities = self._windows.fidelities(request.id, slot * self._slot_us + time_us)
            wanted = 0 if fidelities else needs.pairs  # `close_slot` counts what it holds.
        for fidelity in fidelities:
            progress.fidelity = min(progress.fidelity, fidelity)
            progress.fidelity_product *= fidelity
        if wanted:
            self._want(request.id, wanted)
            starts_afresh = self._scenario.retries is None
            progress.spared_tries = request.tries if starts_afresh else progress.spared_tries + 1
        else:
            self.end(request, causes.SUCCEEDED, causes.NO_CAUSE, slot, time_us)
        return not wanted

    def _want(self, number: int, pairs: int) -> None:
        if pairs != self._needs[number].pairs:
            self._needs[number] = self._needs[number]._replace(pairs=pairs)

    def _book(self, progress: Progress, deliveries: Sequence[Delivery], slot: int) -> None:
        for _, count, _, error_x, error_z, route in deliveries:
            progress.pairs += count
            progress.error_x_sum += count * error_x
            progress.error_z_sum += count * error_z
            if slot >= self._slots:
                progress.cooldown_pairs += count
            else:
                sums = self._recorder.tally[route, progress.stated.class_name, progress.flow]
                sums[0] += count
                sums[1] += count * error_x
                sums[2] += count * error_z


class FlowQueue(NeedsQueue):
    """Each flow has one request, which takes all the pairs that it gets in a slot.

    The request ends with the slot, unless it has no pair yet and its circuit goes on.
    """

    def _set_up(self) -> None:
        super()._set_up()
        self._streams = self._supply.can_stream
        if self._streams:
            self._scenario.physics.check_streaming()
        self._flows = Numbering()
        """By a flow's ends and needs, and by how many like it come before it in a slot."""
        self._served: dict[int | None, tuple[int, int]] = {}
        """By flow, its request that was served in the last slot, and what kept it from a pair."""

    def admit(self, batch: Sequence[Any], slot: int, accepts: Accepts) -> None:
        seen, new = Counter[Any](), []
        for row in batch:
            flow = self._flows[row, seen[row]]
            seen[row] += 1
            number, _ = self._served.pop(flow, (-1, causes.NO_CAUSE))
            if staying := self.waiting.get(number):
                wait, self._progress[number].last_slot = slot - staying.arrival_slot, slot
                self._needs[number] = self._needs[number]._replace(deadline_slots=wait)
            else:
                new.append((row, flow, self.running.get(number, ())))
        for number, cause in self._served.values():  # Their flows are over.
            if number in self.waiting:
                self.end(self.waiting[number], causes.FAILED, cause, slot - 1)
        self._served.clear()
        for (source, destination, stated), flow, paths in new:
            self.running[self.arrived] = paths
            self._enter(source, destination, Progress(stated, 0, flow), slot, accepts)

    def _advance(self, slot: Slot, served: Served) -> list[Advanced]:
        wants = {request.id: Want(inf, self._progress[request.id].flow) for request, _ in served}
        return self._supply.advance(served, wants)

    def _settle(self, request: Request, progress: Progress, got: Advanced, slot: int) -> bool:
        self._served[progress.flow], progress.last_slot = (request.id, got.cause), None
        if deliveries := got.deliveries:
            self._book(progress, deliveries, slot)
            progress.fidelity = sum(d.count * d.fidelity for d in deliveries) / progress.pairs
            self.end(request, causes.SUCCEEDED, causes.NO_CAUSE, slot, deliveries[0].time_us)
        elif not self._intact.context.has_circuits:
            self.end(request, causes.FAILED, got.cause, slot)
        return bool(deliveries)
