import math

import numpy as np
import polars as pl
import pytest

import qnexp
from qnexp import InputError
from qnexp.studies.elasticity import effects
from tests.commands import command


def pairs_per_s(link_efficiency=0.4, modes=1, prepare_us=50, attenuation_db_km=0.2):
    chance = 1 - (1 - link_efficiency * 10 ** (-25 * attenuation_db_km / 10)) ** modes
    return 1e6 / (prepare_us + 25 * 5) * chance


def test_one_link_agrees_with_its_closed_form(one_link, tmp_path):
    words = [*one_link, "physics.prepare_us=50", "slots=100", "--seeds", "2", "--out", "study"]
    done = command("sensitivity", "--metric", "pairs_per_s", *words, cwd=tmp_path)
    frame = pl.read_csv(tmp_path / "study/sensitivity.csv")
    assert frame.columns[:3] == ["key", "elasticity", "elasticity_ci95"]
    rows = {row["key"]: row for row in frame.iter_rows(named=True)}
    for key, value, better, worse in [
        ("physics.link_efficiency", 0.4, 0.7, 0.2),
        ("physics.prepare_us", 50, 25, 100),
        ("topology.attenuation_db_km", 0.2, 0.1, 0.4),
        ("physics.modes", 1, 2, 1),
    ]:
        row, name = rows[key], key.partition(".")[2]
        gain, loss = (pairs_per_s(**{name: each}) / pairs_per_s() - 1 for each in (better, worse))
        assert [row["low"], row["high"]] == sorted([better, worse])
        assert (row["better"], row["worse"] or 0) == pytest.approx((gain, loss), abs=0.06)
        assert row["elasticity"] == pytest.approx((loss - gain) * value / (worse - better), abs=0.1)
    assert rows["physics.depolarizing_rate_hz"]["high"] == 2
    assert rows["physics.modes"]["note"] == "at its limit"
    assert not {"physics.t2_ms", "physics.light_us_per_km", "physics.slot_us"} & rows.keys()
    assert frame["key"][0] == "topology.attenuation_db_km"
    assert "physics.link_efficiency" in done.stdout
    assert (tmp_path / "study/sensitivity.png").exists()


def test_a_perfect_part_ranks_by_what_a_slight_imperfection_would_cost():
    """One repeater without decay: the fidelity is (1 + 3 w² (1 − swap_error)) / 4."""
    frame = qnexp.sensitivity(
        "+topology.hardware.1.swap_success=0.5,0.8",
        "topology=line",
        "topology.nodes=3",
        physics=qnexp.RepeaterPhysics(source_fidelity=0.999, depolarizing_rate_hz=0),
        arrivals=qnexp.Flows(sites=[0, 2]),
        slots=3,
        metric="mean_fidelity",
        keys="topology.hardware.1.swap_success,physics.source_fidelity,physics.swap_error",
        seeds=2,
    )

    def change(source=0.999, error=0.0):
        fidelity = (1 + 3 * ((4 * source - 1) / 3) ** 2 * (1 - error)) / 4
        return fidelity / ((1 + 3 * (2.996 / 3) ** 2) / 4) - 1

    assert frame["overrides"].n_unique() == 2
    error, source, success = frame.head(3).iter_rows(named=True)
    assert (error["key"], error["note"], error["elasticity"]) == (
        "physics.swap_error",
        "perfect",
        0,
    )
    assert error["worse"] == error["change"] == pytest.approx(change(error=0.01))
    assert (source["better"], source["worse"]) == pytest.approx((change(0.9995), change(0.998)))
    assert (success["low"], success["high"]) == (0.25, 0.75)


def test_a_step_replaces_the_factor_of_two(one_link):
    options = {"metric": "pairs_per_s", "keys": "physics.prepare_us", "seeds": 1}
    frame = qnexp.sensitivity(*one_link, "slots=1", step=0.02, **options)
    assert (frame["low"][0], frame["high"][0]) == (0.98, 1.02)


def test_the_interval_holds_the_true_elasticity():
    random, values, hits = np.random.default_rng(0), (1, 0.9, 1.1), 0
    for _ in range(400):
        luck = random.normal(1, 0.2, 5)
        sides = (luck * x**2 + random.normal(0, 0.02, 5) for x in values)
        replicates = ({(n,): v for n, v in enumerate(each)} for each in sides)
        row = effects(*zip(values, replicates, strict=True))
        hits += math.isclose(row["elasticity"], 2, abs_tol=row["elasticity_ci95"])
    assert 0.92 < hits / 400 < 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keys": "physics.mode"}, "did you mean physics.modes"),
        ({"keys": "physics.t2_ms"}, "t2_ms: only a key that is set to a number"),
        ({"keys": "physics.swap_order"}, "swap_order: only a key that is set to a number"),
        ({"keys": "seed"}, "seed: only a key"),
        ({"step": 10}, "such as 0.1 for 10%"),
        ({"metric": "pairs"}, "no number of that name"),
        ({"metric": "dropped"}, "dropped is 0"),
    ],
)
def test_a_mistake_is_named(one_link, options, message):
    usual = {"metric": "pairs_per_s", "keys": "physics.modes", "seeds": 1}
    with pytest.raises(InputError, match=message):
        qnexp.sensitivity(*one_link, "slots=1", **usual | options)
