"""A comparison as a frame of numbers, whose columns `compare_runs` describes."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import SIGNIFICANCE
from qnexp.comparison.intervals import UNDEFINED, Estimate
from qnexp.figures.means import PAIRS_OPTION, PARTS
from qnexp.figures.spelling import Flat, is_number, shown

_OWN_COLUMNS = ("topology", "runs", "queue_growing", "baseline", "pairs", *PARTS.values())
_OWN_ENDINGS = ("_ci95", "_diff", "_ceiling", "_diff_relative", "_diff_p", "_diff_significant")


def as_frame(comparison: Comparison, also: Sequence[str] = ()) -> pl.DataFrame:
    """One row for each experiment, with the comparison's metrics and `also` these."""
    experiments = comparison.experiments
    differences = [comparison.differences.get(each) for each in experiments]
    keys, settings = ["topology", *comparison.keys], [each.settings for each in experiments]
    means = [_setting_column(key, settings) for key in dict.fromkeys(keys)]
    means.append(pl.Series("runs", [len(each.runs) for each in experiments]))
    means.append(pl.Series("queue_growing", [each.growing_queues for each in experiments]))
    paired = [
        pl.Series("baseline", [d and d.baseline.scheduler for d in differences], pl.String),
        pl.Series("pairs", [d and d.pairs for d in differences], pl.Int64),
    ]
    for metric in dict.fromkeys([*comparison.metrics, *also]):
        name = column_of(comparison, metric)
        means += _estimate_columns(name, [each.mean(metric) for each in experiments])
        if any(f"{metric}_ceiling" in each.runs[0].metrics for each in experiments):
            ceilings = [each.mean(f"{metric}_ceiling").mean for each in experiments]
            means.append(pl.Series(f"{name}_ceiling", ceilings, pl.Float64))
        gaps = [d.mean(metric) if d else UNDEFINED for d in differences]
        shares = [d.relative(metric) if d else UNDEFINED for d in differences]
        paired += _estimate_columns(f"{name}_diff", gaps)
        paired += _estimate_columns(f"{name}_diff_relative", shares)
        p_values = [comparison.p_value(each, metric) for each in experiments]
        p = pl.Series(f"{name}_diff_p", p_values, pl.Float64)
        paired += [p, (p < SIGNIFICANCE).alias(f"{name}_diff_significant")]
    return pl.DataFrame([*means, *paired])


def column_of(comparison: Comparison, metric: str) -> str:
    """A metric whose name another column has, or could have, goes under `summary.`."""
    stems = (metric.removesuffix(ending) for ending in _OWN_ENDINGS if metric.endswith(ending))
    taken = metric in (*_OWN_COLUMNS, *comparison.keys)
    return f"summary.{metric}" if taken or set(stems) & set(comparison.metrics) else metric


def _setting_column(key: str, experiments: Sequence[Flat]) -> pl.Series:
    """Numbers stay numbers and flags flags. Anything else, or a mixture, is text."""
    values: list[Any] = [settings.get(key) for settings in experiments]
    given = [value for value in values if value is not None]
    if all(map(is_number, given)) or all(isinstance(value, bool) for value in given):
        return pl.Series(key, values, strict=False)
    name = PAIRS_OPTION if key == "pairs" else key
    return pl.Series(name, [None if v is None else shown({key: v}, key) for v in values])


def _estimate_columns(name: str, estimates: Sequence[Estimate]) -> Iterator[pl.Series]:
    yield pl.Series(name, [each.mean for each in estimates], pl.Float64)
    yield pl.Series(f"{name}_ci95", [each.ci95 for each in estimates], pl.Float64)
