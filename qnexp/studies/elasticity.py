"""What matters most: how a metric changes when each imperfection is halved and doubled."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from statistics import fmean
from typing import Any

import polars as pl

from qnexp.comparison.intervals import UNDEFINED, Estimate, estimate, relative
from qnexp.comparison.page import Table, for_terminal
from qnexp.errors import InputError
from qnexp.figures.spelling import listed, percent, suited
from qnexp.formats.table import write_csv
from qnexp.identity.description import REPLICATE_KEYS
from qnexp.messages import choices, printable, warn
from qnexp.studies.imperfections import hardware_keys, is_perfect, numbers_of, with_imperfection
from qnexp.studies.study import Case, Metric, Replicates, gaps, opened, run, with_intervals

_FILES = ("sensitivity.csv", "sensitivity.png", "sensitivity.pdf")
_NUMBERS = (
    *("elasticity", "elasticity_ci95", "value", "low", "high", "change", "change_ci95"),
    *("better", "better_ci95", "worse", "worse_ci95", "better_value", "worse_value"),
)
_COLUMNS: Any = {"key": str, **dict.fromkeys(_NUMBERS, float), "note": str, "overrides": str}

Trial = tuple[float, Replicates]
"""A value of a key, with the metric there."""


def sensitivity(
    *overrides: Any,
    metric: str,
    keys: Sequence[str] | str | None = None,
    step: float | None = None,
    **options: Any,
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
        options: `seeds` is the number of runs of each trial, 5 by default. `out` is the directory
            to write to and to resume in, by default a new one under `outputs/`. `verbose=True`
            prints the answer. Those of `qnexp.sweep` work too, such as `jobs` and `network`.

    Returns:
        The rows of sensitivity.csv, with the `key` of the largest effect first. Each `*_ci95` is
        half the width of a 95% interval, and each change is a share of the unchanged metric.

        - `better` and `worse`: the change with the smaller and with the larger imperfection.
        - `value`, `low` and `high`: the key's value and the two that were tried, or a list's means.
          `better_value` and `worse_value` are the same two, by their imperfection.
        - `change`: the metric at `high` minus that at `low`.
        - `elasticity`: the percent change of the metric for each percent of the key, from `low`
          to `high`. It is 0 for a key at 0.
        - `note`, which says why a key was not changed to both sides.
        - `overrides`, if some are swept. Each combination is ranked by itself.

    >>> sensitivity("physics=repeater", metric="mean_fidelity")  # doctest: +SKIP
    """
    from qnexp.figures.studies import draw_effects

    if step is None:
        factors, sides = (0.5, 2.0), ("halved", "doubled")
    elif isinstance(step, Real) and 1e-6 <= float(step) < 1:
        factors, sides = (1 - step, 1 + step), (f"{percent(step)} less", f"{percent(step)} more")
    else:
        raise InputError(f"step {step!r}: must be a share above 0 and below 1, such as 0.1 for 10%")
    wanted = listed(keys if isinstance(keys, str) else ",".join(keys or ()))
    with opened("sensitivity", _FILES, overrides, **options) as study:
        _check_keys(wanted, study.cases)
        measure, rows, tables = Metric(metric, study.cases[0]), [], []
        for case, trials in zip(study.cases, run(study.cases, strict=True), strict=True):
            for line in trials.warnings:
                warn(case.about(line))
            if not (now := estimate((base := measure.of(trials)).items())).mean:
                problem = f"{metric} is 0 or has no value, so it cannot change by a percentage"
                raise InputError(case.about(problem))
            rows += (own := sorted(_rows(case, base, wanted, factors, measure), key=_rank))
            title = (
                f"{printable(metric)} is {suited(*now)}. It changes as follows "
                f"when a key's imperfection is {sides[0]} (better) or {sides[1]} (worse)"
            )
            header = ["Key", "Now", "Better", "Change", "Worse", "Change", "Note"]
            tables.append(Table(case.about(title), header, list(map(_cells, own))))
        if not rows:
            raise InputError("these runs have no key that could change the metric; see --keys")
        frame = pl.DataFrame(rows, _COLUMNS).drop([] if study.cases[1:] else "overrides")
        with study.answering(for_terminal(*tables)) as folder:
            write_csv(frame, folder / _FILES[0])
            draw_effects(rows, metric, sides, folder / _FILES[1])
    return frame


