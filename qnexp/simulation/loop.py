"""The one slot loop. `simulate` and the Gymnasium environment both drive it."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import takewhile
from math import inf, nan
from typing import NamedTuple

from qnexp.randomness import Stream, generator, uniforms
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.schedulers.protocol import Allocation, Slot
from qnexp.simulation.check import checked
from qnexp.simulation.recorder import DROPPED, FAILED, PENDING, SUCCEEDED, UNROUTABLE, Recorder
from qnexp.simulation.scenario import Scenario

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.


class Outcome(NamedTuple):
    """What came of one slot."""

    served: Sequence[tuple[Request, Sequence[Path]]]
    winners: dict[Request, Path]
    """The requests that succeeded, each with its earliest successful path."""
    links_used: int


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
        queue, limit, index = self._queue, self.scenario.queue_limit, self.index
        cheapest = self.intact_router.cheapest
        number = self._arrived_before_slot = self._arrived
        for source, destination in next(self._batches):
            request = _new_tuple(Request, (number, source, destination, index, 0))
            if cheapest(source, destination) is None:
                self._end(request, UNROUTABLE)
            elif len(queue) < limit:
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
        served = checked(allocation, queue, self._router)
        slot_us, queued = self.scenario.physics.slot_us, len(queue)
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
                tried += (index, number, success)
                routes.append(path.nodes)
            if earliest_us < inf:
                delay_us = (index - arrival_slot) * slot_us + earliest_us
                total_delay_us += delay_us
                ended += (number, source, destination, arrival_slot, tries + 1)
                ended += (SUCCEEDED, index, delay_us, fidelity)
                del queue[number]
            elif tries < self.scenario.retries:
                queue[number] = _new_tuple(Request, (*request[:-1], tries + 1))
            else:
                ended += (*queue.pop(number)[:-1], tries + 1, FAILED, index, nan, nan)
        if self.scenario.max_wait_slots is not None:
            self._drop_arrivals_up_to(index - self.scenario.max_wait_slots)
        arrived = self._arrived - self._arrived_before_slot
        recorder.add_slot(
            (index, arrived, queued, len(served), len(winners), links_used, total_delay_us)
        )
        self.index += 1
        return Outcome(served, winners, links_used)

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
        self._recorder.requests += (*request, status, self.index, nan, nan)
