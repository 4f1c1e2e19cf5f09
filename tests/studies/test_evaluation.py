import hashlib
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from scipy.stats import ttest_rel

import qnexp
from qnexp import CONFIG_DIR, InputError
from qnexp.studies import suite
from qnexp.studies.suite import SUITE, VERSION
from tests.commands import command

TIME = "scheduling_ms_per_slot"


class Moody:
    """Serves the oldest first, and has trouble with stored pairs and with values."""

    def start(self, scenario):
        if scenario.pairs.keeps_pairs:
            raise InputError("I need pairs on demand")
        self._breaks = scenario.states_needs

    def schedule(self, slot):
        if self._breaks:
            raise KeyError("<script>")
        return qnexp.DynamicFifo().schedule(slot)


@pytest.fixture
def cheap(monkeypatch):
    for name, each in SUITE.items():
        monkeypatch.setitem(SUITE, name, each._replace(baselines="static_fifo,dynamic_fifo"))


def row(frame, scenario, scheduler):
    return frame.filter(scenario=scenario, scheduler=scheduler).row(0, named=True)


def test_the_suite_changes_only_with_its_version():
    files = [CONFIG_DIR / "experiment" / f"{name}.yaml" for name in SUITE]
    content = (
        [[*each] for each in SUITE.values()],
        [yaml.safe_load(f.read_bytes()) for f in files],
    )
    assert (VERSION, hashlib.sha256(repr(content).encode()).hexdigest()[:12]) == (2, "35b5f5ac3d58")


def test_every_baseline_runs_in_its_scenario(tmp_path, monkeypatch):
    monkeypatch.setattr(suite, "most_of", lambda *_: (1.0, []))  # The slow part.
    for name, each in SUITE.items():
        monkeypatch.setitem(SUITE, name, each._replace(slots=30 if "job" in each.metric else 1))
    frame = qnexp.evaluate("scheduler=static_fifo", seeds=1)
    assert frame.height == sum(each.baselines.count(",") + 2 for each in SUITE.values())
    assert frame["mean"].null_count() == 0
    assert frame["scenario"].unique(maintain_order=True).to_list() == list(SUITE)
    assert set(frame.filter(role="evaluated")["verdict"]) == {"undecided"}


def test_verdicts_follow_the_paired_runs(cheap, tmp_path):
    schedulers = "scheduler=edf,static_efficient,dynamic_fifo"
    frame = qnexp.evaluate(schedulers, "experiment=deadlines", "slots=30", seeds=3, out="study")
    runs = [qnexp.load_run(each.parent) for each in tmp_path.glob("study/runs/*/summary.json")]
    runs.sort(key=lambda run: run.settings["seed"])
    edf, fifo = (
        np.array([r.summary["value_ratio"] for r in runs if r.settings["scheduler"] == name])
        for name in ("edf", "dynamic_fifo")
    )
    found = row(frame, "deadlines", "edf")
    assert (found["verdict"], found["best_baseline"]) == ("wins", "dynamic_fifo")
    assert ttest_rel(edf, fifo).pvalue < 0.05
    assert found["mean"] == pytest.approx(edf.mean())
    assert found["gain"] == pytest.approx(edf.mean() / fifo.mean() - 1)
    assert found["share_of_best"] == pytest.approx(edf.mean() / fifo.mean())
    assert (found["rank"], found["beats"]) == (1, "dynamic_fifo, static_fifo")
    assert found["mean"] <= found["ceiling_share"] < 1
    # A baseline under evaluation is listed once, and is set against the others.
    assert frame["scheduler"].to_list().count("dynamic_fifo") == 1
    assert row(frame, "deadlines", "dynamic_fifo")["best_baseline"] == "static_fifo"
    assert pl.read_csv("study/evaluation.csv")["mean"].to_list() == frame["mean"].to_list()


def test_trouble_in_a_scenario_is_reported_and_baselines_are_reused(cheap, tmp_path):
    words = "experiment=switch,deadlines,paper_load", "slots=8"
    frame = qnexp.evaluate(*words, schedulers={"moody": Moody}, seeds=2, out="first")
    own = frame.filter(scheduler="moody")
    assert own["verdict"].to_list() == ["refused", "fails", "ties"]
    assert own["reason"][0] == "I need pairs on demand"
    assert own["reason"][1].startswith("KeyError: '<script>'")
    page = (tmp_path / "first/report.html").read_text("utf-8")
    assert "moody is refused in switch: I need pairs on demand." in page
    assert "changed by slots=8" in page
    assert "<script>" not in page
    assert "test_evaluation.py" in page and "launching.py" not in page

    again = qnexp.evaluate("scheduler=static_efficient", *words, seeds=2, out="second")
    # A run from the cache has no time, since that was taken under another load.
    first, cached = (each.filter(role="baseline", scenario="paper_load") for each in (frame, again))
    assert cached["mean"].equals(first["mean"])
    assert (first[TIME].null_count(), cached[TIME].null_count()) == (0, 2)

    for file in tmp_path.glob("cache/baselines/*/*/requests.parquet"):
        file.write_bytes(b"damaged")
    words = "scheduler=static_efficient", "experiment=switch", "slots=8"
    repaired = qnexp.evaluate(*words, seeds=2, out="third")
    assert repaired["mean"].equals(again.filter(scenario="switch")["mean"])


