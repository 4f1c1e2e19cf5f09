"""What differs when a sweeper such as Optuna searches for the best value of a metric."""

import math
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, ListConfig

from qnexp.cli.launching.work import Ended
from qnexp.errors import InputError


def check_objective(config: DictConfig) -> None:
    if "direction" not in config.hydra.sweeper:  # Other sweepers state their goals otherwise.
        return
    metrics, directions = _listed(config.get("metric")), _listed(config.hydra.sweeper.direction)
    if len(metrics) != len(directions):
        raise InputError(
            "a search needs one direction for each metric, as in metric=success_ratio "
            "hydra.sweeper.direction=maximize, or 'metric=[success_ratio,mean_delay_us]' "
            "'hydra.sweeper.direction=[maximize,minimize]'"
        )


def as_trial(job: Ended) -> Ended:
    """A run can finish without a value to compare, as with the mean delay of no successes."""
    if job.error is not None:
        return job
    values = _listed(job.reply and job.reply.metric)
    if values and not any(map(math.isnan, values)):
        return job
    return job._replace(
        error="this run has no value of the metric. To go on after such trials, set "
        "hydra.sweeper.max_failure_rate=1"
    )


def conclusion(config: DictConfig, directory: Path) -> str:
    """Hydra only logs the best values, and qnexp keeps its log quiet."""
    file = directory / "optimization_results.yaml"
    if not file.exists():
        return ""
    best, line = yaml.safe_load(file.read_bytes()), f"The search's result: {file}"
    if "best_value" not in best:
        return line
    word = "Highest" if "max" in str(config.hydra.sweeper.direction) else "Lowest"
    where = " ".join(f"{key}={value}" for key, value in best["best_params"].items())
    return f"{word} {_listed(config.metric)[0]}: {best['best_value']:g}, with {where}\n{line}"


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | ListConfig) else [] if value is None else [value]
