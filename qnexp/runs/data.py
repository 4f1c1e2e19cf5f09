"""What one run gave: its summary, its settings, its network and its tables."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import DamagedRunError, InputError
from qnexp.network.network import Network
from qnexp.runs.record import Provenance
from qnexp.simulation.metrics import node_pairs, windowed
from qnexp.simulation.recording import Tables

_POLARS_ERRORS = pl.exceptions.PolarsError, pl.exceptions.PanicException
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError)
"""What reading a damaged file may raise."""


@contextmanager
def unless_damaged(run: object) -> Iterator[None]:
    """Raises `DamagedRunError` if reading this stored run fails. None is a run in memory."""
    try:
        yield
    except (*_DAMAGE, *_POLARS_ERRORS) as error:
        if run is None or isinstance(error, InputError):
            raise
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DamagedRunError(f"{run} is damaged: {reason}") from None


def stamp_of(file: Path) -> tuple[int, int]:
    """It changes when the file is written anew or removed."""
    try:
        status = file.stat()
    except OSError:
        return -1, -1
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True, eq=False)
class RunData:
    """A `Result` without its `save`, so that the code which saves it need not import that."""

    summary: dict[str, Any]
    """The figures of summary.json."""
    settings: dict[str, Any] = field(repr=False)
    """Every setting that decides the results, under its command-line key."""
    network: Network
    _scans: Tables = field(repr=False)
    provenance: Provenance = field(default_factory=Provenance, repr=False)

    @cached_property
    def requests(self) -> pl.DataFrame:
        """One row for each request."""
        return self._read(self.tables.requests)

    @cached_property
    def paths(self) -> pl.DataFrame:
        """One row for each allocated path."""
        return self._read(self.tables.paths)

    @cached_property
    def slots(self) -> pl.DataFrame:
        """One row for each slot."""
        return self._read(self.tables.slots)

    @cached_property
    def routes(self) -> pl.DataFrame:
        """One row for each route that delivered, with its pairs, error rates and key."""
        return self._read(self.tables.routes)

    @cached_property
    def jobs(self) -> pl.DataFrame:
        """One row for each job. It is empty in a run without jobs."""
        return self._read(self.tables.jobs)

    @cached_property
    def windows(self) -> pl.DataFrame:
        """The metrics over 50-slot windows. Longer runs than 25,000 slots get 500 or fewer."""
        with unless_damaged(self.provenance.directory):
            return windowed(self.tables.slots, self.network, self.summary["slots"])

    @cached_property
    def node_pairs(self) -> pl.DataFrame:
        """What each unordered pair of nodes that had a request got: pairs, fidelity and key."""
        with unless_damaged(self.provenance.directory):
            return node_pairs(self.tables, self.seconds)

    @property
    def tables(self) -> Tables:
        """A stored run's tables are read on demand, so its files must still be the same ones."""
        if any(stamp_of(file) != stamp for file, stamp in self.provenance.table_stamps.items()):
            raise InputError(
                f"{self.provenance.directory} was replaced, moved or removed after this result "
                "was loaded, so the result's tables are gone. Open the run that is there now "
                "with qnexp.load_run"
            )
        return self._scans

    @property
    def seconds(self) -> float:
        """The time that rates are taken over. A user's physics may not describe its slot."""
        summary = self.summary
        if slot_us := self.settings.get("physics.slot_us"):
            return float(summary["slots"] * slot_us * 1e-6)
        if summary.get("pairs_per_s"):
            pairs = summary.get("pairs_per_slot", 0) * summary["slots"] or summary["succeeded"]
            return float(pairs / summary["pairs_per_s"])
        return math.inf if "pairs_per_s" in summary else math.nan

    def _read(self, table: pl.LazyFrame) -> pl.DataFrame:
        with unless_damaged(self.provenance.directory):
            return table.collect()

    def _repr_html_(self) -> str:
        from qnexp.figures.labels import summary_html

        return summary_html(self.summary, self.settings)
