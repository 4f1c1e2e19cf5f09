"""What the releases stored opens, repeats, resumes, extends and pools with new runs."""

import shutil
import sys

import polars as pl
import pytest

import qnexp
from qnexp.runs.rerun import rerun
from tests.commands import command
from tests.release import scenarios_020
from tests.release.scenarios import INPUTS

PROJECT_020 = scenarios_020.STORED / "project"
GENERATED = [
    *("-m", "--config-dir", "mine", "scheduler=dynamic_efficient,milp,oldest"),
    *("topology=ws10", "slots=20", "hydra.sweep.dir=generated"),
]
FILES = [
    *("-m", "scheduler=dynamic_fifo", "topology=file", "topology.path=ring.csv", "arrivals=trace"),
    *("arrivals.path=trace.csv", "physics=better_hardware", "slots=40", "hydra.sweep.dir=files"),
]


@pytest.mark.parametrize("project", [INPUTS, PROJECT_020], ids=["0.1.0", "0.2.0"])
def test_every_stored_run_opens_whole(project):
    runs = [qnexp.load_run(file.parent) for file in project.glob("*/*/summary.json")]
    assert len(runs) == 8
    for run in runs:
        assert run.requests.filter(status="succeeded").height == run.summary["succeeded"] > 0
        assert run.windows["succeeded"].sum() == run.summary["succeeded"]
        assert run.node_pairs["pairs_per_s"].sum() == pytest.approx(run.summary["pairs_per_s"])
        key = run.node_pairs["key_bits_per_s"].sum()
        assert key == pytest.approx(run.summary["key_bits_per_s"])
        pairs, fidelity = run.requests["pairs_delivered"], run.requests["fidelity"]
        assert run.summary["pairs_per_slot"] == pairs.sum() / run.summary["slots"]
        mean = (fidelity * pairs).sum() / pairs.filter(fidelity.is_not_null()).sum()
        assert run.summary["qber"] == pytest.approx(2 * (1 - mean) / 3)
        delivered = run.requests.filter(pl.col("pairs_delivered") > 0)["request"]
        assert set(run.paths.filter("success")["request"]) == set(delivered)


@pytest.mark.parametrize(
    ("project", "sweep", "seeds", "stored", "rows"),
    [
        (INPUTS, GENERATED, "seed=0,1,2", 6, [3, 3, 3]),
        (INPUTS, FILES, "seed=0,1", 1, [2, 1]),
        (PROJECT_020, scenarios_020.SWEEP, "seed=0,1", 4, [2, 2, 2, 2]),
    ],
    ids=["generated", "files", "0.2.0"],
)
def test_a_stored_sweep_resumes_extends_and_pools(tmp_path, project, sweep, seeds, stored, rows):
    project = shutil.copytree(project, tmp_path / "project")
    folder = project / sweep[-1].partition("=")[2]
    before = {file: file.read_bytes() for file in folder.glob("*/*.*") if file.is_file()}
    done = command(*sweep, seeds, cwd=project)
    assert done.stdout.count("finished earlier") == stored
    assert {file: file.read_bytes() for file in before} == before
    assert qnexp.compare_runs(folder)["runs"].to_list() == rows


@pytest.mark.parametrize("name", ["subclasses", "holder", "paper", "script"])
def test_a_run_of_pickled_objects_repeats(tmp_path, name):
    if name == "script" and sys.version_info[:2] != (3, 11):
        pytest.skip("a script's classes are pickled as the bytecode of one Python")
    try:
        repeat = rerun(PROJECT_020 / "saved" / name, tmp_path, trust_code=True)
    finally:
        sys.modules.pop("lab", None)
    assert repeat.changed_tables == []
    if name in ("subclasses", "paper"):  # The identity is the same too, and only versions differ.
        assert [each for each in repeat.changes if "(now " not in each] == []
