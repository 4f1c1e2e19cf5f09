"""Carries out orders: in this process, or in workers that end when their sweep does."""

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import chdir, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from typing import Any, NamedTuple
from uuid import uuid4

from filelock import FileLock
from hydra.core.utils import JobReturn, JobStatus, configure_log, run_job
from hydra.types import HydraContext
from omegaconf import DictConfig

from qnexp.errors import InputError, plain_reason
from qnexp.messages import held_back
from qnexp.shell import interruptible, show_messages
from qnexp.sweeps.composing import as_if_running, prepare_hydra
from qnexp.sweeps.order import Order, Reply, Task


class WorkersLostError(InputError):
    """The runs that had not ended are lost with them."""


class Ended(NamedTuple):
    """How one run of a sweep ended: with a reply or with an error."""

    number: int
    directory: Path
    reply: Reply | None = None
    error: str | None = None
    said: Sequence[tuple[int, str]] = ()
    """Its notes and warnings, with their logging levels."""


def run_task(task: Task, order: Order) -> Reply | None:
    """A mistake of the user's ends as an `InputError`, and a fault keeps its traceback."""
    try:
        with interruptible(), chdir(order.cwd):
            return task(order)
    except Exception as error:
        if isinstance(error, BrokenPipeError) or not (why := plain_reason(error, order.directory)):
            raise
        raise InputError(why) from None


def as_job(work: Callable[[], Any], order: Order, config: DictConfig, callbacks: Any) -> JobReturn:
    """Does the work under Hydra's settings for a job, which are those of this run's `config`."""
    own = config.hydra
    own.runtime.output_dir = str(order.directory).replace("${", r"\${")
    if own.callbacks or own.job.env_set or own.output_subdir is not None:
        context = HydraContext(None, callbacks)  # type: ignore[arg-type]
        return run_job(lambda _: work(), config, "hydra.runtime.output_dir", None, context)
    with as_if_running(config):  # `run_job` copies the config, which takes as long as a short run.
        configure_log(own.job_logging, own.verbose)
        returned = JobReturn(order.overrides, status=JobStatus.COMPLETED)
        returned.return_value = work()
        return returned


class Work:
    """Runs the orders of a sweep. It holds all that another process needs for that."""

    def __init__(self, task: Task, callbacks: Any) -> None:
        self._task, self._callbacks = task, callbacks
        self._script = getattr(sys.modules["__main__"], "__file__", None)
        """It is part of the identity of a class that it defines. A notebook has none."""
        self.lifeline: str | None = None
        """That of `lifeline`, for workers on this machine."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Prepares the worker that it was sent to."""
        vars(self).update(state)
        sys.modules["__main__"].__file__ = self._script
        prepare_hydra()
        show_messages()
        if self.lifeline:
            _end_with(self.lifeline)

    def __call__(self, order: Order, config: DictConfig) -> Ended:
        if "SUBMITIT_EXECUTOR" in os.environ:
            from submitit import JobEnvironment

            config.hydra.job.id = JobEnvironment().job_id
        job = as_job(lambda: self.carry_out(order), order, config, self._callbacks)
        ended: Ended = job.return_value
        return ended

    def carry_out(self, order: Order) -> Ended:
        """Fails with text alone, which can travel from another machine. Its sweep speaks for it."""
        reply, reason = None, None
        try:
            with held_back() as said:
                reply = run_task(self._task, order)
        except Exception as error:
            reason = plain_reason(error) or traceback.format_exc().rstrip()
        return Ended(order.number, order.directory, reply, reason, list(said))

    def checkpoint(self, order: Order, config: DictConfig) -> Any:
        """Lets submitit put the job back in the queue when Slurm preempts it."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, order, config)


@contextmanager
def lifeline() -> Iterator[str]:
    """A lock that this process holds. The system frees it even if the process is killed."""
    file = Path(gettempdir(), f"qnexp-sweep-{uuid4().hex}.lock")
    try:
        with FileLock(file):
            yield str(file)
    finally:
        with suppress(OSError):
            file.unlink()


@cache
def _end_with(lifeline: str) -> None:
    """Makes this worker leave a Ctrl-C to its sweep, and end as soon as the sweep has."""

    def watch() -> None:
        with FileLock(lifeline), suppress(OSError):
            Path(lifeline).unlink()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def deaf_children() -> Iterator[None]:
    """A Ctrl-C would give a traceback in a worker that is still starting."""
    if sys.platform == "win32":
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
    work: Work, runs: Iterable[tuple[Order, DictConfig]], options: dict[str, Any]
) -> Iterator[Ended]:
    """`options` are the `hydra.launcher` keys of the joblib launcher."""
    from joblib import Parallel, delayed

    options |= {k: int(v) for k, v in options.items() if isinstance(v, str) and v.isdecimal()}
    options |= {"backend": "loky", "return_as": "generator_unordered"}
    try:
        with deaf_children():
            parallel = Parallel(**options, initializer=_end_with, initargs=(work.lifeline,))
            ending = parallel(delayed(work)(*run) for run in runs)
        with warnings.catch_warnings(), closing(ending):
            warnings.filterwarnings("ignore", ".*You could benefit from adjusting")
            yield from ending
    except BrokenExecutor:
        raise WorkersLostError(
            "a worker process died, as happens when memory runs out; fewer at once "
            "(hydra.launcher.n_jobs) need less"
        ) from None


def stop_workers() -> None:
    """joblib would keep them for the next sweep, with the code and environment of this one."""
    from joblib.externals.loky import reusable_executor

    if executor := reusable_executor._executor:  # noqa: SLF001
        executor.shutdown(kill_workers=sys.exception() is not None)
