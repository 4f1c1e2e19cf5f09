"""A network at its best: capacities and yields that no slot exceeds."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qnexp.ceiling.demand import Demand
from qnexp.errors import InputError
from qnexp.network.dynamics import Drift, Static, with_fibre
from qnexp.network.network import UNLIMITED, Floats, Network
from qnexp.network.outages import Outages
from qnexp.network.schedule import Schedule
from qnexp.physics.chain import Yield
from qnexp.physics.repeater import MAX_WIDTH
from qnexp.routing.graph import Route
from qnexp.routing.path import Path
from qnexp.routing.router import Router
from qnexp.routing.search import LINK
from qnexp.simulation.loop import Simulation
from qnexp.simulation.queue import retries_of
from qnexp.simulation.scenario import Scenario

_DRIFT_SIGMAS = 5
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 200_000, 200, 50_000
_FURTHER_DRAWS, _MOST_FURTHER_DRAWS = 2_000_000, 400_000
"""For paths in use that hardly ever succeeded: in all, and for one of them."""
_THIN = 21
"""The top of a 99% interval, in successes, for a sample that had fewer than ten."""
_PRECISIONS = (0.15, 0.05, 0.015)
"""Of a stream's yield, as 2.5 standard errors. A path gets the next while it stays in use."""
_DEMANDS_TO_REFINE, _NEARLY_CERTAIN, _FEW_SLOTS = 30, 0.8, 4
_STALE, _STALLED = 0.03, 0.25
"""Restarts are tried if waiting adds this to a pair's two error rates, or if a lane gives less than
this share of its slowest link's pairs."""

Measure = Literal["successes", "pairs", "key_bits"]


@dataclass
class _Sample:
    """How closely one path is sampled."""

    draws: int
    """From a cold start."""
    level: int = 0
    """Its stream's place in `_PRECISIONS`."""
    stream: tuple[float, float] | None = None
    """A lane's pairs and key bits in a slot, once they are known."""


