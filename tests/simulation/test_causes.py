"""Each cause from a scenario that gives it alone, and their shares against closed forms."""

from dataclasses import replace

import pytest

import qnexp
from qnexp.causes import NAMES
from tests.cases import HOPELESS, PERFECT, Script, network_of, tasks

LINE = network_of([(0, 1), (1, 2)], db_km=0)
LOSSY = network_of([(0, 1), (1, 2)], db_km=0.5)
CLEAN = {"depolarizing_rate_hz": 0, "dephasing_rate_hz": 0}
Repeater = qnexp.RepeaterPhysics


class Idle:
    def schedule(self, slot):
        return {}


class Refusing(Idle):
    def admit(self, slot, job):
        return False


class Halves(qnexp.PaperPhysics):
    def law(self, chain):
        return qnexp.PathLaw((1.0,), (0.5,), (1.0,))


def causes(network=LINE, scheduler=None, per_slot=1, slots=60, **settings):
    settings = {
        "physics": PERFECT,
        "retries": 0,
        "cooldown_slots": 0,
        "arrivals": Script(pairs=[[(0, 2)] * per_slot] * slots),
    } | settings
    result = qnexp.simulate(network, scheduler or qnexp.DynamicFifo(), slots=slots, **settings)
    counts = {name: count for name in NAMES if (count := result.summary[f"cause.{name}"])}
    assert counts == dict(result.requests["cause"].drop_nulls().value_counts().rows())
    return counts


CASES = [
    ("photons_lost", {"network": LOSSY}),
    (
        "photons_lost",
        {
            "network": replace(LOSSY, length_km=LOSSY.length_km * 5),
            "physics": Repeater(slot_us=5e5, fidelity_threshold=0),
        },
    ),
    ("out_of_time", {"physics": HOPELESS}),
    ("out_of_time", {"physics": Repeater(slot_us=90, link_efficiency=1)}),
    (
        "swap_failed",
        {"physics": PERFECT.model_copy(update={"swaps_can_fail": True, "swap_success": 0.1})},
    ),
    (
        "swap_failed",
        {"physics": Repeater(slot_us=2, light_us_per_km=0, link_efficiency=1, swap_success=0.3)},
    ),
    (
        "cutoff",
        {"network": network_of([(0, 1), (1, 2)], km=[10, 11]), "physics": Repeater(cutoff_us=0)},
    ),
    ("low_fidelity", {"physics": qnexp.PaperPhysics(source_fidelity=0.5)}),
    ("low_fidelity", {"network": LOSSY, "physics": qnexp.EnsemblePhysics()}),
    ("low_fidelity", {"physics": Repeater(swap_error=0.3)}),
    (
        "purification_failed",
        {"physics": qnexp.EnsemblePhysics(**CLEAN, attempts=2, purification_rounds=1)},
    ),
    ("unknown", {"physics": Halves()}),
    ("links_busy", {"per_slot": 2}),
    ("links_busy", {"per_slot": 2, "max_wait_slots": 0}),
    (
        "memories_busy",
        {"network": network_of([(0, 1), (1, 2)], db_km=0, channels=9, memories=2), "per_slot": 2},
    ),
    (
        "links_down",
        {"dynamics": qnexp.Outages(link_up_slots=3, link_down_slots=3), "max_wait_slots": 0},
    ),
    (
        "no_pairs",
        {
            "physics": Repeater(link_efficiency=1e-4),
            "pairs": qnexp.StoredPairs(cutoff_slots=0),
            "max_wait_slots": 0,
        },
    ),
    ("passed_over", {"scheduler": Idle()}),
    ("deadline", {"scheduler": Idle(), "max_wait_slots": 0}),
    ("run_ended", {"physics": HOPELESS, "retries": 99, "arrivals": Script(pairs=[[(0, 2)]])}),
    ("queue_full", {"per_slot": 2, "queue_limit": 1}),
    ("no_route", {"network": network_of([(0, 1)], nodes=3)}),
    ("rejected", {"scheduler": Refusing()}),
    (
        "window_too_large",
        {
            "network": network_of([(0, 1), (1, 2)], memories=2),
            "requests": qnexp.MixedRequests({"three": {"pairs": 3, "window_us": 9}}),
        },
    ),
]


@pytest.mark.parametrize(("cause", "scenario"), CASES)
def test_a_scenario_gives_its_cause_alone(cause, scenario):
    assert set(causes(**scenario)) == {cause}


def test_every_cause_has_such_a_scenario():
    of_a_job = causes(arrivals=tasks({}, {}, {}), queue_limit=2)
    assert of_a_job == {"queue_full": 1, "job_failed": 2}
    assert {cause for cause, _ in CASES} | set(of_a_job) == set(NAMES)


def test_shares_follow_the_closed_forms():
    physics = qnexp.PaperPhysics(**CLEAN, attempts=2, swaps_can_fail=True)
    counts, slots = causes(network_of([(0, 1), (1, 2)]), physics=physics, slots=20_000), 20_000
    arrive, fidelity = 10**-0.4, (1 + 3 * (2.6 / 3) ** 2) / 4
    none = [(1 - chance) ** 2 for chance in (arrive, 0.8 * arrive, 0.8 * arrive * fidelity)]
    expected = {
        "photons_lost": none[0],
        "swap_failed": none[1] - none[0],
        "low_fidelity": none[2] - none[1],
    }
    assert {name: count / slots for name, count in counts.items()} == pytest.approx(
        expected, abs=0.012
    )
