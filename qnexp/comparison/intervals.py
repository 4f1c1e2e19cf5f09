"""Means over replicates, with intervals and tests that allow for runs sharing a seed."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from qnexp.network.network import Floats, Integers

Seeds = Sequence[Hashable]
"""One value for each source of randomness, in a fixed order."""
Replicates = Iterable[tuple[Seeds, float | None]]


class Estimate(NamedTuple):
    mean: float | None
    ci95: float | None
    """Half the width of the interval; None without two replicates."""


UNDEFINED = Estimate(None, None)


def estimate(replicates: Replicates) -> Estimate:
    """The mean of the values that are defined.

    Each seed that varies gives an interval of its own, from a leave-one-value-out jackknife and
    Student's t. They are added in squares, which is Banerjee's interval: unlike pooled degrees of
    freedom, it still covers when a seed with two values happens to show no spread. If one seed
    varies, or all vary together, it is Student's interval exactly.

    >>> mean, ci95 = estimate([((0, 0), 1.0), ((1, 1), 2.0), ((2, 2), 3.0), ((3, 3), None)])
    >>> mean, round(ci95, 3)
    (2.0, 2.484)
    """
    mean, errors = _mean_and_errors(replicates)
    return Estimate(mean, _half_width(errors, 0.05) if errors else None)


def relative(replicates: Iterable[tuple[Seeds, float, float]]) -> Estimate:
    """The mean of the gaps as a share of the size of the bases' mean, from (seeds, gap, base).

    Its interval comes from the delta method, and so allows for the bases' own spread.

    >>> relative([((0,), 1.0, 10.0), ((1,), 2.0, 20.0)])
    Estimate(mean=0.1, ci95=0.0)
    """
    given = list(replicates)
    if not (total := math.fsum(base for *_, base in given)):
        return UNDEFINED
    share = math.fsum(gap for _, gap, _ in given) / total
    spread = estimate((seeds, gap - share * base) for seeds, gap, base in given).ci95
    return Estimate(share if total > 0 else -share, spread and spread * len(given) / abs(total))


def p_value(replicates: Replicates) -> float | None:
    """Against a mean of 0: the level at which the interval of `estimate` just reaches 0.

    >>> round(p_value([((0,), 1.0), ((1,), 2.0), ((2,), 3.0)]), 4)
    0.0742
    """
    mean, errors = _mean_and_errors(replicates)
    if mean is None or not errors:
        return None
    if not (spread := math.hypot(*(error for error, _ in errors))):
        return float(not mean)
    # It lies between the values that the most and the fewest degrees of freedom would give.
    ends = [2 * float(stdtr(freedom, -abs(mean) / spread)) for _, freedom in errors]
    low, high = max(min(ends), 1e-15), max(ends)
    while high > 1.001 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if _half_width(errors, middle) > abs(mean) else (low, middle)
    return high


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """The p-values after Holm's correction for their number. A missing one does not count.

    >>> holm([0.04, None, 0.01, 0.03])
    [0.06, None, 0.03, 0.06]
    """
    known = sorted((p, place) for place, p in enumerate(p_values) if p is not None)
    adjusted, highest = list(p_values), 0.0
    for rank, (p, place) in enumerate(known):
        adjusted[place] = highest = min(1.0, max(highest, (len(known) - rank) * p))
    return adjusted


def _mean_and_errors(replicates: Replicates) -> tuple[float | None, list[tuple[float, float]]]:
    """With a standard error and its degrees of freedom for each seed that varies."""
    defined = [(tuple(seeds), value) for seeds, value in replicates if value is not None]
    if not defined:
        return None, []
    seeds, values = zip(*defined, strict=True)
    deviations = np.array(values, np.float64) - (mean := fmean(values))
    return mean, [(_jackknife(deviations, each), freedom) for each, freedom in _design(seeds)]


def _half_width(errors: Sequence[tuple[float, float]], level: float) -> float:
    return math.hypot(*(stdtrit(freedom, 1 - level / 2) * error for error, freedom in errors))


@lru_cache(maxsize=256)  # Every metric of every experiment usually has the same seeds.
def _design(seeds: tuple[Seeds, ...]) -> list[tuple[Integers, float]]:
    """For each seed that varies: the runs' cluster numbers, and its degrees of freedom.

    A seed nested in another is left out, since the outer one's variance already holds its share.
    Freedom is one less than the clusters, or less where a few large ones decide the variance.
    """
    kept: list[tuple[Integers, float]] = []
    numbered = (np.unique(each, return_inverse=True)[1] for each in np.array(seeds, str).T)
    for clusters in sorted(numbered, key=np.max):
        sizes = np.bincount(clusters).astype(np.float64)
        splits = (len(set(zip(clusters, outer, strict=True))) > len(sizes) for outer, _ in kept)
        if len(sizes) > 1 and all(splits):
            kept.append((clusters, max(1.0, len(seeds) / np.average(sizes, weights=sizes**2) - 1)))
    return kept


def _jackknife(deviations: Floats, clusters: Integers) -> float:
    """The standard error of the mean, from leaving out each cluster in turn."""
    sums, sizes = np.bincount(clusters, deviations), np.bincount(clusters)
    without = (sums.sum() - sums) / (len(deviations) - sizes)
    return math.sqrt((len(sizes) - 1) * without.var())
