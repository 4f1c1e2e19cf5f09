"""The one slot loop. `simulate` and the Gymnasium environment both drive it."""

from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import Any

from qnexp.causes import DEADLINE, PASSED_OVER, RUN_ENDED, UNKNOWN
from qnexp.network.network import Network
from qnexp.randomness import Replayable, Stream, generator, uniforms
from qnexp.routing.path import Request
from qnexp.routing.router import Router
from qnexp.simulation.check import Served, checked
from qnexp.simulation.queue import Obstacles, QosQueue, Queue
from qnexp.simulation.recording import DROPPED, PATH_ROW, PENDING, SLOT_ROW, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_path_row, _slot_row, _time = PATH_ROW.pack, SLOT_ROW.pack, itemgetter(0)


class Simulation:
    """Call `open_slot` and `close_slot` in turn, for `scenario.slots` slots.

    It can be copied or pickled at any point, and the copy goes on as the original does.
    """

    def __init__(
        self, scenario: Scenario, recorder: Recorder | None = None, router: Router | None = None
    ) -> None:
        """A `router` from an earlier simulation of the same network and physics keeps its paths."""
        network, physics, needy = scenario.network, scenario.physics, scenario.states_needs
        self.scenario, self.index, self._last_index = scenario, 0, scenario.slots - 1
        physics.check_network(network)
        self.supply = scenario.pairs.supply(network, physics, scenario.seed)
        if router is None or self.supply.stock:
            router = Router(network, physics, self.supply.stock)
        self._router = self.intact_router = router
        self._recorder = recorder or Recorder(network, store=None)
        self.queue = (QosQueue if needy else Queue)(scenario, router, self._recorder)
        self._last_causes: dict[int, int] = {}
        self._batches = Replayable(partial(arrivals_of, scenario, needy))
        self._states = Replayable(partial(_states, scenario))
        self._draws = Replayable(partial(_draws, scenario))

    def open_slot(self) -> Slot:
        """Bring the network up to date and queue the new requests."""
        network, queue = next(self._states.items), self.queue
        if network is not self._router.network:
            self._router = Router(network, self.scenario.physics, self.supply.stock)
        self.supply.open_slot(network, self._recorder)
        self._arrived_before = queue.arrived
        queue.admit(next(self._batches.items), self.index)
        waiting = tuple(queue.waiting.values())
        self._slot = Slot(self.index, waiting, self._router, queue.needs(), self.intact_router)
        return self._slot

    def close_slot(self, allocation: Allocation) -> Outcome:
        """Check the allocation, try its paths, and settle the requests."""
        queue, index, recorder, draws = self.queue, self.index, self._recorder, self._draws.items
        served = self.supply.in_turn(checked(allocation, queue.waiting, self._slot))
        queued, tried, routes = len(queue.waiting), recorder.paths, recorder.routes
        winners = {}
        links_used, total_delay_us = 0, 0.0
        for request, paths in served:
            delivered, furthest = [], UNKNOWN
            for path in paths:
                time_us, fidelity, cause = path._draw(next(draws))
                if not cause:
                    delivered.append((time_us, fidelity, path))
                elif cause > furthest:
                    furthest = cause
                links_used += path.hops
                tried += _path_row(index, request.id, not cause)
                routes.append(path.nodes)
            if len(paths) > 1:
                delivered.sort(key=_time)
            if (delay_us := queue.settle(request, delivered, furthest, index)) is not None:
                winners[request] = delivered[0][2]
                total_delay_us += delay_us
        if (overdue := queue.overdue(index)) or index == self._last_index:
            self._give_up(overdue, served)
        self.supply.close_slot()
        arrived = queue.arrived - self._arrived_before
        recorder.slots += _slot_row(
            index, arrived, queued, len(served), len(winners), links_used, total_delay_us
        )
        recorder.flush_if_full()
        self.index += 1
        return _new_tuple(Outcome, (served, winners, links_used))

    def finish(self) -> None:
        """Record what is still queued as pending."""
        for request in list(self.queue.waiting.values()):
            self.queue.end(
                request, PENDING, self._last_causes.get(request.id, RUN_ENDED), self.index
            )
        self._recorder.flush()

    def _give_up(self, overdue: list[Request], served: Served) -> None:
        """Drop the requests whose time is up. After the last slot, note why the rest still wait."""
        obstacles = Obstacles(self._slot, served)
        for request in overdue:
            cause = None if request.tries else obstacles.of(request)
            self.queue.end(request, DROPPED, cause or DEADLINE, self.index)
        if self.index == self._last_index:
            self._last_causes = {
                number: RUN_ENDED if request.tries else obstacles.of(request) or PASSED_OVER
                for number, request in self.queue.waiting.items()
            }


def arrivals_of(scenario: Scenario, needy: bool) -> Iterator[Any]:
    """Each slot's new requests, with their needs if `needy`."""
    network, arrivals, seed = scenario.network, scenario.arrivals, scenario.seed
    batches = iter(arrivals.batches(network, scenario.slots, generator(seed, Stream.TRAFFIC)))
    if not needy:
        return batches
    return scenario.requests.with_needs(batches, arrivals, network, generator(seed, Stream.CLASSES))


def _states(scenario: Scenario) -> Iterator[Network]:
    return iter(
        scenario.dynamics.states(scenario.network, generator(scenario.seed, Stream.DYNAMICS))
    )


def _draws(scenario: Scenario) -> Iterator[float]:
    return uniforms(generator(scenario.seed, Stream.PHYSICS))
