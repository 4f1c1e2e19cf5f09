"""Finding the distinct, finished runs among results and under directories."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.analysis.ceilings import Ceilings
from qnexp.analysis.pooling import reconcile
from qnexp.analysis.runs import Replicate, StoredRun, read_run
from qnexp.analysis.warmup import WarmupError
from qnexp.errors import InputError
from qnexp.identity import digest
from qnexp.identity.parts import UNKNOWN
from qnexp.runs.directory import SUMMARY
from qnexp.runs.record import INPUTS, RECORD
from qnexp.runs.result import Result

log = logging.getLogger(__name__)

_UNRECORDED = {"pairs": "on_demand", "requests": "single"}
"""The options that are no part of a run's identity."""
_SIGNS_OF_A_RUN = {RECORD, SUMMARY, "requests.parquet"}
"""A training's directory has none of these."""


class Found(NamedTuple):
    runs: list[StoredRun]
    skipped: list[str]
    """Each run that was left out, with the reason."""
    notes: Sequence[str] = ()


def find_runs(
    sources: Sequence[Path | Result], warmup_slots: int = 0, ceilings: Ceilings | None = None
) -> Found:
    """Every distinct finished run among the results and under the directories."""
    roots = [source for source in sources if isinstance(source, Path)]
    skipped: list[str] = []
    results = dict.fromkeys(source for source in sources if isinstance(source, Result))
    named: dict[str, Path | Result] = {
        **{f"result {number}": result for number, result in enumerate(results)},
        **{str(directory): directory for directory in run_directories(roots, skipped)},
    }
    runs = {}
    for name, source in named.items():
        try:
            runs[name] = read_run(source, warmup_slots, ceilings)
        except WarmupError as error:
            raise InputError(f"{name}: {error}") from None
        except InputError as error:
            skipped.append(str(error).splitlines()[0])
    _name_unrecorded_options([run.settings for run in runs.values()])
    reconcile([run.recorded for run in runs.values()])
    first_seen: dict[tuple[str, Replicate], str] = {}
    for name, run in runs.items():
        for key in (key for key, value in run.settings.items() if str(value).startswith(UNKNOWN)):
            log.warning(f"{name} pools with no other run: its {key} has no fingerprint")
        if (first := first_seen.setdefault((digest(run.settings), run.replicate), name)) != name:
            skipped.append(f"{name} repeats {first}, which counts once")
    notes = list(ceilings.notes) if ceilings else []
    return Found([runs[name] for name in first_seen.values()], skipped, notes)


def run_directories(roots: Sequence[Path], skipped: list[str]) -> Iterator[Path]:
    """Links are followed, and each real directory is entered once."""
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a directory; name the directories that hold runs")
    entered = set()

    def unreadable(error: OSError) -> None:
        skipped.append(f"{error.filename} cannot be read: {error.strerror}")

    for root in roots:
        for name, folders, files in os.walk(root, onerror=unreadable, followlinks=True):
            directory = Path(name)
            if (real := directory.resolve()) in entered:
                folders.clear()
                continue
            entered.add(real)
            folders[:] = sorted(folder for folder in folders if not folder.startswith("."))
            if _SIGNS_OF_A_RUN.intersection(files):
                folders[:] = [folder for folder in folders if folder != INPUTS]
                yield directory


def _name_unrecorded_options(runs: Sequence[dict[str, Any]]) -> None:
    for group, option in _UNRECORDED.items():
        for settings in runs if any(group in settings for settings in runs) else ():
            settings.setdefault(group, option)
