"""Means over replicates, with 95% intervals that allow for runs sharing a seed."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from qnexp.network.network import Floats, Integers

Seeds = Sequence[Hashable]
"""One value for each source of randomness, in a fixed order."""


class Estimate(NamedTuple):
    mean: float | None
    ci95: float | None
    """Half the width of the interval; None without two replicates."""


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
    defined = [(seeds, value) for seeds, value in replicates if value is not None]
    if not defined:
        return Estimate(None, None)
    values = np.array([value for _, value in defined], np.float64)
    mean = math.fsum(values) / len(values)
    clusterings = _coarsest([seeds for seeds, _ in defined])
    if not clusterings:
        return Estimate(mean, None)
    widths = (
        stdtrit(_freedom(clusters), 0.975) * math.sqrt(_jackknife(values - mean, clusters))
        for clusters in clusterings
    )
    return Estimate(mean, math.hypot(*widths))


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
