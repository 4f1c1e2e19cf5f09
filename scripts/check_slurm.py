"""Tries qnexp's sweeps on a Slurm cluster. Run it on a login node, in a folder on a shared disk:

    python scripts/check_slurm.py hydra.launcher.partition=cpu

It submits 9 jobs of a few seconds. Its arguments are added to every sweep.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import qnexp

SEEDS = 6
FAULTY = """
import os

class Faulty:
    def __init__(self, fault):
        self.fault = fault

    def schedule(self, slot):
        if self.fault == "raises":
            raise KeyError("a fault of its own")
        if self.fault == "dies":
            os._exit(9)
        return {}
"""


def sweep(folder: Path, *overrides: str) -> subprocess.CompletedProcess[str]:
    common = "-m", "hydra/launcher=slurm", "slots=50", "figures=false", "wandb.mode=disabled"
    command = [sys.executable, "-m", "qnexp", *common, *sys.argv[1:], *overrides]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def results_are_those_of_this_machine(folder: Path) -> None:
    done = sweep(folder, f"seed=range({SEEDS})", "hydra.sweep.dir=seeds")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" succeeded") == SEEDS, done.stdout
    assert f"of {SEEDS} jobs ended" in done.stderr, done.stderr
    network, scheduler = qnexp.paper_network("ws20"), qnexp.DynamicEfficient()
    for seed in range(SEEDS):
        (run,) = folder.glob(f"seeds/*seed={seed},*")
        here = qnexp.simulate(network, scheduler, slots=50, seed=seed)
        assert qnexp.load_run(run).requests.equals(here.requests)


def a_refusal_gives_its_reason(folder: Path) -> None:
    done = sweep(folder, "seed=0,1", "hydra.launcher.partition=no_such_partition")
    assert "Slurm refused" in done.stderr, done.stderr
    assert "Traceback" not in done.stderr, done.stderr


def failed_runs_give_their_reasons(folder: Path) -> None:
    (folder / "faulty.py").write_text(FAULTY)
    done = sweep(folder, "scheduler._target_=faulty.Faulty", "+scheduler.fault=no,raises,dies")
    for expected in ("a fault of its own", "it was stopped", "2 of 3 runs failed"):
        assert expected in done.stderr, done.stderr


def main() -> None:
    for check in (
        results_are_those_of_this_machine,
        a_refusal_gives_its_reason,
        failed_runs_give_their_reasons,
    ):
        with TemporaryDirectory(prefix="slurm check ", dir=Path.cwd()) as folder:
            check(Path(folder))
        print(f"ok: {check.__name__.replace('_', ' ')}", flush=True)


if __name__ == "__main__":
    main()