def test_an_edited_summary_stays_out_of_the_cache(cheap, tmp_path):
    words = qnexp.Edf(), "experiment=paper_load", "slots=5"
    first = qnexp.evaluate(*words, seeds=1, out="first")
    (file,) = tmp_path.glob("first/runs/*static_fifo*/summary.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"success_ratio": 0.01}))
    qnexp.evaluate(*words, seeds=1, out="first")
    assert qnexp.evaluate(*words, seeds=1, out="second")["mean"].equals(first["mean"])


def test_a_baseline_that_routes_after_the_attempts_is_a_rival_only_of_its_like(monkeypatch):
    rerouting = "max_utility scheduler.reroute=true"
    monkeypatch.setitem(SUITE, "qcast", SUITE["qcast"]._replace(baselines=f"random,{rerouting}"))
    words = "experiment=qcast", "slots=2", "topology.nodes=20"
    plain = qnexp.evaluate("scheduler=greedy_hops", *words, seeds=1)
    assert row(plain, "qcast", "max_utility")["role"] == "reference"
    assert row(plain, "qcast", "greedy_hops")["best_baseline"] == "random"
    reacting = qnexp.evaluate("scheduler=qpass", *words, seeds=1)
    assert row(reacting, "qcast", "qpass")["best_baseline"] == rerouting


def test_objects_change_the_scenario_for_the_baselines_too(cheap):
    network, physics = qnexp.Line(nodes=3), qnexp.OneShotPhysics(link_success=0.5)
    parts = {"network": network, "physics": physics, "scheduler": qnexp.Edf()}
    frame = qnexp.evaluate("experiment=deadlines", "slots=5", seeds=1, out="study", **parts)
    runs = [qnexp.load_run(file.parent) for file in Path("study/runs").glob("*/summary.json")]
    assert {(len(r.network.nodes), r.settings["physics.link_success"]) for r in runs} == {(3, 0.5)}
    assert frame.height == len(runs) == 3


def test_only_quick_mode_leaves_out_a_ceiling_that_must_be_sampled(cheap):
    """Four requests arrive in a slot, in which the one link makes 49 attempts."""
    line = {"network": qnexp.Line(nodes=2, lengths_km=80, attenuations_db_km=0.2), "seeds": 1}
    words = qnexp.Edf(), "experiment=repeaters", "slots=50", "cooldown_slots=0", "retries.max=0"
    assert qnexp.evaluate(*words, quick=True, **line)["ceiling_share"].is_null().all()
    found = row(qnexp.evaluate(*words, **line), "repeaters", "static_fifo")
    chance = 1 - (1 - 0.4 * 10**-1.6) ** 49
    assert found["mean"] / found["ceiling_share"] == pytest.approx(chance / 4)


def test_the_schedulers_keys_do_not_reach_the_baselines(tmp_path):
    words = ["scheduler=max_success", "scheduler.link_price=5", "experiment=deadlines", "slots=5"]
    done = command("evaluate", *words, "--seeds", "3", "--jobs", "1", "--out", "o", cwd=tmp_path)
    assert re.match(r"max_success scheduler.link_price=5 reaches [\d.]+% of the best", done.stdout)
    assert re.search(r"\ndeadlines +4 of 4 ", done.stdout)
    frame = pl.read_csv(tmp_path / "o/evaluation.csv")
    assert frame.columns[:5] == ["scenario", "scheduler", "metric", "mean", "ci95"]
    assert row(frame, "deadlines", "max_success")["mean"] > 0.5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name the scheduler"),
        (["scheduler=nobody"], "unknown option"),
        (["scheduler=edf", "scheduler.depth=2"], "scheduler.depth: unknown key"),
        (["scheduler=edf", "experiment=paper"], "no scenario of the suite"),
        (["scheduler=moody", "experiment=switch"], "finished no scenario.*I need pairs"),
    ],
)
def test_a_mistake_is_named_before_any_baseline_runs(words, message, tmp_path):
    with pytest.raises(InputError, match=message):
        qnexp.evaluate(*words, schedulers={"moody": Moody} if words else None, seeds=1)
    assert not list(tmp_path.rglob("summary.json"))
