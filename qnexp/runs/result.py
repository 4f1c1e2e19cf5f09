"""The result of one run."""

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.network.network import Network
from qnexp.runs.provenance import Provenance
from qnexp.simulation.metrics import windowed
from qnexp.simulation.recording import Tables


@dataclass(frozen=True, eq=False)
class Result:
    """What `simulate` and `load_run` return. The tables are those of a run directory."""

    summary: dict[str, Any]
    settings: dict[str, Any] = field(repr=False)
    """Every setting that decides the results, under its command-line key."""
    network: Network
    _tables: Tables = field(repr=False)
    _provenance: Provenance = field(default_factory=Provenance, repr=False)

    @cached_property
    def requests(self) -> pl.DataFrame:
        return self._tables.requests.collect()

    @cached_property
    def paths(self) -> pl.DataFrame:
        return self._tables.paths.collect()

    @cached_property
    def slots(self) -> pl.DataFrame:
        return self._tables.slots.collect()

    @cached_property
    def windows(self) -> pl.DataFrame:
        """The metrics over 50-slot windows (wider ones in runs of over 25,000 slots)."""
        return windowed(self._tables.slots, self.network, self.summary["slots"])

    def save(self, directory: str | PathLike[str]) -> None:
        """Write a run directory, which must not hold a finished run already."""
        from qnexp.runs.directory import save_run

        save_run(self, Path(directory))

    def _repr_html_(self) -> str:
        from qnexp.figures.summary import summary_html

        return summary_html(self.summary, self.settings)
