"""The one reader of users' tables: CSV or TSV as people save them, and Parquet."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.files.columns import Column as Column
from qnexp.files.columns import locate, unread
from qnexp.files.delimited import split_cells
from qnexp.files.numbers import with_decimal_points
from qnexp.files.text import decode, file_error, quoted, read_bytes

MAX_TABLE_BYTES = 1_000_000_000
MAX_TABLE_ROWS = 50_000_000
PARQUET_MARK = b"PAR1"

_TYPES = {str: pl.String, int: pl.Int64, float: pl.Float64, bool: pl.Boolean}
_NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-"]
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
_SHEET_ROWS = 2**20
"""As many empty rows as a spreadsheet may add."""
_LARGEST_WHOLE = 2**53


@dataclass(frozen=True)
class Table:
    path: Path
    frame: pl.DataFrame
    """The wanted columns under their own names, and each row's `line` in the file."""
    headings: Mapping[str, str]
    """The file's heading for each wanted column that it has."""
    unread: Sequence[str]
    """The file's other headings."""
    has_lines: bool = True
    """False for Parquet, where `line` counts rows from 1."""

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, {'line' if self.has_lines else 'row'} {line}: {cause}")

    def with_frame(self, frame: pl.DataFrame) -> "Table":
        return replace(self, frame=frame)

    def refuse(self, wrong: pl.Expr | pl.Series, cause: Callable[[dict[str, Any]], str]) -> None:
        """Raise for the first row that is `wrong`, with the `cause` made from that row."""
        for row in self.frame.filter(wrong).bottom_k(1, by="line").iter_rows(named=True):
            raise self.error(row["line"], cause(row))


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    max_rows: int = MAX_TABLE_ROWS,
    allow_empty: bool = False,
    text: str | None = None,
) -> Table:
    """The wanted columns, typed and checked. The file's other columns are ignored.

    A caller that has decoded the file already passes its `text`.
    """
    content = b"" if text else read_bytes(path, MAX_TABLE_BYTES)
    if content.startswith(PARQUET_MARK):
        table = _read_parquet(path, content, columns, max_rows)
    else:
        table = _read_delimited(path, text or decode(path, content), columns, max_rows)
    if table.frame.is_empty() and not allow_empty:
        raise file_error(path, None, "the table is empty: it has a header but no rows")
    typed = [
        _typed(table, column)
        if column.name in table.headings
        else pl.repeat(None, pl.len(), dtype=_TYPES[column.kind]).alias(column.name)
        for column in columns
    ]
    return replace(table, frame=table.frame.select(*typed, "line"))


def _read_delimited(path: Path, text: str, columns: Sequence[Column], max_rows: int) -> Table:
    if (lines := text.count("\n")) > max_rows + _SHEET_ROWS:  # Spares the work of splitting.
        _check_rows(path, lines - 1, max_rows)
    frame, headings, delimiter, others = split_cells(path, text, columns)
    _check_rows(path, frame.height, max_rows)
    numeric = [c.name for c in columns if c.kind in (int, float) and c.name in headings]
    return Table(path, with_decimal_points(path, frame, numeric, delimiter), headings, others)


def _read_parquet(path: Path, content: bytes, columns: Sequence[Column], max_rows: int) -> Table:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        names = scan.collect_schema().names()
        places = locate(path, None, names, columns)
        _check_rows(path, scan.select(pl.len()).collect().item(), max_rows)
        frame = scan.select(**{name: pl.nth(place) for name, place in places.items()}).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise file_error(path, None, f"is damaged or cut-off Parquet ({cause})") from None
    for name, kind in frame.schema.items():
        if kind.is_nested() or kind == pl.Binary or kind.is_temporal():
            raise file_error(path, None, f"the column {name} holds {kind}, not text or numbers")
    frame = frame.with_row_index("line", 1).cast({"line": pl.Int64})
    return Table(
        path,
        frame,
        {name: names[place] for name, place in places.items()},
        unread(names, places),
        False,
    )


def _check_rows(path: Path, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise file_error(path, None, f"has {rows:,} rows; the limit is {max_rows:,}")


def _typed(table: Table, column: Column) -> pl.Series:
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
    return values.cast(_TYPES[column.kind])


def _texts(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float():  # pandas turns whole numbers into floats at the slightest cause.
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    trimmed = cells.cast(pl.String).str.strip_chars().str.replace_all("\u00a0", " ", literal=True)
    return trimmed.str.normalize("NFC").replace("", None)


def _shown(cell: object) -> str:
    return "empty" if cell in (None, "") else quoted(cell)
