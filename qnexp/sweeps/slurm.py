"""Runs as submitit's jobs: submitted in arrays that Slurm accepts, and followed until they end.

Nothing here needs `sacct`, which some clusters lack.
"""

import os
import re
import shutil
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, redirect_stderr, suppress
from dataclasses import fields
from io import StringIO
from itertools import islice
from pathlib import Path
from subprocess import DEVNULL, SubprocessError, check_output
from typing import Any

import submitit
from hydra_plugins.hydra_submitit_launcher import config as plugin  # type: ignore[import-untyped]
from omegaconf import DictConfig
from submitit.core.utils import FailedJobError, FailedSubmissionError, pickle_load
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.messages import note, some
from qnexp.shell import pasteable
from qnexp.sweeps.launching import Ended, Work, deaf_children
from qnexp.sweeps.order import Order

_POLL_S, _ASK_EVERY_S = 0.5, 10.0
_LARGEST_ARRAY = 1000
_LOOKS_BEFORE_GONE = 3
"""A result can take a while to appear on a shared disk."""


class Cluster:
    """`settings` are the `hydra.launcher` keys. `local` runs the jobs on this machine instead."""

    def __init__(self, settings: dict[str, Any], local: bool) -> None:
        self._settings, self._queue = settings, None if local else Queue()
        self._size = self._queue.largest_array if self._queue else _LARGEST_ARRAY
        self._waiting: dict[Any, Order] = {}
        """By submitit's job, until it ends."""
        self._arrays: list[str] = []
        """Slurm's ids of them."""
        self._submitted = 0

    def run(self, work: Work, runs: Iterator[tuple[Order, DictConfig]]) -> Iterator[Ended]:
        try:
            while batch := list(islice(runs, self._size)):
                try:
                    self._submit(work, batch)
                except InputError:
                    if not self._waiting:
                        raise
                    note("Slurm takes no more jobs for now; waiting for those that it has")
                    yield from self._follow()
                    self._submit(work, batch)
            yield from self._follow()
        except KeyboardInterrupt:
            if self._arrays:
                cancel = pasteable("scancel", *self._arrays)
                note(f"The submitted jobs go on. To stop them: {cancel}")
            raise

    def _submit(self, work: Work, runs: list[tuple[Order, DictConfig]]) -> None:
        orders, configs = zip(*runs, strict=True)
        try:
            # submitit prints the refusal that it raises.
            with redirect_stderr(StringIO()), nullcontext() if self._queue else deaf_children():
                jobs = self._executor().map_array(work, orders, configs)
        except (FailedJobError, FailedSubmissionError) as error:
            raise InputError(
                f"Slurm refused the jobs:\n{error}\nIts options are the hydra.launcher keys, "
                "such as hydra.launcher.partition and hydra.launcher.mem_gb"
            ) from None
        self._waiting.update(zip(jobs, orders, strict=True))
        self._submitted += len(jobs)
        if self._queue:
            self._arrays.append(array := jobs[0].job_id.partition("_")[0])
            folder = jobs[0].paths.folder.parent
            note(f"Submitted {some(len(jobs), 'job')} to Slurm as {array}; logs are in {folder}")

    def _executor(self) -> submitit.AutoExecutor:
        settings, kind = dict(self._settings), "slurm" if self._queue else "local"
        own = {f"{kind}_{key}": settings.pop(key) for key in settings.keys() & {"max_num_timeout"}}
        executor = submitit.AutoExecutor(settings.pop("submitit_folder"), cluster=kind, **own)
        # Slurm limits each array alone, so arrays wait for each other to keep the limit.
        at_once = max(1, settings.get("array_parallelism", 1) // self._size)
        if len(self._arrays) >= at_once:
            after = {"dependency": f"afterany:{self._arrays[-at_once]}"}
            settings["additional_parameters"] = settings["additional_parameters"] | after
        common = {field.name for field in fields(plugin.BaseQueueConf)}
        named = {key if key in common else f"{kind}_{key}": each for key, each in settings.items()}
        executor.update_parameters(**named)
        return executor

    def _follow(self) -> Iterator[Ended]:
        while self._waiting:
            time.sleep(_POLL_S)
            if self._queue:
                self._queue.update([job.job_id for job in self._waiting], self._submitted)
            for job in list(self._waiting):
                is_gone = self._queue.has_left(job.job_id) if self._queue else job.done()
                if is_gone or job.task(0).paths.result_pickle.exists():
                    yield self._ended(job.task(0), self._waiting.pop(job))
        self._arrays.clear()

    def _ended(self, job: Any, order: Order) -> Ended:
        """Reads the job's result, and passes on what it printed."""
        for line in _lines(job.paths.stdout):
            if not line.startswith("submitit "):
                tqdm.write(line, sys.stdout)
        if job.paths.result_pickle.exists():
            _, outcome = pickle_load(job.paths.result_pickle)  # Or the text of submitit's failure.
        else:
            fate = self._queue.fate(job.job_id) if self._queue else "without a result"
            outcome = "\n".join([f"it was stopped {fate}", *_lines(job.paths.stderr)[-5:]])
        if not isinstance(ended := outcome, Ended):
            ended = Ended(order.number, order.directory, error=outcome.rstrip())
        if reason := ended.error:
            if "timed-out" in reason or "TIME LIMIT" in reason:
                minutes = self._settings["timeout_min"]
                reason = f"it needs more than hydra.launcher.timeout_min={minutes}"
            return ended._replace(error=f"{reason}\nIts log: {job.paths.stderr}")
        return ended


def _lines(file: Path) -> list[str]:
    return file.read_text("utf-8", errors="replace").splitlines() if file.exists() else []


class Queue:
    """Follows jobs in `squeue`, and says how they stand whenever that changes."""

    def __init__(self) -> None:
        if not (shutil.which("sbatch") and shutil.which("srun")):
            raise InputError(
                "hydra/launcher=slurm: this machine has no sbatch and srun. Run it on the "
                "cluster's login node, or choose hydra/launcher=joblib"
            )
        config = _ask("scontrol", "show", "config") or ""
        limits = re.findall(r"(?:MaxArraySize *= *|max_array_tasks=)(\d+)", config)
        self.largest_array = max(1, min([_LARGEST_ARRAY, *map(int, limits)]))
        self._asked, self._missed, self._standing = float("-inf"), Counter[str](), ""

    def update(self, job_ids: Sequence[str], submitted: int) -> None:
        """`job_ids` are those of the `submitted` jobs that have not ended."""
        if time.monotonic() - self._asked < _ASK_EVERY_S:
            return
        listing = _ask("squeue", "--me", "--all", "--array", "--noheader", "--format=%i|%T|%r")
        self._asked = time.monotonic()
        if listing is None:  # The controller is busy or down, which says nothing of the jobs.
            return
        listed = {row[0]: row[1:] for row in re.findall(r"(.+?)\|(.*?)\|(.*)", listing)}
        self._missed = Counter({i: self._missed[i] + 1 for i in job_ids if i not in listed})
        ours = [listed[job_id] for job_id in job_ids if job_id in listed]
        reasons = [reason for state, reason in ours if state == "PENDING"]
        why = ", ".join(sorted(set(reasons) - {"None"}))
        standing = (
            f"{submitted - len(job_ids):,} of {submitted:,} jobs ended, "
            f"{len(ours) - len(reasons):,} running, {len(reasons):,} waiting{why and f' ({why})'}"
        )
        if standing != self._standing:
            note(f"Slurm: {standing}")
        self._standing = standing

    def has_left(self, job_id: str) -> bool:
        return self._missed[job_id] >= _LOOKS_BEFORE_GONE

    def fate(self, job_id: str) -> str:
        """Why a job ended, while Slurm still remembers."""
        state = re.search(r"JobState=(\w+)", _ask("scontrol", "show", "job", job_id) or "")
        return f"by Slurm ({state[1]})" if state else "without a result"


def _ask(*command: str) -> str | None:
    """Variables such as SQUEUE_STATES are filters, and would hide live jobs."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCONTROL_"))}
    with suppress(OSError, SubprocessError):
        return check_output(command, stderr=DEVNULL, env=env, text=True, timeout=60)
    return None
