"""What the releases stored opens whole, is never lost, and never pools with today's runs."""

import json
import shutil
import sys

import polars as pl
import pytest

import qnexp
from qnexp.runs.rerun import rerun
from tests.commands import command
from tests.release.scenarios import SCENARIOS, STORED

RELEASES = {"0.1.0": (1, 8), "0.2.0": (2, 8), "0.3.0": (3, 14)}
FLOWS = [
    *("-m", "physics=repeater", "topology=file", "topology.path=net.csv", "arrivals=flows"),
    *("topology.node_table=nodes.csv", "arrivals.sites=[Ash,Cedar,Elm]", "slots=6"),
    *("scheduler=dynamic_fifo", "seed=0,1", "figures=false", "hydra.sweep.dir=flows"),
]


def runs_in(folder):
    return sorted(file.parent for file in folder.rglob("summary.json"))


@pytest.mark.parametrize("release", RELEASES)
def test_every_stored_run_opens_whole(release):
    version, count = RELEASES[release]
    directories = runs_in(STORED / release / "project")
    assert len(directories) == count
    for directory in directories:
        run, written = qnexp.load_run(directory), (directory / "summary.json").read_text()
        assert run.summary.items() >= json.loads(written).items()
        for name in ("requests", "paths", "slots"):
            stored = pl.read_parquet(directory / f"{name}.parquet", glob=False)
            assert getattr(run, name).select(stored.columns).equals(stored)
        assert run.settings["results_version"] == version
        assert run.requests.filter(status="succeeded").height == run.summary["succeeded"] > 0
        assert run.windows["arrived"].sum() == run.summary["arrived"]
        for rate in ("pairs_per_s", "key_bits_per_s"):
            assert run.node_pairs[rate].sum() == pytest.approx(run.summary[rate])
        if version < 3:
            pairs, fidelity = run.requests["pairs_delivered"], run.requests["fidelity"]
            mean = (fidelity * pairs).sum() / pairs.filter(fidelity.is_not_null()).sum()
            assert run.summary["qber"] == pytest.approx(2 * (1 - mean) / 3)


def test_an_old_run_keeps_its_hardware_and_its_figures_when_saved_again(tmp_path):
    run = qnexp.load_run(runs_in(STORED / "0.3.0/project/flows")[-1])
    run.save(tmp_path)
    again = qnexp.load_run(tmp_path)
    birch = again.network.nodes.index("Birch")
    assert again.network.node_attributes["swap_success"][birch] == 0.9
    assert again.network.node_attributes["memory_dephasing_rate_hz"][birch] == 5
    assert again.summary["secret_bits_per_s"] == run.summary["secret_bits_per_s"] > 0
    assert again.settings == run.settings
    assert again.node_pairs.equals(run.node_pairs)


@pytest.mark.parametrize(
    ("folder", "rows"),
    [
        ("0.1.0/project/generated", [2, 2, 2]),
        ("0.2.0/project/sweep", [1, 1, 1, 1]),
        ("0.3.0/project/flows", [2, 2]),
        ("0.3.0/project/evaluation", [2, 2, 2, 2]),
    ],
)
def test_a_stored_sweep_compares(folder, rows):
    assert qnexp.compare_runs(STORED / folder)["runs"].to_list() == rows


def test_a_sweep_redoes_an_old_releases_runs_and_keeps_them(tmp_path):
    project = shutil.copytree(STORED / "0.3.0/project", tmp_path / "project")
    old = [qnexp.load_run(each).summary for each in runs_in(project / "flows")[:2]]
    done = command(*FLOWS, cwd=project)
    assert "qnexp 0.3.0 made it" in done.stderr
    assert [qnexp.load_run(each).summary for each in runs_in(project / "flows/superseded")] == old
    table = qnexp.compare_runs(project / "flows")
    assert table["runs"].to_list() == [2, 2]
    assert sorted(table["results_version"]) == [3, 4]


@pytest.mark.parametrize(
    "pattern",
    [
        "0.1.0/project/generated/scheduler=milp*seed=0*",
        "0.2.0/project/sweep/scheduler=inner*stored*",
        "0.3.0/project/flows/scheduler=max_utility*seed=0*",
        "0.3.0/project/saved",
    ],
)
def test_a_stored_run_repeats_with_the_values_that_it_had(tmp_path, pattern):
    (directory,) = STORED.glob(pattern)
    before = qnexp.load_run(directory).settings
    try:
        repeat = rerun(directory, tmp_path, trust_code=True)
    finally:
        sys.modules.pop("lab", None)
    assert "results_version" in repeat.changes
    assert repeat.result.summary["succeeded"] > 0
    of_users_code = ("definition", "imports", "self")
    kept = [key for key in before if key.partition(".")[2].split(".")[0] not in of_users_code]
    now = repeat.result.settings | {"results_version": before["results_version"]}
    assert {key: now.get(key, before[key]) for key in kept} == {key: before[key] for key in kept}


def test_a_trace_that_was_listed_in_python_repeats(tmp_path):
    directory, columns = STORED / "0.3.0/project/listed", ["source", "destination", "value"]
    repeat = rerun(directory, tmp_path, trust_code=True)
    before = qnexp.load_run(directory).requests
    assert repeat.result.requests[columns].equals(before[columns])
    assert before["value"].to_list() == [None, None, 3, 3]


@pytest.mark.parametrize(
    ("file", "learner", "scenario"),
    [
        ("0.2.0/ppo.ckpt", "Ppo", "stored"),
        ("0.2.0/a2c.ckpt", "A2c", "classes"),
        ("0.2.0/dqn.ckpt", "Dqn", "classes"),
        ("0.3.0/flows.ckpt", "Ppo", "flows"),
    ],
)
def test_a_stored_checkpoint_schedules(file, learner, scenario):
    scheduler = getattr(qnexp, learner)(checkpoint=STORED / file)
    result = qnexp.simulate(scheduler=scheduler, slots=20, **SCENARIOS[scenario]())
    assert result.summary["succeeded"] > 0
