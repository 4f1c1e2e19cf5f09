"""What matters most: the percent change of a metric for each percent of each hardware key."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import polars as pl

from qnexp.comparison.intervals import UNDEFINED, Estimate
from qnexp.comparison.page import MISSING, Table, suited
from qnexp.errors import InputError
from qnexp.figures.spelling import choices, is_number, printable, typed
from qnexp.formats.table import write_csv
from qnexp.identity import REPLICATE_KEYS
from qnexp.messages import warn
from qnexp.studies.trials import (
    Built,
    Case,
    Metric,
    Replicates,
    Runner,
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

FILES = ("sensitivity.csv", "sensitivity.png", "sensitivity.pdf")
STEP = 0.1

_NO_HARDWARE = {
    *("slot_us", "cutoff_us", "fidelity_threshold", "purification_rounds"),
    *("samples", "seed"),
}
"""Keys of the physics that state a protocol, a requirement or a way to compute."""
_OF_THE_NETWORK = (
    *("topology.channels", "topology.memories", "topology.mean_link_success"),
    *("topology.attenuation_db_km", "topology.attenuations_db_km", "pairs.buffer"),
)

Numbers = tuple[float, ...]
"""A key's value. A list, such as the attenuations that links draw from, is stepped as a whole."""


class Step(NamedTuple):
    """The values between which a key is changed. One of them may be its own."""

    key: str
    value: Numbers
    low: Numbers
    high: Numbers
    is_list: bool
    note: str = ""

    def overrides(self, case: Case, numbers: Numbers) -> list[str]:
        if numbers == self.value:
            return []
        return [case.setting(self.key, numbers if self.is_list else numbers[0])]


class Effect(NamedTuple):
    step: Step
    change: Estimate
    """Of the metric from `low` to `high`, as a share of its value in between."""
    elasticity: Estimate


class Ranking(NamedTuple):
    case: Case
    metric: Estimate
    """With no key changed."""
    effects: list[Effect]
    """The largest in size first."""


def rank(
    runner: Runner, name: str, keys: Sequence[str], seeds: int | None, step: float = STEP
) -> list[Ranking]:
    """With no `keys`, it takes all the hardware keys that have a value."""
    if not (isinstance(step, Real) and 1e-6 <= float(step) < 1):
        raise InputError(f"step {step!r}: must be a share above 0 and below 1, such as 0.1 for 10%")
    metric, every = Metric(name), cases(runner, seeds)
    built = [runner.build(case.jobs()[0]) for case in every]
    keys = list(dict.fromkeys(map(key_of, keys)))
    for key in keys:
        _check_key(key, built)
    plans = [
        list(_steps(runner, case, made, keys, step))
        for case, made in zip(every, built, strict=True)
    ]
    if not any(plans):
        raise InputError("these runs have no hardware key to change; name the keys, as --keys A,B")
    metric.check(runner, every[0].jobs()[0])
    bases = _unchanged(runner, every, metric)
    groups = [
        case.jobs(*each.overrides(case, end)) if end != each.value and mean_of(base).mean else []
        for case, base, steps in zip(every, bases, plans, strict=True)
        for each in steps
        for end in (each.low, each.high)
    ]
    sides, rankings = iter(run_groups(runner, groups)), []
    for case, base, steps in zip(every, bases, plans, strict=True):
        effects = []
        for each in steps:
            ends = {}
            for end in ("low", "high"):
                trials = next(sides)
                if failure := first_failure(trials):
                    warn(f"a trial failed, {failure}")
                    each = each._replace(**{end: each.value}, note=f"its {end} step failed")
                ends[end] = metric.of(trials) if trials and not failure else base
            effects.append(_effect(each, ends["low"], base, ends["high"]))
        effects.sort(key=lambda each: math.inf if (e := each.elasticity.mean) is None else -abs(e))
        rankings.append(Ranking(case, mean_of(base), effects))
    return rankings


def _unchanged(runner: Runner, every: Sequence[Case], metric: Metric) -> list[Replicates]:
    bases, problems = [], []
    for case, trials in zip(
        every, run_groups(runner, [case.jobs() for case in every]), strict=True
    ):
        if failure := first_failure(trials):
            raise InputError(f"a trial failed, {failure}")
        start = f"{case.label}: " * bool(case.swept)
        for line in warnings_of(trials):
            warn(f"{start}{line}")
        bases.append(metric.of(trials))
        if not (mean := mean_of(bases[-1]).mean):
            problems.append(
                f"{start}{metric.name} {'has no value' if mean is None else 'is 0'} in these "
                "runs, so it cannot change by a percentage. Choose another metric, or settings "
                "under which it is not 0"
            )
    if len(problems) == len(every):
        raise InputError(problems[0])
    for line in problems:
        warn(line)
    return bases


def _numbers(value: Any) -> Numbers:
    """Empty for anything but a number or a list of numbers."""
    each = value if isinstance(value, list | tuple) else [value]
    return tuple(each) if all(map(is_number, each)) else ()


def _check_key(key: str, built: Sequence[Built]) -> None:
    if key in REPLICATE_KEYS:
        raise InputError(f"{key}: a seed has no size to change; choose another key")
    if any(_numbers(each.value(key)) for each in built):
        return
    having = [each.value(key) for each in built if key in each.config or key in each.settings]
    if not having:
        known = [k for each in built for k in each.config if _numbers(each.value(k))]
        known.sort(key=lambda name: not name.endswith(f".{key}"))
        hint = choices(key, list(dict.fromkeys(known)))
        raise InputError(printable(f"{key}: these runs have no such key; {hint}"))
    if having[0] is None:
        raise InputError(f"{key} is not set, so there is no value to change; add {key}=NUMBER")
    raise InputError(f"{key}={typed(having[0])}: only a number can be changed by a percentage")


