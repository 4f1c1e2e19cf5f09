"""The one slot loop. A `Driver` and the Gymnasium environment both turn it."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from qnexp import causes
from qnexp.errors import AllocationError, InputError
from qnexp.messages import quoted
from qnexp.network.dynamics import checked_states
from qnexp.network.network import Network
from qnexp.randomness import Replayable, Stream, generator
from qnexp.routing.path import Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.check import checked, checked_reservation
from qnexp.simulation.jobs import JobQueue
from qnexp.simulation.queue import FlowQueue, NeedsQueue, Queue
from qnexp.simulation.recording import Recorder, Tables, TableStore
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Job, Outcome, Slot
from qnexp.supply.base import Offer, Served
from qnexp.traffic.arrivals import LONGEST_COOLDOWN, checked_batches

STALLED_SLOTS = 20_000
"""The longest cooldown ends early once requests have waited this long and none has got a pair."""


class Simulation:
    """Until it is `finished`, call `open_slot`, then `reserve` if you will, and `close_slot`.

    It can be copied or pickled at any point, and the copy goes on as the original does.
    """

    def __init__(
        self, scenario: Scenario, store: TableStore | None = None, router: Router | None = None
    ) -> None:
        """Without a `store` it keeps no tables. A `router` of an earlier run keeps its paths."""
        network, physics, arrivals = scenario.network, scenario.physics, scenario.arrivals
        self.scenario, self.index, self._slots = scenario, 0, scenario.slots
        cooldown = 0 if arrivals.are_flows else scenario.cooldown_slots
        self._last_index, self._stalled = scenario.slots + cooldown - 1, 0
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
        self._recorder = Recorder(scenario, store)
        self.queue = _queue_for(scenario)(scenario, self.supply, router, self._recorder)
        self._last_causes: dict[int, int] = {}
        self._observe = getattr(arrivals, "observe", None)
        self._batches = Replayable(partial(arrivals_of, scenario, type(self.queue) is not Queue))
        self._states = Replayable(partial(_states, scenario))

    @property
    def finished(self) -> bool:
        """Whether the slots are over, and the cooldown too or else all work."""
        is_idle = self.index >= self._slots and not (self.queue.waiting or self.queue.jobs)
        return is_idle or self.index > self._last_index

    def open_slot(
        self, to_reserve: bool = False, admit: Callable[[Slot, Job], bool] | None = None
    ) -> Slot:
        """Bring the network up to date and queue the new requests that `admit` does not refuse.

        With `to_reserve`, no link attempts until `reserve` is called.
        """
        queue, cooling = self.queue, self.index >= self._slots
        # A user's dynamics need not go on beyond the run's own slots.
        network = next(self._states.items, self._network) if cooling else next(self._states.items)
        if network is not self._network:
            self._network, self._routers = network, {}
        offer = self.supply.open_slot(network, to_reserve)
        self._arrived_before, queue.lost = queue.arrived, []
        accepts = partial(self._accepts, admit, offer) if admit else None
        queue.admit(() if cooling else next(self._batches.items), self.index, accepts)
        return self._show(offer)

    def reserve(self, reservation: Mapping[int, int]) -> Slot:
        """Let these channels of each link attempt. Returns the slot with the pairs made."""
        return self._show(self.supply.reserve(checked_reservation(reservation, self._network)))

    def close_slot(self, allocation: Allocation) -> Outcome:
        """Check the allocation, let its paths run for the slot, and settle the requests."""
        queue, supply, index = self.queue, self.supply, self.index
        served = supply.in_turn(checked(allocation, queue.waiting, self._router, self._standing))
        queued = len(queue.waiting)
        outcome = queue.serve(self._slot, served)
        if index >= self._slots:
            self._watch_cooldown(bool(queued) and not any(outcome.pairs.values()))
        if (overdue := queue.overdue(index)) or index == self._last_index:
            self._give_up(overdue, served)
        queue.close_slot(index)
        supply.close_slot()
        self._recorder.add_slot(
            index, queue.arrived - self._arrived_before, queued, len(served),
            len(outcome.winners), outcome.links_used, supply.in_stock or 0,
        )  # fmt: skip
        self.index += 1
        if self._observe:
            self._observe(outcome)
        return outcome

    def finish(self) -> Tables:
        """Record the work that is still open as pending, and return the run's tables."""
        queue = self.queue
        queue.lost = []  # The last slot's outcome keeps its own.
        for number, request in list(queue.waiting.items()):
            cause = self._last_causes.get(number, causes.RUN_ENDED)
            queue.end(request, causes.PENDING, cause, self.index)
        queue.finish(self.index)
        return self._recorder.finish()

    def _show(self, offer: Offer) -> Slot:
        router, intact = self._routers.get(offer) or self._add_routers(offer)
        queue, index = self.queue, self.index
        self._router, self._standing = router, queue.standing(index)
        waiting = tuple(queue.waiting.values())
        self._slot = Slot(index, waiting, router, intact, self._standing, queue.running)
        return self._slot

    def _accepts(self, admit: Callable[[Slot, Job], bool], offer: Offer, job: Job) -> bool:
        answer = admit(self._show(offer), job)
        if not isinstance(answer, bool | np.bool_):
            raise AllocationError(f"admit() returned {quoted(answer)}; it must be True or False")
        return bool(answer)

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

    def _watch_cooldown(self, is_stalled: bool) -> None:
        self._stalled = self._stalled + 1 if is_stalled else 0
        if self._stalled == STALLED_SLOTS and self.scenario.cooldown_slots == LONGEST_COOLDOWN:
            self._last_index = self.index

    def _give_up(self, overdue: list[Request], served: Served) -> None:
        """Drop the requests whose time is up. After the last slot, note why the rest still wait."""
        slot, after = self._slot, self._slot.residual()
        after.use_up(path for _, paths in served for path in paths)
        for request in overdue:
            if slot.flow(request) is None:
                cause = None if request.tries else _obstacle(request, slot, after)
                cause = cause or _noise(request, slot) or causes.DEADLINE
            else:
                cause = _barren(request, slot, self.scenario.arrivals.wants_key)
                cause = cause or _obstacle(request, slot, after) or causes.PASSED_OVER
            self.queue.end(request, causes.DROPPED, cause, self.index)
        if self.index == self._last_index:
            for each in (each for each in self.queue.waiting.values() if not each.tries):
                self._last_causes[each.id] = _obstacle(each, slot, after) or causes.PASSED_OVER

    def __getstate__(self) -> dict[str, Any]:
        if self._observe:  # Their batches could not be drawn again.
            raise InputError("a run whose arrivals have observe(outcome) cannot be copied")
        return vars(self)


