import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import yaml

import qnexp
from tests.commands import command
from tests.offline_runs import offline_run

SMALL = "-m", "scheduler=dynamic_efficient,milp", "seed=0,1", "slots=60", "hydra.sweep.dir=sweep"
SMALL += ("figures=false",)
TWO = tuple("seed=1" if word == "seed=0,1" else word for word in SMALL)


def jobs(cwd):
    return sorted(file.parent for file in cwd.glob("sweep/*/summary.json"))


def tables(cwd):
    runs = {job.name: qnexp.load_run(job) for job in jobs(cwd)}
    return {name: (r.requests.rows(), r.paths.rows(), r.slots.rows()) for name, r in runs.items()}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    cwd = tmp_path_factory.mktemp("unbroken")
    command(*SMALL, cwd=cwd)
    assert len(jobs(cwd)) == 4
    return cwd


def test_each_job_gives_one_offline_wandb_run_equal_to_its_files(tmp_path):
    command(*TWO, "wandb.mode=offline", cwd=tmp_path)
    runs = []
    for job in jobs(tmp_path):
        run, summary, _ = offline_run(job)
        config = run["config"]["update"]
        stored = yaml.safe_load((job / "config.yaml").read_text())
        for key in ("seed", "slots", "topology", "physics", "scheduler"):
            assert config[key] == stored[key]
        figures = qnexp.load_run(job).summary
        assert figures.items() <= (summary | {"format_version": figures["format_version"]}).items()
        assert f"scheduler={config['option']['scheduler']}," in job.name
        assert (run["display_name"], run["run_group"]) == (job.name, "sweep")
        runs.append(run["run_id"])
    assert len(set(runs)) == 2


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_every_launcher_gives_the_same_tables(tmp_path, unbroken, launcher):
    command(*TWO, f"hydra/launcher={launcher}", cwd=tmp_path)
    wanted = {name: rows for name, rows in tables(unbroken).items() if "seed=1" in name}
    assert len(wanted) == 2
    assert tables(tmp_path) == wanted


def test_the_slurm_config_composes(tmp_path):
    shown = command("hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher", cwd=tmp_path)
    launcher = yaml.safe_load(shown.stdout)
    assert launcher["_target_"].endswith("SlurmLauncher")
    assert launcher["mem_gb"] == 4


def test_a_killed_sweep_resumes_to_the_same_tables(tmp_path, unbroken):
    slower = [sys.executable, "-m", "qnexp", *SMALL, "figures=true"]
    with subprocess.Popen(slower, cwd=tmp_path) as process:
        while process.poll() is None and len(list(tmp_path.glob("sweep/*/run.json"))) < 3:
            time.sleep(0.005)
        os.kill(process.pid, signal.SIGKILL)
    finished = len(jobs(tmp_path))
    assert 2 <= finished < 4
    assert command(*SMALL, cwd=tmp_path).stdout.count("finished earlier") == finished
    assert tables(tmp_path) == tables(unbroken)


def test_a_sweep_extends_and_redoes_a_damaged_job(tmp_path, unbroken):
    shutil.copytree(unbroken / "sweep", tmp_path / "sweep")
    (jobs(tmp_path)[0] / "paths.parquet").write_text("")
    more = "physics=paper,one_shot", "physics.link_success=0.9", "topology.seed=0"
    done = command(*SMALL[:1], *reversed(SMALL[1:]), *more, cwd=tmp_path)
    assert done.stdout.count("finished earlier") == 3
    assert len(jobs(tmp_path)) == 8
    assert tables(unbroken).items() <= tables(tmp_path).items()


def test_a_failed_job_costs_no_other_and_a_changed_input_file_is_redone(tmp_path):
    (tmp_path / "nets").mkdir()
    for name, km in [("bad", -1), ("kept", 5), ("changed", 5)]:
        (tmp_path / f"nets/{name}.csv").write_text(f"source,target,length_km\na,b,{km}\n")
    files = "topology.path=nets/bad.csv,nets/kept.csv,nets/changed.csv"
    sweep = "-m", "topology=file", files, "slots=5", "figures=false", "hydra.sweep.dir=sweep"
    done = command(*sweep, cwd=tmp_path, check=False)
    assert (done.returncode, len(jobs(tmp_path))) == (1, 2)
    assert "bad.csv, line 2" in done.stderr
    assert "Traceback" not in done.stderr

    (tmp_path / "nets/changed.csv").write_text("source,target,length_km\na,b,7\n")
    done = command(*sweep, cwd=tmp_path, check=False)
    assert done.stdout.count("finished earlier") == 1
    assert "superseded and done again: it differs in topology.path" in done.stderr
    (old,) = tmp_path.glob("sweep/superseded/*")
    assert qnexp.load_run(old).network.length_km[0] == 5
    assert next(old.glob("inputs/**/changed.csv")).read_text().endswith("a,b,5\n")
    assert [qnexp.load_run(job).network.length_km[0] for job in jobs(tmp_path)] == [7, 5]


def test_a_finished_job_that_wandb_lacks_is_logged_once(tmp_path, unbroken):
    shutil.copytree(unbroken / "sweep", tmp_path / "sweep")
    one = "-m", "scheduler=milp", "seed=0", *SMALL[3:], "wandb.mode=offline"
    records = []
    for _ in range(2):
        assert "finished earlier" in command(*one, cwd=tmp_path).stdout
        records.append(offline_run(tmp_path / "sweep/scheduler=milp,topology=ws20,seed=0,slots=60"))
    assert records[0] == records[1]
    assert records[0][1]["slots"] == 60
