"""A comparison as one flat table; docs/comparing.md lists the columns."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from qnexp.analysis.comparison import Comparison
from qnexp.analysis.intervals import Estimate
from qnexp.analysis.metrics import METRICS
from qnexp.analysis.varying import Flat, shown
from qnexp.figures.means import PAIRS_OPTION
from qnexp.figures.spelling import is_number

_UNDEFINED = Estimate(None, None)
_OWN_COLUMNS = ("topology", "runs", "queue_growing", "baseline", "pairs")
_OWN_ENDINGS = ("_ci95", "_diff", "_ceiling")


def as_frame(comparison: Comparison, also: Sequence[str] = ()) -> pl.DataFrame:
    """One row for each experiment, with the comparison's metrics and `also` these."""
    experiments = comparison.experiments
    metrics = list(dict.fromkeys([*comparison.metrics, *also]))
    # The ten of the first release keep their places, ahead of all that came later.
    first = metrics if comparison.options.metrics else METRICS
    later = [name for name in metrics if name not in first]
    differences = [comparison.differences.get(experiment) for experiment in experiments]

    def means(names: Sequence[str]) -> list[pl.Series]:
        estimates = {column_of(comparison, m): [e.mean(m) for e in experiments] for m in names}
        return [series for name in estimates for series in _estimate_columns(name, estimates[name])]

    def gaps(names: Sequence[str]) -> list[pl.Series]:
        return [
            series
            for name in names
            for estimates in [[each.mean(name) if each else _UNDEFINED for each in differences]]
            for series in _estimate_columns(f"{column_of(comparison, name)}_diff", estimates)
        ]

    keys = dict.fromkeys(["topology", *comparison.keys])
    capped = [f"{name}_ceiling" for name in metrics if comparison.options.ceiling]
    return pl.DataFrame(
        [
            *(_setting_column(key, [each.settings for each in experiments]) for key in keys),
            pl.Series("runs", [len(each.runs) for each in experiments]),
            pl.Series("queue_growing", [each.growing_queues for each in experiments]),
            *means(first),
            pl.Series("baseline", [d and d.baseline.scheduler for d in differences], pl.String),
            pl.Series("pairs", [each and each.pairs for each in differences], pl.Int64),
            *gaps(first),
            *means(later),
            *gaps(later),
            *(
                pl.Series(name, [each.mean(name).mean for each in experiments], pl.Float64)
                for name in capped
                if any(name in each.runs[0].metrics for each in experiments)
            ),
        ]
    )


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


def _estimate_columns(name: str, estimates: Sequence[Estimate]) -> list[pl.Series]:
    means, widths = ([each[part] for each in estimates] for part in (0, 1))
    return [pl.Series(name, means, pl.Float64), pl.Series(f"{name}_ci95", widths, pl.Float64)]
