"""The traffic that a policy trains on, and how much of it the matrix must hold."""

import math

from qnexp.simulation.scenario import Scenario
from qnexp.traffic.poisson import Poisson


def training_arrivals(scenario: Scenario) -> Poisson:
    """The run's own arrival process, or else Poisson arrivals at the network's load.

    A trace would show the policy the very requests that it is judged on, and under one request
    a slot there are hardly any conflicts to learn from.
    """
    if isinstance(scenario.arrivals, Poisson):
        rate, _, most = scenario.arrivals.load_on(scenario.network)
        if rate >= 1 and most != 0:
            return scenario.arrivals
    return Poisson()


def usual_most_arrivals(scenario: Scenario) -> int:
    """The paper's N_m. An unclipped rate rarely strays over three standard deviations."""
    rate, fewest, most = training_arrivals(scenario).load_on(scenario.network)
    return most or max(fewest, math.ceil(rate + 3 * math.sqrt(rate)))
