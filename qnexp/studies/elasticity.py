"""What matters most: how a metric changes when each imperfection is halved and doubled."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import polars as pl

from qnexp.comparison.intervals import UNDEFINED, Estimate
from qnexp.comparison.page import Table, percent, suited
from qnexp.errors import InputError
from qnexp.figures.spelling import typed
from qnexp.formats.table import write_csv
from qnexp.identity import REPLICATE_KEYS
from qnexp.messages import choices, printable, warn
from qnexp.studies.imperfections import hardware_keys, is_perfect, numbers_of, scaled
from qnexp.studies.running import Directory, Study
from qnexp.studies.trials import (
    Case,
    Metric,
    Replicates,
    built_with,
    cases,
    first_failure,
    gaps,
    mean_of,
    run_groups,
    warnings_of,
)
from qnexp.sweeps.batches import Built, Runner

FILES = ("sensitivity.csv", "sensitivity.png", "sensitivity.pdf")

Numbers = tuple[float, ...]
"""A key's value. A list, such as the attenuations that links draw from, changes as a whole."""


def sensitivity(
    *overrides: Any,
    metric: str,
    keys: Sequence[str] | str | None = None,
    step: float | None = None,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
    **objects: Any,
) -> pl.DataFrame:
    """Rank keys by how much their imperfections change a metric, as `qnexp sensitivity` does.

    Each imperfection is halved and doubled. It is 1 − x for a fidelity or a chance, which changes
    by a factor of two at most; 1/x for a coherence time or a count of modes, channels or memories;
    and otherwise the value itself. A perfect part gets an imperfection of 0.01, or else of 100 µs,
    1 Hz, 0.1 dB, or 1e-5 for dark counts. A list changes in all its values at once.

    Args:
        overrides: The settings around which the keys are changed.
        metric: The name of a number in a run's summary, such as `key_bits_per_s`.
        keys: The keys to change. By default they are the hardware keys that have a value: the
            numbers of `physics`, the channels, memories and losses, `pairs.buffer`, and what
            `topology.hardware` states. The speed of light is left out, and so is what you choose
            and do not build, such as `slot_us`, `cutoff_us` and `fidelity_threshold`.
        step: Changes each imperfection by this share to each side, in place of a factor of two.
        seeds: The number of runs of each trial, counted up from `seed`. The default is 5.
        out: The directory for the files and the trials. A study resumes there. By default it is
            a new one under `outputs/`.
        schedulers: Makes classes of your own into options, as for `qnexp.sweep`.
        config_dir: A directory with options of your own.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.
        objects: The keywords of `simulate`, such as `network` and `physics`.

    Returns:
        The rows of sensitivity.csv, with the `key` of the largest effect first. Each `*_ci95` is
        half the width of a 95% interval, and each change is a share of the unchanged metric.

        - `better` and `worse`: the change with the smaller and with the larger imperfection.
        - `value`, `low` and `high`: the key's value and the two that were tried, or a list's means.
        - `change`: the metric at `high` minus that at `low`.
        - `elasticity`: the percent change of the metric for each percent of the key, from `low`
          to `high`. It is 0 for a key at 0.
        - `note`, which says why a key was not changed to both sides.
        - `overrides`, if some are swept. Each combination is ranked by itself.

    >>> sensitivity("physics=repeater", metric="mean_fidelity")  # doctest: +SKIP
    """
    study = Study("sensitivity", out, FILES, schedulers, config_dir, jobs, progress, **objects)
    return _as_frame(conduct(study, overrides, metric, keys, step, seeds))


class Step(NamedTuple):
    """A key's value, and those with less and with more imperfection, which may be the same."""

    key: str
    value: Numbers
    better: Numbers
    worse: Numbers
    note: str = ""


class Effect(NamedTuple):
    """Changes of the metric, as shares of its value with no key changed."""

    step: Step
    better: Estimate
    worse: Estimate
    change: Estimate
    """From the key's lower value to its higher."""
    elasticity: Estimate

    @property
    def size(self) -> float:
        means = [each.mean for each in (self.better, self.worse) if each.mean is not None]
        return max(0, *means) - min(0, *means) if means else -1


class Ranking(NamedTuple):
    case: Case
    metric: Estimate
    """With no key changed."""
    effects: list[Effect]
    """The largest first."""