def _is_hardware(key: str) -> bool:
    group, _, name = key.partition(".")
    if group == "physics":
        return name not in _NO_HARDWARE
    return key in _OF_THE_NETWORK or key.startswith("topology.hardware.")


def _steps(
    runner: Runner, case: Case, built: Built, keys: Sequence[str], size: float
) -> Iterator[Step]:
    usual = filter(_is_hardware, dict.fromkeys([*built.config, *built.settings]))
    for key in keys or usual:
        if _numbers(built.value(key)):
            step = _step(runner, case, built, key, size)
            if keys or step.low != step.high:
                yield step


def _step(runner: Runner, case: Case, built: Built, key: str, size: float) -> Step:
    """A key's limits are found by trying values on its class, so a user's keys work too."""
    value = _numbers(own := built.value(key))
    step = Step(key, value, value, value, isinstance(own, list | tuple))

    def made(numbers: Numbers) -> Built | None:
        try:
            return runner.build(case.jobs(*step.overrides(case, numbers))[0])
        except InputError:
            return None

    def moved(sign: int) -> Numbers:
        if whole:
            return tuple(each + sign * max(1, round(size * abs(each))) for each in value)
        return tuple(float(f"{each + sign * size * abs(each):.12g}") for each in value)

    if step.is_list:
        whole = all(type(each) is int for each in value) and not made(
            (*value[:-1], value[-1] + 0.5)
        )
    else:  # Only a value that is refused on both sides tells of whole numbers, and not of a limit.
        whole = all(is_whole(runner, case, built, key, value[0], value[0] + d) for d in (1, 0))
    if any(value):
        low, high = moved(-1), moved(1)
        if whole and 0 in low:  # None of a thing is no small change.
            low = value
    else:
        is_share = not whole and (key.endswith("_db_km") or refusal(runner, case, key, 2))
        low, high = value, (0.01 if is_share else 1,) * len(value)
    # A fidelity of 0.99 is far from one of 0.89, so the step down shrinks with the step up.
    if near_one := len(value) == 1 and value[0] < 1 < high[0] and not made(high):
        low, high = (float(f"{value[0] - max(1 - value[0], size / 10):.12g}"),), (1,)
    tried = {end: made(end) for end in (low, high) if end != value}
    low, high = (end if tried.get(end) else value for end in (low, high))
    if low == high:
        return step._replace(note="no nearby value is allowed")
    if all(each.settings == built.settings for each in tried.values() if each):
        return step._replace(note="it has no effect on these runs")
    note = "at its lower limit" if low == value else "at its upper limit" if high == value else ""
    if near_one:
        note = "near its upper limit"
    return step._replace(low=low, high=high, note=note if any(value) else "at 0")


def _effect(step: Step, low: Replicates, base: Replicates, high: Replicates) -> Effect:
    """The interval comes from the delta method, and so allows for the spread of `base` too."""
    paired = {seeds: gap for seeds, gap in gaps(high, low).items() if base.get(seeds) is not None}
    level, gap = mean_of({seeds: base[seeds] for seeds in paired}).mean, mean_of(paired).mean
    if step.low == step.high:
        return Effect(step, UNDEFINED, UNDEFINED)
    if gap is None or not level:
        return Effect(step._replace(note="the metric has no value"), UNDEFINED, UNDEFINED)
    spread = mean_of(gaps(paired, {seeds: gap / level * (base[seeds] or 0) for seeds in paired}))
    change = Estimate(gap / abs(level), spread.ci95 and spread.ci95 / abs(level))
    factor = abs(fmean(step.value)) / (fmean(step.high) - fmean(step.low))
    elasticity = (None if each is None else each * factor + 0.0 for each in change)
    return Effect(step, change, Estimate(*elasticity))


def as_frame(rankings: Sequence[Ranking]) -> pl.DataFrame:
    """As sensitivity.csv holds it."""
    numbers = ["elasticity", "elasticity_ci95", "value", "low", "high", "change", "change_ci95"]
    schema = {"key": pl.String, **dict.fromkeys(numbers, pl.Float64), "note": pl.String}
    rows = [
        (step.key, *elasticity, *map(fmean, step[1:4]), *change, step.note or None, each.case.label)
        for each in rankings
        for step, change, elasticity in each.effects
    ]
    frame = pl.DataFrame(rows, schema | {"overrides": pl.String}, orient="row")
    return frame if len(rankings) > 1 else frame.drop("overrides")


def table(ranking: Ranking, metric: str) -> Table:
    rows = [
        [
            printable(step.key),
            f"{fmean(step.low):.6g} to {fmean(step.high):.6g}"
            if step.low != step.high
            else MISSING,
            step.note,
            suited(change.mean and 100 * change.mean, change.ci95 and 100 * change.ci95, True),
            suited(*elasticity, signed=True),
        ]
        for step, change, elasticity in ranking.effects
    ]
    title = (
        f"{ranking.case.label}: "
        * bool(ranking.case.swept)
        + f"{printable(metric)} is {suited(*ranking.metric)}. A key's elasticity is the percent "
        "change of that for each percent of the key"
    )
    return Table(title, ["Key", "Step", "Note", "Change (%)", "Elasticity"], rows, name_columns=3)


def write(rankings: Sequence[Ranking], metric: str, folder: Path) -> None:
    from qnexp.figures.studies import Bar, draw_elasticities

    write_csv(as_frame(rankings), folder / FILES[0])
    panels = [
        (each.case.swept, [Bar(step.key, *size, step.note) for step, _, size in each.effects])
        for each in rankings
    ]
    draw_elasticities(panels, metric, folder / FILES[1])
