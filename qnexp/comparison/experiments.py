"""Replicates pooled into experiments: their means, and their paired differences."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import polars as pl

from qnexp.comparison.intervals import Estimate, Seeds, estimate, p_value, relative
from qnexp.comparison.runs import TRAINING_METRICS, StoredRun
from qnexp.learning.settings import REWARD_KEYS
from qnexp.simulation.catalog import is_lower_better, metric_of


class Experiment:
    """Runs that differ only in their seeds. A comparison may give it a `difference`."""

    def __init__(self, runs: Sequence[StoredRun]) -> None:
        self.runs, self.settings = runs, runs[0].settings
        self.growing_queues = sum(run.queue_growing for run in runs)
        self.difference: Difference | None = None
        self.mean = cache(self._mean)

    def value(self, run: StoredRun, metric: str) -> float | None:
        """If one queue kept growing, no run has a delay: the other runs alone would flatter it."""
        has_none = self.growing_queues and metric.endswith("_delay_us")
        return None if has_none else run.metrics.get(metric)

    def _mean(self, metric: str) -> Estimate:
        return estimate((run.replicate, self.value(run, metric)) for run in self.runs)

    def score(self, metric: str) -> float:
        """Its mean, signed so that more is better."""
        mean = self.mean(metric).mean
        return -math.inf if mean is None else -mean if is_lower_better(metric) else mean


class Difference:
    """An experiment minus its baseline, over the runs that saw the same requests and network."""

    def __init__(self, experiment: Experiment, baseline: Experiment) -> None:
        self.experiment, self.baseline = experiment, baseline
        partners = defaultdict(list)
        for run in baseline.runs:
            partners[run.draw].append(run)
        self._matches = [(run, other) for run in experiment.runs for other in partners[run.draw]]
        self.pairs = len({run.draw for run, _ in self._matches})
        """Distinct draws of traffic and network. Further policies for one draw add none."""
        ours, theirs = experiment.settings, baseline.settings
        keys = (f"ppo.{name}" for name in REWARD_KEYS)
        self.rewards_differ = any(ours.get(key) != theirs.get(key) for key in keys)
        self.corrected: dict[str, float | None] = {}
        """For each metric, the p-value after a comparison's correction for all its tests."""
        self._gaps = cache(self._paired)

    def mean(self, metric: str) -> Estimate:
        return estimate((seeds, gap) for seeds, gap, _ in self._gaps(metric))

    def relative(self, metric: str) -> Estimate:
        """The mean difference as a share of the baseline's mean over the same draws."""
        return relative(self._gaps(metric))

    def p_value(self, metric: str) -> float | None:
        """Before any correction. None where the difference has no interval."""
        return p_value((seeds, gap) for seeds, gap, _ in self._gaps(metric))

    def outcome(self, metric: str) -> str | None:
        """`better`, `worse` or `tie`, and None where there is no test. A metric that judges
        nothing, or whose direction we do not know, is only `higher` or `lower`."""
        if not is_significant(self.corrected[metric]):
            return None if self.corrected[metric] is None else "tie"
        way, known = self.direction(metric), metric_of(metric)
        if known and known.better:
            return "better" if way == known.better else "worse"
        return way

    def direction(self, metric: str) -> str:
        return "higher" if (self.mean(metric).mean or 0) > 0 else "lower"

    def _paired(self, metric: str) -> list[tuple[Seeds, float, float]]:
        """For each pair of runs with the metric: its seeds, its gap and the baseline's value."""
        if self.rewards_differ and metric in ("reward", "held_out_reward"):
            return []
        gaps, draws = list[tuple[Seeds, float, float]](), set()
        for run, other in self._matches:
            ours, theirs = self.experiment.value(run, metric), self.baseline.value(other, metric)
            if ours is not None and theirs is not None:
                # Rounding errors that repeat from seed to seed would pass the test.
                gap = 0.0 if math.isclose(ours, theirs, rel_tol=1e-12) else ours - theirs
                gaps.append(((*run.replicate, other.replicate.policy_seed), gap, theirs))
                draws.add(run.draw)
        # Policies alone would give an interval that says nothing of other requests.
        return gaps if len(draws) > 1 else [((), gap, theirs) for _, gap, theirs in gaps]


def is_significant(p: float | None) -> bool:
    return p is not None and p < 0.05


def mean_windows(runs: Sequence[StoredRun]) -> pl.DataFrame:
    """The windowed metrics averaged over replicates."""
    windows = pl.concat((run.windows for run in runs), how="diagonal_relaxed")
    windows = windows.with_columns(successes_per_slot=pl.col("succeeded") / pl.col("slots"))
    last_slot = pl.col("first_slot") + pl.col("slots")
    return windows.group_by(last_slot=last_slot).mean().sort("last_slot")


def pooled_delays(runs: Sequence[StoredRun]) -> pl.DataFrame:
    """For each `delay_us`, the shares of the successes that took at most and at least as long."""
    counts = pl.concat(run.delays for run in runs).group_by("delay_us").sum().sort("delay_us")
    share = pl.col("requests") / pl.sum("requests")
    return counts.with_columns(
        cumulative_share=share.cum_sum(), share_this_late=share.cum_sum(reverse=True)
    )


def mean_curve(trainings: Sequence[StoredRun]) -> pl.DataFrame:
    """For each epoch: the mean `steps`, scores with their intervals, and the heuristic's scores."""
    by_epoch, rows = defaultdict(list), []
    for training in trainings:
        for values in training.windows.unique("epoch", keep="last").iter_rows(named=True):
            by_epoch[values["epoch"]].append((training.replicate, values))
    for epoch, there in sorted(by_epoch.items()):
        row: dict[str, Any] = {"epoch": epoch, "trainings": len(there)}
        for name in (*TRAINING_METRICS, "steps", "heuristic_pairs_per_slot", "heuristic_reward"):
            row[name], ci95 = estimate((seeds, values.get(name)) for seeds, values in there)
            row |= {f"{name}_ci95": ci95} if name in TRAINING_METRICS else {}
        rows.append(row)
    table = pl.DataFrame(rows, schema=dict.fromkeys(rows[0], pl.Float64))
    return table.cast({"epoch": pl.Int64, "trainings": pl.Int64})
