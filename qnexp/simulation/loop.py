"""The one slot loop. `simulate` and the Gymnasium environment both drive it."""

from bisect import bisect_right
from itertools import takewhile
from math import inf, nan

from qnexp.randomness import Stream, generator, uniforms
from qnexp.routing.path import Request
from qnexp.routing.router import Router
from qnexp.simulation.check import checked
from qnexp.simulation.recorder import (
    DROPPED,
    FAILED,
    PATH_ROW,
    PENDING,
    REQUEST_ROW,
    SLOT_ROW,
    SUCCEEDED,
    UNROUTABLE,
    Recorder,
)
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_request_row, _path_row, _slot_row = REQUEST_ROW.pack, PATH_ROW.pack, SLOT_ROW.pack


class Simulation:
    """Call `open_slot` and `close_slot` in turn, for up to `scenario.slots` slots."""

    def __init__(
        self, scenario: Scenario, recorder: Recorder | None = None, router: Router | None = None
    ) -> None:
        """A `router` from an earlier simulation of the same network and physics keeps its paths."""
        self.scenario = scenario
        self.index = 0
        self.overflowed = 0
        """Requests dropped because the queue was full."""
        # Copied because they are read for every request, and a setting is slow to read.
        self._slot_us, self._retries = scenario.physics.slot_us, scenario.retries
        self._queue_limit, self._max_wait_slots = scenario.queue_limit, scenario.max_wait_slots
        network, seed = scenario.network, scenario.seed
        self._batches = scenario.arrivals.batches(
            network, scenario.slots, generator(seed, Stream.TRAFFIC)
        )
        self._states = scenario.dynamics.states(network, generator(seed, Stream.DYNAMICS))
        self._draws = uniforms(generator(seed, Stream.PHYSICS))
        self._router = self.intact_router = router or Router(network, scenario.physics)
        self._recorder = recorder or Recorder(network, store=None)
        # Keyed by id: a dict keeps a retried request in its place and removes any in O(1).
        self._queue: dict[int, Request] = {}
        self._arrived = self._arrived_before_slot = 0

    def open_slot(self) -> Slot:
        """Bring the network up to date and queue the new requests."""
        network = next(self._states)
        if network is not self._router.network:
            self._router = Router(network, self.scenario.physics)
        queue, index, cheapest = self._queue, self.index, self.intact_router.cheapest
        number = self._arrived_before_slot = self._arrived
        for source, destination in next(self._batches):
            request = _new_tuple(Request, (number, source, destination, index, 0))
            if cheapest(source, destination) is None:
                self._end(request, UNROUTABLE)
            elif len(queue) < self._queue_limit:
                queue[number] = request
            else:
                self._end(request, DROPPED)
                self.overflowed += 1
            number += 1
        self._arrived = number
        return Slot(index, tuple(queue.values()), self._router)

    def close_slot(self, allocation: Allocation) -> Outcome:
        """Check the allocation, try its paths, and settle the requests that were served."""
        queue, index, draws, recorder = self._queue, self.index, self._draws, self._recorder
        served, queued = checked(allocation, queue, self._router), len(queue)
        ended, tried, routes = recorder.requests, recorder.paths, recorder.routes
        winners = {}
        links_used, total_delay_us = 0, 0.0
        for request, paths in served:
            number, source, destination, arrival_slot, tries = request
            earliest_us, fidelity = inf, nan
            for path in paths:
                times_us, cumulative, fidelities, _ = path.law
                outcome = bisect_right(cumulative, next(draws))
                success = outcome < len(cumulative)
                if success and times_us[outcome] < earliest_us:
                    earliest_us, fidelity = times_us[outcome], fidelities[outcome]
                    winners[request] = path
                links_used += path.hops
                tried += _path_row(index, number, success)
                routes.append(path.nodes)
            tries += 1
            if earliest_us < inf:
                status, delay_us = SUCCEEDED, (index - arrival_slot) * self._slot_us + earliest_us
                total_delay_us += delay_us
            elif tries > self._retries:
                status, delay_us = FAILED, nan
            else:
                queue[number] = Request(number, source, destination, arrival_slot, tries)
                continue
            del queue[number]
            ended += _request_row(
                number, source, destination, arrival_slot, tries, status, index, delay_us, fidelity
            )
        if self._max_wait_slots is not None:
            self._drop_arrivals_up_to(index - self._max_wait_slots)
        arrived = self._arrived - self._arrived_before_slot
        recorder.slots += _slot_row(
            index, arrived, queued, len(served), len(winners), links_used, total_delay_us
        )
        recorder.flush_if_full()
        self.index += 1
        return _new_tuple(Outcome, (served, winners, links_used))

    def finish(self) -> None:
        """Record what is still queued as pending."""
        for request in self._queue.values():
            self._end(request, PENDING)
        self._recorder.flush()

    def _drop_arrivals_up_to(self, slot: int) -> None:
        overdue = takewhile(lambda request: request.arrival_slot <= slot, self._queue.values())
        for request in list(overdue):
            self._end(self._queue.pop(request.id), DROPPED)

    def _end(self, request: Request, status: int) -> None:
        self._recorder.requests += _request_row(*request, status, self.index, nan, nan)
