"""A scenario at its best: steady demand, and capacities and yields that no slot exceeds."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Literal, NamedTuple

import numpy as np

from qnexp.errors import AllocationError, InputError
from qnexp.network.dynamics import Drift, Static, with_fibre
from qnexp.network.network import UNLIMITED, Floats, Network
from qnexp.network.outages import Outages
from qnexp.network.schedule import Schedule
from qnexp.physics.chain import Yield
from qnexp.physics.repeater import MAX_WIDTH
from qnexp.routing.path import Path
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation, arrivals_of
from qnexp.simulation.queue import retries_of
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.classes import MixedRequests
from qnexp.traffic.needs import Stated
from qnexp.traffic.poisson import Bursty, Poisson

MOST_DEMANDS = 20_000
_SAMPLED_SLOTS = 100
_DRIFT_SIGMAS = 5
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 200_000, 200, 50_000
_FURTHER_DRAWS, _MOST_FURTHER_DRAWS = 2_000_000, 400_000
"""For paths in use that hardly ever succeeded: in all, and for one of them."""
_THIN = 21
"""The top of a 99% interval, in successes, for a sample that had fewer than ten."""
_PRECISIONS = (0.15, 0.05, 0.015)
"""Of a stream's yield, as 2.5 standard errors. A path gets the next while it stays in use."""
_DEMANDS_TO_REFINE, _NEARLY_CERTAIN = 30, 0.8
_STALE, _STALLED = 0.03, 0.25
"""Restarts are tried if waiting adds this to a pair's two error rates, or if a lane gives less than
this share of its slowest link's pairs."""

Measure = Literal["successes", "pairs", "key_bits"]


class Demand(NamedTuple):
    """A flow, or requests that can take each other's paths."""

    source: int
    destination: int
    min_fidelity: float | None
    pairs: int


def request_shares(scenario: Scenario, two_way: bool) -> tuple[float, dict[Demand, float]]:
    """The requests a slot, and each demand's share. `two_way` joins a pair's two directions."""
    arrivals, shares = scenario.arrivals, defaultdict[Demand, float](float)
    rate: float | None
    if isinstance(arrivals, Poisson) and type(arrivals).__module__.startswith("qnexp."):
        rate, rows = _mean_rate(arrivals, scenario), _expected(arrivals, scenario)
    else:
        rate, rows = None, _counted(scenario)
    for source, destination, stated, share in rows:
        if two_way and destination < source:
            source, destination = destination, source
        if share:
            shares[Demand(source, destination, stated.min_fidelity, stated.pairs or 1)] += share
        _check_size(len(shares))
    if not (total := math.fsum(shares.values())):
        raise InputError("no request arrives in this scenario, so it has no ceiling")
    rate = total / scenario.slots if rate is None else rate
    return rate, {each: share / total for each, share in shares.items()}


def flows_by_slot(scenario: Scenario) -> list[tuple[Demand, ...]]:
    """The flows of the first slot if they last. Otherwise those of some of the run's own slots."""
    slots = 1 if scenario.arrivals.flows_last(scenario.network) else scenario.slots
    # At random, since evenly spaced slots could fall in step with a timetable.
    sampled = set(
        np.random.default_rng(0).choice(slots, min(slots, _SAMPLED_SLOTS), False).tolist()
    )
    found = [
        tuple(Demand(one, other, needs.min_fidelity, needs.pairs) for one, other, needs in batch)
        for slot, batch in enumerate(islice(arrivals_of(scenario, True), max(sampled) + 1))
        if slot in sampled
    ]
    _check_size(max(map(len, found)))
    return found


def _mean_rate(arrivals: Poisson, scenario: Scenario) -> float:
    """Of the Poisson count after clipping."""
    rate, fewest, most = arrivals.load_on(scenario.network)
    if rate and (fewest or most is not None):
        counts = np.arange(int(rate + 12 * math.sqrt(rate) + 40))
        log_factorials = np.log(np.maximum(counts, 1)).cumsum()
        rate = float(
            np.exp(counts * math.log(rate) - rate - log_factorials) @ counts.clip(fewest, most)
        )
    return max(rate, fewest) * (arrivals.on_share if isinstance(arrivals, Bursty) else 1)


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


def _check_size(demands: int) -> None:
    if demands > MOST_DEMANDS:
        raise InputError(
            f"the ceiling is worked out for at most {MOST_DEMANDS:,} pairs of nodes and needs, as "
            "on 200 nodes that all talk to each other, and this scenario has more"
        )