def conduct(
    study: Study,
    overrides: Sequence[Any],
    name: str,
    keys: Sequence[str] | str | None,
    step: float | None,
    seeds: int | None,
) -> list[Ranking]:
    """Ranks the keys, and writes the files."""
    if step is not None and not (isinstance(step, Real) and 1e-6 <= float(step) < 1):
        raise InputError(f"step {step!r}: must be a share above 0 and below 1, such as 0.1 for 10%")
    factors = (0.5, 2.0) if step is None else (1 - step, 1 + step)
    words = keys.split(",") if isinstance(keys, str) else keys or ()
    wanted = list(dict.fromkeys(word.strip(" +") for word in words if word.strip()))
    with study.open(overrides) as runner:
        metric, every = Metric(name), cases(runner, seeds)
        built = [runner.build(case.runs()[0]) for case in every]
        for key in wanted:
            _check_key(key, built)
        plans = [
            list(_steps(runner, case, made, wanted, factors))
            for case, made in zip(every, built, strict=True)
        ]
        if not any(plans):
            raise InputError("these runs have no hardware key to change; name some, as --keys A,B")
        metric.check(runner, every[0].runs()[0])
        rankings = [
            _ranked(runner, case, made, steps, base, metric)
            for case, made, steps, base in zip(
                every, built, plans, _unchanged(runner, every, metric), strict=True
            )
        ]
        with study.folder.replacing() as scratch:
            _write(rankings, name, step, scratch)
    return rankings


def _ranked(
    runner: Runner, case: Case, built: Built, steps: list[Step], base: Replicates, metric: Metric
) -> Ranking:
    level = mean_of(base)
    ends = [(step, end) for step in steps for end in step[2:4] if end != step.value and level.mean]
    groups = [case.runs(case.setting(s.key, _as_typed(built, s.key, end))) for s, end in ends]
    found: dict[tuple[Step, Numbers], Replicates] = {}
    for end, trials in zip(ends, run_groups(runner, groups), strict=True):
        if failure := first_failure(trials):
            warn(f"a trial failed, {failure}")
        found[end] = {} if failure else metric.of(trials)
    effects = [
        effect_of(step, base, *(found.get((step, end), base) for end in step[2:4]))
        for step in steps
    ]
    return Ranking(case, level, sorted(effects, key=lambda each: -each.size))


def _unchanged(runner: Runner, every: Sequence[Case], metric: Metric) -> list[Replicates]:
    bases, problems = [], []
    for case, trials in zip(
        every, run_groups(runner, [case.runs() for case in every]), strict=True
    ):
        if failure := first_failure(trials):
            raise InputError(f"a trial failed, {failure}")
        for line in warnings_of(trials):
            warn(case.about(line))
        bases.append(metric.of(trials))
        if not (mean := mean_of(bases[-1]).mean):
            problem = (
                f"{metric.name} {'has no value' if mean is None else 'is 0'} in these runs, so it "
                "cannot change by a percentage. Choose another metric, or other settings"
            )
            problems.append(case.about(problem))
    if len(problems) == len(every):
        raise InputError(problems[0])
    for line in problems:
        warn(line)
    return bases


def _check_key(key: str, built: Sequence[Built]) -> None:
    if key in REPLICATE_KEYS:
        raise InputError(f"{key}: a seed has no size to change; choose another key")
    if any(numbers_of(each, key) for each in built):
        return
    having = [each.value(key) for each in built if key in each.config or key in each.settings]
    if not having:
        known = [k for each in built for k in each.config if numbers_of(each, k)]
        known.sort(key=lambda name: not name.endswith(f".{key}"))
        hint = choices(key, list(dict.fromkeys(known)))
        raise InputError(printable(f"{key}: these runs have no such key; {hint}"))
    if having[0] is None:
        raise InputError(f"{key} is not set, so there is no value to change; add {key}=NUMBER")
    raise InputError(f"{key}={typed(having[0])}: only a number can be halved and doubled")


def _as_typed(built: Built, key: str, numbers: Numbers) -> float | Numbers:
    return numbers if isinstance(built.value(key), list | tuple) else numbers[0]


def _steps(
    runner: Runner, case: Case, built: Built, keys: Sequence[str], factors: tuple[float, float]
) -> Iterator[Step]:
    """Without `keys`, those of the hardware that make a difference to these runs."""
    for key in keys or hardware_keys(built):
        if not (value := numbers_of(built, key)):
            continue
        better, worse = (_changed(runner, case, built, key, factor) for factor in factors)
        if better == worse:
            note = "no other value has an effect"
        elif all(is_perfect(key, each) for each in value):
            note = "perfect"
        else:
            note = "at its limit" if value in (better, worse) else ""
        if keys or better != worse:
            yield Step(key, value, better, worse, note)


