"""Our numbers beside the paper's, and whether each of its conclusions follows from either."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import polars as pl

from qnexp.comparison.intervals import Estimate, estimate
from qnexp.comparison.runs import StoredRun
from qnexp.studies.reproduction.paper import CLAIMS, Case, Cell, Inequality, published
from qnexp.studies.reproduction.plan import READINGS, Replicate

_SCHEMA = {
    **dict.fromkeys(("reading", "topology"), pl.String),
    "retries.max": pl.Int64,
    **dict.fromkeys(("scheduler", "metric"), pl.String),
    **dict.fromkeys(("runs", "queue_growing"), pl.Int64),
    **dict.fromkeys(("published", "mean", "ci95"), pl.Float64),
}


PUBLISHED = "published"

BySeed = Callable[[Cell], Mapping[int, float]]


class Measured:
    def __init__(self, runs: Mapping[Replicate, StoredRun]) -> None:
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


def verdicts(measured: Measured) -> pl.DataFrame:
    """A row for each conclusion and source: the published tables, or one of our readings."""
    sources: dict[str, Callable[[Inequality], Estimate]] = {PUBLISHED: _published_margin}
    sources |= {name: partial(margin, partial(measured.values, name)) for name in READINGS}
    rows = []
    for claim, inequalities in CLAIMS.items():
        for source, margin_of in sources.items():
            margins = [margin_of(inequality) for inequality in inequalities]
            agreeing = sum(mean is not None and mean > 0 for mean, _ in margins)
            rows.append((claim, source, verdict(margins), agreeing, len(margins)))
    columns = ["conclusion", "source", "verdict", "agreeing", "comparisons"]
    return pl.DataFrame(rows, schema=columns, orient="row")


def margin(values: BySeed, inequality: Inequality) -> Estimate:
    """By how much the inequality holds, paired over the seeds that all its cells have."""
    more, less = ([values(cell) for cell in side] for side in inequality)
    seeds = sorted(set.intersection(*map(set, more + less)))
    return estimate(
        ((seed,), sum(each[seed] for each in more) - sum(each[seed] for each in less))
        for seed in seeds
    )


def verdict(margins: Sequence[Estimate]) -> str:
    """It holds if every interval is above 0, and fails if any is not even partly so."""
    if any(mean is None for mean, _ in margins):
        return "not run"
    bounds = [(mean - ci, mean + ci) for mean, ci in margins if mean is not None and ci is not None]
    if any(high <= 0 for _, high in bounds):
        return "fails"
    return "holds" if sum(low > 0 for low, _ in bounds) == len(margins) else "unclear"


def _published_margin(inequality: Inequality) -> Estimate:
    """The paper's numbers are taken as exact."""
    return Estimate(margin(lambda cell: {0: published()[cell]}, inequality).mean, 0.0)
