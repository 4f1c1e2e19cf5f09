"""The scenarios that a policy trains in, and how much of their traffic the matrix must hold."""

import math
from collections.abc import Iterator
from copy import deepcopy
from itertools import islice
from typing import Any, Self

import numpy as np
from pydantic import InstanceOf

from qnexp.errors import InputError
from qnexp.learning.settings import PpoSettings
from qnexp.messages import held_back
from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.origin import topology_of
from qnexp.network.schedule import Schedule
from qnexp.routing.path import PathContext
from qnexp.routing.router import Router
from qnexp.simulation.load import with_rate
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import MixedRequests, SingleRequests, needs_of
from qnexp.traffic.flows import Flows
from qnexp.traffic.needs import Stated
from qnexp.traffic.periodic import JobArrivals
from qnexp.traffic.poisson import Poisson
from qnexp.traffic.trace import Trace

FIRST_TRAINING_SEED = 2**63
"""A run's `seed` and `topology.seed` are below this, so no run has what a policy trained on."""
FIRST_HELD_OUT_SEED = 2**64
"""Those of training are below this."""

EPOCHS_PER_EPISODE = 10
"""An episode's draws depend only on the seed and its number, so training can resume exactly."""

_SLOTS_COMPARED, _NETWORKS_KEPT = 10_000, 128
_BETWEEN_SLOTS = ("requests", "pairs", "retries", "max_wait_slots", "queue_limit")
"""The scenario's keys that reach training only where one slot bears on the next."""


