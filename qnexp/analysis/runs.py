"""Finding runs, and keeping of each only the little that a comparison needs."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from qnexp.analysis.metrics import METRICS
from qnexp.analysis.pooling import Recorded, reconcile
from qnexp.errors import DamagedRunError, InputError
from qnexp.identity import REPLICATE_KEYS, digest
from qnexp.identity.parts import UNKNOWN
from qnexp.runs.directory import SUMMARY, load_run
from qnexp.runs.record import INPUTS, RECORD

log = logging.getLogger(__name__)

_SIGNS_OF_A_RUN = {RECORD, SUMMARY, "requests.parquet"}
"""A training's directory has none of these."""
_DELAY_BINS_PER_DECADE = 200
_SHORTEST_DELAY_US = 1e-3


class Replicate(NamedTuple):
    """In the order of `REPLICATE_KEYS`."""

    seed: int
    network: str
    """A hash stands for `topology.seed`, since on some topologies that seed changes nothing."""
    policy_seed: int | None


@dataclass(frozen=True)
class StoredRun:
    recorded: Recorded
    replicate: Replicate
    metrics: dict[str, float | None]
    queue_growing: bool
    windows: pl.DataFrame
    delays: pl.DataFrame
    """A histogram with logarithmic bins: `delay_us` and `requests`."""

    @property
    def settings(self) -> dict[str, Any]:
        """Without the seeds."""
        return self.recorded.settings


class Found(NamedTuple):
    runs: list[StoredRun]
    skipped: list[str]
    """Each directory that was left out, with the reason."""


def find_runs(roots: Sequence[Path]) -> Found:
    """Every distinct finished run under the directories."""
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a directory; name the directories that hold runs")
    found = Found([], [])
    runs = {}
    for directory in _run_directories(roots, found.skipped):
        try:
            runs[directory] = read_run(directory)
        except InputError as error:
            found.skipped.append(str(error).splitlines()[0])
    reconcile([run.recorded for run in runs.values()])
    first_seen: dict[tuple[str, Replicate], Path] = {}
    for directory, run in runs.items():
        for key in (key for key, value in run.settings.items() if str(value).startswith(UNKNOWN)):
            log.warning(f"{directory} pools with no other run: its {key} has no fingerprint")
        first = first_seen.setdefault((digest(run.settings), run.replicate), directory)
        if first == directory:
            found.runs.append(run)
        else:
            found.skipped.append(f"{directory} repeats {first}, which counts once")
    return found


def read_run(directory: Path) -> StoredRun:
    result = load_run(directory)
    settings, summary = result.settings, result.summary
    made, network = result._provenance, result.network.digest()
    reading = digest([network, result.network.endpoints.tolist()])[:12]
    try:
        return StoredRun(
            recorded=Recorded(
                {key: settings[key] for key in settings if key not in REPLICATE_KEYS},
                made.kinds,
                made.keeps_inputs,
                reading if "topology.parallel_links" in settings else None,
            ),
            replicate=Replicate(int(settings["seed"]), network, settings.get("ppo.seed")),
            metrics={name: _number(name, summary[name]) for name in METRICS},
            queue_growing=bool(summary["queue_growing"]),
            windows=result.windows,
            delays=_delay_histogram(result._tables.requests),
        )
    except (
        *(OSError, ValueError, LookupError, TypeError),
        *(pl.exceptions.PolarsError, pl.exceptions.PanicException),
    ) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DamagedRunError(f"{directory} is damaged: {reason}") from None


def _run_directories(roots: Sequence[Path], skipped: list[str]) -> Iterator[Path]:
    """Links are followed, and each real directory is entered once."""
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


def _number(name: str, value: object) -> float | None:
    if value is None or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    raise ValueError(f"{name} in {SUMMARY} is not a number")


def _delay_histogram(requests: pl.LazyFrame) -> pl.DataFrame:
    decades = pl.col("delay_us").clip(_SHORTEST_DELAY_US).log10()
    bins = requests.group_by(bin=(decades * _DELAY_BINS_PER_DECADE).ceil()).len("requests")
    return (
        bins.collect(engine="streaming")
        .drop_nulls()
        .select(
            pl.col("requests").cast(pl.Int64),
            delay_us=10 ** (pl.col("bin") / _DELAY_BINS_PER_DECADE),
        )
    )
