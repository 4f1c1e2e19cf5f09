"""Where noisy trials show a metric to cross a target.

The search is a bisection on the means over seeds. Its interval inverts a test: it runs from a
trial that is significantly on one side of the target to a trial that is significantly on the
other. Each trial is judged by the spread of its own seeds, so the interval needs no model of the
curve or of the noise, and it holds although all trials share their seeds.
"""

import math
import operator
import re
from bisect import insort
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations, groupby, pairwise
from typing import NamedTuple

from qnexp.comparison.experiments import is_significant
from qnexp.comparison.intervals import Estimate, estimate, holm, p_value
from qnexp.errors import InputError
from qnexp.figures.spelling import typed
from qnexp.messages import printable
from qnexp.studies.study import Replicates, gaps

_RELATIONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_RESOLUTION = 0.005
"""Trials lie no closer than this share of their value, or of the range if that is less."""
_WIDEST_GAP = 0.3
"""The share of the interval that may lie between two trials at its ends or at the crossing."""
_LEAST_TURN = 0.02
"""A significant rise or fall counts against monotony from this share of the metric's range on."""
_LARGE_TURN = 0.25
"""From this share of the metric's size on, it counts even if the seeds are too few to tell."""


class Target(NamedTuple):
    metric: str
    relation: str
    value: float

    @classmethod
    def of(cls, text: str) -> "Target":
        """
        >>> Target.of("success_ratio >= 95%")
        Target(metric='success_ratio', relation='>=', value=0.95)
        """
        form = r"\s*(.*[^<>=\s])\s*([<>]=?)\s*([-+.\d]+(?:[eE][-+]?\d\d?)?)\s*(%?)\s*"
        if match := re.fullmatch(form, str(text)):
            with suppress(ValueError):
                return cls(match[1], match[2], float(match[3]) / (100 if match[4] else 1))
        raise InputError(
            f"until {text!r}: must be METRIC>=VALUE or METRIC<=VALUE. In a shell, put it in "
            "quotes, as in --until 'success_ratio>=0.95'"
        )

    def is_met_by(self, value: float | None) -> bool:
        return value is not None and bool(_RELATIONS[self.relation](value, self.value))

    def __str__(self) -> str:
        return printable(f"{self.metric} {self.relation} {typed(self.value)}")


class Point(NamedTuple):
    """The trials at one value of the key."""

    value: float
    replicates: Replicates
    metric: Estimate
    is_met: bool
    """By the mean."""
    is_clear: bool
    """Whether the mean's whole interval lies on one side of the target."""


class Answer(NamedTuple):
    status: str
    """`found`, `everywhere`, `nowhere`, `not_monotonic` or `failed`."""
    value: float | None = None
    low: float | None = None
    high: float | None = None
    met: str | None = None
    """`above` or `below` the value."""