class Relaxation:
    """The network at its best, and what one use of a path takes and gives there."""

    def __init__(self, scenario: Scenario, flows_change: bool = False) -> None:
        self.notes: list[str] = []
        """Why the bound is looser here than usual."""
        Simulation(scenario)  # It refuses what a run would.
        self.physics = physics = scenario.physics
        self.network = network = self._best_network(scenario)
        self.router, self.bounds = Router(network, physics), scenario.pairs.bounds(network, physics)
        self.is_symmetric = physics.is_symmetric and not network.duplex
        self.is_sampled = physics.samples_chances and not self.bounds
        self.flows_change, self._for_flows = flows_change, scenario.arrivals.are_flows
        self._go_on = scenario.states_needs or retries_of(scenario) > 0
        """Whether a request may keep its circuit after a slot without a pair."""
        lanes: Floats = network.channels.astype(np.float64)
        if self.bounds:
            self.notes += self.bounds.notes
            lanes = self.bounds.pairs_per_slot
            if flows_change and self.bounds.mean_held is not None:
                lanes = self.bounds.mean_held
                self.notes.append("each slot's flows are taken to find all that links could keep")
        elif self.is_sampled and not scenario.arrivals.are_flows:
            self.notes.append("sampled chances are taken at the top of their 99% intervals")
        self.per_channel: Floats = lanes / network.channels.clip(1)
        """The paths that one channel of each link can feed in a slot."""
        self.lanes = len(lanes) * (2 if network.duplex else 1)
        self.capacity = np.concatenate([lanes.repeat(self.lanes // len(lanes)), network.memories])
        """Laid out as `Residual.counts()`."""
        self._usual_draws, self._draws_left = _MOST_DRAWS, _FURTHER_DRAWS
        self._draws: dict[object, int] = {}
        self._levels, self._level = len(_PRECISIONS), Counter[object]()
        """How many of the `_PRECISIONS` a stream may get, and which one each has."""
        self._streams: dict[object, tuple[float, float]] = {}

    def spread_draws_over(self, demands: int) -> None:
        """For requests, whose many paths leave less time for each."""
        self._usual_draws = min(max(_DRAWS_IN_ALL // demands, _FEWEST_DRAWS), _MOST_DRAWS)
        self._levels = 1 if demands > _DEMANDS_TO_REFINE else 2

    def path(self, demand: Demand, route: tuple[int, ...]) -> Path:
        return self.router.for_min_fidelity(demand.min_fidelity).finder.path_along(route)

    def streams(self, demand: Demand, measure: Measure) -> bool:
        several = self.physics.streams_requests and demand.pairs > 1
        return not self.bounds and (measure != "successes" or several)

    def gain(self, path: Path, demand: Demand, measure: Measure) -> float:
        """No less than one use gives in any slot; 0 if the network cannot carry the path."""
        with suppress(InputError):  # A run may not use a path that its table lacks.
            if not self.router.finder.has_memory(path, self.network.memories):
                return 0.0
            if self.bounds:
                in_key = measure == "key_bits"
                pairs = bits = (self.bounds.path_key if in_key else self.bounds.path_yield)(path)
            elif self.streams(demand, measure):
                pairs, bits = self._streamed(path, demand)
            else:
                pairs = bits = self._first_pair(path, demand)
            if measure == "successes":
                return min(pairs / demand.pairs, 1)
            return pairs if measure == "pairs" else bits
        return 0.0

    def claims(self, path: Path) -> tuple[tuple[int, float], ...]:
        """What one use takes, as places in `capacity` with amounts."""
        if not self.bounds or (per_pair := self.bounds.memories_per_pair) is None:
            return path.claims
        taken = [0.0, *map(per_pair.item, path.links), 0.0]
        return path.claims[: path.hops] + tuple(
            (self.lanes + node, taken[place] + taken[place + 1])
            for place, node in enumerate(path.nodes)
            if self.network.memories[node] < UNLIMITED
        )

    def refine(self, path: Path, demand: Demand, gain: float) -> bool:
        """Have a path that is in use sampled more closely. False if that would not help."""
        key, chance = (path.nodes, demand.min_fidelity), gain * demand.pairs
        draws = self._draws.get(key, self._usual_draws)
        more = min(max(8 * draws, round(3 * _THIN / chance)), _MOST_FURTHER_DRAWS)
        # Below one success in those draws it is a proved bound, which no sample would lower.
        if self.is_thin(path, demand, gain) and max(draws, 1 / chance) < more <= self._draws_left:
            self._draws[key], self._draws_left = more, self._draws_left - more
            return True
        if self.is_sampled and self._level[key] + 1 < self._levels and key in self._streams:
            del self._streams[key]
            self._level[key] += 1
            return True
        return False

    def is_thin(self, path: Path, demand: Demand, gain: float) -> bool:
        """Whether its chance is only an upper limit, because hardly any draw succeeded."""
        key, chance = (path.nodes, demand.min_fidelity), gain * demand.pairs
        is_streamed = key in self._streams and chance <= self._streams[key][0]
        draws = self._draws.get(key, self._usual_draws)
        return self.is_sampled and path.hops > 1 and not is_streamed and chance * draws < _THIN

    def known_routes(self) -> Iterator[list[int]]:
        """The nodes of each path that the physics is limited to, both ways."""
        number = {name: place for place, name in enumerate(self.network.nodes)}
        for names in self.physics.known_paths() or ():
            with suppress(KeyError, AllocationError):
                nodes = [number[name] for name in names]
                self.router.path_through(nodes)
                yield from (nodes, nodes[::-1])

    def _first_pair(self, path: Path, demand: Demand) -> float:
        """The successes for each slot and lane that a request for one pair takes.

        A circuit that is wide or goes on can beat a cold start, up to its long-run rate. But then
        it takes two lanes, or two slots unless it succeeds in the first.
        """
        draws = self._draws.get((path.nodes, demand.min_fidelity), self._usual_draws)
        cold = path.sampler.chance_at_most(draws) if self.is_sampled else path.success_probability
        if not path.context.has_circuits:
            return cold
        is_wide = self._widest(path) > 1 and len(path.chain.length_km) > 1
        most = 1 / (2 - cold) if self._go_on else 0.5 if is_wide else 0.0
        if most <= cold or cold > _NEARLY_CERTAIN:
            return max(cold, most)
        return max(cold, min(most, self._streamed(path, demand)[0]))

    def _streamed(self, path: Path, demand: Demand) -> tuple[float, float]:
        """A rough estimate errs on the high side, so that no good path is passed over for it."""
        if (key := (path.nodes, demand.min_fidelity)) not in self._streams:
            precision = _PRECISIONS[self._level[key] if self.is_sampled else -1]
            lanes = [path.lane_bound(precision)]
            if path.context.has_circuits:
                lanes += self._restarted(path, lanes[0], precision)
            margin = 1 if precision == _PRECISIONS[-1] else 1 + precision
            pairs, bits = (margin * max(lane[each] for lane in lanes) for each in (0, 1))
            self._streams[key] = pairs, bits
        return self._streams[key]

    def _restarted(self, path: Path, steady: Yield, precision: float) -> Iterator[Yield]:
        """A lane's yields if the scheduler empties the circuit every few slots.

        That acts as a cutoff, so it can pay where pairs go stale while they wait for each other.
        """
        ideal, width = path.sampler.lane_bound(MAX_WIDTH), self._widest(path)
        decay = steady.error_x + steady.error_z - ideal.error_x - ideal.error_z
        slots = 2 / max(width * steady.pairs, 1e-6)
        is_stalled = steady.pairs < _STALLED * ideal.pairs and not decay <= 1e-3
        if slots < 1 or not (is_stalled or (decay > _STALE and self._for_flows)):
            return
        tried: dict[float, Yield] = {}
        for power in reversed(range(int(math.log2(slots)) + 1)):
            restart_us = 2**power * self.physics.slot_us
            lane = tried[restart_us] = path.sampler.rate(width, _PRECISIONS[0], restart_us)
            if all(lane[n] <= 0.8 * max(each[n] for each in tried.values()) for n in (0, 1)):
                break
        for n in (0, 1):  # The best period for pairs, and the best for key.
            restart_us = max(tried, key=lambda each: tried[each][n])
            if tried[restart_us][n] > (1 - _PRECISIONS[0]) * width * steady[n]:
                closer = _PRECISIONS[precision == _PRECISIONS[-1]]
                yield path.sampler.rate(width, closer, restart_us).times(1 / width)

    def _widest(self, path: Path) -> int:
        return int(min(map(self.network.channels.item, path.links)))

    def _best_network(self, scenario: Scenario) -> Network:
        network, dynamics = scenario.network, scenario.dynamics
        if type(dynamics) not in (Static, Outages, Drift, Schedule):
            raise InputError(
                f"dynamics={type(dynamics).__name__}: qnexp cannot tell how good it makes the "
                "network at best, so there is no true ceiling"
            )
        if isinstance(dynamics, Drift | Schedule) and self.physics.known_paths() is not None:
            raise InputError(
                f"dynamics={type(dynamics).__name__.lower()}: a table holds one state of the "
                "network, so there is no ceiling"
            )
        if isinstance(dynamics, Outages):
            self.notes.append("outages are ignored: every link is taken to be up")
        elif isinstance(dynamics, Schedule):
            self.notes.append("every link is taken at its best in the schedule, in every slot")
            return dynamics.best_network(network, scenario.slots)
        elif isinstance(dynamics, Drift):
            least = math.exp(-_DRIFT_SIGMAS * dynamics.spread - dynamics.spread**2 / 2)
            self.notes.append(f"under drift, every link is taken at {least:.0%} of its attenuation")
            return with_fibre(network, network.length_km, network.attenuation_db_km * least)
        return network
