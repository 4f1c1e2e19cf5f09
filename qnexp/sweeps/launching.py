"""Carries out jobs: alone, or for a sweep in this process, on all cores or on a cluster."""

import hashlib
import os
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import chdir, closing, contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from tempfile import gettempdir
from typing import Any, NamedTuple
from uuid import uuid4

from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, configure_log, run_job
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from qnexp.cli.terminal import plain_reason, show_messages
from qnexp.errors import InputError
from qnexp.messages import Messages, captured, held_back
from qnexp.runs.building import given_classes
from qnexp.shell import interruptible
from qnexp.sweeps.composing import typing_hints
from qnexp.sweeps.config import as_typed, make_importable, warn_of_shadowed_options
from qnexp.sweeps.naming import (
    NOT_NAMED,
    Directories,
    as_if_running,
    job_directory,
    job_name,
    job_values,
)

SAID = ".said"
"""While a sweep runs, this folder in it tells jobs on any machine what has been logged."""
_LOOK_EVERY_S = 0.1


class Reply(NamedTuple):
    """What a finished job hands back to its sweep."""

    line: str
    """For the terminal."""
    metric: float | list[float] | None = None
    """For a sweeper."""
    place: str | None = None
    """The job's directory, if the line is to start with it."""
    unnamed: tuple[str, ...] = ()
    """The settings that the directory's name lacks."""


Task = Callable[[DictConfig, Path], Reply | None]
"""Takes the composed config and the job's directory."""


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


@contextmanager
def once_in_a_sweep() -> Iterator[Messages]:
    """Collects messages, and in a sweep logs only those that no other job has logged."""
    if not in_sweep():
        with captured() as said:
            yield said
        return
    hydra, said = HydraConfig.get(), Messages()
    try:
        with held_back() as said:
            yield said
    finally:
        folder = Path(hydra.runtime.cwd, hydra.sweep.dir, SAID) if said else Path()
        Messages(each for each in said if _is_first(each[1], folder)).say()


def _is_first(line: str, folder: Path) -> bool:
    try:
        (folder / hashlib.sha256(line.encode(errors="replace")).hexdigest()).touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    return True


def run_task(task: Task, config: DictConfig) -> Reply | None:
    hydra: DictConfig = HydraConfig.get()  # type: ignore[assignment]
    make_importable(hydra)
    with once_in_a_sweep():
        warn_of_shadowed_options(hydra)
    directory = Path(hydra.runtime.output_dir)
    try:
        with interruptible():
            return task(config, directory)
    except Exception as error:
        if isinstance(error, BrokenPipeError):
            raise
        reason = plain_reason(error, directory)
        with suppress(OSError):  # Removes the directory only if the job left nothing in it.
            directory.rmdir()
        hints = list(typing_hints(as_typed(hydra.overrides.task), reason))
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
        self.lifeline: str | None = None
        """That of `lifeline`, for workers on this machine."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_parent": self._parent or _Parent.here()}

    def __call__(self, config: DictConfig) -> Ended:
        if self._parent:
            self._parent.install()
            if self.lifeline:
                _end_with(self.lifeline)
        job = config.hydra.job
        if "SUBMITIT_EXECUTOR" in os.environ and self._parent:
            import submitit

            job.id = submitit.JobEnvironment().job_id
        own = config.hydra
        with chdir(own.runtime.cwd):
            if not (own.callbacks or job.chdir or job.env_set or own.output_subdir is not None):
                return self._run_plainly(config)
            returned = run_job(
                self._function, config, "hydra.sweep.dir", "hydra.sweep.subdir", self._context
            )
        return Ended.of(job.num, returned)

    def _run_plainly(self, config: DictConfig) -> Ended:
        """Hydra's `run_job` without its copies of the config, which take as long as a short run."""
        own, directory = config.hydra, Path(os.path.abspath(job_directory(config)))  # noqa: PTH100
        own.runtime.output_dir = str(directory)
        values = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        OmegaConf.copy_cache(config, values)
        directory.mkdir(parents=True, exist_ok=True)
        with as_if_running(config):
            configure_log(own.job_logging, own.verbose)
            try:
                return Ended(own.job.num, directory, self._function(values))
            except InputError as error:
                return Ended(own.job.num, directory, error=str(error))

    def checkpoint(self, config: DictConfig) -> Any:
        """Lets submitit put the job back in the queue when Slurm preempts it."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, config)


@contextmanager
def lifeline() -> Iterator[str]:
    """A lock that this process holds. The system frees it even if the process is killed."""
    from filelock import FileLock

    file = Path(gettempdir(), f"qnexp-sweep-{uuid4().hex}.lock")
    try:
        with FileLock(file):
            yield str(file)
    finally:
        with suppress(OSError):
            file.unlink()


@cache
def _end_with(lifeline: str) -> None:
    """Makes this worker end as soon as its sweep has."""
    from filelock import FileLock, Timeout

    def look() -> None:
        with suppress(Timeout):
            with FileLock(lifeline, blocking=False):
                pass
            with suppress(OSError):
                Path(lifeline).unlink()
            os._exit(1)

    def watch() -> None:
        while True:
            time.sleep(_LOOK_EVERY_S)
            look()

    look()
    threading.Thread(target=watch, daemon=True).start()


def _start_worker(lifeline: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The sweep hears a Ctrl-C, and ends its workers.
    _end_with(lifeline)


@contextmanager
def deaf_children() -> Iterator[None]:
    """A Ctrl-C would give a traceback in a worker that is still starting."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it would unblock the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def on_all_cores(
    work: Work, configs: Iterable[DictConfig], options: dict[str, Any]
) -> Iterator[Ended]:
    """`options` are the `hydra.launcher` keys of the joblib launcher."""
    from joblib import Parallel, delayed

    numbers = {k: int(v) for k, v in options.items() if isinstance(v, str) and v.isdecimal()}
    options = options | numbers | {"backend": "loky", "return_as": "generator_unordered"}
    options |= {"initializer": _start_worker, "initargs": (work.lifeline,)}
    try:
        with deaf_children():
            ended = Parallel(**options)(delayed(work)(config) for config in configs)
        with warnings.catch_warnings(), closing(ended):
            warnings.filterwarnings("ignore", ".*You could benefit from adjusting")
            yield from ended
    except BrokenExecutor:
        raise WorkersLostError(
            "a worker process died, as happens when memory runs out; fewer at once "
            "(hydra.launcher.n_jobs) need less"
        ) from None


