"""One sweep, from its overrides to how each job ended."""

import glob
import math
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.messages import note, warn
from qnexp.sweeps.composing import Composer
from qnexp.sweeps.config import as_typed
from qnexp.sweeps.hydra_compat import Callbacks, Hydra
from qnexp.sweeps.launching import (
    SAID,
    Dispatcher,
    Ended,
    JobFailedError,
    Reply,
    Task,
    Work,
    run_sweep_task,
)
from qnexp.sweeps.overrides import inexact_steps, with_matches
from qnexp.tracking.session import Outage


class Sweep:
    def __init__(self, app: Hydra, config_name: str, overrides: list[str], task: Task) -> None:
        config = app.compose_config(config_name, overrides, RunMode.MULTIRUN, True)
        config.hydra.mode = RunMode.MULTIRUN
        self.directory = Path(config.hydra.sweep.dir)
        self.ended: list[Ended] = []
        self._common = {text.lstrip("+") for text in as_typed(config.hydra.overrides.task)}
        """The settings that all jobs share."""
        self._config, self._name = config, config_name
        self._context = HydraContext(app.config_loader, Callbacks(config))
        assert isinstance(app.config_loader, Composer)
        self._composer = app.config_loader
        if any(text.lstrip("+").startswith("hydra.run.dir=") for text in overrides):
            warn(
                "hydra.run.dir has no effect on a sweep, whose jobs go to hydra.sweep.dir, "
                f"here {self.directory}"
            )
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
        with tqdm(total=0, unit="job", leave=not lines, disable=not bar, delay=1e-9) as progress:
            holder = getattr(sweeper, "sweeper", sweeper)  # Plugins wrap their implementation.
            work, watch = Work(self._function, context), partial(self._watch, progress, lines)
            launcher = Dispatcher(holder.launcher, context, config, work, watch, self._searches)
            holder.launcher = launcher
            if self._searches:
                with self._opened(), launcher.workers():
                    self._search(sweeper)
            else:
                self._every_combination(launcher)
        self.ended.sort(key=lambda job: job.number)
        context.callbacks.on_multirun_end(config=config, config_name=self._name)

    def failures(self) -> str | None:
        failed, jobs = sum(job.error is not None for job in self.ended), len(self.ended)
        others = "; the others kept their results" * (failed < jobs)
        return f"{failed:,} of {jobs:,} jobs failed{others}" if failed else None

    @contextmanager
    def _opened(self) -> Iterator[None]:
        """The sweep's directory, with what its jobs note there for each other."""
        self.directory.mkdir(parents=True, exist_ok=True)
        if "mode" in self._config.hydra.sweep:
            self.directory.chmod(int(str(self._config.hydra.sweep.mode), 8))
        outage, said = Outage(self.directory, self.directory), self.directory / SAID
        outage.forget()
        shutil.rmtree(said, ignore_errors=True)
        said.mkdir(exist_ok=True)
        try:
            yield
        finally:
            shutil.rmtree(said, ignore_errors=True)
        outage.end()

    def _every_combination(self, launcher: Dispatcher) -> None:
        """In place of Hydra's basic sweeper, which drops jobs that it does not understand."""
        at_once = self._config.hydra.sweeper.max_batch_size
        if at_once is not None and at_once < 1:
            raise InputError(f"hydra.sweeper.max_batch_size={at_once}: must be at least 1, or null")
        jobs = dict(enumerate(self._composer.jobs(self._config)))
        shared = set.intersection(*map(set, jobs.values()))
        self._common |= {text.lstrip("+") for text in shared}  # As jobs spell them.
        distinct = {number: jobs[number] for number in launcher.plan(jobs).values()}
        self._name_inexact_steps()
        with self._opened(), launcher.workers():
            OmegaConf.save(self._config, self.directory / "multirun.yaml")
            launcher.run(distinct, at_once)

    def _name_inexact_steps(self) -> None:
        for text in as_typed(self._config.hydra.overrides.task):
            for setting in inexact_steps(text):
                for job in self.directory.glob(f"*{glob.escape(setting)}*"):
                    note(
                        f"{job} has a step of {text} with a rounding error, so that job runs "
                        "again at the exact value. Remove the old one before you compare"
                    )

    def _search(self, sweeper: Any) -> None:
        typed = as_typed(self._config.hydra.overrides.task)
        try:
            sweeper.sweep([with_matches(text, self._composer) for text in typed])
        except JobFailedError:
            return
        except ValueError:
            if self.ended and all(job.error for job in self.ended):
                return  # Optuna has no best trial.
            raise
        # It has borne its failed trials, as it was told to.
        self.ended = [job for job in self.ended if job.error is None]
        tqdm.write(conclusion(self._config, self.directory), sys.stdout)

    def _line(self, reply: Reply) -> str:
        """What tells the job from the sweep's others comes first."""
        if reply.place is None:
            return reply.line
        unnamed = sorted(reply.unnamed, key=lambda each: each in self._common)
        rest = f" ({' '.join(unnamed)})" if unnamed else ""
        return f"{reply.place}{rest}: {reply.line}"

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
                tqdm.write(self._line(job.reply), sys.stdout)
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
