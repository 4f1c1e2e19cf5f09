"""Jobs through submitit: submitted in arrays that Slurm accepts, and followed until they end."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import redirect_stderr
from dataclasses import fields
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import Any

import submitit
from hydra_plugins.hydra_submitit_launcher import config as plugin  # type: ignore[import-untyped]
from omegaconf import DictConfig
from submitit.core.utils import FailedJobError, FailedSubmissionError, pickle_load
from tqdm import tqdm

from qnexp.cli.launching import slurm
from qnexp.cli.launching.work import Ended, Work
from qnexp.cli.naming import job_directory
from qnexp.errors import InputError
from qnexp.shell import pasteable

log = logging.getLogger(__name__)

_POLL_S = 0.5
_LOCAL_BATCH = 1000


class Cluster:
    """`settings` are the `hydra.launcher` keys. `local` runs the jobs on this machine instead."""

    def __init__(self, settings: dict[str, Any], local: bool) -> None:
        self._settings, self._local = dict(settings), local
        self._queue = None if local else slurm.Queue()
        self._waiting: dict[Any, Ended] = {}
        """Each submitted job that has not ended, with its number and directory."""
        self._arrays: list[str] = []
        self._ended_jobs = 0

    def run(self, work: Work, configs: Iterator[DictConfig]) -> Iterator[Ended]:
        size = _LOCAL_BATCH if self._local else slurm.largest_array()
        try:
            while batch := list(islice(configs, size)):
                try:
                    self._submit(work, batch, size)
                except InputError:
                    if not self._waiting:
                        raise
                    log.info("Slurm takes no more jobs for now; waiting for those that it has")
                    yield from self._follow()
                    self._arrays.clear()
                    self._submit(work, batch, size)
            yield from self._follow()
        except KeyboardInterrupt:
            if self._waiting and not self._local:
                cancel = pasteable("scancel", *self._arrays)
                log.info("The submitted jobs go on. To stop them: %s", cancel)
            raise

    def _submit(self, work: Work, configs: list[DictConfig], size: int) -> None:
        try:
            with redirect_stderr(StringIO()):  # submitit prints the refusal that it raises.
                jobs = self._executor(size).map_array(work, configs)
        except (FailedJobError, FailedSubmissionError) as error:
            raise InputError(
                f"Slurm refused the jobs:\n{error}\nIts options are the hydra.launcher keys, "
                "such as hydra.launcher.partition and hydra.launcher.mem_gb"
            ) from None
        for job, config in zip(jobs, configs, strict=True):
            self._waiting[job] = Ended(config.hydra.job.num, job_directory(config))
        if not self._local:
            self._arrays.append(jobs[0].job_id.partition("_")[0])
            log.info(
                "Submitted %d job%s to Slurm as %s; logs are in %s",
                *(len(jobs), "s" * (len(jobs) > 1), self._arrays[-1], jobs[0].paths.folder.parent),
            )

    def _executor(self, size: int) -> submitit.AutoExecutor:
        settings, kind = dict(self._settings), "local" if self._local else "slurm"
        folder = settings.pop("submitit_folder")
        own = {f"{kind}_{key}": settings.pop(key) for key in settings.keys() & {"max_num_timeout"}}
        if not self._local:
            # Slurm limits each array alone, so arrays wait for each other to keep the limit.
            at_once = max(1, settings["array_parallelism"] // size)
            if len(self._arrays) >= at_once:
                after = {"dependency": f"afterany:{self._arrays[-at_once]}"}
                settings["additional_parameters"] = settings["additional_parameters"] | after
        common = {field.name for field in fields(plugin.BaseQueueConf)}
        executor = submitit.AutoExecutor(folder, cluster=kind, **own)
        executor.update_parameters(
            **{key if key in common else f"{kind}_{key}": value for key, value in settings.items()}
        )
        return executor

    def _follow(self) -> Iterator[Ended]:
        while self._waiting:
            time.sleep(_POLL_S)
            if self._queue:
                self._queue.update([job.job_id for job in self._waiting], self._ended_jobs)
            for job in list(self._waiting):
                gone = self._queue.has_left(job.job_id) if self._queue else job.done()
                if gone or job.task(0).paths.result_pickle.exists():
                    self._ended_jobs += 1
                    yield self._ended(job.task(0), self._waiting.pop(job))

    def _ended(self, job: Any, blank: Ended) -> Ended:
        """Reads the job's result, and passes on what it printed."""
        output, messages = _lines(job.paths.stdout), _lines(job.paths.stderr)
        for line in messages:
            if line.startswith("warning: "):
                tqdm.write(f"{line} (in {blank.directory.name})", sys.stderr)
        for line in output:
            if not line.startswith("submitit "):
                tqdm.write(line, sys.stdout)
        if not job.paths.result_pickle.exists():
            state = "" if self._local else slurm.fate(job.job_id)
            ended = blank._replace(error="\n".join([f"it was stopped {state}", *messages[-5:]]))
        else:
            outcome, value = pickle_load(job.paths.result_pickle)
            ended = value if outcome == "success" else blank._replace(error=value.rstrip())
        if ended.error is None:
            return ended
        reason = ended.error
        if "timed-out" in reason or "TIME LIMIT" in reason:
            reason = (
                f"it needs more than hydra.launcher.timeout_min={self._settings['timeout_min']}"
            )
        return ended._replace(error=f"{reason}\nIts log: {job.paths.stderr}")


def _lines(file: Path) -> list[str]:
    return file.read_text("utf-8", errors="replace").splitlines() if file.exists() else []
