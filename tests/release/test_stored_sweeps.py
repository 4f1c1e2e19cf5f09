"""Sweeps that 0.1.0 stored open, resume, extend and pool with new runs."""

import shutil

import pytest

import qnexp
from tests.commands import command
from tests.release.scenarios import INPUTS

GENERATED = [
    *("-m", "--config-dir", "mine", "scheduler=dynamic_efficient,milp,oldest"),
    *("topology=ws10", "slots=20", "hydra.sweep.dir=generated"),
]
FILES = [
    *("-m", "scheduler=dynamic_fifo", "topology=file", "topology.path=ring.csv", "arrivals=trace"),
    *("arrivals.path=trace.csv", "physics=better_hardware", "slots=40", "hydra.sweep.dir=files"),
]


@pytest.fixture
def project(tmp_path):
    return shutil.copytree(INPUTS, tmp_path / "project")


def test_every_stored_run_opens_whole():
    runs = [qnexp.load_run(file.parent) for file in INPUTS.glob("*/*/summary.json")]
    assert len(runs) == 8
    for run in runs:
        assert run.requests.filter(status="succeeded").height == run.summary["succeeded"] > 0
        assert run.windows["succeeded"].sum() == run.summary["succeeded"]
        assert run.paths.filter("success")["request"].n_unique() == run.summary["succeeded"]


@pytest.mark.parametrize(
    ("sweep", "seeds", "stored", "rows"),
    [(GENERATED, "seed=0,1,2", 6, [3, 3, 3]), (FILES, "seed=0,1", 1, [2, 1])],
)
def test_a_stored_sweep_resumes_extends_and_pools(project, sweep, seeds, stored, rows):
    folder = project / sweep[-1].partition("=")[2]
    before = {file: file.read_bytes() for file in folder.glob("*/*.*") if file.is_file()}
    done = command(*sweep, seeds, cwd=project)
    assert done.stdout.count("finished earlier") == stored
    assert {file: file.read_bytes() for file in before} == before
    assert qnexp.compare_runs(folder)["runs"].to_list() == rows
