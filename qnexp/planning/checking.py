"""Simulates a plan, as it is and with worse hardware."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qnexp.comparison.intervals import Estimate, estimate
from qnexp.figures.spelling import is_number
from qnexp.network.dynamics import with_fibre
from qnexp.network.network import Network
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.planning.report import RATES
from qnexp.simulation.metrics import flow_rates
from qnexp.studies.study import Case, run, with_intervals
from qnexp.sweeps.overrides import key_of

_PAIRS_IN_A_RUN, _MOST_SLOTS = 2500, 20_000
_SHORTER_MEMORY = {
    **dict.fromkeys(("t1_ms", "t2_ms"), 0.5),
    **dict.fromkeys(("depolarizing_rate_hz", "memory_dephasing_rate_hz"), 2.0),
}


def long_enough(case: Case, pairs_per_s: float) -> Case:
    """Unless `slots` is typed, with enough of them to measure a flow that gets this rate."""
    scenario = case.setup.scenario
    slots = min(_PAIRS_IN_A_RUN * 1e6 / (pairs_per_s * scenario.physics.slot_us), _MOST_SLOTS)
    slots = max(1000 * math.ceil(slots / 1000), scenario.slots)
    return case if case.sets("slots") else case.having("slots", slots)


def on_network(case: Case, network: Network, name: str) -> Case:
    rest = [text for text in case.overrides if not key_of(text).startswith("topology")]
    return replace(case, overrides=[*rest, case.runner.option("topology", network, name)])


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
    setup, stated = case.setup, dict(network.node_attributes)
    physics = setup.scenario.physics

    def changed(label: str, factors: Mapping[str, float], added: float, **nodes: Any) -> Case:
        """Both the physics' keys of these names, and what nodes state under them."""
        own = {name: stated[name] * factors[name] + added for name in stated.keys() & factors}
        worse = on_network(case, replace(network, node_attributes=stated | own | nodes), label)
        for name, factor in factors.items():
            if is_number(value := setup.value(key := f"physics.{name}")):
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