def _stop_workers() -> None:
    """joblib would keep them for the next sweep, with the code and environment of this one."""
    from joblib.externals.loky import reusable_executor

    if executor := reusable_executor._executor:
        executor.shutdown(kill_workers=sys.exception() is not None)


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
        self._kind = type(replaced).__name__
        self._tells_failures = tells_failures
        self._directories = Directories()
        self._renamed: dict[int, str] = {}

    @contextmanager
    def workers(self) -> Iterator[None]:
        """Those on this machine end with the block. A cluster's jobs go on."""
        if self._kind not in ("JoblibLauncher", "LocalLauncher"):
            yield
            return
        with lifeline() as self._work.lifeline:
            try:
                yield
            finally:
                if self._kind == "JoblibLauncher":
                    _stop_workers()

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        jobs = {number: list(job) for number, job in enumerate(job_overrides, initial_job_idx)}
        twins = self.plan(jobs)
        ended = self.run({number: jobs[number] for number in twins.values()})
        return [self._returned(jobs[number], ended[twins[number]]) for number in jobs]

    def plan(self, jobs: dict[int, list[str]]) -> dict[int, int]:
        """Checks every job's keys and directory. Maps each to the first job that is the same."""
        first: dict[object, int] = {}
        twins = {}
        for number, overrides in jobs.items():
            config = self._composed(number, overrides)
            name, values = job_name(config, config.hydra), hash(repr(job_values(config)))
            twins[number] = first.setdefault((name, values, *_reporting(config)), number)
            is_first = twins[number] == number
            if is_first and (subdir := self._directories.assign(config, name, values)):
                self._renamed[number] = subdir
        return twins

    def run(self, jobs: dict[int, list[str]], at_once: int | None = None) -> dict[int, Ended]:
        """Runs planned jobs, in batches of `at_once`."""
        waiting = iter(jobs.items())
        batches = iter(lambda: dict(islice(waiting, at_once)), {})
        ended = (job for batch in batches for job in self._run(batch))
        with closing(ended):
            return {job.number: job for job in self._watch(ended, len(jobs))}

    def _run(self, jobs: dict[int, list[str]]) -> Iterator[Ended]:
        configs = (self._composed(number, overrides) for number, overrides in jobs.items())
        if self._kind == "BasicLauncher":
            yield from map(self._work, configs)
        elif self._kind == "JoblibLauncher":
            yield from on_all_cores(self._work, configs, self._replaced.joblib)
        elif self._kind in ("SlurmLauncher", "LocalLauncher"):
            from qnexp.sweeps.slurm import Cluster

            cluster = Cluster(self._replaced.params, local=self._kind == "LocalLauncher")
            yield from cluster.run(self._work, configs)
        else:
            returns = self._replaced.launch(list(jobs.values()), initial_job_idx=min(jobs))
            yield from map(Ended.of, jobs, returns)

    def _composed(self, number: int, overrides: list[str]) -> DictConfig:
        config = self._loader.load_sweep_config(self._config, overrides)
        config.hydra.job.id = config.hydra.job.num = number
        if number in self._renamed:
            config.hydra.sweep.subdir = self._renamed[number]
        return config

    def _returned(self, overrides: list[str], job: Ended) -> JobReturn:
        if job.error is not None and self._tells_failures:
            return _Failed(overrides, status=JobStatus.FAILED)
        metric = job.reply.metric if job.reply else None
        return JobReturn(overrides, status=JobStatus.COMPLETED, _return_value=metric)


def _reporting(config: DictConfig) -> list[str]:
    """The overrides that say how the job is reported."""
    typed = as_typed(config.hydra.overrides.task)
    return [text for text in typed if re.split("[.=]", text.lstrip("+"))[0] in NOT_NAMED]