def training_scenario(scenario: Scenario, settings: PpoSettings) -> Scenario:
    """All of the run that reaches training, and so all that the cache must tell apart.

    Arrivals that no seed changes are never trained on. A table of flows by slot gives way to random
    flows, and a trace to Poisson arrivals at the network's load.
    """
    network, arrivals = scenario.network, scenario.arrivals
    if arrivals.are_flows:
        if not (arrivals.flows_last(network) or _is_drawn(arrivals, network)):
            count = min(usual_most_arrivals(scenario), len(network.endpoints) // 2)
            arrivals = Flows(count=count, want="key" if arrivals.wants_key else "pairs")
    elif isinstance(arrivals, JobArrivals):
        if arrivals.at:  # An episode is far longer than the list.
            endless = arrivals.model_copy(update={"at": None})
            arrivals = with_rate(scenario.model_copy(update={"arrivals": endless}))
    elif not (settings.traffic == "scenario" and _is_drawn(arrivals, network)):
        arrivals = _dense_arrivals(scenario)
    if settings.networks:
        check_family(network, settings.networks)
        network = family_member(network, FIRST_TRAINING_SEED)
    parts: dict[str, Any] = {"physics": scenario.physics}
    if isinstance(schedule := scenario.dynamics, Schedule):
        parts["dynamics"] = Repeating(schedule=schedule, slots=scenario.slots)
    plain = type(scenario.requests) is SingleRequests and scenario.pairs.name == "on_demand"
    carries_over = has_circuits(scenario) or arrivals.has_jobs(network) or "dynamics" in parts
    if not plain or carries_over or settings.slot_discount is not None:
        parts |= {key: getattr(scenario, key) for key in _BETWEEN_SLOTS}
    return Scenario(network=network, arrivals=arrivals, **parts)


class Repeating(Dynamics):
    """A schedule's first `slots` slots over and over, from a slot that is drawn.

    An episode may be far shorter than the schedule, and training must still see all of that.
    """

    schedule: InstanceOf[Schedule]
    slots: int

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        first = int(rng.integers(self.slots))
        while True:
            yield from islice(self.schedule.states(network, rng), first, self.slots)
            first = 0

    def best_network(self, network: Network, slots: int) -> Network:
        return self.schedule.best_network(network, self.slots)


def family_member(network: Network, seed: int) -> Network:
    """The network that this one's topology gives for another seed."""
    with held_back():
        member: Network = topology_of(network).model_copy(update={"seed": seed}).build()
    return member


def check_family(network: Network, count: int) -> None:
    if topology_of(network) is not None:
        members = (family_member(network, FIRST_HELD_OUT_SEED + number) for number in range(8))
        if any(member.fingerprint() != network.fingerprint() for member in members):
            return
    raise InputError(
        f"ppo.networks={count}: this network has no family, since topology.seed does not give "
        "other networks like it; use a generated topology, such as topology=waxman"
    )


class Episodes:
    """Starts the simulations of a training. Those on one network share the paths found there."""

    def __init__(self, scenario: Scenario, networks: int | None) -> None:
        self.scenario, self.networks = scenario, networks
        self._known: dict[int, tuple[Network, Router]] = {}

    def start(self, seed: int, network_seed: int, slots: int) -> Simulation:
        """`network_seed` counts only under `ppo.networks`."""
        key, network = network_seed if self.networks else 0, self.scenario.network
        router = None
        if key in self._known:
            network, router = self._known[key]
        elif self.networks:
            network = family_member(network, network_seed)
        changes: dict[str, Any] = {"network": network, "seed": seed, "slots": slots}
        if hasattr(self.scenario.arrivals, "observe"):  # They remember, so none may be shared.
            changes["arrivals"] = deepcopy(self.scenario.arrivals)
        scenario = self.scenario.model_copy(update=changes)
        with held_back():  # What its files hold is said once, not for every episode.
            simulation = Simulation(scenario, router=router)
        self._known[key] = network, simulation.intact_router
        if len(self._known) > _NETWORKS_KEPT:
            del self._known[next(iter(self._known))]
        return simulation

    def __reduce__(self) -> tuple[Any, ...]:
        return Episodes, (self.scenario, self.networks)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def widens_paths(scenario: Scenario) -> bool:
    """Whether a path's worth depends on how often it has been picked."""
    return scenario.arrivals.are_flows or scenario.pairs.name == "reserved"


def has_circuits(scenario: Scenario) -> bool:
    context = PathContext(scenario.network, scenario.physics)
    return scenario.pairs.name == "on_demand" and context.has_circuits


def has_windows(scenario: Scenario) -> bool:
    stated = (*_stated_needs(scenario), scenario.arrivals)
    return any(getattr(each, "window_us", None) is not None for each in stated)


def top_value(scenario: Scenario) -> float:
    """The most that a request of this scenario is worth."""
    return max((each.needs().value for each in _stated_needs(scenario)), default=1.0) or 1.0


def _stated_needs(scenario: Scenario) -> set[Stated]:
    if isinstance(scenario.requests, MixedRequests):
        return {needs for share, needs in scenario.requests.shares() if share}
    return set(needs_of(scenario.arrivals, scenario.network))


def usual_most_arrivals(scenario: Scenario) -> int:
    """The paper's N_m. An unclipped rate rarely strays over three standard deviations."""
    arrivals, network = scenario.arrivals, scenario.network
    if isinstance(arrivals, Flows):
        return max(1, arrivals.most_flows(network))
    if arrivals.are_flows:  # A user's own.
        batches = arrivals.batches(network, 100, np.random.default_rng(0))
        return max(1, *map(len, islice(batches, 100)))
    rate, fewest, most = _dense_arrivals(scenario).load_on(scenario.network)
    return most or max(fewest, math.ceil(rate + 3 * math.sqrt(rate)))


def _dense_arrivals(scenario: Scenario) -> Poisson:
    """The run's own arrival process, or else Poisson arrivals at the network's load.

    Under one request a slot there are hardly any conflicts to learn from.
    """
    if isinstance(scenario.arrivals, Poisson):
        rate, _, most = scenario.arrivals.load_on(scenario.network)
        if rate >= 1 and most != 0:
            return scenario.arrivals
    return Poisson()


def _is_drawn(arrivals: Arrivals, network: Network) -> bool:
    """Requests that no seed changes would be the very ones that the policy is judged on."""
    if isinstance(arrivals, Flows):
        return arrivals.are_random
    if isinstance(arrivals, Poisson | Trace):
        return isinstance(arrivals, Poisson)
    one, other = (
        islice(arrivals.batches(network, _SLOTS_COMPARED, rng), _SLOTS_COMPARED)
        for rng in map(np.random.default_rng, range(2))
    )
    return not all(map(np.array_equal, one, other))
