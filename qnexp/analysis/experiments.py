"""Replicates grouped into experiments, with their means and paired differences."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from qnexp.analysis.intervals import Estimate, estimate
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
    _means: dict[str, Estimate] = field(default_factory=dict)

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

    def mean(self, metric: str) -> Estimate:
        if metric not in self._means:
            values = ((run.replicate, run.metrics.get(metric)) for run in self.runs)
            self._means[metric] = estimate(values)
        return self._means[metric]


class Difference:
    """An experiment minus its baseline, over the runs that saw the same requests and network."""

    def __init__(self, experiment: Experiment, baseline: Experiment) -> None:
        self.baseline = baseline
        partners = defaultdict(list)
        for run in baseline.runs:
            partners[run.replicate[:2]].append(run)
        self._matches = [
            (run, other) for run in experiment.runs for other in partners[run.replicate[:2]]
        ]
        self.pairs = len({run.replicate[:2] for run, _ in self._matches})
        """Distinct draws of traffic and network. Further policies for one draw add none."""
        self._means: dict[str, Estimate] = {}

    def mean(self, metric: str) -> Estimate:
        if metric not in self._means:
            gaps = [
                ((*run.replicate, other.replicate.policy_seed), ours - theirs)
                for run, other in self._matches
                if (ours := run.metrics.get(metric)) is not None
                and (theirs := other.metrics.get(metric)) is not None
            ]
            mean, ci95 = estimate(gaps)
            # Policies alone would give an interval that says nothing of other requests.
            draws = len({seeds[:2] for seeds, _ in gaps})
            self._means[metric] = Estimate(mean, ci95 if draws > 1 else None)
        return self._means[metric]


def mean_windows(runs: Sequence[StoredRun]) -> pl.DataFrame:
    """The windowed metrics averaged over replicates, with successes per slot."""
    return (
        pl.concat((run.windows for run in runs), how="diagonal_relaxed")
        .with_columns(succeeded=pl.col("succeeded") / pl.col("slots"))
        .group_by(last_slot=pl.col("first_slot") + pl.col("slots"))
        .mean()
        .sort("last_slot")
    )


def pooled_delays(runs: Sequence[StoredRun]) -> pl.DataFrame:
    return pl.concat(run.delays for run in runs).group_by("delay_us").sum().sort("delay_us")
