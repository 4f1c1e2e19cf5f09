"""Each remedy and warning of a physics, and that following it clearly helps."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from tests.cases import Script, network_of

Paper, Ensemble = qnexp.PaperPhysics, qnexp.EnsemblePhysics
Repeater, OneShot = qnexp.RepeaterPhysics, qnexp.OneShotPhysics
SLOTS = 150
PURIFYING = {"source_fidelity": 0.8, "fidelity_threshold": 0.5, "purify": "always"}


def line(*km, **stated):
    network = network_of([(node, node + 1) for node in range(len(km))], km=list(km))
    return replace(network, relay_only=np.array([False, *[True] * (len(km) - 1), False]), **stated)


def run(network, physics, **more):
    arrivals = Script(pairs=[[(0, len(network.links))]] * SLOTS)
    return qnexp.simulate(
        network, qnexp.DynamicFifo(), physics=physics, arrivals=arrivals, slots=SLOTS, **more
    ).summary


def commonest_cause(summary):
    return max((key for key in summary if key.startswith("cause.")), key=summary.get)[6:]


@pytest.mark.parametrize(
    ("km", "physics", "cause", "key", "better"),
    [
        ((200, 10), Repeater(cutoff_us=5000), "photons_lost", "modes", 1000),
        ((200, 10, 10), Repeater(swap_success=0.5), "photons_lost", "modes", 1000),
        ((10, 10), Repeater(link_efficiency=0), "photons_lost", "link_efficiency", 0.4),
        ((60, 55), Repeater(cutoff_us=20), "cutoff", "cutoff_us", 20_000),
        ((40, 40), Repeater(swap_success=0.01), "swap_failed", "swap_success", 0.9),
        ((10, 10), Repeater(source_fidelity=0.85), "low_fidelity", "source_fidelity", 0.99),
        ((10, 10), Repeater(swap_error=0.3), "low_fidelity", "swap_error", 0),
        (
            *((50, 47), Repeater(source_fidelity=1, depolarizing_rate_hz=1e4)),
            *("low_fidelity", "depolarizing_rate_hz", 1),
        ),
        (
            *((50, 47), Repeater(memory_dephasing_rate_hz=1e4)),
            *("low_fidelity", "memory_dephasing_rate_hz", 1),
        ),
        ((50, 47), Repeater(t2_ms=0.1), "low_fidelity", "t2_ms", 1000),
        (
            *((10, 10), Repeater(purification_rounds=1, purify="always", purification_error=0.2)),
            *("low_fidelity", "purification_error", 0),
        ),
        (
            *((45,), Repeater(**PURIFYING, purification_rounds=3)),
            *("purification_failed", "modes", 100),
        ),
        ((40,), Paper(attempts=1), "photons_lost", "attempts", 3),
        ((40,), Paper(attempts=30), "photons_lost", "slot_us", 8000),
        ((90,), Paper(attempts=200, depolarizing_rate_hz=0), "out_of_time", "slot_us", 1e5),
        ((1, 1), Paper(swaps_can_fail=True, swap_success=0.02), "swap_failed", "swap_success", 1),
        ((1,), Ensemble(source_fidelity=0.7), "low_fidelity", "source_fidelity", 0.99),
        ((9,), Ensemble(depolarizing_rate_hz=1e4), "low_fidelity", "depolarizing_rate_hz", 1),
        (
            *((1, 1), Ensemble(source_fidelity=0.99, dephasing_rate_hz=1e6)),
            *("low_fidelity", "dephasing_rate_hz", 1),
        ),
        ((50, 50), OneShot(), "photons_lost", "link_success", 0.9),
        ((0, 0), OneShot(swap_success=0.05), "swap_failed", "swap_success", 0.9),
    ],
)
def test_the_hint_names_a_key_that_helps(km, physics, cause, key, better):
    before = run(line(*km), physics)
    assert commonest_cause(before) == cause
    keys = before["hint"].split(" or ")
    assert keys[(cause, key) == ("photons_lost", "slot_us")].startswith(f"physics.{key}")
    for warning in before["warnings"]:
        if warning.startswith("hardly any") and not isinstance(physics, Paper):
            assert f"physics.{key}" in warning
    after = run(line(*km), physics.model_copy(update={key: better}))
    assert after["success_ratio"] > max(1.5 * before["success_ratio"], 0.25)


@pytest.mark.parametrize(
    ("part", "name", "poor", "good"),
    [
        ("node", "swap_success", 0.01, 0.9),
        ("node", "swap_error", 0.3, 0),
        ("node", "memory_dephasing_rate_hz", 1e5, 1),
        ("link", "success_probability", 1e-4, 0.1),
        ("link", "modes", 1, 1000),
    ],
)
def test_the_hint_names_a_stated_value_that_no_key_would_change(part, name, poor, good):
    km = (150, 47) if name == "modes" else (50, 47)

    def summary(value):
        values = [math.nan, value, math.nan] if part == "node" else [value, value]
        return run(line(*km, **{f"{part}_attributes": {name: values}}), Repeater())

    before = summary(poor)
    is_noise = name in ("swap_error", "memory_dephasing_rate_hz")
    named = "the hardware that the network states" if is_noise else f"the {part}s' own {name}"
    assert before["hint"].startswith(named)
    assert summary(good)["success_ratio"] > before["success_ratio"] + 0.5


@pytest.mark.parametrize(
    ("physics", "key"),
    [
        (OneShot(link_success=0), "physics.link_success"),
        (Repeater(link_efficiency=0), "physics.link_efficiency"),
        (Repeater(swap_success=0), "physics.swap_success"),
    ],
)
def test_dead_hardware_is_named_and_nothing_else(physics, key):
    flow = qnexp.Flows(between=[["0", "2"]])
    summary = qnexp.simulate(line(10, 10), physics=physics, arrivals=flow, slots=5).summary
    (warning,) = summary["warnings"]
    assert key in warning
    assert "memories" not in warning and "max_utility" not in warning


def test_a_network_in_two_parts_is_not_blamed_on_memories():
    network, across = network_of([(0, 1), (2, 3)]), Script(pairs=[[(0, 3)]])
    (warning,) = qnexp.simulate(network, arrivals=across, slots=1).summary["warnings"]
    assert "different parts" in warning
    assert "memories" not in warning


@pytest.mark.parametrize(
    ("noise", "key"),
    [({"source_fidelity": 0.9}, "source_fidelity"), ({"swap_error": 0.3}, "swap_error")],
)
def test_a_flow_without_key_is_named_with_the_cause_and_pairs_can_be_had(noise, key):
    def summary(want):
        flow = qnexp.Flows(between=[["0", "2"]], want=want)
        physics = Repeater(**noise, **{"fidelity_threshold": 0.5} if want == "pairs" else {})
        return qnexp.simulate(line(10, 10), physics=physics, arrivals=flow, slots=5).summary

    (warning,) = summary("key")["warnings"]
    assert all(each in warning for each in ("0–2", f"physics.{key}", "arrivals.want=pairs"))
    assert summary("pairs")["pairs_per_s"] > 100


def test_a_key_that_changes_no_fidelity_is_not_named():
    class Poor(qnexp.Physics):
        def law(self, chain):
            return self.repeat_until_success(chain, 1.0, 0.6)

    demanding = qnexp.MixedRequests({"demanding": {"min_fidelity": 0.9}})
    assert run(line(1, 1), Poor(), requests=demanding)["hint"] == "min_fidelity"


def test_stored_pairs_that_no_swap_joins_are_not_blamed_on_their_fidelity():
    summary = run(line(1, 1), Repeater(swap_success=0), pairs=qnexp.StoredPairs(), max_wait_slots=3)
    assert (commonest_cause(summary), summary["hint"]) == ("swap_failed", "physics.swap_success")
