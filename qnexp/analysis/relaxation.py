"""A scenario at its best: steady demand, and capacities and yields that no slot exceeds."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from qnexp.errors import AllocationError, InputError
from qnexp.network.dynamics import Drift, Static
from qnexp.network.network import Network
from qnexp.network.outages import Outages
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.physics.table import TablePhysics
from qnexp.routing.path import Path
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation, arrivals_of
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.bursty import Bursty
from qnexp.traffic.mixed import MixedRequests
from qnexp.traffic.needs import Stated
from qnexp.traffic.poisson import Poisson

MOST_FLOWS = 20_000


_DRIFT_SIGMAS = 5
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 200_000, 200, 50_000


class Flow(NamedTuple):
    """Requests that can take each other's paths."""

    source: int
    destination: int
    min_fidelity: float | None
    pairs: int


def demand(scenario: Scenario, two_way: bool) -> tuple[float, dict[Flow, float]]:
    """The requests a slot, and each flow's share. `two_way` joins a pair's two directions."""
    arrivals, shares = scenario.arrivals, defaultdict[Flow, float](float)
    rate: float | None
    if isinstance(arrivals, Poisson) and type(arrivals).__module__.startswith("qnexp."):
        rate, rows = _mean_rate(arrivals, scenario), _expected(arrivals, scenario)
    else:
        rate, rows = None, _counted(scenario)
    for source, destination, stated, share in rows:
        if two_way and destination < source:
            source, destination = destination, source
        if share:
            shares[Flow(source, destination, stated.min_fidelity, stated.pairs or 1)] += share
        _check_size(len(shares))
    if not (total := math.fsum(shares.values())):
        raise InputError("no request arrives in this scenario, so it has no ceiling")
    rate = total / scenario.slots if rate is None else rate
    return rate, {flow: share / total for flow, share in shares.items()}


def _mean_rate(arrivals: Poisson, scenario: Scenario) -> float:
    """Of the Poisson count after clipping."""
    rate, fewest, most = arrivals.load_on(scenario.network)
    if rate and (fewest or most is not None):
        counts = np.arange(int(rate + 12 * math.sqrt(rate) + 40))
        log_factorials = np.log(np.maximum(counts, 1)).cumsum()
        rate = float(
            np.exp(counts * math.log(rate) - rate - log_factorials) @ counts.clip(fewest, most)
        )
    return max(rate, fewest) * (arrivals._on_share if isinstance(arrivals, Bursty) else 1)


def _expected(arrivals: Poisson, scenario: Scenario) -> Iterator[tuple[int, int, Stated, float]]:
    network, requests = scenario.network, scenario.requests
    if type(arrivals).pair_shares is Poisson.pair_shares or len(network.endpoints) > 3000:
        _check_size(math.comb(len(network.endpoints), 2))  # Before they are all listed.
    for share, stated in (
        requests.shares() if isinstance(requests, MixedRequests) else [(1.0, Stated())]
    ):
        pairs, chances = (
            requests.pair_shares(stated.class_name, arrivals, network)
            if isinstance(requests, MixedRequests)
            else arrivals.pair_shares(network)
        )
        for (source, destination), chance in zip(pairs.tolist(), chances.tolist(), strict=True):
            yield source, destination, stated, share * chance


def _counted(scenario: Scenario) -> Iterator[tuple[int, int, Stated, float]]:
    """The requests of the scenario's own run."""
    batches = islice(arrivals_of(scenario, scenario.states_needs), scenario.slots)
    for (source, destination, *needs), count in Counter(
        map(tuple, chain.from_iterable(batches))
    ).items():
        yield source, destination, needs[0] if needs else Stated(), count


def _check_size(flows: int) -> None:
    if flows > MOST_FLOWS:
        raise InputError(
            f"the ceiling is worked out for at most {MOST_FLOWS:,} pairs of nodes and needs, as on "
            "200 nodes that all talk to each other, and this scenario has more"
        )


class Relaxation:
    def __init__(self, scenario: Scenario) -> None:
        self.notes: list[str] = []
        """Why the bound is looser here than usual."""
        physics, network = scenario.physics, self._best_network(scenario)
        self.network, self.router = network, Router(network, physics)
        self.follows_costs = type(physics).law.__module__.startswith("qnexp.")
        """Whether a search by cost and noise finds the likely paths."""
        self.is_symmetric = self.follows_costs and not (
            network.duplex or isinstance(physics, TablePhysics)
        )
        self.is_sampled = isinstance(physics, RepeaterPhysics)
        self.draws = _MOST_DRAWS
        self.per_channel = np.ones(len(network.links))
        """The paths that one channel of each link can feed in a slot."""
        # Making one also refuses the scenarios that a run would.
        if stock := Simulation(scenario).supply.stock:
            self.per_channel, self.is_sampled = stock.chances(network), False
            self.notes.append("stored pairs are taken never to decay or expire")
        elif self.is_sampled:
            self.notes.append("sampled chances are taken at the top of their 99% intervals")
        self._stores = stock is not None
        lanes = (network.channels * self.per_channel).repeat(2 if network.duplex else 1)
        self.capacity = np.concatenate([lanes, network.memories]).astype(np.float64)
        """Laid out as `Residual.counts()`."""

    def spread_draws_over(self, flows: int) -> None:
        self.draws = min(max(_DRAWS_IN_ALL // flows, _FEWEST_DRAWS), _MOST_DRAWS)

    def chance(self, path: Path) -> float:
        """No less than the path's chance in any slot; 0 if the network cannot carry it."""
        physics = path._context.physics
        with suppress(InputError):  # A run may not use a path that its table lacks.
            if not self.router.finder.has_memory(path, self.network.memories):
                return 0.0
            if not isinstance(physics, RepeaterPhysics) or not self.follows_costs:
                return path.success_probability
            if self._stores:
                return physics.swap_success ** (path.hops - 1) * path._can_deliver
            return physics.chance_at_most(path.chain, self.draws)
        return 0.0

    def tabled_routes(self) -> Iterator[list[int]]:
        """The nodes of each path that a table of samples holds, both ways."""
        if isinstance(physics := self.router.physics, TablePhysics):
            number = {name: place for place, name in enumerate(self.network.nodes)}
            for name in physics._table.rows["nodes"].unique(maintain_order=True):
                with suppress(KeyError, AllocationError):
                    nodes = [number[node] for node in json.loads(name)]
                    self.router.path_through(nodes)
                    yield from (nodes, nodes[::-1])

    def _best_network(self, scenario: Scenario) -> Network:
        network, dynamics = scenario.network, scenario.dynamics
        if type(dynamics) is Outages:
            self.notes.append("outages are ignored: every link is taken to be up")
        elif type(dynamics) is Drift:
            if isinstance(scenario.physics, TablePhysics):
                raise InputError(
                    "dynamics=drift: a table holds one state of the network, so there is no ceiling"
                )
            least = math.exp(-_DRIFT_SIGMAS * dynamics.spread - dynamics.spread**2 / 2)
            self.notes.append(f"under drift, every link is taken at {least:.0%} of its attenuation")
            return replace(network, attenuation_db_km=network.attenuation_db_km * least)
        elif type(dynamics) is not Static:
            raise InputError(
                f"dynamics={type(dynamics).__name__}: qnexp cannot tell how good it makes the "
                "network at best, so there is no true ceiling"
            )
        return network