class Relaxation:
    """The network at its best, and what one use of a route by a demand takes and gives there."""

    def __init__(self, scenario: Scenario) -> None:
        self.notes: list[str] = []
        """Why the bound is looser here than usual."""
        if scenario.arrivals.has_jobs(scenario.network) or hasattr(scenario.arrivals, "observe"):
            raise InputError(
                "there is no ceiling for jobs, or for arrivals with observe: it needs a fixed "
                "demand, and their requests depend on what the scheduler has served"
            )
        Simulation(scenario)  # It refuses what a run would.
        self.physics = physics = scenario.physics
        self.network = network = self._best_network(scenario)
        self.router, self.bounds = Router(network, physics), scenario.pairs.bounds(network, physics)
        self.is_sampled = physics.samples_chances and not self.bounds
        self._for_flows = scenario.arrivals.are_flows
        self.flows_change = self._for_flows and not scenario.arrivals.flows_last(scenario.network)
        self._slots = math.inf if scenario.states_needs else retries_of(scenario) + 1
        """For how many slots a request may keep a circuit that has given it no pair."""
        self._link_of = self.router.graph.arcs[:, LINK].tolist()
        by_link: Floats = network.channels.astype(np.float64)
        if self.bounds:
            self.notes += self.bounds.notes
            by_link = self.bounds.pairs_per_slot
            if self.flows_change and self.bounds.mean_held is not None:
                by_link = self.bounds.mean_held
                self.note("each slot's flows are taken to find all that links could keep")
        self.per_channel: Floats = by_link / network.channels.clip(1)
        """The paths that one channel of each link can feed in a slot."""
        self.ways = 2 if network.duplex else 1
        self.lanes = len(by_link) * self.ways
        self.capacity = np.concatenate([by_link.repeat(self.ways), network.memories])
        """Laid out as `Residual.counts()`."""
        self._draws, self._draws_left, self._levels = _MOST_DRAWS, _FURTHER_DRAWS, len(_PRECISIONS)
        self._samples = defaultdict[tuple[Route, float | None], _Sample](
            lambda: _Sample(self._draws)
        )

    def note(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

    def spread_draws_over(self, demands: int) -> None:
        """For requests, whose many paths leave less time for each."""
        self._draws = min(max(_DRAWS_IN_ALL // demands, _FEWEST_DRAWS), _MOST_DRAWS)
        self._levels = 1 if demands > _DEMANDS_TO_REFINE else 2
        self.note("sampled chances are taken at the top of their 99% intervals")

    def path(self, demand: Demand, route: Route) -> Path:
        return self.router.for_min_fidelity(demand.min_fidelity).path_along(route)

    def gain(self, demand: Demand, route: Route, measure: Measure) -> float:
        """No less than one use gives in any slot; 0 if the network cannot carry the path."""
        path, sample = self.path(demand, route), self._samples[route, demand.min_fidelity]
        try:
            if not self.router.has_memory(path, self.network.memories):
                return 0.0
            if self.bounds:
                pairs, bits = self.bounds.one_use(path)[:2]
            elif self._streams(demand):
                pairs, bits = self._streamed(path, sample)
            else:
                pairs = bits = self._first_pair(path, sample)
        except InputError:  # A run may not use a path that its table lacks.
            return 0.0
        return _in_measure(measure, demand, pairs, bits)

    def most_gain(self, demand: Demand, route: Route, measure: Measure) -> float:
        """A bound on `gain` that is quick to find. No circuit is faster than its slowest link."""
        pairs = bits = math.inf if self._streams(demand) else 1.0
        router = self.router.for_min_fidelity(demand.min_fidelity)
        if self.physics.follows_costs and not self.bounds:
            if router.context.has_circuits:
                ideal = router.path_along(route).sampler.lane_bound(MAX_WIDTH)
                pairs, bits = min(pairs, ideal.pairs), ideal.key_bits
            elif pairs == 1 and not self.is_sampled:  # It spares building the path.
                nodes, links = router.graph.nodes_of(route), [self._link_of[arc] for arc in route]
                pairs = router.context.compiler(nodes, links).success_probability
        return _in_measure(measure, demand, pairs, bits)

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

    def refine(self, demand: Demand, route: Route, gain: float) -> bool:
        """Have a path that is in use sampled more closely. False if that would not help."""
        sample, chance = self._samples[route, demand.min_fidelity], gain * demand.pairs
        more = min(max(8 * sample.draws, round(3 * _THIN / chance)), _MOST_FURTHER_DRAWS)
        # Below one success in those draws it is a proved bound, which no sample would lower.
        would_tell = max(sample.draws, 1 / chance) < more <= self._draws_left
        if would_tell and self.is_thin(demand, route, gain):
            sample.draws, self._draws_left = more, self._draws_left - more
            return True
        if self.is_sampled and sample.stream and sample.level + 1 < self._levels:
            sample.stream, sample.level = None, sample.level + 1
            return True
        return False

    def is_thin(self, demand: Demand, route: Route, gain: float) -> bool:
        """Whether its chance is only an upper limit, because hardly any draw succeeded."""
        sample, chance = self._samples[route, demand.min_fidelity], gain * demand.pairs
        is_drawn = self.is_sampled and not (sample.stream and chance <= sample.stream[0])
        return is_drawn and len(route) > 1 and chance * sample.draws < _THIN

    def _streams(self, demand: Demand) -> bool:
        several = self.physics.streams_requests and demand.pairs > 1
        return not self.bounds and (self._for_flows or several)

    def _first_pair(self, path: Path, sample: _Sample) -> float:
        """The successes for each slot and lane that a request for one pair takes.

        A circuit that is wide or goes on can beat a cold start, up to its long-run rate. But then
        it takes two lanes, or two slots unless it succeeds in the first. A narrow one with few
        slots cannot do better than its chance over all of them.
        """
        cold = path.sampler.chance_at_most(sample.draws)
        if not path.context.has_circuits:
            return cold
        is_wide = self._widest(path) > 1 and len(path.chain.length_km) > 1
        most = 1 / (2 - cold) if self._slots > 1 else 0.5 if is_wide else 0.0
        if most <= cold or cold > _NEARLY_CERTAIN:
            return max(cold, most)
        if self._slots <= _FEW_SLOTS and not is_wide:
            return max(cold, most * path.sampler.chance_at_most(sample.draws, int(self._slots)))
        return max(cold, min(most, self._streamed(path, sample)[0]))

    def _streamed(self, path: Path, sample: _Sample) -> tuple[float, float]:
        """A rough estimate errs on the high side, so that no good path is passed over for it."""
        if not sample.stream:
            precision = _PRECISIONS[sample.level if self.is_sampled else -1]
            lanes = [path.lane_bound(precision)]
            if path.context.has_circuits:
                lanes += self._restarted(path, lanes[0], precision)
            margin = 1 if precision == _PRECISIONS[-1] else 1 + precision
            pairs, bits, *_ = (margin * max(figures) for figures in zip(*lanes, strict=True))
            sample.stream = pairs, bits
        return sample.stream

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
            self.note("outages are ignored: every link is taken to be up")
        elif isinstance(dynamics, Schedule):
            self.note("every link is taken at its best in the schedule, in every slot")
            return dynamics.best_network(network, scenario.slots)
        elif isinstance(dynamics, Drift):
            least = math.exp(-_DRIFT_SIGMAS * dynamics.spread - dynamics.spread**2 / 2)
            self.note(f"under drift, every link is taken at {least:.0%} of its attenuation")
            return with_fibre(network, network.length_km, network.attenuation_db_km * least)
        return network


def _in_measure(measure: Measure, demand: Demand, pairs: float, key_bits: float) -> float:
    if measure == "successes":
        return min(pairs / demand.pairs, 1)
    return pairs if measure == "pairs" else key_bits
