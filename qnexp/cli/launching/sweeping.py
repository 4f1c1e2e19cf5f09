"""One sweep, from its overrides to how each job ended."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf
from tqdm import tqdm

from qnexp.cli.launching.launcher import Dispatcher, JobFailedError
from qnexp.cli.launching.work import Ended, Work, stop_workers
from qnexp.cli.task import Task, run_sweep_task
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

    def run(self, bar: bool, lines: bool) -> None:
        """`bar` shows a progress bar, and `lines` each job's result. Failures are always shown."""
        config, context = self._config, self._context
        context.callbacks.on_multirun_start(config=config, config_name=self._name)
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=self._function, config=config
        )
        optimizes = type(sweeper).__name__ != "BasicSweeper"
        if optimizes and "optuna" in config.hydra.sweeper._target_ and not config.get("metric"):
            raise InputError(
                "Optuna needs a metric to optimize and its direction, as in "
                "metric=success_ratio hydra.sweeper.direction=maximize"
            )
        self.directory.mkdir(parents=True, exist_ok=True)
        if "mode" in config.hydra.sweep:
            self.directory.chmod(int(str(config.hydra.sweep.mode), 8))
        progress = tqdm(total=0, unit="job", leave=not lines, disable=not bar, delay=1e-9)
        holder = getattr(sweeper, "sweeper", sweeper)  # Plugins wrap their implementation.
        watch = partial(self._watch, progress, lines)
        work = Work(self._function, context)
        holder.launcher = launcher = Dispatcher(holder.launcher, context, config, work, watch)
        launcher.needs_values = optimizes
        outage = Outage(self.directory, self.directory)
        outage.forget()
        try:
            with progress, suppress(JobFailedError):
                sweeper.sweep(OmegaConf.to_container(config.hydra.overrides.task))
                if optimizes:
                    self._conclude()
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

    def _watch(
        self, progress: Any, lines: bool, jobs: Iterator[Ended], count: int
    ) -> Iterator[Ended]:
        progress.total += count
        progress.refresh()
        for job in jobs:
            self.ended.append(job)
            if job.error is not None:
                tqdm.write(f"error in {job.directory.name}: {job.error}", sys.stderr)
            elif job.reply and lines:
                tqdm.write(job.reply.line, sys.stdout)
                sys.stdout.flush()
            progress.update()
            yield job

    def _conclude(self) -> None:
        """After a search that bore its failed jobs. Hydra only logs the best values."""
        self.ended = [job for job in self.ended if job.error is None]
        file = self.directory / "optimization_results.yaml"
        best = yaml.safe_load(file.read_bytes()) if file.exists() else {}
        if "best_params" in best and "best_value" in best:
            direction = self._config.hydra.sweeper.direction
            word = "Highest" if "max" in str(direction) else "Lowest"
            where = " ".join(f"{key}={value}" for key, value in best["best_params"].items())
            tqdm.write(f"{word} {self._config.metric}: {best['best_value']:g}, with {where}")
        if best:
            tqdm.write(f"The search's result: {file}")