def _check_keys(keys: Sequence[str], cases: Sequence[Case]) -> None:
    setups = [case.setup for case in cases]
    names = dict.fromkeys(name for each in setups for name in (*each.config, *each.settings))
    known = [n for n in names if n not in REPLICATE_KEYS and any(numbers_of(s, n) for s in setups)]
    if wrong := [key for key in keys if key not in known]:
        raise InputError(
            f"{printable(wrong[0])}: only a key that is set to a number can be changed; "
            f"{choices(wrong[0], known)}"
        )


def _rows(
    case: Case, base: Replicates, keys: Sequence[str], factors: Sequence[float], metric: Metric
) -> Iterator[dict[str, Any]]:
    """Without `keys`, it takes those of the hardware that make a difference to these runs."""
    names = keys or hardware_keys(case.setup)
    values = {key: numbers for key in names if (numbers := numbers_of(case.setup, key))}
    changes = {
        (key, factor): change
        for key, factor in product(values, factors)
        if (change := with_imperfection(case, key, factor))
    }
    found: dict[tuple[str, float], Trial] = {}
    for place, trials in zip(changes, run([each for _, each in changes.values()]), strict=True):
        if trials.failure:
            warn(trials.failure)
        found[place] = changes[place][0], {} if trials.failure else metric.of(trials)
    for key in values if keys else dict.fromkeys(key for key, _ in found):
        value, sides = fmean(values[key]), [found.get((key, factor)) for factor in factors]
        row = dict.fromkeys(_COLUMNS) | (effects((value, base), *sides) if any(sides) else {})
        if row["change"] is None:
            row["note"] = "a trial has no value" if any(sides) else "no other value has an effect"
        elif None in sides:
            row["note"] = "perfect" if is_perfect(key, value) else "at its limit"
        yield row | {"key": key, "value": value, "overrides": printable(" ".join(case.swept))}


def effects(now: Trial, better: Trial | None, worse: Trial | None) -> dict[str, Any]:
    """A key's numbers in sensitivity.csv. Its own value stands in for a side that has none."""
    value, base = now

    def change(after: Trial, before: Trial) -> Estimate:
        paired = gaps(after[1], before[1])
        return relative((s, gap, level) for s, gap in paired if (level := base[s]) is not None)

    ends = better or now, worse or now
    low, high = sorted(ends, key=lambda each: each[0])
    whole, factor = change(high, low), abs(value) / (high[0] - low[0])
    values = {"low": low[0], "high": high[0], "better_value": ends[0][0], "worse_value": ends[1][0]}
    return values | with_intervals(
        elasticity=Estimate(*(each and each * factor + 0.0 for each in whole)),
        change=whole,
        better=change(better, now) if better else UNDEFINED,
        worse=change(worse, now) if worse else UNDEFINED,
    )


def _rank(row: Mapping[str, Any]) -> float:
    changes = 0, row["better"] or 0, row["worse"] or 0
    return float(min(changes) - max(changes))


def _cells(row: Mapping[str, Any]) -> list[str]:
    cells = [printable(row["key"]), f"{row['value']:.6g}"]
    for side in ("better", "worse"):
        value, mean, ci95 = (row[side + ending] for ending in ("_value", "", "_ci95"))
        is_exact = mean and ci95 is not None and ci95 < abs(mean) / 500
        change = percent(mean, None if is_exact else ci95, signed=True)
        cells += ["", ""] if value in (None, row["value"]) else [f"{value:.6g}", change]
    return [*cells, row["note"] or ""]
