"""Replicates pooled into experiments: their means, and their paired differences."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import polars as pl

from qnexp.comparison.intervals import UNDEFINED, Estimate, estimate, p_value
from qnexp.comparison.runs import StoredRun
from qnexp.figures.labels import HEURISTICS
from qnexp.identity import REPLICATE_KEYS
from qnexp.learning.settings import REWARD_KEYS
from qnexp.simulation.catalog import is_lower_better

SIGNIFICANCE = 0.05


class Experiment:
    """Runs that differ only in their seeds. `scenario` and `scheduler` are their labels."""

    def __init__(self, runs: Sequence[StoredRun], scenario: str = "", scheduler: str = "") -> None:
        self.runs, self.scenario, self.scheduler = runs, scenario, scheduler
        self.settings = runs[0].settings
        self.growing_queues = sum(run.queue_growing for run in runs)
        self.mean = cache(self._mean)

    @property
    def is_built_in(self) -> bool:
        """Whether its scheduler is one of ours that needs no training."""
        return self.settings["scheduler"] in HEURISTICS and "scheduler.code" not in self.settings

    @property
    def varied_seeds(self) -> set[str]:
        columns = zip(*(run.replicate for run in self.runs), strict=True)
        return {key for key, each in zip(REPLICATE_KEYS, columns, strict=True) if len({*each}) > 1}

    def is_called(self, name: str) -> bool:
        return name in (self.scheduler, self.settings["scheduler"])

    def value(self, run: StoredRun, metric: str) -> float | None:
        """If one queue kept growing, no run has a delay: the other runs alone would flatter it."""
        has_none = self.growing_queues and metric.endswith("_delay_us")
        return None if has_none else run.metrics.get(metric)

    def _mean(self, metric: str) -> Estimate:
        return estimate((run.replicate, self.value(run, metric)) for run in self.runs)

    def lacks_some(self, metric: str) -> bool:
        return len({self.value(run, metric) is None for run in self.runs}) > 1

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
        keys = (f"ppo.{key}" for key in REWARD_KEYS)
        self.rewards_differ = any(
            experiment.settings.get(k) != baseline.settings.get(k) for k in keys
        )
        self.mean = cache(self._mean)

    def _mean(self, metric: str) -> Estimate:
        mean, ci95 = estimate(self._gaps(metric))
        # Policies alone would give an interval that says nothing of other requests.
        draws = {run.draw for run, *_ in self._values(metric)}
        return Estimate(mean, ci95 if len(draws) > 1 else None)

    def relative(self, metric: str) -> Estimate:
        """The mean difference as a share of the baseline's mean over the same draws.

        Its interval comes from the delta method, and so allows for the baseline's own spread.
        """
        (gap, ci95), theirs = self.mean(metric), [value for *_, value in self._values(metric)]
        if gap is None or not (base := sum(theirs) / len(theirs)):
            return UNDEFINED
        spread = estimate(self._gaps(metric, weight=1 + gap / base)).ci95
        return Estimate(gap / abs(base), None if ci95 is None else (spread or 0) / abs(base))

    def p_value(self, metric: str) -> float | None:
        """Before any correction. None where the difference has no interval."""
        return None if self.mean(metric).ci95 is None else p_value(self._gaps(metric))

    def _values(self, metric: str) -> Iterator[tuple[StoredRun, StoredRun, float, float]]:
        is_apart = self.rewards_differ and metric in ("reward", "held_out_reward")
        for run, other in () if is_apart else self._matches:
            ours, theirs = self.experiment.value(run, metric), self.baseline.value(other, metric)
            if ours is not None and theirs is not None:
                yield run, other, ours, theirs

    def _gaps(self, metric: str, weight: float = 1) -> Iterator[tuple[tuple[Any, ...], float]]:
        for run, other, ours, theirs in self._values(metric):
            yield (*run.replicate, other.replicate.policy_seed), ours - weight * theirs


def is_significant(p: float | None) -> bool:
    return p is not None and p < SIGNIFICANCE


def mean_windows(runs: Sequence[StoredRun]) -> pl.DataFrame:
    """The windowed metrics averaged over replicates."""
    return (
        pl.concat((run.windows for run in runs), how="diagonal_relaxed")
        .with_columns(successes_per_slot=pl.col("succeeded") / pl.col("slots"))
        .group_by(last_slot=pl.col("first_slot") + pl.col("slots"))
        .mean()
        .sort("last_slot")
    )


def pooled_delays(runs: Sequence[StoredRun]) -> pl.DataFrame:
    return pl.concat(run.delays for run in runs).group_by("delay_us").sum().sort("delay_us")
