"""Estimates of how long work keeps the network busy, and the defaults of jobs that follow."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from statistics import fmean

import numpy as np

from qnexp.errors import InputError
from qnexp.network.network import Load, Network
from qnexp.routing.path import Path
from qnexp.routing.router import Router
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.jobs import START, NewJob
from qnexp.traffic.needs import Needs
from qnexp.traffic.periodic import JobArrivals
from qnexp.traffic.programs import Programs

_BUSY_SHARE, _SAMPLED_JOBS, _SAMPLED_TASKS = 0.5, 40, 50_000


@lru_cache(4096)
def lacks_load(network: Network) -> bool:
    """Whether it is a real network that states no load. The paper's would swamp it."""
    return network.is_imported and network.load == Load()


def expected_slots(path: Path, needs: Needs, streams: bool) -> float:
    """About the mean number of slots for which one lane of the path must serve such a request."""
    context = path.context
    if context.offer.pairs_exist:  # The path's own figures are those of today's stock.
        rate = chance = context.pair_chances.take(path.links).min() * path.swap_probability
    elif context.has_circuits:
        rate = path.expected_pairs
        chance = -math.expm1(-rate)
    else:
        chance = path.success_probability
        rate = path.expected_pairs if streams and needs.pairs > 1 else chance
    if not (rate and chance):
        return math.inf
    rate, later_pairs = (rate if streams else chance), needs.pairs - 1.0
    if later_pairs and needs.window_us is not None:
        from scipy.special import gammainc

        # Any pair may be the first of a window in which enough others follow.
        fills = gammainc(later_pairs, rate * needs.window_us / context.physics.slot_us)
        later_pairs += 1 / max(float(fills), 1e-300) - 1
    return float(1 / chance + later_pairs / rate)


def slot_for_programs(scenario: Scenario) -> float | None:
    """A slot in µs that lasts twice a task's mean time to a pair, if the scenario needs one.

    Each task of a chain takes a slot, so a longer one would set a program's time by itself.
    """
    if not isinstance(scenario.arrivals, Programs):
        return None
    router, _ = _idle_network(scenario)
    if not router.context.has_circuits:
        return None
    paths = (
        router.cheapest(job.nodes[task.source], job.nodes[task.destination])
        for job in _sample(scenario.arrivals, scenario.network)
        for task in job.graph.tasks
    )
    slots = [1 / pairs for path in paths if path and (pairs := path.rough_yield.pairs)]
    slot_us = scenario.physics.slot_us
    return min(float(f"{2 * fmean(slots) * slot_us:.2g}"), slot_us) if slots else None


def with_rate(scenario: Scenario) -> Arrivals:
    """The arrivals, with an unset rate of jobs set so that an idle network is half busy."""
    arrivals = scenario.arrivals
    if not isinstance(arrivals, JobArrivals) or arrivals.rate is not None or arrivals.at:
        return arrivals
    router, streams = _idle_network(scenario)
    busy = [_busy_slots(job, router, streams) for job in _sample(arrivals, scenario.network)]
    if not (possible := [slots for slots in busy if slots < math.inf]):
        raise InputError(
            "arrivals.rate: no rate can be chosen, since no path can serve these jobs; set one "
            "to see the cause"
        )
    rate = float(f"{_BUSY_SHARE / max(fmean(possible), 1):.2g}")
    return arrivals.model_copy(update={"rate": rate})


def _idle_network(scenario: Scenario) -> tuple[Router, bool]:
    """Its router, and whether paths stream."""
    network, physics = scenario.network, scenario.physics
    physics.check_network(network)
    supply = scenario.pairs.supply(network, physics, 0)
    return Router(network, physics, supply.offer), supply.streams


def _sample(arrivals: JobArrivals, network: Network) -> Iterator[NewJob]:
    """The same jobs whatever the run's seed, so that replicates get the same defaults."""
    draw, tasks = arrivals.job_sampler(network, np.random.default_rng(0)), 0
    for _ in range(_SAMPLED_JOBS):
        yield (job := draw())
        if (tasks := tasks + len(job.graph.steps)) > _SAMPLED_TASKS:
            return


def _busy_slots(job: NewJob, router: Router, streams: bool) -> float:
    """On an idle network: its longest chain, or the work of its busiest link if that is more."""
    slots, by_link = {}, defaultdict[int, float](float)
    for kind, tasks in job.graph.kinds.items():
        one, other, stated = kind
        own = router.for_min_fidelity(stated.min_fidelity)
        path = own.cheapest(job.nodes[one], job.nodes[other])
        expected = expected_slots(path, stated.needs(), streams) if path else math.inf
        slots[kind] = min(expected, job.graph.period_slots or math.inf)
        for link in path.links if path else ():
            by_link[link] += tasks * slots[kind] / router.network.channels.item(link)
    lengths = [slots[task[1:4]] if task else 0.0 for task in job.graph.steps]
    if job.graph.period_slots:
        return sum(lengths)
    return float(max([job.graph.longest_after(lengths)[START], *by_link.values()]))
