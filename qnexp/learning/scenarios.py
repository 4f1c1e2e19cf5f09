"""The scenario that a policy trains in, and how much of its traffic the matrix must hold."""

import math
from itertools import islice

import numpy as np

from qnexp.learning.settings import PpoSettings
from qnexp.network.network import Network
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.supply import OnDemand
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import SingleRequests
from qnexp.traffic.mixed import MixedRequests
from qnexp.traffic.poisson import Poisson
from qnexp.traffic.trace import Trace

_SLOTS_COMPARED = 10_000


def training_scenario(scenario: Scenario, settings: PpoSettings) -> Scenario:
    """All of the run that reaches training, and so all that the cache must tell apart."""
    network = scenario.network
    own = settings.traffic == "scenario" and _is_drawn(scenario.arrivals, network)
    arrivals = scenario.arrivals if own else _dense_arrivals(scenario)
    parts = {key: getattr(scenario, key) for key in ("physics", *later_parts(scenario, settings))}
    return Scenario(network=network, arrivals=arrivals, **parts)


def later_parts(scenario: Scenario, settings: PpoSettings) -> tuple[str, ...]:
    """The scenario's keys that reach training only where one slot bears on the next."""
    plain = type(scenario.requests) is SingleRequests and type(scenario.pairs) is OnDemand
    if plain and settings.slot_discount is None:
        return ()
    return "requests", "pairs", "retries", "max_wait_slots", "queue_limit"


def top_value(scenario: Scenario) -> float:
    """The most that a request of this scenario is worth."""
    if isinstance(scenario.requests, MixedRequests):
        stated = {needs for share, needs in scenario.requests.shares() if share}
    else:
        stated = set(scenario.arrivals.stated_needs(scenario.network) or ())
    return max((each.needs().value for each in stated), default=1.0) or 1.0


def usual_most_arrivals(scenario: Scenario) -> int:
    """The paper's N_m. An unclipped rate rarely strays over three standard deviations."""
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
    if isinstance(arrivals, Poisson | Trace):
        return isinstance(arrivals, Poisson)
    one, other = (
        islice(
            arrivals.batches(network, _SLOTS_COMPARED, np.random.default_rng(seed)), _SLOTS_COMPARED
        )
        for seed in range(2)
    )
    return not all(map(np.array_equal, one, other))
