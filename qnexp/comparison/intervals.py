"""Means over replicates, with intervals and tests that allow for runs sharing a seed."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from qnexp.network.network import Floats, Integers

Seeds = Sequence[Hashable]
"""One value for each source of randomness, in a fixed order."""


class Estimate(NamedTuple):
    mean: float | None
    ci95: float | None
    """Half the width of the interval; None without two replicates."""


UNDEFINED = Estimate(None, None)


def estimate(replicates: Iterable[tuple[Seeds, float | None]]) -> Estimate:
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


def p_value(replicates: Iterable[tuple[Seeds, float | None]]) -> float | None:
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


def _mean_and_errors(
    replicates: Iterable[tuple[Seeds, float | None]],
) -> tuple[float | None, list[tuple[float, float]]]:
    """With a standard error and its degrees of freedom for each seed that varies."""
    defined = [(seeds, value) for seeds, value in replicates if value is not None]
    if not defined:
        return None, []
    values = np.array([value for _, value in defined], np.float64)
    mean = math.fsum(values) / len(values)
    return mean, [
        (math.sqrt(_jackknife(values - mean, clusters)), freedom)
        for clusters, freedom in _design(tuple(tuple(seeds) for seeds, _ in defined))
    ]


def _half_width(errors: Sequence[tuple[float, float]], level: float) -> float:
    return math.hypot(*(stdtrit(freedom, 1 - level / 2) * error for error, freedom in errors))


@lru_cache(maxsize=256)  # Every metric of every experiment usually has the same seeds.
def _design(seeds: tuple[Seeds, ...]) -> list[tuple[Integers, float]]:
    return [(clusters, _freedom(clusters)) for clusters in _coarsest(seeds)]


def _coarsest(seeds: Sequence[Seeds]) -> list[Integers]:
    """For each seed that varies, the runs' cluster numbers. A seed nested in another is left out:
    the outer one's variance already holds its share."""
    kept: list[Integers] = []
    for clusters in sorted(map(_numbered, zip(*seeds, strict=True)), key=np.max):
        count = clusters.max() + 1
        if count > 1 and all(len(set(zip(clusters, outer, strict=True))) > count for outer in kept):
            kept.append(clusters)
    return kept


def _numbered(labels: Sequence[Hashable]) -> Integers:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def _jackknife(deviations: Floats, clusters: Integers) -> float:
    sums, sizes = np.bincount(clusters, deviations), np.bincount(clusters)
    without = (sums.sum() - sums) / (len(deviations) - sizes)
    return float((len(sizes) - 1) * without.var())


def _freedom(clusters: Integers) -> float:
    """One less than the number of clusters, or fewer where a few large ones decide the variance."""
    sizes = np.bincount(clusters).astype(np.float64)
    typical_size = np.average(sizes, weights=sizes**2)
    return max(1.0, float(len(clusters) / typical_size) - 1)
