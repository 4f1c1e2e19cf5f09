"""What is enough: the value of one key at which a metric crosses a target.

The search is a bisection on the means over seeds. Its interval inverts a test: it runs from a
trial that is significantly on one side of the target to a trial that is significantly on the
other. Each trial is judged by the spread of its own seeds, so the interval needs no model of the
curve or of the noise, and it holds although all trials share their seeds.
"""

import math
import operator
import re
from collections.abc import Sequence
from itertools import combinations, groupby, pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.comparison.experiments import is_significant
from qnexp.comparison.intervals import Estimate, holm, p_value
from qnexp.errors import InputError
from qnexp.figures.spelling import printable, typed
from qnexp.identity import REPLICATE_KEYS
from qnexp.runs.record import write_json
from qnexp.studies.trials import (
    Case,
    Metric,
    Replicates,
    Runner,
    Trial,
    cases,
    first_failure,
    gaps,
    is_whole,
    key_of,
    mean_of,
    refusal,
    run_groups,
    warnings_of,
)

FILES = ("solve.json", "solve.png", "solve.pdf")
FAILED = "failed"

_RELATIONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_RESOLUTION = 0.005
"""Trials lie no closer than this share of their value, or of the range if that is less."""
_WIDEST_GAP = 0.3
"""The share of the interval that may lie between two trials at its ends or at the crossing."""
_MOST_ROUNDS = 40
_LEAST_TURN = 0.02
"""A rise or fall counts against monotony from this share of the metric's range on."""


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
        plain = str(text).replace("≥", ">=").replace("≤", "<=")
        match = re.fullmatch(r"\s*([^<>=]*[^<>=\s])\s*([<>]=?)\s*([^%]+)(%?)\s*", plain)
        try:
            value = float(match[3]) / (100 if match[4] else 1) if match else math.nan
        except ValueError:
            value = math.nan
        if not (match and math.isfinite(value)):
            raise InputError(
                f"until {text!r}: must be METRIC>=VALUE or METRIC<=VALUE. In a shell, put it in "
                "quotes, as in --until 'success_ratio>=0.95'"
            )
        return cls(match[1], match[2], value)

    def is_met_by(self, value: float | None) -> bool:
        return value is not None and bool(_RELATIONS[self.relation](value, self.value))

    def __str__(self) -> str:
        return printable(f"{self.metric} {self.relation} {typed(self.value)}")


def range_of(between: Any) -> tuple[float, float]:
    """From two numbers, or from text such as "1,100"."""
    try:
        ends = [*map(float, between.strip("[]()").split(","))] if isinstance(between, str) else None
        low, high = ends or between
    except (TypeError, ValueError):
        low = high = math.nan
    numbers = all(isinstance(end, Real) and math.isfinite(end) for end in (low, high))
    if not (numbers and low < high):
        raise InputError(f"between {between!r}: must be two numbers LOW,HIGH, the lower one first")
    return float(low), float(high)


