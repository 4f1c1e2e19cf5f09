"""From rows of text to the wanted columns, less the rows that hold no data."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.files.columns import Column, locate
from qnexp.files.other_rows import cell_at, row_of_units, without_totals
from qnexp.files.remarks import note
from qnexp.files.text import file_error

# The inverse of the guard in spreadsheet.py.
_GUARDED_FORMULA = r"^'('*\s*[=+\-@])"
_CELLS = pl.col("cells")
SAMPLED_COLUMNS, SAMPLED_ROWS = 50, 1000


class Layout(NamedTuple):
    """What a file says of its rows, beyond their cells."""

    shape: str = "a table"
    preamble: str = ""
    """Its title and comments."""
    nodes: Sequence[str] = ()
    """Of a matrix, in order."""
    labelled: bool = True
    """False for a matrix whose nodes are only places: "0", "1" and so on."""

    @property
    def has_header(self) -> bool:
        return self.shape == Layout().shape


class Sheet(NamedTuple):
    line: int | None
    """Of the header, if the file has one."""
    headings: list[str]
    rows: pl.DataFrame
    """`line` and `cells`."""
    delimiter: str
    layout: Layout = Layout()
    terminated: bool = True
    """Whether the last row has its line end."""


class Cells(NamedTuple):
    frame: pl.DataFrame
    """`line`, and each wanted column that the file has."""
    headings: Mapping[str, str]
    unread: Mapping[str, Sequence[str]]
    units: Mapping[str, str]
    """From a row of units."""


def wanted_cells(path: Path, sheet: Sheet, columns: Sequence[Column]) -> Cells:
    places = locate(path, sheet.line, sheet.headings, columns)
    present = {places[column.name]: column for column in columns if column.name in places}
    units = row_of_units(sheet.rows, present)
    if units is not None:
        note(f"{path.name}, line {sheet.rows['line'][0]}: read as a row of units")
    rows = without_totals(path, sheet.rows.slice(0 if units is None else 1), present)
    _check_widths(path, rows, sheet, max(places.values(), default=0) + 1)
    cells = {
        name: cell_at(place).str.replace(_GUARDED_FORMULA, "$1") for name, place in places.items()
    }
    others = unread_places(sheet.headings, places)
    sample = rows.head(SAMPLED_ROWS).select(
        cell_at(place).alias(name) for name, place in list(others.items())[:SAMPLED_COLUMNS]
    )
    return Cells(
        rows.select("line", **cells),
        {name: sheet.headings[place].strip() for name, place in places.items()},
        samples_of(list(others), sample),
        units or {},
    )


def unread_places(headings: Sequence[str], places: Mapping[str, int]) -> dict[str, int]:
    taken = set(places.values())
    names = (heading.strip() or f"column {place + 1}" for place, heading in enumerate(headings))
    return {name: place for place, name in enumerate(names) if place not in taken}


def samples_of(headings: Sequence[str], sample: pl.DataFrame) -> dict[str, list[str]]:
    """Some of each column's values. A column with neither values nor a heading is left out."""
    values = {c.name: [str(cell) for cell in c.drop_nulls() if cell != ""] for c in sample}
    return {
        heading: values.get(heading, [])
        for heading in headings
        if values.get(heading) or not heading.startswith("column ")
    }


def _check_widths(path: Path, rows: pl.DataFrame, sheet: Sheet, needed: int) -> None:
    """A row may omit unwanted cells at its end, or add empty ones."""
    width = len(sheet.headings)
    count = _CELLS.list.len()
    uneven = rows.filter(count != width)
    # Between spaces, or with no header, nothing tells which cell a short row lacks.
    short = count < (width if sheet.delimiter == " " or sheet.line is None else needed)
    if not sheet.terminated:
        short |= (count < width) & (pl.col("line") == pl.col("line").max())
    surplus = _CELLS.list.slice(width).list.join("").str.strip_chars() != ""
    for line, cells in uneven.filter(short | surplus).head(1).iter_rows():
        hint = (
            "is the file cut off?"
            if len(cells) < width
            else f"a cell that holds {sheet.delimiter!r} needs quotes"
        )
        usual = "the header has" if sheet.line else "most rows have"
        raise file_error(path, line, f"{usual} {width} cells and this row {len(cells)}; {hint}")
