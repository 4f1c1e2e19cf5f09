"""What is enough: the value of one key at which a metric crosses a target."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from qnexp.errors import InputError
from qnexp.figures.spelling import typed
from qnexp.identity import REPLICATE_KEYS
from qnexp.runs.record import write_json
from qnexp.studies.crossing import Answer, Search, Target
from qnexp.studies.imperfections import idealized
from qnexp.studies.running import Directory, Study
from qnexp.studies.trials import (
    Case,
    Metric,
    built_with,
    cases,
    first_failure,
    is_whole,
    key_of,
    run_groups,
    warnings_of,
)
from qnexp.sweeps.batches import Runner, Trial

FILES = ("solve.json", "solve.png", "solve.pdf")
_MOST_ROUNDS = 40


def solve(
    key: str,
    *overrides: Any,
    between: Sequence[float] | str,
    until: str,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
    **objects: Any,
) -> list[dict[str, Any]]:
    """Find the value of a key at which a metric crosses a target, as `qnexp solve` does.

    The first five trials are spread over the range, on a logarithmic scale if the range is
    positive and spans a factor of ten. Without noise, the interval closes to 0.5% of the value.
    A mean over nothing, such as the fidelity where no pair arrives, misses the target.

    Args:
        key: The key to search, such as `physics.t2_ms`. An argument of your own class takes whole
            numbers if it is annotated as `int`, or has no annotation and a whole default.
        overrides: The other settings. Each combination of swept ones is searched by itself.
        between: The lowest and the highest value to try, in the key's unit.
        until: The target, such as `success_ratio>=0.95` or `mean_delay_us<=500`.
        seeds: The number of runs of each trial, counted up from `seed`. The default is 5.
        out: The directory for the files and the trials. A study resumes there. By default it is
            a new one under `outputs/`.
        schedulers: Makes classes of your own into options, as for `qnexp.sweep`.
        config_dir: A directory with options of your own.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.
        objects: The keywords of `simulate`, such as `network` and `physics`. Overrides and the
            searched key apply on top of them.

    Returns:
        The entries of solve.json. Each has the swept `overrides`, the `value`, and `low` and
        `high`, the ends of its 95% interval. Those three are None unless `status` is `found`.

        - `status` is `found`; `everywhere` or `nowhere`, if all or none of the values tried meet
          the target; `not_monotonic`, if the target is clearly crossed more than once; or
          `failed`, if a trial failed or the key has no effect.
        - `met` says whether the target is met `above` or `below` the value.
        - `monotonic` is false if the metric both rises and falls, significantly or by much.
        - `idealized` lists the settings at which the answer takes hardware to be perfect.
        - `key`, `until` and `message` are the question, and the answer in words.
        - `trials` lists each `value` tried, with the metric's `mean` and `ci95`.

    >>> solve("arrivals.rate", between=(1, 40), until="success_ratio>=0.8")  # doctest: +SKIP
    """
    study = Study("solve", out, FILES, schedulers, config_dir, jobs, progress, **objects)
    solutions = conduct(study, key, overrides, between, until, seeds)
    raise_failures(solutions)
    return [each.entry() for each in solutions]


def conduct(
    study: Study, key: str, overrides: Sequence[Any], between: Any, until: str, seeds: int | None
) -> "list[Solution]":
    """Searches, and writes the files."""
    if not (isinstance(key, str) and re.fullmatch(r"[^=\s]+", key)):
        raise InputError(f"{key!r}: the key to solve for comes first, without a value")
    ends, target = range_of(between), Target.of(until)
    with study.open(overrides) as runner:
        solutions = [_prepared(runner, case, key, ends, target) for case in cases(runner, seeds)]
        if not (going := [each for each in solutions if not each.error]):
            raise InputError(solutions[0].error)
        _search(runner, going, Metric(target.metric))
        with study.folder.replacing() as scratch:
            _write(solutions, scratch)
    return solutions


def raise_failures(solutions: "Sequence[Solution]") -> None:
    if failed := [each for each in solutions if each.has_failed]:
        others = ". solve.json has the other answers" if len(failed) < len(solutions) else ""
        raise InputError(f"{failed[0].error}{others}")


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


class Solution:
    """The search of one case, with its runs."""

    def __init__(self, key: str, case: Case, search: Search, error: str | None = None) -> None:
        self.key, self.case, self.search, self.error = key, case, search, error
        self.trials: dict[float, list[Trial]] = {}
        self.has_failed = False
        """Whether the `error` is that of a run."""
        self.idealized: list[str] = []

    def answer(self) -> Answer:
        return Answer("failed") if self.error else self.search.answer()

    def sentences(self) -> list[str]:
        """The answer, and then what a reader of it must know."""
        if self.error:
            return [f"There is no answer, because {self.error}"]
        search, answer, key = self.search, self.answer(), self.key
        lines = [self._verdict(answer)]
        if self.idealized:
            lines.append(f"This assumes perfect hardware in {', '.join(self.idealized)}.")
        if answer.status != "not_monotonic" and not search.is_monotonic():
            doubt = " (more seeds would tell if that is noise)" if search.is_monotonic(True) else ""
            lines.append(
                f"The trials are not monotonic: {search.target.metric} both rises and falls"
                f"{doubt}, so the target may be crossed between other trials too."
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
        target, answer = self.search.target, self.answer()
        kind = int if self.search.whole else float
        return {
            "overrides": self.case.swept,
            **{name: getattr(answer, name) for name in ("value", "low", "high", "status", "met")},
            "monotonic": self.search.is_monotonic(),
            "idealized": self.idealized,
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


def _search(runner: Runner, going: Sequence[Solution], metric: Metric) -> None:
    """Searches all cases side by side, so that each round is one batch of runs."""
    first = going[0]
    metric.check(runner, first.case.runs(first.case.setting(first.key, first.search.low))[0])
    for _ in range(_MOST_ROUNDS):
        wanted = [(each, x) for each in going if not each.error for x in each.search.wanted()]
        if not wanted:
            break
        groups = [each.case.runs(each.case.setting(each.key, value)) for each, value in wanted]
        for (each, value), trials in zip(wanted, run_groups(runner, groups), strict=True):
            if failure := first_failure(trials):
                each.error, each.has_failed = each.error or f"a trial failed, {failure}", True
            else:
                each.trials[value] = trials
                each.search.add(value, metric.of(trials))


def _prepared(
    runner: Runner, case: Case, spelled: str, ends: tuple[float, float], target: Target
) -> Solution:
    """Refuses a key or a range that cannot be searched, before anything runs."""
    key, (low, high) = spelled.lstrip("+"), ends
    if key in REPLICATE_KEYS:
        raise InputError(f"{key}: a seed has no order to search in; choose another key")
    for text in (text for text in case.overrides if key_of(text) == key):
        if text in case.swept:
            raise InputError(f"{key} is the key to solve for, so it cannot be swept too")
    if spelled.startswith("+"):
        case = case._replace(overrides=[*case.overrides, f"++{key}={typed(low)}"])
    inner = math.ceil(low), math.floor(high)
    if inner[0] < inner[1] and inner != ends:
        taken = all(built_with(runner, case, key, end) for end in inner)
        if taken and not built_with(runner, case, key, inner[0] + 0.5):
            low, high = inner
    at_low, at_high = (runner.build(case.runs(case.setting(key, end))[0]) for end in (low, high))
    if key in at_low.counts:
        low, high = inner
        if low >= high:
            raise InputError(f"{key} takes whole numbers, so the range must hold at least two")
    search = Search(target, low, high, is_whole(runner, case, at_low, key, low, high))
    if at_low.settings == at_high.settings:
        return Solution(key, case, search, f"{key} has no effect on these runs")
    solution = Solution(key, case, search)
    inside = low + 1 if search.whole else (low + high) / 2
    solution.idealized = idealized(runner, case.changed(case.setting(key, inside)), key)
    return solution


def _write(solutions: Sequence[Solution], folder: Path) -> None:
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
