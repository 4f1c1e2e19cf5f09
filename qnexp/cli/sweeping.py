"""One sweep, from its overrides to how each job ended."""

import math
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, ListConfig
from tqdm import tqdm

from qnexp.cli.config import as_typed
from qnexp.cli.hydra_compat import Callbacks, Hydra
from qnexp.cli.launching import (
    Dispatcher,
    Ended,
    JobFailedError,
    Task,
    Work,
    run_sweep_task,
    stop_workers,
)
from qnexp.errors import InputError
from qnexp.tracking.local import Outage


class Sweep:
    def __init__(self, app: Hydra, config_name: str, overrides: list[str], task: Task) -> None:
        config = app.compose_config(config_name, overrides, RunMode.MULTIRUN, True)
        config.hydra.mode = RunMode.MULTIRUN
        self.directory = Path(config.hydra.sweep.dir)
        self.ended: list[Ended] = []
        self._config, self._name = config, config_name
        self._context = HydraContext(app.config_loader, Callbacks(config))
        self._function = partial(run_sweep_task, task)
        self._searches = not config.hydra.sweeper._target_.endswith(".BasicSweeper")
        if self._searches:
            check_objective(config)

    def run(self, bar: bool, lines: bool) -> None:
        """`bar` shows a progress bar, and `lines` each job's result. Failures are always shown."""
        config, context = self._config, self._context
        context.callbacks.on_multirun_start(config=config, config_name=self._name)
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=self._function, config=config
        )
        self.directory.mkdir(parents=True, exist_ok=True)
        if "mode" in config.hydra.sweep:
            self.directory.chmod(int(str(config.hydra.sweep.mode), 8))
        outage = Outage(self.directory, self.directory)
        outage.forget()
        with tqdm(total=0, unit="job", leave=not lines, disable=not bar, delay=1e-9) as progress:
            holder = getattr(sweeper, "sweeper", sweeper)  # Plugins wrap their implementation.
            work, watch = Work(self._function, context), partial(self._watch, progress, lines)
            launcher = Dispatcher(holder.launcher, context, config, work, watch, self._searches)
            holder.launcher = launcher
            try:
                self._sweep(sweeper)
            finally:
                if launcher.kind == "JoblibLauncher":
                    stop_workers()
        outage.end()
        self.ended.sort(key=lambda job: job.number)
        context.callbacks.on_multirun_end(config=config, config_name=self._name)

    def failures(self) -> str | None:
        failed, jobs = sum(job.error is not None for job in self.ended), len(self.ended)
        others = "; the others kept their results" * (failed < jobs)
        return f"{failed:,} of {jobs:,} jobs failed{others}" if failed else None

    def _sweep(self, sweeper: Any) -> None:
        try:
            sweeper.sweep(as_typed(self._config.hydra.overrides.task))
        except JobFailedError:
            return
        except ValueError:
            if self._searches and self.ended and all(job.error for job in self.ended):
                return  # Optuna has no best trial.
            raise
        if self._searches:  # It has borne its failed trials, as it was told to.
            self.ended = [job for job in self.ended if job.error is None]
            tqdm.write(conclusion(self._config, self.directory), sys.stdout)

    def _watch(
        self, progress: Any, lines: bool, jobs: Iterator[Ended], count: int
    ) -> Iterator[Ended]:
        progress.total += count
        progress.refresh()
        for job in map(as_trial, jobs) if self._searches else jobs:
            self.ended.append(job)
            if job.error is not None:
                tqdm.write(f"error in {job.directory.name}: {job.error}", sys.stderr)
            elif job.reply and lines:
                tqdm.write(job.reply.line, sys.stdout)
                sys.stdout.flush()
            progress.update()
            yield job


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
