"""Each remedy and warning of a physics, and that following it clearly helps."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from tests.cases import Script, network_of
from tests.physics.cases import fibres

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
        ((60, 60), Repeater(slot_us=800), "out_of_time", "slot_us", 50_000),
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
    assert before["hint"].startswith(f"physics.{key}")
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
    assert before["hint"].startswith(f"the {part}s' own {name}")
    assert summary(good)["success_ratio"] > before["success_ratio"] + 0.5


def test_the_spacing_that_a_warning_names_helps():
    before = run(line(200), Repeater())
    (spacing,) = re.findall(r"repeater_spacing_km=(\d+)", " ".join(before["warnings"]))
    parts = math.ceil(200 / int(spacing))
    assert run(line(*[200 / parts] * parts), Repeater())["success_ratio"] > 0.9
    assert before["success_ratio"] < 0.05


def test_stored_pairs_help_where_single_shots_seldom_coincide():
    network, physics = line(0, 0, 0), OneShot(link_success=0.3)
    before = run(network, physics)
    assert "Under pairs=stored" in " ".join(before["warnings"])
    after = run(network, physics, pairs=qnexp.StoredPairs())
    assert after["success_ratio"] > 3 * before["success_ratio"]


def too_high(summary):
    """By how much the run says that its fidelities are too high, and the warning."""
    warning = next((each for each in summary["warnings"] if "too high" in each), "")
    return float(re.search(r"about (\S+)", warning)[1]) if warning else 0, warning


def test_the_decay_that_is_left_out_without_delays():
    physics, network = Repeater(t2_ms=10, modes=1000, fidelity_threshold=0), line(50, 50)
    without, delayed = (
        run(network, physics),
        run(network, physics.model_copy(update={"delays": True})),
    )
    said, warning = too_high(without)
    assert "physics.delays=true" in warning
    assert without["mean_fidelity"] - delayed["mean_fidelity"] == pytest.approx(said, abs=0.006)
    assert not too_high(delayed)[0] and not too_high(run(network, Repeater()))[0]


@pytest.mark.parametrize("supply", [qnexp.StoredPairs(cutoff_slots=0), qnexp.ReservedPairs()])
def test_the_decay_within_a_pairs_first_slot(supply):
    """One link of 10 km heralds after 202 µs on average, and its pair then waits out the slot."""
    network, physics = line(10), Repeater(t2_ms=100, depolarizing_rate_hz=0)
    said, warning = too_high(run(network, physics, pairs=supply))
    assert said == round(2.96 / 3 * (1 - math.exp(-2 * (50 - 0.202) / 100)) / 2, 2)
    shorter = float(re.search(r"slot_us=(\d+) is short enough", warning)[1])
    assert 2.96 / 3 * (1 - math.exp(-2 * (shorter - 202) / 1e5)) / 2 < 0.01
    after = run(network, physics.model_copy(update={"slot_us": shorter}), pairs=supply)
    assert not too_high(after)[0] and after["success_ratio"] > 0.9


def test_a_memory_of_a_microsecond_is_warned_of_under_stored_pairs():
    network, physics = line(10, 12), Repeater(t2_ms=0.001)
    said, warning = too_high(stored := run(network, physics, pairs=qnexp.StoredPairs()))
    assert said > 0.4 and "pairs=on_demand" in warning and "short enough" not in warning
    unjudged = physics.model_copy(update={"fidelity_threshold": 0})
    assert stored["mean_fidelity"] - run(network, unjudged)["mean_fidelity"] > 0.4


def test_the_links_chances_bound_what_no_sample_can_show():
    physics, chain = Repeater(), fibres(150, 150, 150)
    attempts, chance = (50_000 - 2250) // 751, 0.4e-3
    assert physics.chance_at_most(chain, 200) == pytest.approx((1 - (1 - chance) ** attempts) ** 3)
