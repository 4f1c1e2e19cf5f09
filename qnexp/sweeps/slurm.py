"""Runs as submitit's jobs: submitted in arrays that Slurm accepts, and followed until they end.

Nothing here needs `sacct`, which some clusters lack.
"""

import logging
import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, redirect_stderr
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

from qnexp.errors import InputError
from qnexp.messages import some
from qnexp.shell import pasteable
from qnexp.sweeps.launching import Ended, Work, deaf_children
from qnexp.sweeps.order import Order

log = logging.getLogger(__name__)

_POLL_S = 0.5
_LOCAL_BATCH = 1000
_USUAL_ARRAY = 1000
_ASK_EVERY_S = 10.0

_LOOKS_BEFORE_GONE = 3
"""A result can take a while to appear on a shared disk."""


class Cluster:
    """`settings` are the `hydra.launcher` keys. `local` runs the jobs on this machine instead."""

    def __init__(self, settings: dict[str, Any], local: bool) -> None:
        self._settings, self._local = dict(settings), local
        self._queue = None if local else Queue()
        self._waiting: dict[Any, Ended] = {}
        """Each submitted job that has not ended, with its number and directory."""
        self._arrays: list[str] = []
        self._ended_jobs = 0

    def run(self, work: Work, runs: Iterator[tuple[Order, DictConfig]]) -> Iterator[Ended]:
        size = _LOCAL_BATCH if self._local else largest_array()
        try:
            while batch := list(islice(runs, size)):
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

    def _submit(self, work: Work, runs: list[tuple[Order, DictConfig]], size: int) -> None:
        try:
            # submitit prints the refusal that it raises.
            with redirect_stderr(StringIO()), deaf_children() if self._local else nullcontext():
                jobs = self._executor(size).map_array(work, *zip(*runs, strict=True))
        except (FailedJobError, FailedSubmissionError) as error:
            raise InputError(
                f"Slurm refused the jobs:\n{error}\nIts options are the hydra.launcher keys, "
                "such as hydra.launcher.partition and hydra.launcher.mem_gb"
            ) from None
        for job, (order, _) in zip(jobs, runs, strict=True):
            self._waiting[job] = Ended(order.number, order.directory)
        if not self._local:
            self._arrays.append(jobs[0].job_id.partition("_")[0])
            log.info(
                f"Submitted {some(len(jobs), 'job')} to Slurm as {self._arrays[-1]}; "
                f"logs are in {jobs[0].paths.folder.parent}"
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
        prefix = "warning: "
        said = [
            (logging.WARNING, each[len(prefix) :]) for each in messages if each.startswith(prefix)
        ]
        for line in output:
            if not line.startswith("submitit "):
                tqdm.write(line, sys.stdout)
        if not job.paths.result_pickle.exists():
            state = "" if self._local else fate(job.job_id)
            ended = blank._replace(error="\n".join([f"it was stopped {state}", *messages[-5:]]))
        else:
            outcome, value = pickle_load(job.paths.result_pickle)
            ended = value if outcome == "success" else blank._replace(error=value.rstrip())
        ended = ended._replace(said=[*ended.said, *said])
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


def largest_array() -> int:
    limits = re.findall(
        r"(?:MaxArraySize *= *|max_array_tasks=)(\d+)", _ask("scontrol", "show", "config") or ""
    )
    return max(1, min([_USUAL_ARRAY, *map(int, limits)]))


def fate(job_id: str) -> str:
    """Why a job ended, while Slurm still remembers."""
    state = re.search(r"JobState=(\w+)", _ask("scontrol", "show", "job", job_id) or "")
    return f"by Slurm ({state[1]})" if state else "without a result"


class Queue:
    """Follows jobs in `squeue`, and says how they stand whenever that changes."""

    def __init__(self) -> None:
        if not (shutil.which("sbatch") and shutil.which("srun")):
            raise InputError(
                "hydra/launcher=slurm: this machine has no sbatch and srun. Run it on the "
                "cluster's login node, or choose hydra/launcher=joblib"
            )
        self._asked = float("-inf")
        self._missed: Counter[str] = Counter()
        self._standing = ""

    def update(self, job_ids: Sequence[str], ended: int) -> None:
        if time.monotonic() - self._asked < _ASK_EVERY_S:
            return
        listing = _ask("squeue", "--me", "--all", "--array", "--noheader", "--format=%i|%T|%r")
        self._asked = time.monotonic()
        if listing is None:  # The controller is busy or down, which says nothing of the jobs.
            return
        rows = (line.split("|", 2) for line in listing.splitlines() if line.count("|") >= 2)
        listed = {job_id: (state, reason) for job_id, state, reason in rows}
        self._missed = Counter({i: self._missed[i] + 1 for i in job_ids if i not in listed})
        ours = [listed[job_id] for job_id in job_ids if job_id in listed]
        reasons = [reason for state, reason in ours if state == "PENDING"]
        why = ", ".join(sorted(set(reasons) - {"None"}))
        standing = (
            f"{ended:,} of {ended + len(job_ids):,} jobs ended, {len(ours) - len(reasons):,} "
            f"running, {len(reasons):,} waiting{f' ({why})' if why else ''}"
        )
        if standing != self._standing:
            log.info("Slurm: %s", standing)
        self._standing = standing

    def has_left(self, job_id: str) -> bool:
        return self._missed[job_id] >= _LOOKS_BEFORE_GONE


def _ask(*command: str) -> str | None:
    """Variables such as SQUEUE_STATES are filters, and would hide live jobs."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCONTROL_"))}
    try:
        return subprocess.check_output(
            command, stderr=subprocess.DEVNULL, env=env, text=True, timeout=60
        )
    except (OSError, subprocess.SubprocessError):
        return None
