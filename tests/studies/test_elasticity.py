import math

import numpy as np
import polars as pl
import pytest

import qnexp
from qnexp import InputError
from qnexp.studies.elasticity import Step, _effect
from tests.commands import command


def pairs_per_s(link_efficiency=0.4, modes=1, prepare_us=50, light_us_per_km=5, attenuation=0.2):
    chance = 1 - (1 - link_efficiency * 10 ** (-25 * attenuation / 10)) ** modes
    return 50_000 // (prepare_us + 25 * light_us_per_km) * chance / 0.05


def test_one_link_agrees_with_its_closed_form(one_link, tmp_path):
    words = [*one_link, "physics.prepare_us=50", "slots=200", "--seeds", "3", "--out", "study"]
    done = command("sensitivity", "--metric", "pairs_per_s", *words, cwd=tmp_path)
    frame = pl.read_csv(tmp_path / "study/sensitivity.csv")
    assert frame.columns[:3] == ["key", "elasticity", "elasticity_ci95"]
    assert frame["elasticity"].abs().is_sorted(descending=True)
    rows = {row["key"]: row for row in frame.iter_rows(named=True)}
    for key, name, value in [
        ("physics.link_efficiency", "link_efficiency", 0.4),
        ("physics.prepare_us", "prepare_us", 50),
        ("physics.light_us_per_km", "light_us_per_km", 5),
        ("topology.attenuation_db_km", "attenuation", 0.2),
    ]:
        rise = pairs_per_s(**{name: 1.1 * value}) - pairs_per_s(**{name: 0.9 * value})
        assert rows[key]["elasticity"] == pytest.approx(rise / pairs_per_s() / 0.2, abs=0.1)
        assert 0 < rows[key]["elasticity_ci95"] < 0.5
    modes = pairs_per_s(modes=2) / pairs_per_s() - 1
    assert rows["physics.modes"]["elasticity"] == pytest.approx(modes, abs=0.05)
    steps = {key: (row["low"], row["high"], row["note"]) for key, row in rows.items()}
    assert steps["physics.modes"] == (1, 2, "at its lower limit")
    assert steps["physics.swap_success"] == (0.9, 1, "at its upper limit")
    assert steps["physics.source_fidelity"] == (0.98, 1, "near its upper limit")
    assert steps["physics.swap_error"] == (0, 0.01, "at 0")
    assert rows["physics.swap_success"]["elasticity"] == pytest.approx(0, abs=0.1)
    assert not {"physics.t2_ms", "physics.purification_error", "physics.slot_us"} & rows.keys()
    assert frame["key"][0] == "topology.attenuation_db_km"
    assert "physics.link_efficiency" in done.stdout
    assert (tmp_path / "study/sensitivity.png").exists()


def test_a_key_at_zero_shows_its_effect_and_has_no_elasticity():
    frame = qnexp.sensitivity(
        *("topology=line", "topology.nodes=3", "physics=repeater", "slots=3", "arrivals=flows"),
        *("physics.source_fidelity=1", "physics.depolarizing_rate_hz=0"),
        "+topology.hardware.1.swap_success=0.5,0.8",
        metric="mean_fidelity",
        keys=["physics.swap_error", "physics.source_fidelity", "topology.hardware.1.swap_success"],
        step=0.01,
        seeds=2,
    )
    assert frame["overrides"].n_unique() == 2
    rows = {row["key"]: row for row in frame.head(3).iter_rows(named=True)}
    assert rows["physics.swap_error"]["elasticity"] == 0
    assert rows["physics.swap_error"]["change"] == pytest.approx(-0.75 * 0.01)
    fidelity = (1 + 3 * ((4 * 0.99 - 1) / 3) ** 2) / 4
    assert rows["physics.source_fidelity"]["elasticity"] == pytest.approx((1 - fidelity) / 0.01)
    assert rows["topology.hardware.1.swap_success"]["high"] == 0.505


def test_the_interval_holds_the_true_elasticity():
    random, step, hits = np.random.default_rng(0), Step("k", (1,), (0.9,), (1.1,), False), 0
    for _ in range(400):
        luck = random.normal(1, 0.2, 5)
        sides = (luck * x**2 + random.normal(0, 0.02, 5) for x in (0.9, 1, 1.1))
        effect = _effect(step, *({(n,): v for n, v in enumerate(each)} for each in sides))
        hits += math.isclose(effect.elasticity.mean, 2, abs_tol=effect.elasticity.ci95)
    assert 0.92 < hits / 400 < 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keys": "physics.mode"}, "did you mean physics.modes"),
        ({"keys": "physics.t2_ms"}, "add physics.t2_ms=NUMBER"),
        ({"keys": "physics.swap_order"}, "only a number"),
        ({"step": 10}, "such as 0.1 for 10%"),
        ({"metric": "pairs"}, "no number of that name"),
        ({"metric": "dropped"}, "dropped is 0"),
    ],
)
def test_a_mistake_is_named(one_link, options, message):
    usual = {"metric": "pairs_per_s", "keys": "physics.modes", "seeds": 1}
    with pytest.raises(InputError, match=message):
        qnexp.sensitivity(*one_link, "slots=1", **usual | options)
