"""Runs as Slurm's jobs: submitted in arrays that it accepts, and followed until they end.

Nothing here needs `sacct`, which some clusters lack.
"""

import os
import re
import shutil
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stderr, suppress
from dataclasses import fields
from io import StringIO
from itertools import islice
from subprocess import DEVNULL, SubprocessError, check_output
from typing import Any

import submitit
from hydra_plugins.hydra_submitit_launcher import config as plugin  # type: ignore[import-untyped]
from omegaconf import DictConfig
from submitit.core.utils import FailedJobError, FailedSubmissionError, pickle_load

from qnexp.errors import InputError
from qnexp.messages import note, some
from qnexp.sweeps.launching import Ended, Work
from qnexp.sweeps.order import Order

_POLL_S, _ASK_EVERY_S = 0.5, 10.0
_LARGEST_ARRAY = 1000
_LOOKS_BEFORE_GONE = 3
"""A result can take a while to appear on a shared disk."""


def on_slurm(
    work: Work, runs: Iterator[tuple[Order, DictConfig]], settings: dict[str, Any]
) -> Iterator[Ended]:
    """`settings` are the `hydra.launcher` keys."""
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError(
            "hydra/launcher=slurm: this machine has no sbatch and srun. Run it on the "
            "cluster's login node, or choose hydra/launcher=joblib"
        )
    config = _ask("scontrol", "show", "config") or ""
    limits = re.findall(r"(?:MaxArraySize *= *|max_array_tasks=)([1-9]\d*)", config)
    size = min([_LARGEST_ARRAY, *map(int, limits)])
    waiting, arrays = dict[Any, Order](), list[str]()
    # Slurm limits each array alone, so arrays wait for each other to keep the limit.
    at_once = max(1, settings["array_parallelism"] // size)
    try:
        while batch := list(islice(runs, size)):
            after = arrays[-at_once] if len(arrays) >= at_once else None
            try:
                jobs = _submit(work, batch, settings, after)
            except InputError:
                if not waiting:
                    raise
                note("Slurm takes no more jobs for now; waiting for those that it has")
                yield from (_ended(job, waiting.pop(job)) for job in as_they_end(list(waiting)))
                jobs, arrays = _submit(work, batch, settings, None), []
            waiting |= {job: order for job, (order, _) in zip(jobs, batch, strict=True)}
            arrays.append(jobs[0].job_id.partition("_")[0])
            logs = jobs[0].paths.folder.parent
            note(f"Submitted {some(len(jobs), 'job')} to Slurm as {arrays[-1]}; logs are in {logs}")
        yield from (_ended(job, waiting[job]) for job in as_they_end(list(waiting)))
    except KeyboardInterrupt:
        if arrays:
            note(f"The submitted jobs go on. To stop them: scancel {' '.join(arrays)}")
        raise


def _submit(work: Work, runs: list[Any], settings: dict[str, Any], after: str | None) -> Any:
    """The jobs of one array, which starts `after` another."""
    if after:
        waits = settings["additional_parameters"] | {"dependency": f"afterany:{after}"}
        settings = settings | {"additional_parameters": waits}
    common = {field.name for field in fields(plugin.BaseQueueConf)}
    named = {key if key in common else f"slurm_{key}": each for key, each in settings.items()}
    folder, timeouts = named.pop("submitit_folder"), named.pop("slurm_max_num_timeout")
    executor = submitit.AutoExecutor(folder, cluster="slurm", slurm_max_num_timeout=timeouts)
    executor.update_parameters(**named)
    try:
        with redirect_stderr(StringIO()):  # submitit prints the refusal that it raises.
            return executor.map_array(work, *zip(*runs, strict=True))
    except (FailedJobError, FailedSubmissionError) as error:
        raise InputError(
            f"Slurm refused the jobs:\n{error}\nIts options are the hydra.launcher keys, such as "
            "hydra.launcher.partition and hydra.launcher.mem_gb"
        ) from None


def as_they_end(jobs: list[Any]) -> Iterator[Any]:
    """Each job, once it has a result or has left the queue. Says how they stand meanwhile."""
    waiting, missed = {job.job_id: job for job in jobs}, Counter[str]()
    next_look, said = 0.0, ""
    while waiting:
        time.sleep(_POLL_S)
        if time.monotonic() >= next_look:
            listing = _ask("squeue", "--me", "--all", "--array", "--noheader", "--format=%i|%T")
            next_look = time.monotonic() + _ASK_EVERY_S
            if listing is not None:  # A busy controller says nothing of the jobs.
                rows = re.findall(r"(.+)\|(\w+)", listing)
                listed = {job_id: state for job_id, state in rows if job_id in waiting}
                missed = Counter({each: missed[each] + 1 for each in waiting.keys() - listed})
                ended = f"{len(jobs) - len(waiting):,} of {len(jobs):,} jobs ended"
                pending = list(listed.values()).count("PENDING")
                if (standing := f"Slurm: {ended}, {pending:,} waiting") != said:
                    note(said := standing)
        for job_id, job in list(waiting.items()):
            if missed[job_id] >= _LOOKS_BEFORE_GONE or job.task(0).paths.result_pickle.exists():
                yield waiting.pop(job_id)


def _ended(job: Any, order: Order) -> Ended:
    paths = job.task(0).paths
    if paths.result_pickle.exists():
        _, result = pickle_load(paths.result_pickle)  # Or the text of submitit's failure.
    else:
        state = re.search(r"JobState=(\w+)", _ask("scontrol", "show", "job", job.job_id) or "")
        fate = f"by Slurm ({state[1]})" if state else "without a result"
        log = paths.stderr.read_text("utf-8", "replace") if paths.stderr.exists() else ""
        result = "\n".join([f"it was stopped {fate}", *log.splitlines()[-5:]])
    ended = result if isinstance(result, Ended) else Ended(order.number, order.directory, result)
    if (reason := ended.error) is None:
        return ended
    if "timed-out" in reason or "TIME LIMIT" in reason:
        reason = "it needs more time than hydra.launcher.timeout_min allows"
    return ended._replace(error=f"{reason.rstrip()}\nIts log: {paths.stderr}")


def _ask(*command: str) -> str | None:
    """Variables such as SQUEUE_STATES are filters, and would hide live jobs."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCONTROL_"))}
    with suppress(OSError, SubprocessError):
        return check_output(command, stderr=DEVNULL, env=env, text=True, timeout=60)
    return None
