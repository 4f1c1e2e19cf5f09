"""Our numbers, arranged like the paper's."""

from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from qnexp.analysis.intervals import estimate
from qnexp.analysis.runs import StoredRun
from qnexp.reproduction.paper import Case, Cell, published
from qnexp.reproduction.plan import READINGS, Job

_SCHEMA = {
    **dict.fromkeys(("reading", "topology"), pl.String),
    "retries.max": pl.Int64,
    **dict.fromkeys(("scheduler", "metric"), pl.String),
    **dict.fromkeys(("runs", "queue_growing"), pl.Int64),
    **dict.fromkeys(("published", "mean", "ci95"), pl.Float64),
}


class Measured:
    def __init__(self, runs: Mapping[Job, StoredRun]) -> None:
        self._runs: dict[tuple[str, Case, str], dict[int, StoredRun]] = defaultdict(dict)
        for (reading, case, scheduler, seed), run in runs.items():
            self._runs[reading, case, scheduler][seed] = run

    def runs(self, reading: str, case: Case, scheduler: str) -> dict[int, StoredRun]:
        """By seed. Empty for a scheduler that was left out."""
        return self._runs.get((reading, case, scheduler), {})

    def values(self, reading: str, cell: Cell) -> dict[int, float]:
        """By seed."""
        runs = self.runs(reading, cell.case, cell.scheduler)
        values = {seed: run.metrics[cell.metric] for seed, run in runs.items()}
        return {seed: value for seed, value in values.items() if value is not None}

    def beside_published(self) -> pl.DataFrame:
        """A row for each published value under each reading."""
        rows = []
        for reading in READINGS:
            for cell, value in published().items():
                runs = self.runs(reading, cell.case, cell.scheduler).values()
                growing = sum(run.queue_growing for run in runs)
                ours = estimate(
                    ((seed,), each) for seed, each in self.values(reading, cell).items()
                )
                place = (reading, *cell.case, cell.scheduler, cell.metric)
                rows.append((*place, len(runs), growing, value, *ours))
        difference = pl.col("mean") - pl.col("published")
        return pl.DataFrame(rows, schema=_SCHEMA, orient="row").with_columns(
            difference=difference, relative_difference=difference / pl.col("published")
        )
