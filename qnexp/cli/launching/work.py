"""One job of a sweep, in whichever process gets it."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, run_job
from hydra.types import HydraContext
from omegaconf import DictConfig

from qnexp.cli import groups
from qnexp.cli.task import Reply
from qnexp.cli.terminal import show_messages
from qnexp.errors import InputError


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
        return cls(Singleton.get_state(), groups.given_classes, script)

    def install(self) -> None:
        Singleton.set_state(self.hydra_state)
        groups.given_classes.update(self.classes)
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
