"""The Slurm launcher against stand-ins for its commands. scripts/check_slurm.py uses real ones."""

import os

import pytest
import submitit

import qnexp
from qnexp.sweeps import slurm

SWEEP = "hydra/launcher=slurm", "seed=range(5)", "hydra.launcher.array_parallelism=2"


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """Takes arrays of two, and forgets its jobs without running them."""

    def install(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    install("scontrol", 'echo "MaxArraySize            = 2"; echo JobState=OUT_OF_MEMORY')
    install("sbatch", 'cat "$1" >> scripts; echo Submitted batch job $(grep -c "^#!" scripts)')
    install("squeue", "true")
    install("srun", "true")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "_ASK_EVERY_S", 0)
    monkeypatch.setattr(slurm, "_POLL_S", 0)
    monkeypatch.chdir(tmp_path)
    return install


def test_a_sweep_is_split_into_arrays_in_turn_and_lost_jobs_are_named(cluster, tmp_path):
    with pytest.raises(qnexp.InputError, match=r"(?s)5 of 5 runs failed.*seed=0.*OUT_OF_MEMORY"):
        qnexp.sweep(*SWEEP, progress=False)
    options = [line.partition("--")[2] for line in (tmp_path / "scripts").read_text().splitlines()]
    assert [each for each in options if each.startswith(("array", "dependency"))] == [
        *("array=0-1%2", "array=0-1%2", "dependency=afterany:1", "dependency=afterany:2")
    ]


def test_a_refusal_gives_slurms_reason(cluster):
    cluster("sbatch", "echo 'sbatch: error: Invalid account' >&2; exit 1")
    with pytest.raises(qnexp.InputError, match="refused the jobs:\nsbatch: error: Invalid account"):
        qnexp.sweep(*SWEEP, progress=False)


def test_what_slurm_will_not_take_yet_is_submitted_later(cluster, tmp_path):
    count = "echo >> calls; n=$(wc -l < calls)"
    cluster("sbatch", f"{count}; [ $n -ne 2 ] && echo Submitted batch job $n")
    with pytest.raises(qnexp.InputError, match="5 of 5 runs failed"):
        qnexp.sweep(*SWEEP, progress=False)
    assert len((tmp_path / "calls").read_text()) == 4


def test_a_users_squeue_filters_hide_no_job(cluster, tmp_path, monkeypatch):
    cluster("squeue", '[ -n "$SQUEUE_STATES" ] || echo "7_0|RUNNING"')
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    jobs = [submitit.SlurmJob(tmp_path, job_id) for job_id in ("7_0", "7_1")]
    assert next(slurm.as_they_end(jobs)).job_id == "7_1"
