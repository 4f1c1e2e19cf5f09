"""Carries out orders: in this process, or in workers that end when their sweep does."""

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, chdir, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from typing import Any, NamedTuple, cast
from uuid import uuid4

from filelock import FileLock
from hydra.core.utils import JobReturn, JobStatus, run_job
from hydra.types import HydraContext
from omegaconf import DictConfig

from qnexp.errors import InputError, plain_reason
from qnexp.messages import held_back
from qnexp.shell import interruptible, show_messages
from qnexp.sweeps.composing import as_if_running, as_list, prepare_hydra
from qnexp.sweeps.order import Order, Reply, Task


class UnfinishedError(InputError):
    """Some runs of a sweep failed or were lost. Sweeping again does only those."""


class Ended(NamedTuple):
    """How one run of a sweep ended: with an error, or with the parts of its reply."""

    number: int
    directory: Path
    error: str | None = None
    said: Sequence[tuple[int, str]] = ()
    """Its notes and warnings, with their logging levels."""
    line: str = ""
    metrics: Sequence[float] = ()


def run_task(task: Task, order: Order) -> Reply | None:
    with interruptible(), chdir(order.cwd):
        return task(order)


def as_job(work: Callable[[], Any], order: Order, config: DictConfig, callbacks: Any) -> JobReturn:
    """Does the work under Hydra's settings for a job, which are those of this run's `config`."""
    own = config.hydra
    own.runtime.output_dir = str(order.directory).replace("${", r"\${")
    logs = own.verbose or own.job_logging.get("root")
    if logs or own.callbacks or own.job.env_set or own.output_subdir:
        context = HydraContext(None, callbacks)  # type: ignore[arg-type]
        return run_job(lambda _: work(), config, "hydra.runtime.output_dir", None, context)
    with as_if_running(config):  # `run_job` copies the config, which takes as long as a short run.
        returned = JobReturn(order.overrides, status=JobStatus.COMPLETED)
        returned.return_value = work()
        return returned


class Work:
    """Runs the orders of a sweep. It holds all that another process needs for that."""

    def __init__(self, task: Task, callbacks: Any) -> None:
        self._task, self._callbacks = task, callbacks
        self._script = getattr(sys.modules["__main__"], "__file__", None)
        """It is part of the identity of a class that it defines. A notebook has none."""
        self.lifeline: Path | None = None
        """A lock that the sweep holds. The system frees it even if the sweep is killed."""

    @contextmanager
    def ending_with_sweep(self, launcher: str) -> Iterator[None]:
        """The launcher's workers on this machine end with the block. A cluster's jobs go on."""
        with ExitStack() as stack:
            if launcher in ("JoblibLauncher", "LocalLauncher"):
                self.lifeline = Path(gettempdir(), f"qnexp-sweep-{uuid4().hex}.lock")
                stack.callback(self.lifeline.unlink, missing_ok=True)
                stack.enter_context(FileLock(self.lifeline))
            if launcher == "JoblibLauncher":
                stack.callback(_stop_workers)
            yield

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Prepares the worker that it was sent to."""
        vars(self).update(state)
        sys.modules["__main__"].__file__ = self._script
        prepare_hydra()
        show_messages()
        if self.lifeline:
            _end_with(self.lifeline)

    def __call__(self, order: Order, config: DictConfig) -> Ended:
        job = as_job(lambda: self.carry_out(order), order, config, self._callbacks)
        return cast(Ended, job.return_value)

    def carry_out(self, order: Order) -> Ended:
        """Fails with text alone, which can travel from another machine. Its sweep speaks for it."""
        with held_back() as said:
            try:
                line, metric = run_task(self._task, order) or Reply("")
            except Exception as error:
                reason = plain_reason(error) or traceback.format_exc().rstrip()
                return Ended(order.number, order.directory, reason, said)
        return Ended(order.number, order.directory, None, said, line, as_list(metric))

    def checkpoint(self, order: Order, config: DictConfig) -> Any:
        """Lets submitit put the job back in the queue when Slurm preempts it."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, order, config)


@cache
def _end_with(lifeline: Path) -> None:
    """Makes this worker leave a Ctrl-C to its sweep, and end as soon as the sweep has."""

    def watch() -> None:
        with FileLock(lifeline), suppress(OSError):
            lifeline.unlink()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def on_all_cores(
    work: Work, runs: Iterable[tuple[Order, DictConfig]], options: dict[str, Any]
) -> Iterator[Ended]:
    """`options` are the `hydra.launcher` keys of the joblib launcher."""
    from joblib import Parallel, delayed

    options |= {k: int(v) for k, v in options.items() if isinstance(v, str) and v.isdecimal()}
    options |= {"backend": "loky", "return_as": "generator_unordered"}
    parallel = Parallel(**options, initializer=_end_with, initargs=(work.lifeline,))
    try:
        ending = parallel(delayed(work)(*run) for run in runs)
        with warnings.catch_warnings(), closing(ending):
            warnings.filterwarnings("ignore", ".*You could benefit from adjusting")
            yield from ending
    except BrokenExecutor:
        raise UnfinishedError(
            "a worker process died, as happens when memory runs out; fewer at once "
            "(hydra.launcher.n_jobs) need less"
        ) from None


def _stop_workers() -> None:
    """joblib would keep them for the next sweep, with the code and environment of this one."""
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor(reuse=True).shutdown(kill_workers=sys.exception() is not None)
