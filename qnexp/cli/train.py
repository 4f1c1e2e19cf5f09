"""`qnexp train`: get a policy through the cache, and write it out with its learning curve.

Heavy modules are imported late, so that --help and mistakes answer at once.
"""

import csv
import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from qnexp.cli.app import run_app
from qnexp.errors import InputError
from qnexp.messages import note, warn
from qnexp.sweeps.launching import in_sweep

if TYPE_CHECKING:
    from qnexp.learning.checkpoint import Checkpoint, Report
    from qnexp.learning.settings import PpoSettings
    from qnexp.sweeps.job import Job
    from qnexp.tracking.tracker import Tracker

POLICY, FIGURE, CURVE = "policy.ckpt", "learning_curve.png", "learning_curve.csv"
RECORD = "training.json"
_CLAIM = ".training"
"""Holds the hash of the training that the directory is for."""
_EVALUATION = (
    *("held_out_reward", "held_out_pairs_per_slot"),
    *("heuristic_reward", "heuristic_pairs_per_slot"),
)


def main() -> None:
    # Hydra wants all overrides in one stretch, and lets a later one win.
    is_override = ["=" in each and not each.startswith("-") for each in sys.argv]
    first = is_override.index(True) if any(is_override) else len(sys.argv)
    sys.argv[first:first] = ["scheduler=ppo", "hydra/help=train"]
    run_app(train_job)


def train_job(config: DictConfig, directory: Path) -> None:
    from qnexp.sweeps.job import build_job, exclusive, shown

    settings = _settings_of(job := build_job(config))

    from qnexp.learning.environment import check_once
    from qnexp.learning.scenarios import training_scenario
    from qnexp.learning.storage import readable, training_hash

    check_once(training_scenario(job.scenario, settings))
    with exclusive(directory):
        _claim(directory, policy_hash := training_hash(job.scenario, settings))
        if finished := readable(directory / POLICY, settings):
            _repair(job, finished, directory)
            print(f"Policy: {shown(directory / POLICY)} (finished earlier)", flush=True)
        else:
            _train(job, settings, policy_hash, directory)


def _settings_of(job: "Job") -> "PpoSettings":
    from qnexp.learning.scheduler import Learned

    if not isinstance(job.scheduler, Learned):
        raise InputError(
            f"scheduler={job.options['scheduler']}: only scheduler=ppo, a2c or dqn is trained"
        )
    if job.scheduler.checkpoint:
        raise InputError(
            "scheduler.checkpoint: a training goes on from a checkpoint with ppo.start_from=FILE. "
            "To resume an interrupted training, run its command again"
        )
    if job.scenario.seed:
        warn("seed has no effect on training; ppo.seed gives independent trainings")
    job.scheduler._check_scenario(job.scenario)
    return job.scheduler._training()


def _claim(directory: Path, policy_hash: str) -> None:
    """Refuse a directory that holds anything else's files. Only a sweep replaces a training."""
    claim = directory / _CLAIM
    if not claim.exists():
        for name in (POLICY, FIGURE, CURVE, RECORD, "config.yaml"):
            if (directory / name).exists():
                raise InputError(
                    f"training would overwrite {directory / name}; choose another hydra.run.dir"
                )
    elif claim.read_bytes() != policy_hash.encode() and (directory / POLICY).exists():
        if not in_sweep():
            raise InputError(
                f"{directory} already holds another policy; choose another hydra.run.dir"
            )
        (directory / POLICY).unlink()
    claim.write_bytes(policy_hash.encode())


def _train(job: "Job", settings: "PpoSettings", policy_hash: str, directory: Path) -> None:
    from qnexp.learning.storage import trained
    from qnexp.sweeps.job import shown, write_config

    (directory / FIGURE).unlink(missing_ok=True)  # Of a training that a sweep replaces.
    write_config(job, directory)
    _write_record(job, directory)
    with (
        _tracked(job, policy_hash, directory) as tracker,
        growing_curve(directory / CURVE) as add_row,
    ):

        def report(figures: Mapping[str, float], epoch: int) -> None:
            add_row(figures, epoch)
            tracker.log({f"train/{key}": value for key, value in figures.items()}, step=epoch)

        checkpoint = trained(job.scenario, settings, report)
        checkpoint.save(directory / POLICY)  # It marks the directory as finished.
        print(f"Policy: {shown(directory / POLICY)}", flush=True)
        tracker.log_model(directory / POLICY, f"policy-{policy_hash}")
        if settings.evaluation_slots != 0 and _EVALUATION[0] not in checkpoint.history[-1]:
            note(
                "an earlier release trained this policy, so its curve has no held-out runs; "
                "ppo.evaluation_slots=50 trains it again with them"
            )
        if job.config["figures"]:
            _draw(directory)
            tracker.log_images([directory / FIGURE])
    if tracker.url:
        print(f"W&B: {tracker.url}")


@contextmanager
def _tracked(job: "Job", policy_hash: str, directory: Path) -> Iterator["Tracker"]:
    """A policy has one W&B run, whose id is kept beside it in the cache."""
    from qnexp.learning.storage import policy_file
    from qnexp.sweeps.tracking import tracked_job

    file, earlier = policy_file(policy_hash).with_suffix(".wandb"), None
    with suppress(OSError, ValueError):
        earlier = file.read_text("ascii").strip()
    usable = earlier if earlier and earlier.isalnum() else None
    with tracked_job(job, directory, "training", usable) as tracker:
        if tracker.run_id:
            with suppress(OSError):  # Training itself reports a cache that cannot be written.
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(tracker.run_id, "ascii")
        yield tracker


def _repair(job: "Job", checkpoint: "Checkpoint", directory: Path) -> None:
    """Write again what a finished training's directory has lost."""
    curve, figure, history = directory / CURVE, directory / FIGURE, checkpoint.history
    if not curve.exists() or curve.read_bytes().count(b"\n") != len(history) + 1:
        with growing_curve(curve) as add_row:
            for epoch, figures in enumerate(history, start=1):
                add_row(figures, epoch)
    try:
        json.loads((directory / RECORD).read_bytes())
    except (FileNotFoundError, ValueError):
        _write_record(job, directory)
    is_drawn = figure.exists() and b"IEND" in figure.read_bytes()[-8:]
    if job.config["figures"] and not is_drawn:
        _draw(directory)


def _write_record(job: "Job", directory: Path) -> None:
    """What `qnexp compare` tells trainings apart by."""
    record = {
        "format_version": 1,
        "settings": job.settings,
        "kinds": job.description.kinds,
        "heuristic": "max_success",
    }
    (directory / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


@contextmanager
def growing_curve(file: Path) -> Iterator["Report"]:
    """The curve's CSV file, in which each epoch's row can be read at once."""
    columns: list[str] = []
    with file.open("w", buffering=1, encoding="utf-8", newline="") as stream:
        rows = csv.writer(stream, lineterminator="\n")

        def add_row(figures: Mapping[str, float], epoch: int) -> None:
            if not columns:
                columns.extend(dict.fromkeys([*figures, *_EVALUATION]))
                rows.writerow(["epoch", *columns])
            values = (figures.get(column, math.nan) for column in columns)
            rows.writerow([epoch, *("" if math.isnan(value) else value for value in values)])

        yield add_row


def _draw(directory: Path) -> None:
    import polars as pl

    from qnexp.figures.learning_curve import draw_learning_curve

    curve = pl.read_csv((directory / CURVE).read_bytes(), infer_schema_length=None)
    draw_learning_curve(curve, directory / FIGURE)
