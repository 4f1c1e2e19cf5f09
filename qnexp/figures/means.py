"""The rows of a comparison, as its figures take them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from qnexp.errors import InputError
from qnexp.figures.formats import Format
from qnexp.figures.labels import Wording
from qnexp.figures.names import FINGERPRINT, Names
from qnexp.figures.spelling import Flat, is_number
from qnexp.messages import choices
from qnexp.network.network import Floats

PAIRS_OPTION = "pairs.option"
"""The column of the setting `pairs`, whose own name is that of a count."""
PARTS = {"flows": "flow", "classes": "class"}
"""What can be the series instead of the schedulers, and how their metrics' names start."""


class Means(Names):
    """The rows of a frame from `compare_runs` in the user's order, each with its `_place`.

    Attributes:
        part: `flow` or `class`, if there is a row for each, named in `_flow` or `_class`.
        swept_numbers: The settings that take several numbers.
        swept: Those of them that nothing else brought along, with the most values first.
        x: The setting to draw against.
    """

    def __init__(self, frame: pl.DataFrame, wording: Wording, form: Format) -> None:
        if frame.is_empty() or not {"scheduler", "runs"} <= set(frame.columns):
            raise InputError("nothing to plot: pass runs, or rows of a frame from compare_runs")
        if PAIRS_OPTION in frame.columns:
            frame = frame.drop("pairs", strict=False).rename({PAIRS_OPTION: "pairs"})
        self.frame, self.form = frame, form
        self.part = next((each for each in PARTS.values() if f"_{each}" in frame), None)
        self.settings = frame.columns[: frame.columns.index("runs")]
        keys = [key for key in self.settings if frame[key].n_unique() > 1]
        rows = [row | {"_place": place} for place, row in enumerate(frame.to_dicts())]
        rows.sort(key=lambda row: [wording.rank(key, row[key]) for key in keys])
        super().__init__(rows, keys, wording)
        self.swept_numbers = [key for key in keys if sum(map(is_number, self.values(key))) > 1]
        telling = {key for name in (None, *self.values("scheduler")) for key in self.telling(name)}
        self.swept = [key for key in self.swept_numbers if key in telling]
        self.swept.sort(key=lambda key: -len(self.values(key)))
        for key in filter(None, [form.x, form.y]):
            if key not in self.settings:
                raise InputError(f"{key}: these runs do not vary it; {choices(key, keys)}")
        self.x = form.x or [*self.swept, *self.telling(None), "scheduler"][0]

    def values(self, key: str) -> list[Any]:
        """The distinct ones: those in the user's order first, and then as the frame has them."""
        values = self.frame[key].unique(maintain_order=True)
        values = values.sort(nulls_last=True) if values.dtype.is_numeric() else values
        return sorted(values, key=lambda value: self.wording.rank(key, value))

    def in_step_with(self, x: str) -> list[str]:
        """`x`, and the numbers that were swept together with it, one value to one."""
        count = len(self.values(x))
        others = (k for k in self.keys if k in self.swept_numbers or FINGERPRINT.search(k))
        pairs = {key: self.frame.n_unique([*{x, key}]) for key in others}
        return [x, *(key for key in pairs if pairs[key] == count == len(self.values(key)))]

    def by_part(self, series: str, metrics: Sequence[str]) -> "Means":
        """With a row for each flow or class of each experiment, and these metrics of it."""
        columns, tables = self.frame.columns, []
        for name in parts_in(columns, series)[0]:
            group = PARTS[series]
            own = {m + end: f"{group}.{name}.{m}{end}" for m in metrics for end in ("", "_ci95")}
            if there := {new: old for new, old in own.items() if old in columns}:
                table = self.frame.select(*self.settings, "runs", "queue_growing", **there)
                tables.append(table.with_columns(pl.lit(name).alias(f"_{group}")))
        if not tables:
            raise InputError(f"these runs have no {series} with {' or '.join(metrics)}")
        return Means(pl.concat(tables, how="diagonal"), self.wording, self.form)


def parts_in(names: Iterable[str], series: str) -> tuple[list[str], list[str]]:
    """The flows or classes that these metrics are about, and the metrics that they have.

    >>> parts_in(["class.keys.qber", "class.a.b.qber", "arrived"], "classes")
    (['keys', 'a.b'], ['qber'])
    """
    if series not in PARTS:
        raise InputError(f"series {series!r}: must be {' or '.join(PARTS)}")
    start = f"{PARTS[series]}."
    split = [name.removeprefix(start).rsplit(".", 1) for name in names if name.startswith(start)]
    return [*dict.fromkeys(s[0] for s in split)], [*dict.fromkeys(s[-1] for s in split)]


def numbers(rows: Sequence[Flat], column: str) -> Floats:
    """With NaN where there is none."""
    return np.array([row.get(column) for row in rows], np.float64)
