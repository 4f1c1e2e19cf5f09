"""Each hint and warning, in a scenario that triggers it: following it must clearly help."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import qnexp
from qnexp.causes import NAMES
from tests.cases import HOPELESS, PERFECT, Script, network_of

Repeater, Stored = qnexp.RepeaterPhysics, partial(qnexp.StoredPairs, refresh=False)
LINKS = [(0, 1), (1, 2)]
LINE = network_of(LINKS, db_km=0)
ONCE = Script(pairs=[[(0, 2)]] * 400)
TWICE = Script(pairs=[[(0, 2)] * 2] * 400)
ALONE = Script(pairs=[[(0, 2)]])
BURST = Script(pairs=[[(0, 2)] * 20])
CLEAN = {"depolarizing_rate_hz": 0, "dephasing_rate_hz": 0}


class Idle:
    def schedule(self, slot):
        return {}


class Refuses(Idle):
    def admit(self, slot, job):
        return False


def several(pairs, **needs):
    return qnexp.MixedRequests({"several": {"pairs": pairs, **needs}})


def summary_of(**options):
    usual = {"network": LINE, "scheduler": qnexp.DynamicFifo(), "physics": PERFECT}
    return qnexp.simulate(**usual | {"arrivals": ONCE, "slots": 100} | options).summary


def followed(options, change):
    """A dotted key changes one field of a part."""
    options = {"network": LINE, "physics": PERFECT} | options
    for key, value in change.items():
        group, _, field = key.partition(".")
        if group == "topology" and field:
            old = getattr(options["network"], field)
            options["network"] = replace(options["network"], **{field: np.full_like(old, value)})
        elif field:
            options[group] = options[group].with_typed(**{field: value})
        else:
            options["network" if key == "topology" else key] = value
    return options


STALE = {
    "network": network_of(LINKS, km=10),
    "physics": Repeater(depolarizing_rate_hz=0.4, slot_us=50_000),
    "pairs": Stored(),
    "arrivals": Script(pairs=[[], [], [], [(0, 2)]] * 100),
    "max_wait_slots": 0,
    "slots": 400,
}
CLOGGED = {
    "network": network_of(LINKS, km=[10, 60], channels=2, memories=[9, 2, 9]),
    "physics": Repeater(slot_us=2000),
    "pairs": Stored(),
    "arrivals": Script(pairs=[[(0, 2)], *[[]] * 19] * 100),
    "max_wait_slots": 19,
    "slots": 2000,
}
FAR = {"network": network_of(LINKS, km=[200, 10]), "physics": Repeater(slot_us=50_000)}

HINTS = [
    ("out_of_time", {"physics": HOPELESS}, {"physics.slot_us": 800}),
    ("photons_lost", {"network": network_of(LINKS, db_km=0.6)}, {"physics.attempts": 50,
                                                                "physics.slot_us": 8000}),
    ("photons_lost", FAR, {"physics.modes": 1000}),
    ("cutoff", {"network": network_of(LINKS, km=[60, 70]), "physics": Repeater(cutoff_us=10)},
     {"physics.cutoff_us": 20_000}),
    ("swap_failed", {"physics": Repeater(swap_success=0.001)},
     {"physics.swap_success": 1}),
    ("purification_failed",
     {"physics": qnexp.EnsemblePhysics(**CLEAN, attempts=2, purification_rounds=1,
                                       swaps_can_fail=True)},
     {"physics.attempts": 6}),
    ("low_fidelity", {"physics": Repeater(source_fidelity=0.85)},
     {"physics.source_fidelity": 0.99}),
    ("low_fidelity", {"physics": Repeater(), "requests": several(1, min_fidelity=0.99)},
     {"physics.source_fidelity": 0.9999}),
    ("low_fidelity",
     {"network": network_of(LINKS, km=[60, 70]),
      "physics": Repeater(source_fidelity=1, depolarizing_rate_hz=2000)},
     {"physics.depolarizing_rate_hz": 1}),
    ("low_fidelity", STALE, {"pairs.refresh": True}),
    ("links_down", {"dynamics": qnexp.Outages(link_up_slots=3), "max_wait_slots": 0},
     {"dynamics": qnexp.Static()}),
    ("links_busy", {"arrivals": TWICE, "max_wait_slots": 0}, {"topology.channels": 2}),
    ("memories_busy",
     {"network": network_of(LINKS, db_km=0, channels=2, memories=2), "arrivals": TWICE,
      "max_wait_slots": 0},
     {"topology.memories": 4}),
    ("no_pairs", CLOGGED, {"pairs.refresh": True}),
    ("no_pairs", FAR | {"pairs": qnexp.StoredPairs(), "max_wait_slots": 0},
     {"physics.modes": 1000}),
    ("no_pairs",
     CLOGGED | {"network": network_of(LINKS, km=70), "pairs": Stored(cutoff_slots=0)},
     {"pairs.cutoff_slots": 10}),
    ("passed_over", {"scheduler": Idle()}, {"scheduler": qnexp.Edf()}),
    ("deadline", {"requests": several(3), "max_wait_slots": 1, "arrivals": ALONE},
     {"max_wait_slots": 5}),
    ("run_ended", {"requests": several(200), "arrivals": ALONE},
     {"cooldown_slots": 100}),
    ("queue_full", {"arrivals": BURST, "queue_limit": 2}, {"queue_limit": 20}),
    ("window_too_large",
     {"network": network_of(LINKS, memories=2), "physics": Repeater(), "arrivals": ALONE,
      "requests": several(3, window_us=1e5)},
     {"topology.memories": 8}),
    ("rejected", {"scheduler": Refuses()}, {"scheduler": qnexp.DynamicFifo()}),
    ("no_route", {"network": network_of([(0, 1)], nodes=3)}, {"topology": LINE}),
    ("no_route", {"network": network_of(LINKS, db_km=0, memories=1)}, {"topology.memories": 2}),
]  # fmt: skip


@pytest.mark.parametrize(("cause", "options", "change"), HINTS)
def test_following_a_hint_helps(cause, options, change):
    before, after = summary_of(**options), summary_of(**followed(options, change))
    assert max(NAMES, key=lambda name: before[f"cause.{name}"]) == cause
    assert next(iter(change)) in before["hint"]
    assert 1 - after["success_ratio"] < (1 - before["success_ratio"]) / 2


def test_every_cause_with_a_hint_has_such_a_test():
    assert {cause for cause, _, _ in HINTS} == set(NAMES) - {"unknown", "job_failed"}


def test_decay_is_not_blamed_on_a_perfect_source():
    assert "source_fidelity" not in summary_of(**HINTS[8][1])["hint"]


SHORT = {"network": network_of(LINKS), "physics": Repeater(slot_us=50_000)}
OVERLOAD = {"arrivals": TWICE}
WARNINGS = [
    ("kept growing", OVERLOAD, {"topology.channels": 2}, "success_ratio", 1.9),
    ("dropped at", {"arrivals": BURST, "queue_limit": 2}, {"queue_limit": 20}, "success_ratio", 9),
    ("still open", {"requests": several(60), "network": network_of(LINKS, db_km=0, channels=99)},
     {"cooldown_slots": 100}, "success_ratio", 2),
    ("never make a pair", FAR | {"physics": Repeater(slot_us=900, modes=10**5), "pairs": Stored()},
     {"physics.slot_us": 1100}, "success_ratio", 2),
    ("hardly any request", {"network": network_of(LINKS, km=250), "physics": Repeater(slot_us=2000),
                         "pairs": Stored(), "slots": 400},
     {"physics.modes": 10**6}, "success_ratio", 2),
]  # fmt: skip


@pytest.mark.parametrize(("words", "options", "change", "metric", "gain"), WARNINGS)
def test_following_a_warning_helps_and_ends_it(words, options, change, metric, gain):
    before, after = summary_of(**options), summary_of(**followed(options, change))
    (warning,) = (each for each in before["warnings"] if words in each)
    assert next(iter(change)) in warning
    assert after[metric] > gain * before[metric]
    assert not any(words in each for each in after["warnings"])


def test_a_flow_that_is_never_served_is_named_and_fair_shares_serve_it():
    options = SHORT | {"arrivals": qnexp.Flows(between=[["0", "1"], ["0", "2"]])}
    (warning,) = summary_of(**options)["warnings"]
    assert "(0–2) got no path; scheduler=max_utility" in warning
    assert summary_of(**options, scheduler=qnexp.MaxUtility())["min_flow_pairs_per_s"] > 0


def test_requests_that_take_long_are_no_overload_and_a_cooldown_changes_no_rate():
    options = {
        "network": network_of(LINKS, channels=999),
        "physics": qnexp.PaperPhysics(),
        "requests": several(60),
        "retries": 99,
    }
    cut_short, cooled = summary_of(**options), summary_of(**options, cooldown_slots=500)
    assert not cut_short["queue_growing"]
    assert cut_short["success_ratio"] < 0.5
    assert (cooled["success_ratio"], cooled["arrived"], cooled["warnings"]) == (1, 100, [])
    rates = [key for key in cooled if key.endswith(("_per_s", "per_slot", "_rate", "utilization"))]
    rates.remove("scheduling_ms_per_slot")
    assert [cooled[key] for key in rates] == [cut_short[key] for key in rates]


def test_an_overload_is_told_though_the_cooldown_empties_the_queue():
    cooled = summary_of(**OVERLOAD, cooldown_slots=1000)
    assert cooled["pending"] == 0
    assert any("kept growing" in each for each in cooled["warnings"])


def test_single_requests_that_end_in_the_cooldown_add_to_no_rate():
    cooled = summary_of(arrivals=BURST, slots=5, cooldown_slots=10)
    assert (cooled["succeeded"], cooled["pending"], cooled["pairs_per_slot"]) == (15, 5, 1)


TRIANGLE = replace(network_of([(0, 2), (0, 1), (1, 2)]), fidelity=np.array([0.7, 0.99, 0.99]))


@pytest.mark.parametrize(
    "kind",
    [qnexp.DynamicEfficient, qnexp.StaticFifo, qnexp.Milp, qnexp.MaxWeight, qnexp.MaxSuccess],
)
def test_a_path_that_cannot_pass_is_never_offered(kind):
    summary = summary_of(network=TRIANGLE, physics=Repeater(), scheduler=kind(), slots=20)
    assert (summary["success_ratio"], summary["warnings"]) == (1, [])


def test_a_request_with_no_path_that_can_pass_is_unroutable():
    summary = summary_of(physics=Repeater(source_fidelity=0.85), max_wait_slots=1)
    assert summary["unroutable"] == summary["cause.low_fidelity"] == 100


def test_a_path_that_can_never_pass_is_not_blamed_on_the_deadline():
    summary = summary_of(physics=qnexp.EnsemblePhysics(), max_wait_slots=0, retries=3)
    assert summary["dropped"] == summary["cause.low_fidelity"] == 100
