"""Simulates a plan, as it is and with worse hardware."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qnexp.comparison.intervals import Estimate, estimate
from qnexp.figures.spelling import is_number
from qnexp.network.dynamics import with_fibre
from qnexp.network.network import Network
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.simulation.metrics import flow_rates
from qnexp.studies.study import Case, run, with_intervals
from qnexp.sweeps.overrides import key_of

RATES: Sequence[str] = ("pairs_per_s", "key_bits_per_s")
_SHORTER_MEMORY = {
    **dict.fromkeys(("t1_ms", "t2_ms"), 0.5),
    **dict.fromkeys(("depolarizing_rate_hz", "memory_dephasing_rate_hz"), 2.0),
}


def without(overrides: Sequence[str], *groups: str) -> list[str]:
    return [text for text in overrides if re.split("[./]", key_of(text))[0] not in groups]


def on_network(case: Case, network: Network, name: str) -> Case:
    option = case.runner.option("topology", network, name)
    return replace(case, overrides=[*without(case.overrides, "topology"), option])


def simulated(cases: Sequence[Case], rate: str) -> Iterator[dict[str, Any]]:
    """For each, the `least` of that rate among the flows, all their `RATES`, and the warnings."""
    for trials in run(cases, strict=True):
        tables = [flow_rates(each.tables, each.seconds).sort("flow") for each in trials.results]
        flows = [
            with_intervals(**{name: _mean([t[name][flow] for t in tables]) for name in RATES})
            for flow in range(len(tables[0]))
        ]
        least = _mean([table[rate].fill_null(0).min() for table in tables])
        yield with_intervals(least=least) | {"flows": flows, "warnings": trials.warnings}


def with_worse_hardware(case: Case, network: Network) -> dict[str, Case]:
    """The case after each change that its physics has a key for."""
    setup, stated = case.setup, network.node_attributes
    physics = setup.scenario.physics

    def changed(label: str, factors: Mapping[str, float], added: float, **nodes: Any) -> Case:
        """Both the physics' keys of these names, and what nodes state under them."""
        own = {name: stated[name] * factors[name] + added for name in stated.keys() & factors}
        worse = on_network(
            case, replace(network, node_attributes={**stated, **own, **nodes}), label
        )
        for key, factor in ((f"physics.{name}", each) for name, each in factors.items()):
            if is_number(value := setup.value(key)):
                worse = worse.having(key, float(f"{value * factor + added:.12g}"))
        return worse

    longer = with_fibre(network, 1.2 * network.length_km, network.attenuation_db_km)
    cases, usual = {"fibres are a fifth longer": on_network(case, longer, "longer")}, {}
    if isinstance(physics, RepeaterPhysics) and physics.depolarizing_rate_hz is None:
        # Only the memories that state no time have the default rate, so each node gets its own.
        none = {**stated, "depolarizing_rate_hz": np.zeros(len(network.nodes))}
        usual["depolarizing_rate_hz"] = 2 * (physics.decay_hz(stated).z - physics.decay_hz(none).z)
    if any(f"physics.{name}" in setup.config for name in _SHORTER_MEMORY):
        cases["memories last half as long"] = changed("forgetful", _SHORTER_MEMORY, 0, **usual)
    if "physics.swap_error" in setup.config:
        cases["swaps add 1% of error"] = changed("noisy", {"swap_error": 0.99}, 0.01)
    return cases


def _mean(values: Sequence[Any]) -> Estimate:
    return estimate(((seed,), value) for seed, value in enumerate(values))
