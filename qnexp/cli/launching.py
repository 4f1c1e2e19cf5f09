"""Carries out jobs: alone, or for a sweep in this process, on all cores or on a cluster."""

import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, run_job
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from qnexp.cli.composing import null_hints
from qnexp.cli.config import as_typed, given_classes, make_importable, warn_of_shadowed_options
from qnexp.cli.naming import NOT_NAMED, job_name
from qnexp.cli.terminal import plain_reason, show_messages
from qnexp.errors import InputError


class Reply(NamedTuple):
    """What a finished job hands back to its sweep."""

    line: str
    """For the terminal."""
    metric: float | list[float] | None = None
    """For a sweeper."""


Task = Callable[[DictConfig, Path], Reply | None]
"""Takes the composed config and the job's directory."""


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def run_task(task: Task, config: DictConfig) -> Reply | None:
    hydra: DictConfig = HydraConfig.get()  # type: ignore[assignment]
    make_importable(hydra)
    warn_of_shadowed_options(hydra)
    directory = Path(hydra.runtime.output_dir)
    try:
        return task(config, directory)
    except Exception as error:
        if isinstance(error, BrokenPipeError):
            raise
        reason = plain_reason(error, directory)
        with suppress(OSError):  # Removes the directory only if the job left nothing in it.
            directory.rmdir()
        hints = null_hints(as_typed(hydra.overrides.task), reason)
        if reason is not None:
            raise InputError("\n".join([reason, *hints])) from None
        for hint in hints:
            error.add_note(hint)
        raise


def run_sweep_task(task: Task, config: DictConfig) -> Reply | None:
    """Fails with text alone, which can travel from another process or machine."""
    try:
        return run_task(task, config)
    except InputError:
        raise
    except Exception:
        raise InputError(traceback.format_exc().rstrip()) from None


class WorkersLostError(InputError):
    """The jobs that had not ended are lost with them."""


class Ended(NamedTuple):
    number: int
    """The job's place in its sweep."""
    directory: Path
    reply: Reply | None = None
    error: str | None = None

    @classmethod
    def of(cls, number: int, returned: JobReturn) -> "Ended":
        assert returned.hydra_cfg
        directory = Path(returned.hydra_cfg.hydra.runtime.output_dir)
        if returned.status == JobStatus.COMPLETED:
            return cls(number, directory, returned.return_value)
        return cls(number, directory, error=str(returned._return_value))


class _Parent(NamedTuple):
    """What a worker takes over from the process that started the sweep."""

    hydra_state: Any
    classes: dict[str, type]
    script: str | None
    """It is part of the identity of a class that it defines. A notebook has none."""

    @classmethod
    def here(cls) -> "_Parent":
        script = getattr(sys.modules["__main__"], "__file__", None)
        return cls(Singleton.get_state(), given_classes, script)

    def install(self) -> None:
        Singleton.set_state(self.hydra_state)
        given_classes.update(self.classes)
        sys.modules["__main__"].__file__ = self.script
        show_messages()


