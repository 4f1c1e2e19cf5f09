"""Replicates grouped into experiments, with their means and paired differences."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from qnexp.analysis.intervals import Estimate, estimate
from qnexp.analysis.metrics import METRICS
from qnexp.analysis.runs import StoredRun
from qnexp.analysis.varying import Flat
from qnexp.identity import REPLICATE_KEYS


@dataclass(frozen=True, eq=False)
class Experiment:
    """Runs that differ only in their seeds."""

    runs: Sequence[StoredRun]
    scenario: str
    """Its telling settings other than the scheduler's, as text."""
    scheduler: str
    """The scheduler with its telling settings, as text."""

    @property
    def settings(self) -> Flat:
        return self.runs[0].settings

    @property
    def growing_queues(self) -> int:
        return sum(run.queue_growing for run in self.runs)

    @property
    def varied_seeds(self) -> set[str]:
        columns = zip(*(run.replicate for run in self.runs), strict=True)
        return {key for key, each in zip(REPLICATE_KEYS, columns, strict=True) if len({*each}) > 1}

    @cached_property
    def means(self) -> dict[str, Estimate]:
        return {
            name: estimate((run.replicate, run.metrics[name]) for run in self.runs)
            for name in METRICS
        }


@dataclass(frozen=True)
class Difference:
    """An experiment minus its baseline, over the runs that saw the same requests and network."""

    baseline: Experiment
    pairs: int
    """Distinct draws of traffic and network. Further policies for one draw add none."""
    means: dict[str, Estimate]


def paired(experiment: Experiment, baseline: Experiment) -> Difference:
    partners = defaultdict(list)
    for run in baseline.runs:
        partners[run.replicate[:2]].append(run)
    matches = [(run, other) for run in experiment.runs for other in partners[run.replicate[:2]]]
    means = {}
    for name in METRICS:
        gaps = [
            ((*run.replicate, other.replicate.policy_seed), ours - theirs)
            for run, other in matches
            if (ours := run.metrics[name]) is not None
            and (theirs := other.metrics[name]) is not None
        ]
        mean, ci95 = estimate(gaps)
        # Policies alone would give an interval that says nothing of other requests.
        means[name] = Estimate(mean, ci95 if len({seeds[:2] for seeds, _ in gaps}) > 1 else None)
    return Difference(baseline, len({run.replicate[:2] for run, _ in matches}), means)


def mean_windows(runs: Sequence[StoredRun]) -> pl.DataFrame:
    """The windowed metrics averaged over replicates, with successes per slot."""
    return (
        pl.concat(run.windows for run in runs)
        .with_columns(succeeded=pl.col("succeeded") / pl.col("slots"))
        .group_by(last_slot=pl.col("first_slot") + pl.col("slots"))
        .mean()
        .sort("last_slot")
    )
