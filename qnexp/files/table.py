"""The one reader of users' tables: CSV or TSV as people save them, and Parquet."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from qnexp.files.cells import TYPES, typed
from qnexp.files.cells import Table as Table
from qnexp.files.columns import Column as Column
from qnexp.files.columns import locate, missing_from, no_column, plain
from qnexp.files.delimited import find_header, rows_below
from qnexp.files.foreign import refuse_foreign
from qnexp.files.grid import is_running
from qnexp.files.headerless import Pairs, headerless_sheet
from qnexp.files.names import NUMBER_NAMES
from qnexp.files.numbers import with_decimal_points, with_units_apart
from qnexp.files.sheet import (
    SAMPLED_COLUMNS,
    SAMPLED_ROWS,
    Cells,
    Layout,
    Sheet,
    samples_of,
    unread_places,
    wanted_cells,
)
from qnexp.files.text import decode, file_error, read_bytes

MAX_TABLE_BYTES = 1_000_000_000
MAX_TABLE_ROWS = 50_000_000
PARQUET_MARK = b"PAR1"

_NO_OTHER_SHAPE = (
    ". Nor is it a list with two nodes and a number in each row, or a square matrix with the "
    "same labels on both sides"
)
_SHEET_ROWS = 2**20
"""As many empty rows as a spreadsheet may add."""


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    max_rows: int = MAX_TABLE_ROWS,
    allow_empty: bool = False,
    text: str | None = None,
    pairs: Pairs | None = None,
) -> Table:
    """The wanted columns, typed and checked.

    A caller that has decoded the file already passes its `text`. With `pairs`, the file may also
    be a matrix or a list with no header.
    """
    content = b"" if text else read_bytes(path, MAX_TABLE_BYTES)
    refuse_foreign(path, content, "A table must be CSV, TSV or Parquet")
    if is_parquet := content.startswith(PARQUET_MARK):
        cells, delimiter, layout = _parquet_cells(path, content, columns, max_rows), None, Layout()
    else:
        sheet = _sheet(path, text or decode(path, content), columns, max_rows, pairs)
        cells, delimiter, layout = wanted_cells(path, sheet, columns), sheet.delimiter, sheet.layout
    _check_rows(path, cells.frame.height, max_rows)
    if cells.frame.is_empty() and not allow_empty:
        empty = "all its entries are 0" if layout.nodes else "it has a header but no rows"
        raise file_error(path, None, f"the table is empty: {empty}")
    table = Table(path, cells.frame, cells.headings, cells.unread, layout, not is_parquet)
    table = _without_row_numbers(table)
    present = [column for column in columns if column.name in table.headings]
    numeric = [column.name for column in present if column.kind in (int, float)]
    frame = with_units_apart(table.frame, numeric)
    if delimiter:
        frame = with_decimal_points(path, frame, numeric, delimiter)
    for column in present:
        if column.name in numeric or column.scale is None:
            # A cell's own unit wins, then the row of units, then the heading.
            unit = cells.units.get(column.name) or column.unit_in(table.headings[column.name])
            name = f"{column.name} unit"
            own = [pl.col(name)] if name in frame else []
            if unit or column.scale is None:
                frame = frame.with_columns(pl.coalesce(*own, pl.lit(unit, pl.String)).alias(name))
    table = table.with_frame(frame)
    values = [
        typed(table, column).alias(column.name)
        if column.name in table.headings
        else pl.repeat(None, pl.len(), dtype=TYPES[column.kind]).alias(column.name)
        for column in columns
    ]
    units = [f"{column.name} unit" for column in present if column.scale is None]
    return table.with_frame(frame.select(*values, *units, "line"))


def _sheet(
    path: Path, text: str, columns: Sequence[Column], max_rows: int, pairs: Pairs | None
) -> Sheet:
    if (lines := text.count("\n")) > max_rows + _SHEET_ROWS:  # Spares the work of splitting.
        _check_rows(path, lines - 1, max_rows)
    header = find_header(text, columns)
    if pairs and (sheet := headerless_sheet(path, text, header, columns, pairs)):
        return sheet
    if missing_from(header.headings, columns):
        others = _NO_OTHER_SHAPE if pairs else ""
        raise file_error(path, header.line, no_column(header.headings, columns) + others)
    layout = Layout(preamble="\n".join(text.split("\n", header.line)[: header.line - 1]))
    rows = rows_below(path, text, header)
    return Sheet(header.line, header.headings, rows, header.delimiter, layout, text.endswith("\n"))


def _without_row_numbers(table: Table) -> Table:
    """A column called n or number counts nothing if it runs 1, 2, 3."""
    for name, heading in table.headings.items():
        if plain(heading) in NUMBER_NAMES and table.frame.height > 1:
            cells = table.frame[name].head(SAMPLED_ROWS).cast(pl.String).to_list()
            if is_running(cells):
                headings = {key: value for key, value in table.headings.items() if key != name}
                return replace(table, headings=headings, unread={**table.unread, heading: cells})
    return table


def _parquet_cells(path: Path, content: bytes, columns: Sequence[Column], max_rows: int) -> Cells:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        names = scan.collect_schema().names()
        places = locate(path, None, names, columns)
        _check_rows(path, scan.select(pl.len()).collect().item(), max_rows)
        frame = scan.select(**{name: pl.nth(place) for name, place in places.items()}).collect()
        others = unread_places(names, places)
        sampled = (pl.nth(at).alias(name) for name, at in list(others.items())[:SAMPLED_COLUMNS])
        sample = scan.head(SAMPLED_ROWS).select(sampled).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise file_error(path, None, f"is damaged or cut-off Parquet ({cause})") from None
    for name, kind in frame.schema.items():
        if kind.is_nested() or kind == pl.Binary or kind.is_temporal():
            raise file_error(path, None, f"the column {name} holds {kind}, not text or numbers")
    frame = frame.with_row_index("line", 1).cast({"line": pl.Int64})
    headings = {name: names[place] for name, place in places.items()}
    plain_values = sample.select(pl.selectors.numeric() | pl.selectors.string())
    return Cells(frame, headings, samples_of(list(others), plain_values), {})


def _check_rows(path: Path, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise file_error(path, None, f"has {rows:,} rows; the limit is {max_rows:,}")
