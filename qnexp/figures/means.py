"""A comparison's frame, with a name for each row's scheduler and scenario."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from qnexp.errors import InputError
from qnexp.figures.labels import Wording
from qnexp.figures.spelling import is_number, is_scheduler_key, splitting_keys, typed
from qnexp.messages import choices
from qnexp.network.network import Floats

Row = dict[str, Any]
PAIRS_OPTION = "pairs.option"
"""The column of the setting `pairs`, whose own name is that of a count."""
PARTS = {"flows": "flow", "classes": "class"}
"""What can be the series instead of the schedulers, and how their metrics' names start."""
_FINGERPRINT = re.compile(r"\.(code|imports|definition|self|training)(\.|$)")
_SHARES = re.compile(r"(^|\.)(\w+_ratio|handling_rate|mean_fidelity|\w+_fairness)$")


class Means:
    """The columns before `runs` are the settings. `rows` also hold their `_place` in the frame."""

    def __init__(self, frame: pl.DataFrame, wording: Wording, signed: Collection[str] = ()) -> None:
        """`signed` are metrics that were negative in some run, whatever their means are."""
        if frame.is_empty() or not {"scheduler", "runs"} <= set(frame.columns):
            raise InputError("nothing to plot: pass runs, or rows of a frame from compare_runs")
        if PAIRS_OPTION in frame.columns:
            frame = frame.drop("pairs", strict=False).rename({PAIRS_OPTION: "pairs"})
        self.wording, self.columns = wording, frame.columns
        self._frame, self._signed = frame, signed
        self.part = next((each for each in PARTS.values() if each in frame.columns), None)
        """`flow` or `class`, if there is a row for each."""
        self.settings = frame.columns[: frame.columns.index("runs")]
        self.keys = [key for key in self.settings if frame[key].n_unique() > 1]
        self.rows: list[Row] = frame.with_row_index("_place").to_dicts()
        self._telling_keys: dict[tuple[str | None, tuple[str, ...]], list[str]] = {}

    @cached_property
    def swept_numbers(self) -> list[str]:
        return [key for key in self.keys if sum(map(is_number, self.values(key))) > 1]

    def swept_on_their_own(self) -> list[str]:
        """Without the numbers that an option or another key brought along. Most values first."""
        owners = [None, *self.values("scheduler")]
        telling = {key for owner in owners for key in self.telling(owner)}
        swept = [key for key in self.swept_numbers if key in telling]
        return sorted(swept, key=lambda key: -len(self.values(key)))

    def usual_x(self) -> str:
        return [*self.swept_on_their_own(), *self.telling(None), "scheduler"][0]

    def values(self, key: str) -> list[Any]:
        """The distinct ones: those in the user's order first, and then as the frame has them."""
        if key not in self.settings:
            raise InputError(f"{key}: these runs do not vary it; {choices(key, self.keys)}")
        values = list(dict.fromkeys(row[key] for row in self.rows))
        if all(is_number(value) for value in values if value is not None):
            values.sort(key=lambda value: (value is None, value or 0))
        return sorted(values, key=lambda value: self.wording.rank(key, value))

    def check_metric(self, metric: str) -> None:
        metrics = [name for name in self.columns if f"{name}_ci95" in self.columns]
        if metric not in metrics:
            usual = [name for name in metrics if "_diff" not in name]
            raise InputError(
                f"{metric}: the frame has no such metric, which compare_runs(metrics=...) would "
                f"add; {choices(metric, usual)}"
            )

    def by_part(self, series: str, metrics: Sequence[str]) -> "Means":
        """With a row for each flow or class of each experiment, and these metrics of it."""
        group, tables = PARTS[series], []
        for name in part_names(self.columns, group, metrics):
            values = {
                metric + ending: pl.col(column)
                if column in self.columns
                else pl.lit(None, pl.Float64)
                for metric in metrics
                for ending in ("", "_ci95")
                for column in [f"{group}.{name}.{metric}{ending}"]
            }
            named = pl.lit(name).alias(group)
            tables.append(
                self._frame.select(*self.settings, named, "runs", "queue_growing", **values)
            )
        if not tables:
            raise InputError(f"these runs have no {series} with {' or '.join(metrics)}")
        return Means(pl.concat(tables), self.wording)

    def error_bars(self, rows: Sequence[Row], metric: str) -> Floats:
        """The lengths of the rows' intervals down and up, within what the metric can be."""
        means, half = numbers(rows, metric), numbers(rows, f"{metric}_ci95")
        every = numbers(self.rows, metric)
        if "_diff" in metric or metric in self._signed or (every < 0).any():
            return np.array([half, half])
        most = 1 if _SHARES.search(metric) and not (every > 1).any() else np.inf
        return np.minimum(half, [means, most - means])

    def scheduler(self, row: Row, without: Sequence[str] = ()) -> str:
        """Its name, with the settings that tell it from other rows of that name."""
        name = row["scheduler"]
        keys = self.telling(name, without)
        as_printed = " ".join([typed(name), *(f"{key}={typed(row[key])}" for key in keys)])
        parts = [self.wording.value("scheduler", name), *self._settings(row, keys)]
        return self.wording.own(as_printed) or ", ".join(parts)

    def scenario(self, row: Row, without: Sequence[str] = ()) -> str:
        return ", ".join(self._settings(row, self.telling(None, without)))

    def telling(self, scheduler: str | None, without: Sequence[str] = ()) -> list[str]:
        """The keys that tell this scheduler's rows apart, or for None the scenarios. A key that
        follows from those before it would only lengthen a label."""
        if (known := (scheduler, tuple(without))) not in self._telling_keys:
            rows = [row for row in self.rows if scheduler in (None, row["scheduler"])]
            keys = (
                key
                for key in sorted(self.keys, key=lambda key: bool(_FINGERPRINT.search(key)))
                if key not in (*without, self.part)
                and is_scheduler_key(key) == (scheduler is not None)
            )
            self._telling_keys[known] = splitting_keys(rows, keys)
        return self._telling_keys[known]

    def in_order(self, rows: Iterable[Row]) -> list[Row]:
        return sorted(rows, key=lambda row: [self.wording.rank(k, row[k]) for k in self.keys])

    def _settings(self, row: Row, keys: Sequence[str]) -> list[str]:
        return [self.wording.setting(key, row[key]) for key in keys]

    def in_step_with(self, x: str) -> list[str]:
        """`x`, and the numbers that were swept together with it, one value to one."""
        count = len(self.values(x))
        return [x] + [
            key
            for key in self.keys
            if key in self.swept_numbers or _FINGERPRINT.search(key)
            if len({(row[x], row[key]) for row in self.rows}) == count == len(self.values(key))
        ]


def part_names(names: Iterable[str], group: str, metrics: Sequence[str]) -> list[str]:
    """The flows or classes that have one of the metrics.

    >>> part_names(["class.keys.qber", "class.a.b.qber", "class.c.arrived"], "class", ["qber"])
    ['keys', 'a.b']
    """
    parts = (
        name.removeprefix(f"{group}.").rpartition(".")
        for name in names
        if name.startswith(f"{group}.")
    )
    return list(dict.fromkeys(part for part, _, metric in parts if metric in metrics))


def numbers(rows: Sequence[Row], column: str) -> Floats:
    """With NaN where there is none."""
    return np.array([row.get(column) for row in rows], np.float64)
