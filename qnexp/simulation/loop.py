"""The one slot loop. `simulate` and the Gymnasium environment both drive it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

from qnexp.causes import DEADLINE, PASSED_OVER, RUN_ENDED, UNKNOWN
from qnexp.network.dynamics import checked_states
from qnexp.network.network import Network
from qnexp.physics.backend import heeded
from qnexp.randomness import Replayable, Stream, generator, uniforms
from qnexp.routing.path import Request
from qnexp.routing.router import Router
from qnexp.simulation.check import checked, checked_reservation
from qnexp.simulation.queue import Obstacles, queue_for
from qnexp.simulation.recording import DROPPED, PATH_ROW, PENDING, SLOT_ROW, Recorder
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot
from qnexp.supply.base import Delivery, Offer, Served
from qnexp.traffic.arrivals import checked_batches

_new_tuple = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_path_row, _slot_row, _time = PATH_ROW.pack, SLOT_ROW.pack, itemgetter(0)


class Simulation:
    """Until it is `finished`, call `open_slot`, then `reserve` if you will, and `close_slot`.

    It can be copied or pickled at any point, and the copy goes on as the original does.
    """

    def __init__(
        self, scenario: Scenario, recorder: Recorder | None = None, router: Router | None = None
    ) -> None:
        """A `router` from an earlier simulation of the same network and physics keeps its paths."""
        network, physics = scenario.network, heeded(scenario.physics)
        self.scenario, self.index, self._slots = scenario, 0, scenario.slots
        self._last_index = scenario.slots + scenario.cooldown_slots - 1
        # A request is unroutable only if no state of the network could serve it.
        if best_network := getattr(scenario.dynamics, "best_network", None):
            network = best_network(network, scenario.slots)
        physics.check_network(network)
        self.supply = scenario.pairs.supply(network, physics, scenario.seed)
        if not (router and router.offer is self.supply.offer and router.network is network):
            router = Router(network, physics, self.supply.offer)
        self.intact_router, self._network = router, network
        self._intact_routers = {router.offer: router}
        self._routers: dict[Offer, tuple[Router, Router]] = {}
        self._recorder = recorder or Recorder(scenario, store=None)
        self.queue = queue_for(scenario, self.supply, router, self._recorder)
        self._last_causes: dict[int, int] = {}
        self._batches = Replayable(partial(arrivals_of, scenario, scenario.states_needs))
        self._states = Replayable(partial(_states, scenario))
        self._draws = Replayable(partial(_draws, scenario))

    @property
    def finished(self) -> bool:
        """Whether the slots are over, and the cooldown too or else all requests."""
        index = self.index
        return index > self._last_index or (index >= self._slots and not self.queue.waiting)

    def open_slot(self, to_reserve: bool = False) -> Slot:
        """Bring the network up to date and queue the new requests.

        With `to_reserve`, no link attempts until `reserve` is called.
        """
        queue, cooling = self.queue, self.index >= self._slots
        # A user's dynamics need not go on beyond the run's own slots.
        network = next(self._states.items, self._network) if cooling else next(self._states.items)
        if network is not self._network:
            self._network, self._routers = network, {}
        offer = self.supply.open_slot(network, to_reserve)
        self._arrived_before = queue.arrived
        queue.admit(() if cooling else next(self._batches.items), self.index)
        return self._show(offer)

    def reserve(self, reservation: Mapping[int, int]) -> Slot:
        """Let these channels of each link attempt. Returns the slot with the pairs made."""
        return self._show(self.supply.reserve(checked_reservation(reservation, self._network)))

    def close_slot(self, allocation: Allocation) -> Outcome:
        """Check the allocation, try its paths, and settle the requests."""
        queue, supply, index, recorder = self.queue, self.supply, self.index, self._recorder
        served = supply.in_turn(checked(allocation, queue.waiting, self._slot))
        queued, tried, routes = len(queue.waiting), recorder.paths, recorder.routes
        deliver, draws, streams = supply.deliver, self._draws.items, queue.streams
        winners, deliveries = {}, []
        links_used, total_delay_us = 0, 0.0
        for request, paths in served:
            delivered: Sequence[Delivery] = ()
            furthest = UNKNOWN
            most = queue.most_streamed(request) if streams else 1
            for path in paths:
                pairs, cause = deliver(path, next(draws), most)
                if not pairs:
                    furthest = max(furthest, cause)
                elif not delivered:
                    delivered, earliest = pairs, path
                else:  # The pairs of several paths count in order of time, as far as wanted.
                    earliest = path if _time(pairs[0]) < _time(delivered[0]) else earliest
                    delivered = sorted([*delivered, *pairs], key=_time)[: queue.wanted(request)]
                links_used += path.hops
                tried += _path_row(index, request.id, not cause)
                routes.append(path.nodes)
            deliveries.append(delivered)
            if (delay_us := queue.settle(request, delivered, furthest, index)) is not None:
                winners[request] = earliest
                total_delay_us += delay_us
        if (overdue := queue.overdue(index)) or index == self._last_index:
            self._give_up(overdue, served)
        supply.close_slot()
        arrived = queue.arrived - self._arrived_before
        recorder.slots += _slot_row(
            index, arrived, queued, len(served), len(winners), links_used, total_delay_us
        )
        if supply.in_stock is not None:
            recorder.stock.append(supply.in_stock)
        recorder.flush_if_full()
        self.index += 1
        outcome = _new_tuple(Outcome, (served, winners, links_used))
        outcome._deliveries = deliveries
        return outcome

    def finish(self) -> None:
        """Record what is still queued as pending."""
        for request in list(self.queue.waiting.values()):
            self.queue.end(
                request, PENDING, self._last_causes.get(request.id, RUN_ENDED), self.index
            )
        self._recorder.flush()

    def _show(self, offer: Offer) -> Slot:
        router, intact = self._routers.get(offer) or self._add_routers(offer)
        queue = self.queue
        waiting = tuple(queue.waiting.values())
        self._slot = Slot(self.index, waiting, router, queue.needs(), intact, queue.streams)
        return self._slot

    def _add_routers(self, offer: Offer) -> tuple[Router, Router]:
        """For the network as it stands, and for the intact one."""
        network, physics = self.intact_router.network, self.scenario.physics
        if offer not in self._intact_routers:
            self._intact_routers[offer] = Router(network, physics, offer)
        router = intact = self._intact_routers[offer]
        if self._network is not network:
            router = Router(self._network, physics, offer)
        self._routers[offer] = router, intact
        return router, intact

    def _give_up(self, overdue: list[Request], served: Served) -> None:
        """Drop the requests whose time is up. After the last slot, note why the rest still wait."""
        obstacles = Obstacles(self._slot, served)
        for request in overdue:
            cause = None if request.tries else obstacles.of(request)
            self.queue.end(
                request, DROPPED, cause or obstacles.noise(request) or DEADLINE, self.index
            )
        if self.index == self._last_index:
            self._last_causes = {
                number: RUN_ENDED if request.tries else obstacles.of(request) or PASSED_OVER
                for number, request in self.queue.waiting.items()
            }


def arrivals_of(scenario: Scenario, with_needs: bool) -> Iterator[Any]:
    """Each slot's new requests, as their two ends and, if asked, their needs."""
    network, arrivals, seed = scenario.network, scenario.arrivals, scenario.seed
    batches = checked_batches(arrivals, network, scenario.slots, generator(seed, Stream.TRAFFIC))
    if not with_needs:
        return batches
    return scenario.requests.with_needs(batches, arrivals, network, generator(seed, Stream.CLASSES))


def _states(scenario: Scenario) -> Iterator[Network]:
    rng = generator(scenario.seed, Stream.DYNAMICS)
    return checked_states(scenario.dynamics, scenario.network, rng)


def _draws(scenario: Scenario) -> Iterator[float]:
    return uniforms(generator(scenario.seed, Stream.PHYSICS))