class Work:
    """Runs a composed config. It holds all that another process needs for that."""

    def __init__(self, function: Callable[[DictConfig], Any], context: HydraContext) -> None:
        self._function = function
        self._context = HydraContext(None, context.callbacks)  # type: ignore[arg-type]
        self._parent: _Parent | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_parent": self._parent or _Parent.here()}

    def __call__(self, config: DictConfig) -> Ended:
        if self._parent:
            self._parent.install()
        job = config.hydra.job
        if "SUBMITIT_EXECUTOR" in os.environ and self._parent:
            import submitit

            job.id = submitit.JobEnvironment().job_id
        with chdir(config.hydra.runtime.cwd):
            returned = run_job(
                self._function, config, "hydra.sweep.dir", "hydra.sweep.subdir", self._context
            )
        return Ended.of(job.num, returned)

    def checkpoint(self, config: DictConfig) -> Any:
        """Lets submitit put the job back in the queue when Slurm preempts it."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, config)


def on_all_cores(
    work: Work, configs: Iterable[DictConfig], options: dict[str, Any]
) -> Iterator[Ended]:
    """`options` are the `hydra.launcher` keys of the joblib launcher."""
    from joblib import Parallel, delayed

    numbers = {k: int(v) for k, v in options.items() if isinstance(v, str) and v.isdecimal()}
    options = options | numbers | {"backend": "loky", "return_as": "generator_unordered"}
    try:
        yield from Parallel(**options)(delayed(work)(config) for config in configs)
    except BrokenExecutor:
        raise WorkersLostError(
            "a worker process died, as happens when memory runs out; fewer at once "
            "(hydra.launcher.n_jobs) need less"
        ) from None


def stop_workers() -> None:
    """joblib would keep them for the next sweep, with the code and environment of this one."""
    from joblib.externals.loky import reusable_executor

    if executor := reusable_executor._executor:
        executor.shutdown()


class JobFailedError(InputError):
    """Tells a sweeper that a job gave no value. The reason has been shown already."""


class _Failed(JobReturn):
    @property
    def return_value(self) -> Any:
        raise JobFailedError

    @return_value.setter
    def return_value(self, value: Any) -> None:
        raise NotImplementedError


class Dispatcher:
    """Has the `launch` of a Hydra launcher, and takes its settings from the one it replaces."""

    def __init__(
        self,
        replaced: Launcher,
        context: HydraContext,
        config: DictConfig,
        work: Work,
        watch: Callable[[Iterator[Ended], int], Iterator[Ended]],
        tells_failures: bool,
    ) -> None:
        """A sweeper that hears of no failure goes on with its next batch."""
        self._replaced: Any = replaced
        self._loader, self._config = context.config_loader, config
        self._work, self._watch = work, watch
        self.kind = type(replaced).__name__
        self._tells_failures = tells_failures

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        jobs = {number: list(job) for number, job in enumerate(job_overrides, initial_job_idx)}
        first: dict[str, int] = {}
        twin = {n: first.setdefault(_sameness(self._composed(n, jobs[n])), n) for n in jobs}
        distinct = {number: jobs[number] for number in first.values()}
        ended = {job.number: job for job in self._watch(self._run(distinct), len(distinct))}
        return [self._returned(jobs[number], ended[twin[number]]) for number in jobs]

    def _run(self, jobs: dict[int, list[str]]) -> Iterator[Ended]:
        configs = (self._composed(number, overrides) for number, overrides in jobs.items())
        if self.kind == "BasicLauncher":
            yield from map(self._work, configs)
        elif self.kind == "JoblibLauncher":
            yield from on_all_cores(self._work, configs, self._replaced.joblib)
        elif self.kind in ("SlurmLauncher", "LocalLauncher"):
            from qnexp.cli.slurm import Cluster

            cluster = Cluster(self._replaced.params, local=self.kind == "LocalLauncher")
            yield from cluster.run(self._work, configs)
        else:
            returns = self._replaced.launch(list(jobs.values()), initial_job_idx=min(jobs))
            yield from map(Ended.of, jobs, returns)

    def _composed(self, number: int, overrides: list[str]) -> DictConfig:
        config = self._loader.load_sweep_config(self._config, overrides)
        config.hydra.job.id = config.hydra.job.num = number
        return config

    def _returned(self, overrides: list[str], job: Ended) -> JobReturn:
        if job.error is not None and self._tells_failures:
            return _Failed(overrides, status=JobStatus.FAILED)
        metric = job.reply.metric if job.reply else None
        return JobReturn(overrides, status=JobStatus.COMPLETED, _return_value=metric)


def _sameness(config: DictConfig) -> str:
    """Equal for jobs that differ only in keys that they do not take."""
    reporting = [
        text
        for text in as_typed(config.hydra.overrides.task)
        if text.lstrip("+").partition("=")[0].partition(".")[0] in NOT_NAMED
    ]
    return repr([job_name(config, config.hydra), reporting])
