"""What Slurm's own commands tell. None of it needs `sacct`, which some clusters lack."""

import logging
import re
import shutil
import subprocess
from collections import Counter
from collections.abc import Sequence
from time import monotonic

from qnexp.errors import InputError

log = logging.getLogger(__name__)

_USUAL_ARRAY = 1000
_ASK_EVERY_S = 10.0

_LOOKS_BEFORE_GONE = 3
"""A result can take a while to appear on a shared disk."""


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
        if monotonic() - self._asked < _ASK_EVERY_S:
            return
        listing = _ask("squeue", "--me", "--all", "--array", "--noheader", "--format=%i|%T|%r")
        self._asked = monotonic()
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
    try:
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return None
