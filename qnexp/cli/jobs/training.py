"""The training job: get the policy through the cache, and write it out with its history."""

import logging
from collections.abc import Mapping
from pathlib import Path

import polars as pl
from omegaconf import DictConfig

from qnexp.cli.job import Job, build_job, exclusive, write_config
from qnexp.cli.jobs.tracking import tracked_job
from qnexp.cli.launching import in_sweep
from qnexp.errors import InputError
from qnexp.figures.learning_curve import draw_learning_curve
from qnexp.files.table import write_csv
from qnexp.learning.scenarios import training_scenario
from qnexp.learning.scheduler import Learned
from qnexp.learning.settings import PpoSettings

log = logging.getLogger(__name__)

POLICY, CURVE, HISTORY = "policy.ckpt", "learning_curve.png", "learning_curve.csv"
_CLAIM = ".training"
"""Holds the hash of the training that the directory is for."""


def train_job(config: DictConfig, directory: Path) -> None:
    job = build_job(config)
    if not isinstance(job.scheduler, Learned):
        raise InputError(
            f"scheduler={job.options['scheduler']}: only scheduler=ppo, a2c or dqn is trained"
        )
    if job.scheduler.checkpoint:
        raise InputError(
            "scheduler.checkpoint: training starts from no checkpoint. To resume an interrupted "
            "training, run its command again"
        )
    if job.scenario.seed:
        log.warning("seed has no effect on training; ppo.seed gives independent trainings")
    from qnexp.learning.environment import check_once  # Late, as it imports Gymnasium.

    settings = job.scheduler._training()
    check_once(training_scenario(job.scenario, settings))
    with exclusive(directory):
        _claim(job, settings, directory)
        if (directory / POLICY).exists():
            print(f"Policy: {_shown(directory / POLICY)} (finished earlier)", flush=True)
        else:
            write_config(job, directory)
            _train(job, settings, directory)


def _claim(job: Job, settings: PpoSettings, directory: Path) -> None:
    """Refuse a directory that holds anything else's files. Only a sweep replaces a training."""
    from qnexp.learning.storage import training_hash  # Late, so that mistakes are refused at once.

    claim, wanted = directory / _CLAIM, training_hash(job.scenario, settings)
    if not claim.exists():
        for name in (POLICY, CURVE, HISTORY, "config.yaml"):
            if (directory / name).exists():
                raise InputError(
                    f"training would overwrite {directory / name}; choose another hydra.run.dir"
                )
    elif claim.read_bytes() != wanted.encode() and (directory / POLICY).exists():
        if not in_sweep():
            raise InputError(
                f"{directory} already holds another policy; choose another hydra.run.dir"
            )
        (directory / POLICY).unlink()
    claim.write_bytes(wanted.encode())


def _train(job: Job, settings: PpoSettings, directory: Path) -> None:
    from qnexp.learning.storage import trained

    with tracked_job(job, directory, "training") as tracker:

        def report(figures: Mapping[str, float], epoch: int) -> None:
            tracker.log({f"train/{key}": value for key, value in figures.items()}, step=epoch)

        checkpoint = trained(job.scenario, settings, report)
        history = pl.DataFrame(checkpoint.history).with_row_index("epoch", offset=1).fill_nan(None)
        write_csv(history, directory / HISTORY)
        if job.config["figures"]:
            draw_learning_curve(history, directory / CURVE)
        else:
            (directory / CURVE).unlink(missing_ok=True)  # Of a training that a sweep replaces.
        checkpoint.save(directory / POLICY)  # Last: it marks the directory as finished.
        print(f"Policy: {_shown(directory / POLICY)}", flush=True)
        if job.config["figures"]:
            tracker.log_images([directory / CURVE])
    if tracker.url:
        print(f"W&B: {tracker.url}")


def _shown(file: Path) -> Path:
    return file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file
