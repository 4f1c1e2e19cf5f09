"""Carries out orders: alone, or for a sweep in this process, on all cores or on a cluster."""

import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import chdir, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from typing import Any, NamedTuple
from uuid import uuid4

from filelock import FileLock, Timeout
from hydra.core.utils import configure_log, run_job
from hydra.types import HydraContext
from omegaconf import DictConfig

from qnexp.errors import InputError, plain_reason
from qnexp.shell import interruptible, show_messages
from qnexp.sweeps.composing import as_if_running, prepare_hydra
from qnexp.sweeps.order import Order, Reply, Task
from qnexp.sweeps.overrides import typing_hints

_LOOK_EVERY_S = 0.1


class WorkersLostError(InputError):
    """The runs that had not ended are lost with them."""


class Ended(NamedTuple):
    number: int
    """The run's place in its sweep."""
    directory: Path
    reply: Reply | None = None
    error: str | None = None
    said: Sequence[tuple[int, str]] = ()
    """Its notes and warnings, with their logging levels."""


def run_task(task: Task, order: Order) -> Reply | None:
    """A mistake of the user's ends as an `InputError`, and a fault keeps its traceback."""
    try:
        with interruptible():
            return task(order)
    except BrokenPipeError:
        raise
    except Exception as error:
        reason = plain_reason(error, order.directory)
        with suppress(OSError):  # Removes the directory only if the run left nothing in it.
            order.directory.rmdir()
        hints = list(typing_hints(order.overrides, reason))
        if reason is not None:
            raise InputError("\n".join([reason, *hints])) from None
        for hint in hints:
            error.add_note(hint)
        raise


class Work:
    """Runs the orders of a sweep. It holds all that another process needs for that."""

    def __init__(self, task: Task, callbacks: Any) -> None:
        self._task, self._callbacks = task, callbacks
        self._is_sent = False
        self._script = getattr(sys.modules["__main__"], "__file__", None)
        """It is part of the identity of a class that it defines. A notebook has none."""
        self.lifeline: str | None = None
        """That of `lifeline`, for workers on this machine."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_sent": True}

    def __call__(self, order: Order, config: DictConfig) -> Ended:
        """`config` is Hydra's own for this run."""
        own = config.hydra
        self._settle_in(own)
        with chdir(order.cwd):
            if own.callbacks or own.job.chdir or own.job.env_set or own.output_subdir is not None:
                context = HydraContext(None, self._callbacks)  # type: ignore[arg-type]
                places = "hydra.sweep.dir", "hydra.sweep.subdir"
                job = run_job(lambda _: self.carry_out(order), config, *places, context)
                ended: Ended = job.return_value
                return ended
            # Hydra's `run_job` copies the config, which takes as long as a short run.
            own.runtime.output_dir = str(order.directory)
            with as_if_running(config):
                configure_log(own.job_logging, own.verbose)
                return self.carry_out(order)

    def carry_out(self, order: Order) -> Ended:
        """Fails with text alone, which can travel from another process or machine."""
        reply, reason = None, None
        try:
            order.directory.mkdir(parents=True, exist_ok=True)
            reply = run_task(self._task, order)
        except Exception as error:
            reason = plain_reason(error) or traceback.format_exc().rstrip()
        return Ended(order.number, order.directory, reply, reason, list(order.said))

    def checkpoint(self, order: Order, config: DictConfig) -> Any:
        """Lets submitit put the job back in the queue when Slurm preempts it."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, order, config)

    def _settle_in(self, own: DictConfig) -> None:
        if not self._is_sent:
            return
        sys.modules["__main__"].__file__ = self._script
        prepare_hydra()
        show_messages()
        if self.lifeline:
            _end_with(self.lifeline)
        if "SUBMITIT_EXECUTOR" in os.environ:
            import submitit

            own.job.id = submitit.JobEnvironment().job_id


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
    """Makes this worker end as soon as its sweep has."""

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
    work: Work, runs: Iterable[tuple[Order, DictConfig]], options: dict[str, Any]
) -> Iterator[Ended]:
    """`options` are the `hydra.launcher` keys of the joblib launcher."""
    from joblib import Parallel, delayed

    numbers = {k: int(v) for k, v in options.items() if isinstance(v, str) and v.isdecimal()}
    options = options | numbers | {"backend": "loky", "return_as": "generator_unordered"}
    options |= {"initializer": _start_worker, "initargs": (work.lifeline,)}
    try:
        with deaf_children():
            ended = Parallel(**options)(delayed(work)(*run) for run in runs)
        with warnings.catch_warnings(), closing(ended):
            warnings.filterwarnings("ignore", ".*You could benefit from adjusting")
            yield from ended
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
