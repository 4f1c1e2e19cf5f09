"""The reproduction's runs, their numbers beside the paper's, and which conclusions follow."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import polars as pl

from qnexp.comparison.intervals import Estimate, estimate
from qnexp.comparison.runs import StoredRun, read_run
from qnexp.settings import Count, PositiveCount, Settings
from qnexp.studies.reproduction.paper import CASES, CLAIMS, SCHEDULERS, Case, Cell, published
from qnexp.studies.study import Study, run

READINGS = {"paper": "experiment=paper", "default": "defaults"}
"""The first matches the paper's tables, and the second follows its text."""

Runs = Mapping[tuple[str, Case, str], Sequence[StoredRun]]
"""By reading, case and scheduler, in the order of their seeds."""


class Plan(Settings):
    """Each seed draws the network, the traffic and the policy, so that runs are independent."""

    seeds: PositiveCount = 10
    ppo_seeds: Count = 3
    """The first few of the seeds, since each trains a policy for every network."""
    ppo_epochs: PositiveCount | None = None
    """None is as long as `ppo=quick` trains."""
    slots: PositiveCount = 1000

    def overrides(self, reading: str, case: Case, scheduler: str) -> Iterator[list[str]]:
        """Those of each run."""
        words = ["experiment=paper"] if reading == "paper" else []
        words += [f"scheduler={scheduler}", f"topology={case.topology}"]
        words += [f"retries.max={case.retries}", f"slots={self.slots}"]
        for seed in range(self.seeds):
            seeded = [*words, f"seed={seed}", f"topology.seed={seed}"]
            if scheduler != "ppo":
                yield seeded
            elif seed < self.ppo_seeds:
                epochs = [f"ppo.epochs={self.ppo_epochs}"] if self.ppo_epochs else []
                yield [*seeded, f"ppo.seed={seed}", *epochs]


def measure(plan: Plan, study: Study) -> Runs:
    """The runs with retries go last, and so find their policy trained."""
    runs = {}
    for cases in ([c for c in CASES if not c.retries], [c for c in CASES if c.retries]):
        places = list(product(READINGS, cases, SCHEDULERS))
        batch = [replace(study.cases[0], seeds=list(plan.overrides(*each))) for each in places]
        for place, trials in zip(places, run(batch, strict=True), strict=True):
            runs[place] = list(map(read_run, trials.results))
    return runs


def _values(runs: Runs, reading: str, cell: Cell) -> list[float | None]:
    if reading == "published":  # Its numbers are taken as exact, as two equal runs would be.
        return [published()[cell]] * 2
    return [each.metrics[cell.metric] for each in runs.get((reading, *cell[1:]), ())]


def beside_published(runs: Runs) -> pl.DataFrame:
    """A row for each published value under each reading."""
    rows = []
    for reading, (cell, value) in product(READINGS, published().items()):
        metric, (topology, retries), scheduler = cell
        own, ours = runs[reading, *cell[1:]], margin(partial(_values, runs, reading), [cell], [])
        rows.append(
            {"reading": reading, "topology": topology, "retries.max": retries}
            | {"scheduler": scheduler, "metric": metric, "runs": len(own)}
            | {"queue_growing": sum(each.queue_growing for each in own), "published": value}
            | ours._asdict()
        )
    difference = pl.col("mean") - pl.col("published")
    return pl.DataFrame(rows, schema_overrides={"ci95": pl.Float64}).with_columns(
        difference=difference, relative_difference=difference / pl.col("published")
    )


def verdicts(runs: Runs) -> pl.DataFrame:
    """A row for each conclusion and source: the published tables, or one of our readings."""
    rows = []
    for claim, source in product(CLAIMS, ["published", *READINGS]):
        margins = [margin(partial(_values, runs, source), *each) for each in CLAIMS[claim]]
        agreeing = sum(mean is not None and mean > 0 for mean, _ in margins)
        rows.append((claim, source, verdict(margins), agreeing, len(margins)))
    columns = ["conclusion", "source", "verdict", "agreeing", "comparisons"]
    return pl.DataFrame(rows, columns, orient="row")


def margin(
    values: Callable[[Cell], Sequence[float | None]], more: Sequence[Cell], less: Sequence[Cell]
) -> Estimate:
    """By how much some cells exceed others, paired over the seeds that they all have."""
    by_seed = enumerate(zip(*map(values, [*more, *less]), strict=False))
    return estimate(
        ((seed,), sum(each[: len(more)]) - sum(each[len(more) :]))
        for seed, each in by_seed
        if None not in each
    )


def verdict(margins: Sequence[Estimate]) -> str:
    """It holds if every interval is above 0, and fails if any is not even partly so."""
    if any(mean is None for mean, _ in margins):
        return "not run"
    bounds = [(mean - ci, mean + ci) for mean, ci in margins if mean is not None and ci is not None]
    if any(high <= 0 for _, high in bounds):
        return "fails"
    return "holds" if sum(low > 0 for low, _ in bounds) == len(margins) else "unclear"