def _changed(runner: Runner, case: Case, built: Built, key: str, factor: float) -> Numbers:
    """The key's own value, if the scaled one is refused or changes nothing.

    A whole number moves by at least 1, and never down to 0.
    """
    value = numbers_of(built, key)
    exact = tuple(scaled(key, each, factor) for each in value)
    whole = tuple(
        max(round(new), old + 1) if new > old else min(round(new), old - 1) or old
        for new, old in zip(exact, value, strict=True)
    )
    options = [] if key in built.counts else [exact]
    if exact != value and all(type(each) is int for each in value):
        options.append(whole)
    for numbers in options:
        if numbers != value and (
            made := built_with(runner, case, key, _as_typed(built, key, numbers))
        ):
            return value if made.settings == built.settings else numbers
    return value


def effect_of(step: Step, base: Replicates, better: Replicates, worse: Replicates) -> Effect:
    sides = [
        UNDEFINED if end == step.value else _change(replicates, base, base)
        for end, replicates in ((step.better, better), (step.worse, worse))
    ]
    if step.better == step.worse:
        return Effect(step, *[UNDEFINED] * 4)
    span = fmean(step.worse) - fmean(step.better)
    change = _change(worse, better, base) if span > 0 else _change(better, worse, base)
    if change.mean is None:
        step = step._replace(note="a trial has no value")
    factor = abs(fmean(step.value) / span)
    elasticity = Estimate(*(None if each is None else each * factor + 0.0 for each in change))
    return Effect(step, sides[0], sides[1], change, elasticity)


def _change(after: Replicates, before: Replicates, base: Replicates) -> Estimate:
    """As a share of `base`. The interval, by the delta method, allows for its spread too."""
    paired = {seeds: gap for seeds, gap in gaps(after, before).items() if base[seeds] is not None}
    level, gap = mean_of({seeds: base[seeds] for seeds in paired}).mean, mean_of(paired).mean
    if gap is None or not level:
        return UNDEFINED
    spread = mean_of(gaps(paired, {seeds: gap / level * (base[seeds] or 0) for seeds in paired}))
    return Estimate(gap / abs(level), spread.ci95 and spread.ci95 / abs(level))


def _as_frame(rankings: Sequence[Ranking]) -> pl.DataFrame:
    """As sensitivity.csv holds it."""
    numbers = ["elasticity", "elasticity_ci95", "value", "low", "high", "change", "change_ci95"]
    numbers += ["better", "better_ci95", "worse", "worse_ci95"]
    schema = {"key": pl.String, **dict.fromkeys(numbers, pl.Float64)}
    rows = [
        (
            *(step.key, *elasticity, fmean(step.value), *sorted(map(fmean, step[2:4]))),
            *(*change, *better, *worse, step.note or None, each.case.label),
        )
        for each in rankings
        for step, better, worse, change, elasticity in each.effects
    ]
    frame = pl.DataFrame(rows, schema | {"note": pl.String, "overrides": pl.String}, orient="row")
    return frame if len(rankings) > 1 else frame.drop("overrides")


def _sides(step: float | None) -> tuple[str, str]:
    if step is None:
        return "halved", "doubled"
    return (f"{100 * step:.4g}% less", f"{100 * step:.4g}% more")


def table(ranking: Ranking, metric: str, step: float | None) -> Table:
    def cells(value: Numbers, own: Numbers, change: Estimate) -> list[str]:
        if value == own:
            return ["", ""]
        mean, ci95 = change
        is_exact = mean and ci95 is not None and ci95 < abs(mean) / 500
        return [f"{fmean(value):.6g}", percent(mean, None if is_exact else ci95, signed=True)]

    rows = [
        [
            printable(each.key),
            f"{fmean(each.value):.6g}",
            *cells(each.better, each.value, better),
            *cells(each.worse, each.value, worse),
            each.note,
        ]
        for each, better, worse, *_ in ranking.effects
    ]
    less, more = _sides(step)
    title = (
        f"{printable(metric)} is {suited(*ranking.metric)}. It changes as follows when a key's "
        f"imperfection is {less} (better) or {more} (worse)"
    )
    header = ["Key", "Now", "Better", "Change", "Worse", "Change", "Note"]
    return Table(ranking.case.about(title), header, rows)


def _write(rankings: Sequence[Ranking], metric: str, step: float | None, folder: Path) -> None:
    from qnexp.figures.studies import Bars, draw_effects

    write_csv(_as_frame(rankings), folder / FILES[0])
    panels = [
        (
            each.case.swept,
            [
                Bars(tried.key, [fmean(value) for value in tried[1:4]], better, worse)
                for tried, better, worse, *_ in each.effects
            ],
        )
        for each in rankings
    ]
    draw_effects(panels, metric, _sides(step), folder / FILES[1])