class Point(NamedTuple):
    """The trials at one value of the key."""

    value: float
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
        self._replicates: dict[float, Replicates] = {}
        self._points: dict[float, Point] = {}

    def add(self, value: float, replicates: Replicates) -> None:
        mean, ci95 = metric = mean_of(replicates)
        if mean is None:
            is_clear = True
        elif ci95 is None:  # With one seed, nothing tells of the noise.
            is_clear = len(replicates) == 1
        else:
            is_clear = self.target.is_met_by(mean - ci95) == self.target.is_met_by(mean + ci95)
        self._replicates[value] = replicates
        self._points[value] = Point(value, metric, self.target.is_met_by(mean), is_clear)

    @property
    def points(self) -> list[Point]:
        return [self._points[value] for value in sorted(self._points)]

    def wanted(self) -> list[float]:
        """The values to try next. There are none once more trials would change little."""
        if not self._points:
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
        return sorted(middles - self._points.keys())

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
        """False only if the metric clearly both rises and falls."""
        means = {p.value: p.metric.mean for p in self.points if p.metric.mean is not None}
        least = _LEAST_TURN * (max(means.values(), default=0) - min(means.values(), default=0))
        steps = list(combinations(means, 2))
        raw = [p_value(gaps(self._replicates[b], self._replicates[a]).items()) for a, b in steps]
        directions = {
            means[b] > means[a]
            for (a, b), p in zip(steps, holm(raw), strict=True)
            if is_significant(p) and abs(means[b] - means[a]) > least
        }
        return len(directions) < 2 and not self._crosses_again(self._telling())

    def open_ends(self) -> list[float]:
        """The ends of the range at which noise leaves open whether the target is met."""
        points, answer = self._telling(), self.answer()
        ends = {points[0].value: points[0], points[-1].value: points[-1]}
        reached = ends if answer.value is None else (answer.low, answer.high)
        return [value for value in ends if value in reached and not ends[value].is_clear]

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
        fewest = min(map(contradictions, changes))
        best = [after for after in changes if contradictions(after) == fewest]
        after = best[len(best) // 2]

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
        """The number of the fewest digits near the middle, since it names a directory."""
        ends = (
            one * (other / one) ** share if self.is_logarithmic else one + (other - one) * share
            for share in (0.42, 0.5, 0.58)
        )
        least, middle, most = ends
        rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
        short = next((each for each in rounded if least <= each <= most), middle)
        if self.whole:
            return min(max(round(short), one + 1), other - 1) if other - one > 1 else one
        return short


class Solution:
    """The search of one case, with its runs."""

    def __init__(self, key: str, case: Case, search: Search, error: str | None = None) -> None:
        self.key, self.case, self.search, self.error = key, case, search, error
        self.trials: dict[float, list[Trial]] = {}
        self.has_failed = False
        """Whether the `error` is that of a run."""

    def answer(self) -> Answer:
        return Answer(FAILED) if self.error else self.search.answer()

    def sentences(self) -> list[str]:
        """The answer, and then what a reader of it must know."""
        if self.error:
            return [f"There is no answer, because {self.error}"]
        search, answer, key = self.search, self.answer(), self.key
        lines = [self._verdict(answer)]
        if answer.status != "not_monotonic" and not search.is_monotonic():
            lines.append(
                f"The trials are not monotonic: {search.target.metric} both rises and falls, so "
                "the target may be crossed between other trials too."
            )
        if ends := search.open_ends():
            lines.append(
                f"At {key} = {_listed(ends, ' and ')}, the metric is within noise of the target, "
                "so the true value may lie on either side of the range's end. Widen the range, "
                "or use more seeds or slots."
            )
        if undefined := [point.value for point in search.points if point.metric.mean is None]:
            lines.append(f"The metric has no value at {key} = {_listed(undefined)}.")
        if len(self.case.seeds) == 1:
            lines.append("With one seed, this does not allow for noise.")
        if answer.value is not None:
            met = (point.value for point in search.points if point.is_met)
            nearest = min(met, key=lambda value: abs(value - (answer.value or 0)))
            start = f"A run at {key} = {typed(nearest)} warns"
            lines += [f"{start}: {line}" for line in warnings_of(self.trials[nearest])]
        return lines

    def _verdict(self, answer: Answer) -> str:
        search, key, target = self.search, self.key, self.search.target
        if answer.value is not None and answer.low is not None and answer.high is not None:
            value = _to_the_interval(answer.value, answer.high - answer.low)
            where = (
                f"from {key} = {value} up" if answer.met == "above" else f"up to {key} = {value}"
            )
            kind = "95% interval" if len(self.case.seeds) > 1 else "trials"
            return f"{target} is met {where} ({kind}: {typed(answer.low)} to {typed(answer.high)})."
        span = f"{key} = {typed(search.low)} to {typed(search.high)}"
        if answer.status == "not_monotonic":
            met, missed = (
                _listed([p.value for p in search.points if p.is_met == side])
                for side in (True, False)
            )
            return (
                f"The trials are not monotonic: {target} is met at {key} = {met}, but not at "
                f"{missed}. Choose a range that holds one crossing."
            )
        means = [(p.metric.mean, p.value) for p in search.points if p.metric.mean is not None]
        text = f"{target} is met {answer.status} from {span}."
        if not means:
            return text
        mean, closest = min(means, key=lambda each: abs(each[0] - target.value))
        return f"{text} The closest trial gives {mean:.4g}, at {typed(closest)}."

    def entry(self) -> dict[str, Any]:
        """As solve.json holds it."""
        target, answer, kind = self.search.target, self.answer(), (float, int)[self.search.whole]
        return {
            "overrides": self.case.swept,
            **{name: getattr(answer, name) for name in ("value", "low", "high", "status", "met")},
            "monotonic": self.search.is_monotonic(),
            "key": self.key,
            "until": f"{target.metric}{target.relation}{typed(target.value)}",
            "message": " ".join(self.sentences()),
            "trials": [
                {"value": kind(point.value), **point.metric._asdict()}
                for point in self.search.points
            ],
        }


def _listed(values: Sequence[float], between: str = ", ") -> str:
    return between.join(map(typed, values))


def _to_the_interval(value: float, width: float) -> str:
    """
    >>> _to_the_interval(41.2345, 3.2), _to_the_interval(0.998765, 0.0005)
    ('41.2', '0.99877')
    """
    return typed(round(value, 1 - math.floor(math.log10(width))) if value % 1 and width else value)


def solve(
    runner: Runner, key: str, ends: tuple[float, float], target: Target, seeds: int | None
) -> list[Solution]:
    """Searches all cases side by side, so that each round is one batch of jobs."""
    solutions = [_prepared(runner, case, key, ends, target) for case in cases(runner, seeds)]
    going = [each for each in solutions if not each.error]
    if not going:
        raise InputError(solutions[0].error)
    metric, first = Metric(target.metric), going[0]
    metric.check(runner, first.case.jobs(first.case.setting(first.key, first.search.low))[0])
    for _ in range(_MOST_ROUNDS):
        wanted = [(each, x) for each in going if not each.error for x in each.search.wanted()]
        if not wanted:
            break
        groups = [each.case.jobs(each.case.setting(each.key, value)) for each, value in wanted]
        for (each, value), trials in zip(wanted, run_groups(runner, groups), strict=True):
            if failure := first_failure(trials):
                each.error, each.has_failed = each.error or f"a trial failed, {failure}", True
            else:
                each.trials[value] = trials
                each.search.add(value, metric.of(trials))
    return solutions


def _prepared(
    runner: Runner, case: Case, spelled: str, ends: tuple[float, float], target: Target
) -> Solution:
    """Refuses a key or a range that cannot be searched, before anything runs."""
    key, (low, high) = key_of(spelled), ends
    if key in REPLICATE_KEYS:
        raise InputError(f"{key}: a seed has no order to search in; choose another key")
    for text in (text for text in case.overrides if key_of(text) == key):
        if text in case.swept:
            raise InputError(f"{key} is the key to solve for, so it cannot be swept too")
    if spelled.startswith("+"):
        case = case._replace(overrides=[*case.overrides, f"++{key}={typed(low)}"])
    inner = math.ceil(low), math.floor(high)
    if inner[0] < inner[1] and any(refusal(runner, case, key, end) for end in ends if end % 1):
        taken = not any(refusal(runner, case, key, end) for end in inner)
        if taken and refusal(runner, case, key, inner[0] + 0.5):
            low, high = inner
    at_low, at_high = (runner.build(case.jobs(case.setting(key, end))[0]) for end in (low, high))
    if key in at_low.counts:
        low, high = inner
        if low >= high:
            raise InputError(f"{key} takes whole numbers, so the range must hold at least two")
    search = Search(target, low, high, is_whole(runner, case, at_low, key, low, high))
    unused = at_low.settings == at_high.settings
    return Solution(key, case, search, f"{key} has no effect on these runs" if unused else None)


def write(solutions: Sequence[Solution], folder: Path) -> None:
    from qnexp.figures.studies import Curve, draw_search

    write_json(folder / FILES[0], [each.entry() for each in solutions])
    curves = [
        Curve(each.case.swept, [(p.value, *p.metric) for p in points], each.answer()[1:4])
        for each in solutions
        if (points := each.search.points)
    ]
    key, search = solutions[0].key, solutions[0].search
    metric, _, level = search.target
    if curves:
        draw_search(curves, key, metric, level, search.is_logarithmic, folder / FILES[1])
