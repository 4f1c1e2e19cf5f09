import numpy as np
import polars as pl
import pytest

import qnexp
from qnexp import EnsemblePhysics, InputError, PaperPhysics
from qnexp.routing.router import Router
from tests.physics.cases import chain_of, line_of, within_sampling_error

# Links, cost, photons arrive, mean fidelity, attempt µs, attempts that fit, success, mean delay µs
WORKED_EXAMPLES = [
    ([(10, 0.2)], 0.4605, 0.6310, 0.8683, 50.00, 5, 0.9811, 136.45),
    ([(8, 0.2), (6, 0.25)], 0.9874, 0.4898, 0.7396, 70.52, 5, 0.8945, 223.09),
    ([(12, 0.15), (9, 0.3), (7, 0.2)], 1.9058, 0.2570, 0.6206, 141.02, 4, 0.5010, 462.17),
]


@pytest.mark.parametrize("example", WORKED_EXAMPLES)
def test_worked_examples(example):
    links, cost, arrival, fidelity, attempt_us, fit, success, delay_us = example
    physics = PaperPhysics()
    path = Router(line_of(links), physics).cheapest(0, len(links))
    assert round(path.cost, 4) == cost
    assert round(physics.arrival_probability(path.chain), 4) == arrival
    assert [round(each, 4) for each in path.law.fidelities] == [fidelity] * fit
    assert round(physics.attempt_us(path.chain), 2) == attempt_us
    assert round(path.success_probability, 4) == success
    chances = np.diff(path.law.cumulative, prepend=0)
    assert round(np.average(path.law.times_us, weights=chances), 2) == delay_us


def test_simulated_outcomes_follow_the_closed_form():
    links, _, arrival, fidelity, attempt_us, fit, success, _ = WORKED_EXAMPLES[2]
    result = qnexp.simulate(
        line_of(links, channels=100),
        qnexp.StaticFifo(),
        physics=PaperPhysics(),
        arrivals=qnexp.Poisson(rate=30),
        slots=1500,
    )
    ends = pl.col("source", "destination").is_in(["0", "3"])
    requests = result.requests.filter(pl.all_horizontal(ends))
    won = requests.filter(status="succeeded")
    assert requests.height > 7000
    assert within_sampling_error(won.height / requests.height, success, requests.height)
    assert won["fidelity"].round(4).unique().to_list() == [fidelity]
    counts = won["delay_us"].round(2).value_counts().sort("delay_us").rows()
    assert len(counts) == fit
    for failures, (delay_us, count) in enumerate(counts):
        assert delay_us == pytest.approx((failures + 1) * attempt_us + 140)
        chance = (1 - arrival * fidelity) ** failures * arrival * fidelity
        assert within_sampling_error(count / requests.height, chance, requests.height)


def test_parallel_attempts_end_together_and_hold_a_pair_each():
    law = PaperPhysics(attempt_mode="parallel").law(chain_of(*WORKED_EXAMPLES[2][0]))
    assert law.times_us == pytest.approx([141.02 + 140])
    assert law.success_probability == pytest.approx(1 - (1 - 0.2570 * 0.6206) ** 5, abs=1e-4)
    assert law.pairs_held == 5


@pytest.mark.parametrize(("slot_us", "fit"), [(99.9, 0), (100, 1), (199.9, 2), (200, 3), (1e6, 5)])
def test_an_attempt_counts_only_if_confirmed_within_the_slot(slot_us, fit):
    assert len(PaperPhysics(slot_us=slot_us).law(chain_of((10, 0.2))).times_us) == fit


@pytest.mark.parametrize("back_end", [PaperPhysics, EnsemblePhysics])
@pytest.mark.parametrize(
    ("settings", "factor"),
    [
        ({"coupling_loss": 0.1}, 0.9**3),
        ({"swap_success": 0.5, "swaps_can_fail": False}, 1),
        ({"swap_success": 0.8}, 0.64),
        ({"swaps_can_fail": True}, 0.64),
    ],
)
def test_coupling_loss_is_per_link_and_swap_failure_per_repeater(back_end, settings, factor):
    chain, shared = chain_of(*WORKED_EXAMPLES[2][0]), {"attempts": 1, "fidelity_threshold": 0.5}
    plain = back_end(**shared).law(chain).success_probability
    assert plain > 0.1
    assert back_end(**shared, **settings).law(chain).success_probability == pytest.approx(
        factor * plain
    )


def test_the_threshold_is_idle_and_no_part_of_the_settings():
    changed = PaperPhysics(fidelity_threshold=0.99)
    assert "physics=ensemble" in changed.idle_keys()["fidelity_threshold"]
    assert changed.describe() == PaperPhysics().describe()
    assert changed.law(chain_of((10, 0.2))) == PaperPhysics().law(chain_of((10, 0.2)))


@pytest.mark.parametrize(
    "bad",
    [
        {"source_fidelity": 1.5},
        {"slot_us": 0},
        {"attempts": 0},
        {"attempt_mode": "both"},
        {"depolarizing_rate_hz": -1},
        {"gate_us": float("nan")},
        {"coupling_loss": 1},
        {"purification_rounds": 1},
    ],
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        PaperPhysics(**bad)
