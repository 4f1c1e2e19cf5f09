"""A file's wanted columns, and how their cells become checked values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.files.columns import Column, plain
from qnexp.files.quoting import listed, quoted
from qnexp.files.remarks import doubt, note
from qnexp.files.sheet import Layout
from qnexp.files.units import COUNTED, choices, unit_key

TYPES = {str: pl.String, int: pl.Int64, float: pl.Float64, bool: pl.Boolean}
_NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-"]
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
_LARGEST_WHOLE = 2**53


@dataclass(frozen=True)
class Table:
    path: Path
    frame: pl.DataFrame
    """The wanted columns under their own names, and each row's `line` in the file."""
    headings: Mapping[str, str]
    """The file's heading for each wanted column that it has."""
    unread: Mapping[str, Sequence[str]]
    """The file's other headings, each with some of its values."""
    layout: Layout
    has_lines: bool = True
    """False for Parquet, where `line` counts rows from 1."""

    def place(self, line: int) -> str:
        return f"{'line' if self.has_lines else 'row'} {line}"

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, {self.place(line)}: {cause}")

    def with_frame(self, frame: pl.DataFrame) -> "Table":
        return replace(self, frame=frame)

    def refuse(self, wrong: pl.Expr | pl.Series, cause: Callable[[dict[str, Any]], str]) -> None:
        """Raise for the first row that is `wrong`, with the `cause` made from that row."""
        for row in self.frame.filter(wrong).bottom_k(1, by="line").iter_rows(named=True):
            raise self.error(row["line"], cause(row))

    def report(self, content: str) -> None:
        """The line that says what was read, from which columns, and what was not."""
        parts = [f"{self.path.name}: read {content} from {self.layout.shape}"]
        if self.layout.has_header:
            sources = (
                name if plain(name) == plain(heading) else f"{name} from {quoted(heading)}"
                for name, heading in self.headings.items()
            )
            parts.append(f"columns: {', '.join(sources)}")
        if self.unread:
            parts.append(f"not read: {listed(self.unread, 20)}")
        note("; ".join(parts))

    def doubt_unread(self, names: Iterable[str], remedy: str) -> None:
        """Warn of unread columns with these names, which were likely meant to count."""
        keys = set(map(plain, names))
        if found := [
            name for name, values in self.unread.items() if values and plain(name) in keys
        ]:
            doubt(f"{self.path.name}: the column {listed(found)} is not read; {remedy}")


def typed(table: Table, column: Column) -> pl.Series:
    cells, heading = table.frame[column.name], table.headings[column.name]

    def refuse(wrong: pl.Series, rule: str) -> None:
        table.refuse(wrong, lambda row: f"{heading} is {_shown(row[column.name])}; {rule}")

    if column.kind is str:
        values = _texts(cells)
    elif column.kind is bool:
        values = cells.cast(pl.String).str.to_lowercase().replace_strict(_FLAGS, default=None)
    else:
        source = cells if cells.dtype.is_numeric() else cells.cast(pl.String)
        values = source.cast(pl.Float64, strict=False).fill_nan(None)
        if column.scale is not None:
            values = _in_own_unit(table, column, values)
    if values.has_nulls():
        blank = cells.cast(pl.String).str.strip_chars().str.to_lowercase().is_in(_NO_VALUE)
        allowed = blank.fill_null(True) & column.blanks
        expected = {str: "have a value", bool: "be true or false"}.get(column.kind, "be a number")
        refuse(values.is_null() & ~allowed, f"it must {expected}")
    if column.kind in (int, float):
        if column.minimum is not None:
            refuse(values < column.minimum, f"it must be at least {column.minimum:,}")
        if column.maximum is not None:
            refuse(values > column.maximum, f"it must be at most {column.maximum:,}")
        refuse(values.is_infinite(), "it must be finite")
    if column.kind is int:
        refuse(values != values.floor(), "it must be a whole number")
        refuse(values.abs() > _LARGEST_WHOLE, "that is too large")
    return values.cast(TYPES[column.kind])


def _in_own_unit(table: Table, column: Column, values: pl.Series) -> pl.Series:
    heading, name, scale = table.headings[column.name], f"{column.name} unit", column.scale or {}
    if name not in table.frame:
        units = pl.repeat(None, len(values), dtype=pl.String, eager=True)
    else:
        units = table.frame[name]
    if column.is_percent(heading):
        units = units.zip_with(
            units.is_not_null() | (values <= 1).fill_null(True), pl.Series(["%"])
        )
    rule = f"use {choices(scale)}" if scale else "it must be a plain number"
    if plain(heading) in map(plain, column.stems):
        table.refuse(
            units.is_null() & values.is_not_null(),
            lambda _: f"{heading} has no unit; call the column {column.name}, or state another",
        )
    if units.null_count() == len(units):
        return values
    known = {**COUNTED, **scale}
    factors = {unit: known.get(unit_key(unit)) for unit in units.drop_nulls().unique()}
    table.refuse(
        units.is_in([unit for unit, factor in factors.items() if factor is None])
        & values.is_not_null(),
        lambda row: f"{heading} is in {quoted(row[name])}; {rule}",
    )
    # Dividing by 100 gives exactly 0.95 for 95%, where multiplying by 0.01 does not.
    ratios = {unit: (factor or 1).as_integer_ratio() for unit, factor in factors.items()}
    above, below = (
        units.replace_strict(
            {unit: float(ratio[part]) for unit, ratio in ratios.items()}, default=1.0
        )
        for part in (0, 1)
    )
    return values * above / below


def _texts(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float():  # pandas turns whole numbers into floats at the slightest cause.
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    trimmed = cells.cast(pl.String).str.strip_chars().str.replace_all("\u00a0", " ", literal=True)
    return trimmed.str.normalize("NFC").replace("", None)


def _shown(cell: object) -> str:
    return "empty" if cell in (None, "") else quoted(cell)
