"""The scenarios that a policy trains in, and what of a scenario an agent must know."""

import math
from collections.abc import Iterator
from copy import deepcopy
from itertools import islice
from typing import Any, Self

import numpy as np
from pydantic import InstanceOf

from qnexp.errors import InputError
from qnexp.learning.settings import PpoSettings
from qnexp.messages import held_back, warn
from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.origin import topology_of
from qnexp.network.schedule import Schedule
from qnexp.routing.path import PathContext
from qnexp.routing.router import Router
from qnexp.simulation.load import lacks_load, with_rate
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import MixedRequests, needs_of
from qnexp.traffic.flows import Flows
from qnexp.traffic.needs import Stated
from qnexp.traffic.periodic import JobArrivals
from qnexp.traffic.poisson import Poisson
from qnexp.traffic.trace import Trace

FIRST_TRAINING_SEED, FIRST_HELD_OUT_SEED = 2**63, 2**64
"""A run's `seed` and `topology.seed` are below both, so no run has what a policy trained on."""
EPOCHS_PER_EPISODE = 10
"""An episode's draws depend only on the seed and its number, so training can resume exactly."""

_SLOTS_SAMPLED, _NETWORKS_KEPT = 10_000, 128
_BETWEEN_SLOTS = ("requests", "pairs", "retries", "max_wait_slots", "queue_limit")
"""The scenario's keys that reach training only where one slot bears on the next."""


def training_scenario(scenario: Scenario, settings: PpoSettings) -> Scenario:
    """All of the run that reaches training, and so all that the cache must tell apart."""
    network, arrivals = scenario.network, _training_arrivals(scenario, settings)
    if settings.networks:
        check_family(network, settings.networks)
        network = _family_member(network, FIRST_TRAINING_SEED)
    parts: dict[str, Any] = {}
    if isinstance(schedule := scenario.dynamics, Schedule):
        parts["dynamics"] = Repeating(schedule=schedule, slots=scenario.slots)
    carries_over = groups_of(scenario.model_copy(update={"arrivals": arrivals}))
    if parts or carries_over or settings.slot_discount is not None:
        parts |= {key: getattr(scenario, key) for key in _BETWEEN_SLOTS}
    return Scenario(network=network, physics=scenario.physics, arrivals=arrivals, **parts)


def warn_of_changes(given: Scenario, scenario: Scenario, settings: PpoSettings) -> None:
    """Where the `scenario` of a training differs from the `given` one more than a user expects."""
    is_wanted = given.arrivals.are_flows or settings.traffic == "scenario"
    if is_wanted and scenario.arrivals != given.arrivals:
        warn("a policy never trains on the trace that it is judged on, but on random arrivals")
    if settings.agent == "graph" and given.states_needs and not scenario.states_needs:
        warn(
            "a policy never trains on a trace, so this one does not see the trace's deadlines or "
            "jobs; to teach it those, train a checkpoint with requests=mixed or arrivals=programs"
        )