class Search:
    """Says which values to try next, and what the trials so far show. It runs nothing itself."""

    def __init__(self, target: Target, low: float, high: float, whole: bool = False) -> None:
        self.target, self.low, self.high, self.whole = target, low, high, whole
        self.is_logarithmic = 0 < 10 * low <= high
        self.points: list[Point] = []
        """In the order of their values."""

    def add(self, value: float, replicates: Replicates) -> None:
        mean, ci95 = metric = estimate(replicates.items())
        if mean is None or ci95 is None:  # With one seed, nothing tells of the noise.
            is_clear = mean is None or len(replicates) == 1
        else:
            is_clear = self.target.is_met_by(mean - ci95) == self.target.is_met_by(mean + ci95)
        insort(self.points, Point(value, replicates, metric, self.target.is_met_by(mean), is_clear))

    def wanted(self) -> list[float]:
        """The values to try next. There are none once more trials would change little."""
        if not self.points:
            values = [self.low, self.high]
            for _ in range(2):
                values = sorted({*values, *(self._middle(*gap) for gap in pairwise(values))})
            return values
        points = self._telling()
        if self._crosses_again(points) or not (places := self._crossing(points)):
            return []
        first, after, last = places
        width = points[last].value - points[first].value
        middles = {
            self._middle(one, other)
            for place in (first + 1, after, last)
            for one, other in [(points[place - 1].value, points[place].value)]
            if other - one > max(_WIDEST_GAP * width, self._resolution(one, other))
        }
        return sorted(middles - {point.value for point in self.points})

    def answer(self) -> Answer:
        points = self._telling()
        if self._crosses_again(points):
            return Answer("not_monotonic")
        if not (places := self._crossing(points)):
            return Answer("everywhere" if points[0].is_met else "nowhere")
        first, before, after, last = (points[n] for n in (places[0], places[1] - 1, *places[1:]))
        met = "above" if after.is_met else "below"
        if self.whole:  # The answer meets the target, so a trial that clearly misses is ruled out.
            low = first.value + (after.is_met and first.is_clear and not first.is_met)
            high = last.value - (before.is_met and last.is_clear and not last.is_met)
            value = (after if after.is_met else before).value
            return Answer("found", int(value), int(low), int(high), met)
        start, end = before.metric.mean, after.metric.mean
        share = 0.5 if start is None or end is None else (self.target.value - start) / (end - start)
        value = float(f"{before.value + share * (after.value - before.value):.8g}")
        value = min(max(value, before.value), after.value)
        return Answer("found", value, first.value, last.value, met)

    def is_monotonic(self) -> bool:
        """False if the means both rise and fall, either significantly or by much."""
        means = {p.value: p.metric.mean for p in self.points if p.metric.mean is not None}
        least = _LEAST_TURN * (max(means.values(), default=0) - min(means.values(), default=0))
        large = _LARGE_TURN * max(map(abs, means.values()), default=0)
        steps = list(combinations((point for point in self.points if point.value in means), 2))
        levels = holm([p_value(gaps(b.replicates, a.replicates)) for a, b in steps])
        rises = set()
        for (a, b), level in zip(steps, levels, strict=True):
            rise = means[b.value] - means[a.value]
            if abs(rise) > (min(least, large) if is_significant(level) else large):
                rises.add(rise > 0)
        return len(rises) < 2 and not self._crosses_again(self._telling())

    def open_ends(self) -> list[float]:
        """The ends of the range at which noise leaves open whether the target is met."""
        first, *_, last = self.points
        return [end.value for end in (first, last) if not end.is_clear]

    def _telling(self) -> list[Point]:
        """A mean over nothing, such as the fidelity where no pair arrives, misses the target. But
        where other trials miss it too, those show the crossing, and it is left out."""
        defined = [point for point in self.points if point.metric.mean is not None]
        return self.points if all(point.is_met for point in defined) else defined

    def _crosses_again(self, points: Sequence[Point]) -> bool:
        return len(list(groupby(point.is_met for point in points if point.is_clear))) > 2

    def _crossing(self, points: Sequence[Point]) -> tuple[int, int, int] | None:
        """The places of the interval's first trial, of the first past the crossing, and of the
        interval's last."""

        def contradictions(after: int) -> int:
            return sum(
                1 + 2 * point.is_clear
                for place, point in enumerate(points)
                if (point.is_met == points[after].is_met) != (place >= after)
            )

        changes = [n for n in range(1, len(points)) if points[n - 1].is_met != points[n].is_met]
        if not changes:
            return None
        after = min(changes, key=contradictions)

        def end(outwards: range) -> int:
            """One trial can be clear by chance, so the next one must agree."""
            side = points[outwards[0]].is_met
            clear = [points[n].is_clear and points[n].is_met == side for n in outwards]
            agreeing = (n for step, n in enumerate(outwards) if all(clear[step : step + 2]))
            return next(agreeing, outwards[-1])

        return end(range(after - 1, -1, -1)), after, end(range(after, len(points)))

    def _resolution(self, one: float, other: float) -> float:
        if self.whole:
            return 1
        span = self.high - self.low
        near_zero = 1e-6 * span * (not self.is_logarithmic)
        return max(_RESOLUTION * min(max(abs(one), abs(other)), span), near_zero)

    def _middle(self, one: float, other: float) -> float:
        """It has few digits, since it names a directory."""
        middle = math.sqrt(one * other) if self.is_logarithmic else (one + other) / 2
        if self.whole:
            return min(max(round(middle), one + 1), other - 1) if other - one > 1 else one
        return round(middle, math.ceil(-math.log10((middle - one) / 3)))
