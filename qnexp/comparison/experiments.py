"""Replicates pooled into experiments: their means, paired differences and ranks."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from qnexp.comparison.intervals import UNDEFINED, Estimate, estimate, holm, p_value
from qnexp.comparison.runs import StoredRun
from qnexp.figures.spelling import Flat
from qnexp.identity import REPLICATE_KEYS

SIGNIFICANCE = 0.05
_LOWER_IS_BETTER = re.compile(
    r"delay|wait|queue|qber|error|(^|\.)cause\.|_ms_per_slot$|time_limited"
    r"|^(failed|pending|unroutable|dropped|pairs_expired|pairs_lost|mean_pair_age_slots)$"
)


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
            partners[run.draw].append(run)
        self._matches = [(run, other) for run in experiment.runs for other in partners[run.draw]]
        self.pairs = len({run.draw for run, _ in self._matches})
        """Distinct draws of traffic and network. Further policies for one draw add none."""
        self._means: dict[str, Estimate] = {}

    def mean(self, metric: str) -> Estimate:
        if metric not in self._means:
            matches = self._having(metric)
            mean, ci95 = estimate(_gaps(matches, metric))
            # Policies alone would give an interval that says nothing of other requests.
            draws = len({run.draw for run, _ in matches})
            self._means[metric] = Estimate(mean, ci95 if draws > 1 else None)
        return self._means[metric]

    def relative(self, metric: str) -> Estimate:
        """The mean difference as a share of the baseline's mean over the same draws.

        Its interval comes from the delta method, and so allows for the baseline's own spread.
        """
        (gap, ci95), matches = self.mean(metric), self._having(metric)
        base = sum(other.metrics[metric] or 0 for _, other in matches) / (len(matches) or 1)
        if gap is None or not base:
            return UNDEFINED
        spread = estimate(_gaps(matches, metric, weight=1 + gap / base)).ci95
        return Estimate(gap / abs(base), None if ci95 is None else (spread or 0) / abs(base))

    def p_value(self, metric: str) -> float | None:
        """Before any correction. None where the difference has no interval."""
        if self.mean(metric).ci95 is None:
            return None
        return p_value(_gaps(self._having(metric), metric))

    def _having(self, metric: str) -> list[tuple[StoredRun, StoredRun]]:
        return [
            each for each in self._matches if all(r.metrics.get(metric) is not None for r in each)
        ]


def _gaps(
    matches: Sequence[tuple[StoredRun, StoredRun]], metric: str, weight: float = 1
) -> Iterator[tuple[tuple[Any, ...], float]]:
    for run, other in matches:
        gap = (run.metrics[metric] or 0) - weight * (other.metrics[metric] or 0)
        yield (*run.replicate, other.replicate.policy_seed), gap


class Place(NamedTuple):
    """An experiment's place among those of its scenario."""

    rank: int
    """Equal means share one."""
    experiment: Experiment
    behind: Difference | None
    """From the first of its scenario."""
    is_significant: bool


def ranked(
    contests: Sequence[Sequence[Experiment]], metric: str, paired: bool
) -> list[list[Place]]:
    """Each contest's experiments that have the metric, from the best to the worst."""
    sign, rankings = 1 if is_lower_better(metric) else -1, []
    for rivals in contests:
        scores = {e: sign * mean for e in rivals if (mean := e.mean(metric).mean) is not None}
        order, places = sorted(scores, key=scores.__getitem__), list[Place]()
        for each in order:
            behind = Difference(each, order[0]) if paired and places else None
            rank = 1 + sum(other < scores[each] for other in scores.values())
            places.append(Place(rank, each, behind, is_significant=False))
        rankings += [places] * bool(places)
    # The leader was picked by its mean, so the correction counts every two of a contest.
    raw = [
        each.behind.p_value(metric) if each.behind else None
        for places in rankings
        for each in places
    ]
    untested = [1.0] * sum(math.comb(len(places) - 1, 2) for places in rankings)
    adjusted = iter(holm([*raw, *untested]))
    return [
        [place._replace(is_significant=is_significant(next(adjusted))) for place in places]
        for places in rankings
    ]


def is_significant(p: float | None) -> bool:
    return p is not None and p < SIGNIFICANCE


def is_lower_better(metric: str) -> bool:
    last = metric.rpartition(".")[2] if metric.startswith(("class.", "flow.")) else metric
    return bool(_LOWER_IS_BETTER.search(last))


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