def _training_arrivals(scenario: Scenario, settings: PpoSettings) -> Arrivals:
    """Never those that no seed changes, which are the very ones that the policy is judged on."""
    network, arrivals = scenario.network, scenario.arrivals
    if arrivals.are_flows:
        if arrivals.flows_last(network) or _is_drawn(arrivals, network):
            return arrivals
        count = min(usual_most_arrivals(scenario), len(network.endpoints) // 2)
        return Flows(count=count, want="key" if arrivals.wants_key else "pairs")
    if isinstance(arrivals, JobArrivals):  # An episode is far longer than a list of slots.
        endless = arrivals.model_copy(update={"at": None})
        return with_rate(scenario.model_copy(update={"arrivals": endless}))
    if _is_dense(scenario) or (settings.traffic == "scenario" and _is_drawn(arrivals, network)):
        return arrivals
    if isinstance(arrivals, Trace):
        slots = max(1, min(arrivals.run_length(network), scenario.slots, _SLOTS_SAMPLED))
        if (rate := sum(map(len, _batches(arrivals, network, slots))) / slots) >= 1:
            return Poisson(rate=round(rate, 1))
    return Poisson(rate=1) if lacks_load(network) else Poisson()


def _is_dense(scenario: Scenario) -> bool:
    """Under one request a slot there are hardly any conflicts to learn from."""
    if not isinstance(scenario.arrivals, Poisson):
        return False
    rate, _, most = scenario.arrivals.load_on(scenario.network)
    return rate >= 1 and most != 0


def _is_drawn(arrivals: Arrivals, network: Network) -> bool:
    """Whether the seed changes the requests."""
    if isinstance(arrivals, Flows):
        return arrivals.are_random
    if isinstance(arrivals, Poisson | Trace):
        return isinstance(arrivals, Poisson)
    one, other = (_batches(arrivals, network, _SLOTS_SAMPLED, seed) for seed in range(2))
    return not all(map(np.array_equal, one, other))


def _batches(arrivals: Arrivals, network: Network, slots: int, seed: int = 0) -> Iterator[Any]:
    return islice(arrivals.batches(network, slots, np.random.default_rng(seed)), slots)


def usual_most_arrivals(scenario: Scenario) -> int:
    """The paper's N_m. An unclipped rate rarely strays over three standard deviations."""
    arrivals, network = scenario.arrivals, scenario.network
    if isinstance(arrivals, Flows):
        return max(1, arrivals.most_flows(network))
    if arrivals.are_flows:  # A user's own.
        return max(1, *map(len, _batches(arrivals, network, 100)))
    poisson: Any = arrivals if _is_dense(scenario) else Poisson()
    rate, fewest, most = poisson.load_on(network)
    return int(most or max(fewest, math.ceil(rate + 3 * math.sqrt(rate))))


def groups_of(scenario: Scenario) -> tuple[str, ...]:
    """The `GROUPS` of columns for which the scenario has something to show."""
    network, arrivals, supply = scenario.network, scenario.arrivals, scenario.pairs.name
    windows = (getattr(each, "window_us", None) for each in (*stated_needs(scenario), arrivals))
    has = {
        "needs": scenario.states_needs,
        "stock": scenario.pairs.keeps_pairs,
        "widths": arrivals.are_flows or supply == "reserved",
        "crowding": arrivals.are_flows or supply == "reserved",
        "jobs": arrivals.has_jobs(network),
        "windows": any(window is not None for window in windows),
        "circuits": supply == "on_demand" and PathContext(network, scenario.physics).has_circuits,
    }
    return tuple(filter(has.get, has))


def stated_needs(scenario: Scenario) -> set[Stated]:
    """Those that the scenario's requests can have."""
    if isinstance(scenario.requests, MixedRequests):
        return {needs for share, needs in scenario.requests.shares() if share}
    return set(needs_of(scenario.arrivals, scenario.network))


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


def check_family(network: Network, count: int) -> None:
    members = (_family_member(network, FIRST_HELD_OUT_SEED + number) for number in range(8))
    others = (each for each in members if each.fingerprint() != network.fingerprint())
    if not (topology_of(network) and next(others, None)):
        raise InputError(
            f"ppo.networks={count}: this network has no family, since topology.seed does not give "
            "other networks like it; use a generated topology, such as topology=waxman"
        )


def _family_member(network: Network, seed: int) -> Network:
    """The network that this one's topology gives for another seed."""
    with held_back():
        member: Network = topology_of(network).model_copy(update={"seed": seed}).build()
    return member


class Episodes:
    """Starts the simulations of a training. Those on one network share the paths found there."""

    def __init__(self, scenario: Scenario, networks: int | None = None) -> None:
        self.scenario, self.networks = scenario, networks
        self._known: dict[int, tuple[Network, Router]] = {}

    def start(self, seed: int, slots: int, network_seed: int = 0) -> Simulation:
        """`network_seed` counts only under `ppo.networks`."""
        key = network_seed if self.networks else 0
        network, router = self._known.get(key, (self.scenario.network, None))
        if self.networks and not router:
            network = _family_member(network, network_seed)
        changes: dict[str, Any] = {"network": network, "seed": seed, "slots": slots}
        if hasattr(self.scenario.arrivals, "observe"):  # They remember, so none may be shared.
            changes["arrivals"] = deepcopy(self.scenario.arrivals)
        with held_back():  # What its files hold is said once, not for every episode.
            simulation = Simulation(self.scenario.model_copy(update=changes), router=router)
        self._known[key] = network, simulation.intact_router
        if len(self._known) > _NETWORKS_KEPT:
            del self._known[next(iter(self._known))]
        return simulation

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
