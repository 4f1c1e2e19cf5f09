"""What a scenario asks for: its requests as steady rates, or its flows."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from qnexp.errors import InputError
from qnexp.simulation.loop import arrivals_of
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.classes import MixedRequests
from qnexp.traffic.needs import Stated
from qnexp.traffic.poisson import Bursty, Poisson

_MOST_DEMANDS, _SAMPLED_SLOTS = 20_000, 100


class Demand(NamedTuple):
    """A flow, or requests that can take each other's paths."""

    source: int
    destination: int
    min_fidelity: float | None
    pairs: int


def request_rates(scenario: Scenario) -> dict[Demand, float]:
    """The requests a slot of each demand. A pair's two directions are one where they are alike."""
    is_symmetric = scenario.physics.is_symmetric and not scenario.network.duplex
    arrivals, rates = scenario.arrivals, defaultdict[Demand, float](float)
    if isinstance(arrivals, Poisson) and type(arrivals).__module__.startswith("qnexp."):
        rows = _expected(arrivals, scenario)
    else:
        rows = _counted(scenario)
    for ends, needs, rate in rows:
        source, destination = sorted(ends) if is_symmetric else ends
        if rate:
            rates[Demand(source, destination, needs.min_fidelity, needs.pairs or 1)] += rate
        _check_size(len(rates))
    if not rates:
        raise InputError("no request arrives in this scenario, so it has no ceiling")
    return rates


def flows_by_slot(scenario: Scenario) -> list[tuple[Demand, ...]]:
    """The flows of the first slot if they last. Otherwise those of some of the run's own slots."""
    slots = 1 if scenario.arrivals.flows_last(scenario.network) else scenario.slots
    # At random, since evenly spaced slots could fall in step with a timetable.
    sampled = np.random.default_rng(0).choice(slots, min(slots, _SAMPLED_SLOTS), replace=False)
    found = [
        tuple(Demand(one, other, needs.min_fidelity, needs.pairs) for one, other, needs in batch)
        for slot, batch in enumerate(islice(arrivals_of(scenario, True), sampled.max() + 1))
        if slot in sampled
    ]
    _check_size(max(map(len, found)))
    return found


def _expected(arrivals: Poisson, scenario: Scenario) -> Iterator[tuple[list[int], Stated, float]]:
    """The rate is the mean of the Poisson count after clipping, which is the sum of its tails."""
    network, requests = scenario.network, scenario.requests
    if type(arrivals).pair_shares is Poisson.pair_shares or len(network.endpoints) > 3000:
        _check_size(math.comb(len(network.endpoints), 2))  # Before they are all listed.
    rate, fewest, most = arrivals.load_on(network)
    if fewest or most is not None:
        end = min(math.inf if most is None else most, rate + 12 * math.sqrt(rate) + 40)
        rate = fewest + float(pdtrc(np.arange(fewest, end), rate).sum())
    rate *= arrivals.on_share if isinstance(arrivals, Bursty) else 1
    classes = [(1.0, Stated())] if not isinstance(requests, MixedRequests) else requests.shares()
    for share, needs in classes:
        if isinstance(requests, MixedRequests):
            pairs, chances = requests.pair_shares(needs.class_name, arrivals, network)
        else:
            pairs, chances = arrivals.pair_shares(network)
        for ends, chance in zip(pairs.tolist(), chances.tolist(), strict=True):
            yield ends, needs, rate * share * chance


def _counted(scenario: Scenario) -> Iterator[tuple[list[int], Stated, float]]:
    """The requests of the scenario's own run."""
    batches = islice(arrivals_of(scenario, scenario.states_needs), scenario.slots)
    for request, count in Counter(map(tuple, chain.from_iterable(batches))).items():
        yield list(request[:2]), request[2] if request[2:] else Stated(), count / scenario.slots


def _check_size(demands: int) -> None:
    if demands > _MOST_DEMANDS:
        raise InputError(
            f"the ceiling is worked out for at most {_MOST_DEMANDS:,} pairs of nodes and needs, as "
            "on 200 nodes that all talk to each other, and this scenario has more"
        )
