"""One sweep, from its overrides to how each job ended."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from tqdm import tqdm

from qnexp.cli.keys import as_typed
from qnexp.cli.launching import search
from qnexp.cli.launching.launcher import Dispatcher, JobFailedError
from qnexp.cli.launching.work import Ended, Work, stop_workers
from qnexp.cli.task import Task, run_sweep_task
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
            search.check_objective(config)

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
            tqdm.write(search.conclusion(self._config, self.directory), sys.stdout)

    def _watch(
        self, progress: Any, lines: bool, jobs: Iterator[Ended], count: int
    ) -> Iterator[Ended]:
        progress.total += count
        progress.refresh()
        for job in map(search.as_trial, jobs) if self._searches else jobs:
            self.ended.append(job)
            if job.error is not None:
                tqdm.write(f"error in {job.directory.name}: {job.error}", sys.stderr)
            elif job.reply and lines:
                tqdm.write(job.reply.line, sys.stdout)
                sys.stdout.flush()
            progress.update()
            yield job
