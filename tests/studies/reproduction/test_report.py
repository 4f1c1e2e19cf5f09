import os
import sys
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from filelock import FileLock
from scipy import stats

import qnexp
from qnexp.cli import reproduce as entry_point
from qnexp.studies.reproduction import measuring, report
from qnexp.studies.reproduction.measuring import Plan
from qnexp.studies.reproduction.paper import RETRIES
from qnexp.studies.study import opened
from tests.commands import refusal

SMALL = Plan(seeds=2, ppo_seeds=0, slots=20)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """The command's directory, after runs of 20 slots."""
    out = tmp_path_factory.mktemp("reproduction")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measuring, "Plan", partial(Plan, slots=SMALL.slots))
        arguments = ["--out", str(out), "--seeds", "2", "--ppo-seeds", "0", "--jobs", "1"]
        patch.setattr(sys, "argv", ["reproduce", *arguments])
        entry_point.main()
    return out


def test_a_value_is_the_mean_of_independent_runs_beside_the_published_one(out):
    successes = [
        qnexp.simulate(
            qnexp.paper_network("ws20", seed=seed, duplex=True),
            qnexp.Milp(similarity=0.2),
            **{"retries": 1, "slots": 20, "seed": seed},
        ).summary["succeeded"]
        for seed in (0, 1)
    ]
    low, high = stats.ttest_1samp(successes, 0).confidence_interval()
    values = pl.read_csv(out / "reproduction.csv").filter(
        pl.col("retries.max") == 1, reading="paper", metric="succeeded"
    )
    mean = sum(successes) / 2
    columns = ("published", "mean", "ci95", "difference", "relative_difference")
    assert values.filter(scheduler="milp").select(columns).row(0) == pytest.approx(
        (5674, mean, (high - low) / 2, mean - 5674, mean / 5674 - 1)
    )
    assert values.filter(scheduler="ppo").select("published", "mean").row(0) == (5678, None)


def test_the_page_holds_every_figure_the_credit_and_what_was_cut(out):
    page = (out / "report.html").read_text("utf-8")
    assert page.count("<img") == len(list(out.glob("*.png"))) == 1 + 4
    assert page.count("<table") == 2 + 2 * 9
    for words in ("Gongyu Ni and Lester Ho", "CC BY", "Only the other six schedulers run"):
        assert words in page


def test_the_retry_settings_share_one_policy(tmp_path, monkeypatch):
    monkeypatch.setenv("QNEXP_CACHE_DIR", str(tmp_path / "cache"))
    for name, few in {"CASES": RETRIES, "READINGS": ["paper"], "SCHEDULERS": ["ppo"]}.items():
        monkeypatch.setattr(measuring, name, few)
    with opened("reproduction", [], [], out=tmp_path / "out") as study:
        runs = measuring.measure(Plan(seeds=1, ppo_epochs=1, slots=20), study)
    assert [run.settings["retries.max"] for (run,) in runs.values()] == [0, 1, 2]
    assert len(list(Path(os.environ["QNEXP_CACHE_DIR"]).rglob("*.ckpt"))) == 1


def test_a_directory_in_use_is_refused_before_any_run(tmp_path):
    with FileLock(tmp_path / ".qnexp-lock"), pytest.raises(qnexp.InputError, match="in use"):
        report.reproduce(SMALL, tmp_path)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(qnexp.InputError, match="would be overwritten"):
        report.reproduce(SMALL, tmp_path)
    assert not list(tmp_path.rglob("run.json"))


def test_a_bad_count_is_refused(tmp_path):
    assert "seeds=0: must be" in refusal("--seeds", "0", cwd=tmp_path, module="qnexp.reproduce")
