"""The defaults that depend on the scenario, resolved alike for the shell and for Python."""

from typing import Any

from qnexp.network.topology import as_network
from qnexp.simulation.scenario import Scenario


def scenario_of(network: Any, **options: Any) -> Scenario:
    """The scenario of `simulate`'s arguments, of which None stands for the default."""
    given = {key: value for key, value in options.items() if value is not None}
    return Scenario(network=as_network(network), **given)
