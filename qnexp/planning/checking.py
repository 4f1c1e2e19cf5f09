"""Simulates a plan on fresh seeds, as it is and with worse hardware."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from qnexp.comparison.intervals import Estimate
from qnexp.errors import InputError
from qnexp.figures.spelling import is_number, typed
from qnexp.network.dynamics import with_fibre
from qnexp.network.network import Network
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.simulation.metrics import flow_rates
from qnexp.studies.trials import Case, first_failure, key_of, mean_of, run_groups, warnings_of
from qnexp.sweeps.batches import Built, Runner

RATES = ("pairs_per_s", "key_bits_per_s")
_PAIRS_IN_A_RUN, _MOST_SLOTS = 2500, 20_000
"""Unless `slots` is typed, runs are lengthened until the slowest flow gets this many pairs."""
_MEMORY_FACTORS = {
    **dict.fromkeys(("t1_ms", "t2_ms"), 0.5),
    **dict.fromkeys(("depolarizing_rate_hz", "memory_dephasing_rate_hz"), 2.0),
}


class Simulated(NamedTuple):
    least: Estimate
    """The rate of each run's slowest flow."""
    flows: list[dict[str, Estimate]]
    """Each flow's `RATES`."""
    warnings: list[str]

    def meets(self, target: float) -> bool:
        return lower_end(self.least) >= target


def lower_end(estimate: Estimate) -> float:
    return (estimate.mean or 0.0) - (estimate.ci95 or 0.0)


def without(overrides: Sequence[str], *groups: str) -> list[str]:
    return [text for text in overrides if re.split("[./]", key_of(text))[0] not in groups]


class Checker:
    """`rate` is the one of `RATES` that the plan is for."""

    def __init__(self, runner: Runner, case: Case, built: Built, flows: int, rate: str) -> None:
        self._runner, self._built, self._flows, self._rate = runner, built, flows, rate
        self._case = case._replace(overrides=without(case.overrides, "topology"))
        self._options: dict[str, str] = {}
        self._seeds = count(built.scenario.seed)
        self._has_length = "slots" in map(key_of, case.overrides)

    def simulate(self, network: Network, pairs_per_s: float) -> Simulated:
        """On seeds that no earlier plan had. `pairs_per_s` is what the slowest flow should get."""
        scenario, seeds = (
            self._built.scenario,
            [[f"seed={next(self._seeds)}"] for _ in self._case.seeds],
        )
        self._case = self._case._replace(seeds=seeds)
        if not self._has_length:
            slots = _PAIRS_IN_A_RUN / max(pairs_per_s * scenario.physics.slot_us / 1e6, 1e-9)
            slots = max(1000 * math.ceil(min(slots, _MOST_SLOTS) / 1000), scenario.slots)
            self._case = self._case.changed(f"slots={slots}")
        return self._run([self._on(network)])[0]

    def with_worse_hardware(self, network: Network) -> dict[str, Estimate]:
        """The least rate on the last seeds, for each change that this physics has a key for."""
        stated, physics = network.node_attributes, self._built.scenario.physics
        longer = with_fibre(network, 1.2 * network.length_km, network.attenuation_db_km)
        cases = {"fibres are a fifth longer": self._on(longer)}
        keys = {name: self._value(name) for name in _MEMORY_FACTORS}
        changes = [
            _set(name, keys[name] * by) for name, by in _MEMORY_FACTORS.items() if keys[name]
        ]
        nodes = {name: stated[name] * by for name, by in _MEMORY_FACTORS.items() if name in stated}
        if isinstance(physics, RepeaterPhysics) and physics.depolarizing_rate_hz is None:
            # Only the memories that state no time have the default rate, so each node gets its own.
            none = {"depolarizing_rate_hz": np.zeros(len(network.nodes))}
            rates = physics.decay_hz(stated).z - physics.decay_hz({**stated, **none}).z
            nodes["depolarizing_rate_hz"] = 2 * np.asarray(rates)
        if changes or nodes:
            worse = replace(network, node_attributes={**stated, **nodes})
            cases["memories last half as long"] = self._on(worse).changed(*changes)
        if "physics.swap_error" in self._built.config:
            nodes = (
                {"swap_error": 0.99 * stated["swap_error"] + 0.01} if "swap_error" in stated else {}
            )
            worse = replace(network, node_attributes={**stated, **nodes})
            error = _set("swap_error", 0.99 * self._value("swap_error") + 0.01)
            cases["swaps add 1% of error"] = self._on(worse).changed(error)
        found = self._run(list(cases.values()))
        return {name: each.least for name, each in zip(cases, found, strict=True)}

    def _value(self, name: str) -> float:
        value = self._built.value(f"physics.{name}")
        return value if is_number(value) else 0.0

    def _on(self, network: Network) -> Case:
        if (name := f"plan_{network.fingerprint()[:8]}") not in self._options:
            self._options[name] = self._runner.option("topology", network, name)
        return self._case.changed(self._options[name])

    def _run(self, cases: Sequence[Case]) -> list[Simulated]:
        found = []
        for trials in run_groups(self._runner, [case.runs() for case in cases]):
            if failure := first_failure(trials):
                raise InputError(f"a simulation of the plan failed, {failure}")
            results = [each.result for each in trials if each.result]
            tables = [flow_rates(each.tables, each.seconds).sort("flow") for each in results]
            flows = [
                {name: _mean([table[name][flow] for table in tables]) for name in RATES}
                for flow in range(self._flows)
            ]
            least = _mean([table[self._rate].fill_null(0).to_numpy().min() for table in tables])
            found.append(Simulated(least, flows, warnings_of(trials)))
        return found


def _set(name: str, value: float) -> str:
    return f"physics.{name}={typed(float(f'{value:.12g}'))}"


def _mean(values: Sequence[float | None]) -> Estimate:
    return mean_of({(seed,): value for seed, value in enumerate(values)})
