"""A scenario's requests as steady flows between node pairs."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from qnexp.errors import InputError
from qnexp.simulation.loop import arrivals_of
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.bursty import Bursty
from qnexp.traffic.mixed import MixedRequests
from qnexp.traffic.needs import Stated
from qnexp.traffic.poisson import Poisson

MOST_FLOWS = 20_000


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