def _queue_for(scenario: Scenario) -> type[Queue]:
    """The simplest queue that holds the scenario's requests."""
    if not scenario.states_needs:
        return Queue
    if scenario.arrivals.are_flows:
        return FlowQueue
    return JobQueue if scenario.arrivals.has_jobs(scenario.network) else NeedsQueue


def _obstacle(request: Request, slot: Slot, after: Residual) -> int | None:
    """What kept its cheapest path from being used. None if the allocation left room for it."""
    if (path := slot.cheapest_path(request)) is None:
        return causes.LINKS_DOWN
    if after.fits(path):
        return None
    lack = causes.MEMORIES_BUSY if after.has_channels(path) else causes.LINKS_BUSY
    return path.context.offer.obstacle(path) or lack


def _noise(request: Request, slot: Slot) -> int | None:
    """The cause, if no wait would have helped because its paths can never pass."""
    intact = slot.intact()
    if (cheapest := intact.cheapest_path(request)) is None or cheapest.can_deliver:
        return None
    cleanest = intact.cleanest_path(request)
    return cheapest.failures[0][0] if cleanest and not cleanest.can_deliver else None


def _barren(flow: Request, slot: Slot, wants_key: bool) -> int | None:
    """The cause, if neither its cheapest path nor its cleanest would give it anything."""
    paths = [path for path in (slot.cheapest_path(flow), slot.cleanest_path(flow)) if path]
    if not paths or slot.stores_pairs:
        return None
    if not any(path.rough_yield.pairs for path in paths):
        return paths[0].failures[0][0]
    has_key = any(path.rough_yield.key_bits for path in paths)
    return causes.LOW_FIDELITY if wants_key and not has_key else None


def arrivals_of(scenario: Scenario, with_needs: bool) -> Iterator[Any]:
    """Each slot's new requests outside jobs, as their two ends and, if asked, their needs."""
    network, arrivals, seed = scenario.network, scenario.arrivals, scenario.seed
    batches = checked_batches(arrivals, network, scenario.slots, generator(seed, Stream.TRAFFIC))
    if not with_needs:
        return batches
    return scenario.requests.with_needs(batches, arrivals, network, generator(seed, Stream.CLASSES))


def _states(scenario: Scenario) -> Iterator[Network]:
    rng = generator(scenario.seed, Stream.DYNAMICS)
    return checked_states(scenario.dynamics, scenario.network, rng)
