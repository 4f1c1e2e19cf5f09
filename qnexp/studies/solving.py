"""What is enough: the value of one key at which a metric crosses a target."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from qnexp.comparison.page import for_terminal
from qnexp.errors import InputError
from qnexp.figures.spelling import typed
from qnexp.identity.description import REPLICATE_KEYS
from qnexp.storing import write_json
from qnexp.studies.crossing import Answer, Search, Target
from qnexp.studies.imperfections import idealized
from qnexp.studies.study import Case, Metric, opened, run
from qnexp.sweeps.overrides import key_of

_FILES = ("solve.json", "solve.png", "solve.pdf")
_MOST_ROUNDS = 40


def solve(
    key: str = "", *overrides: Any, between: Sequence[float] | str, until: str, **options: Any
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
        options: `seeds` is the number of runs of each trial, 5 by default. `out` is the directory
            to write to and to resume in, by default a new one under `outputs/`. `verbose=True`
            prints the answer. Those of `qnexp.sweep` work too, such as `jobs` and `network`.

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
    from qnexp.figures.studies import draw_search

    if not (isinstance(key, str) and key and "=" not in key):
        raise InputError(f"{key!r}: the key to solve for comes first, without a value")
    ends, target = range_of(between), Target.of(until)
    with opened("solve", _FILES, overrides, **options) as study:
        solutions = [_Solution(case, key.lstrip("+"), *ends, target) for case in study.cases]
        if not (going := [each for each in solutions if not each.error]):
            raise InputError(solutions[0].error)
        _search(going, Metric(target.metric, going[0].at(going[0].search.low)))
        entries = [each.entry() for each in solutions]
        texts = (for_terminal(*each.case.about(each.text()).splitlines()) for each in solutions)
        with study.answering("\n\n".join(texts)) as folder:
            write_json(folder / _FILES[0], entries)
            is_logarithmic = going[0].search.is_logarithmic
            draw_search(entries, target.metric, target.value, is_logarithmic, folder / _FILES[1])
    if errors := [each.error for each in going if each.error]:
        raise InputError(f"{errors[0]}. solve.json has the answers that were found")
    return entries


def range_of(between: Any) -> tuple[float, float]:
    """From two numbers, or from text such as "1,100"."""
    with suppress(TypeError, ValueError):
        is_text = isinstance(between, str)
        low, high = map(float, between.strip("[]() ").split(",")) if is_text else between
        if -math.inf < low < high < math.inf:
            return float(low), float(high)
    raise InputError(f"between {between!r}: must be two numbers LOW,HIGH, the lower one first")


class _Solution:
    """The search of one case. It refuses a key or a range that cannot be searched."""

    def __init__(self, case: Case, key: str, low: float, high: float, target: Target) -> None:
        self.case, self.key = case, key
        if key in REPLICATE_KEYS:
            raise InputError(f"{key}: a seed has no order to search in; choose another key")
        if key in map(key_of, case.swept):
            raise InputError(f"{key} is the key to solve for, so it cannot be swept too")
        first, last = math.ceil(low), math.floor(high)
        # A key takes whole numbers if its class says so, or if it refuses a half between two.
        whole = (start := self.at(first)).is_valid and (
            key in start.setup.counts or (first < last and not self.at(first + 0.5).is_valid)
        )
        if whole and first >= last:
            raise InputError(f"{key} takes whole numbers, so the range must hold at least two")
        low, high = (first, last) if whole else (low, high)
        self.search, self.warnings = Search(target, low, high, whole), dict[float, list[str]]()
        is_idle = self.at(low).setup.settings == self.at(high).setup.settings
        self.error = f"{key} has no effect on these runs" if is_idle else None
        self.idealized = idealized(self.at(low + 1 if whole else (low + high) / 2), key)

    def at(self, value: float) -> Case:
        return self.case.having(self.key, value)

    def entry(self) -> dict[str, Any]:
        """As solve.json holds it."""
        search, kind = self.search, int if self.search.whole else float
        return {
            "overrides": self.case.swept,
            **(Answer("failed") if self.error else search.answer())._asdict(),
            "monotonic": search.is_monotonic(),
            "idealized": self.idealized,
            "key": self.key,
            "until": "".join(map(typed, search.target)),
            "message": self.text().replace("\n", " "),
            "trials": [{"value": kind(p.value), **p.metric._asdict()} for p in search.points],
        }

    def text(self) -> str:
        """A line with the answer, and one for each thing that a reader of it must know."""
        if self.error:
            return f"There is no answer, because {self.error.splitlines()[0]}"
        answer = self.search.answer()
        return "\n".join([self._verdict(answer), *self._remarks(answer)])

    def _verdict(self, answer: Answer) -> str:
        search, key, target = self.search, self.key, self.search.target
        status, value, low, high, side = answer
        if value is not None and low is not None and high is not None:
            if value % 1:  # To the second digit of the interval's width.
                value = round(value, 1 - math.floor(math.log10(high - low)))
            where = f"{key} = {typed(value)}"
            where = f"from {where} up" if side == "above" else f"up to {where}"
            kind = "95% interval" if len(self.case.seeds) > 1 else "one seed's trials"
            return f"{target} is met {where} ({kind}: {typed(low)} to {typed(high)})."
        if status == "not_monotonic":
            met = [point.value for point in search.points if point.is_met]
            return f"{target} is met only at {self._where(met)}. Choose a range with one crossing."
        text = f"{target} is met {status} from {key} = {typed(search.low)} to {typed(search.high)}."
        if means := [(p.metric.mean, p.value) for p in search.points if p.metric.mean is not None]:
            mean, closest = min(means, key=lambda each: abs(each[0] - target.value))
            text += f" The closest trial gives {mean:.4g}, at {typed(closest)}."
        return text

    def _remarks(self, answer: Answer) -> Iterator[str]:
        search = self.search
        if self.idealized:
            yield f"This assumes perfect hardware in {', '.join(self.idealized)}."
        if not search.is_monotonic():
            yield (
                f"The trials are not monotonic: {search.target.metric} both rises and falls. "
                "Unless that is noise, the target may be crossed between other trials too."
            )
        if ends := search.open_ends():
            yield (
                f"At {self._where(ends)}, the metric is within noise of the target, so the true "
                "value may lie beyond the range's end. Widen the range, or use more seeds or slots."
            )
        if undefined := [point.value for point in search.points if point.metric.mean is None]:
            yield f"The metric has no value at {self._where(undefined)}."
        if (value := answer.value) is not None:
            met = min((p.value for p in search.points if p.is_met), key=lambda x: abs(x - value))
            yield from (f"A run at {self._where([met])} warns: {x}" for x in self.warnings[met])

    def _where(self, values: Sequence[float]) -> str:
        return f"{self.key} = {', '.join(map(typed, values))}"


def _search(going: Sequence[_Solution], metric: Metric) -> None:
    """Searches all cases side by side, so that each round is one batch of runs."""
    for _ in range(_MOST_ROUNDS):
        wanted = [(each, x) for each in going if not each.error for x in each.search.wanted()]
        for (each, value), trials in zip(wanted, run([e.at(x) for e, x in wanted]), strict=True):
            each.error, each.warnings[value] = each.error or trials.failure, trials.warnings
            if not trials.failure:
                each.search.add(value, metric.of(trials))
