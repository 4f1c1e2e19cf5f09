"""Splits CSV and its relatives into cells of text."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.files.columns import Column, locate, missing_from, unread
from qnexp.files.text import file_error

_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 100
_MOST_HEADER_CHARACTERS = 1_000_000
# The inverse of the guard in results/spreadsheet.py.
_GUARDED_FORMULA = r"^'('*\s*[=+\-@])"


class Cells(NamedTuple):
    frame: pl.DataFrame
    """`line`, and the trimmed text of each wanted column that the file has."""
    headings: dict[str, str]
    delimiter: str
    unread: list[str]


class _Header(NamedTuple):
    line: int
    last_line: int
    headings: list[str]
    delimiter: str


def split_cells(path: Path, text: str, columns: Sequence[Column]) -> Cells:
    header = _find_header(text, columns)
    places = locate(path, header.line, header.headings, columns)
    body = "".join(text.split("\n", header.last_line)[header.last_line :])
    rows = _rows(path, body, header)
    _check_widths(path, rows, header, max(places.values(), default=0) + 1, text.endswith("\n"))
    cells = {
        name: pl.col("cells").list.get(place).str.strip_chars().str.replace(_GUARDED_FORMULA, "$1")
        for name, place in places.items()
    }
    headings = {name: header.headings[place].strip() for name, place in places.items()}
    return Cells(
        rows.select("line", **cells), headings, header.delimiter, unread(header.headings, places)
    )


def _find_header(text: str, columns: Sequence[Column]) -> _Header:
    """The first row that names the required columns, or else the one that comes closest."""
    top = text[:_MOST_HEADER_CHARACTERS].split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]

    def unlikeliness(header: _Header) -> tuple[int, bool, bool, int, int]:
        # Spaces come last: a title such as "Links from source to target" is no header.
        missing, width = len(missing_from(header.headings, columns)), len(header.headings)
        return missing, header.delimiter == " ", width == 1, header.line, -width

    return min(_candidates(top), key=unlikeliness, default=_Header(1, 1, [], ","))


def _candidates(lines: list[str]) -> Iterator[_Header]:
    for start, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            if line.strip() and (delimiter in line or delimiter == ","):
                reader = csv.reader(islice(lines, start, None), _dialect(delimiter))
                try:
                    headings = next(reader)
                except csv.Error:
                    continue
                if delimiter == " ":
                    headings = [heading for heading in headings if heading not in ("", "#")]
                yield _Header(start + 1, start + reader.line_num, headings, delimiter)


def _dialect(separator: str) -> type[csv.Dialect]:
    class Saved(csv.excel):
        delimiter, skipinitialspace, strict = separator, True, True

    return Saved


def _rows(path: Path, body: str, header: _Header) -> pl.DataFrame:
    """`line` and `cells` of each row that is neither empty nor a comment."""
    delimiter = header.delimiter
    if '"' in body or delimiter == " ":
        rows, delimiter = _unquoted_rows(path, body, header), "\0"
    else:
        texts = pl.Series("text", [body]).str.split("\n").explode()
        rows = texts.to_frame().with_row_index("line", header.last_line + 1)
    text = pl.col("text")
    empty = text.str.contains(rf"^[\s\x{ord(delimiter):02x}]*$")
    comment = text.str.starts_with("#") & ~text.str.contains(delimiter, literal=True)
    return rows.filter(~empty & ~comment).select(
        pl.col("line").cast(pl.Int64), cells=text.str.split(delimiter)
    )


def _unquoted_rows(path: Path, body: str, header: _Header) -> pl.DataFrame:
    """Rows with their cells joined by NUL, which decoded text never holds."""
    reader = csv.reader(io.StringIO(body), _dialect(header.delimiter))
    lines, texts = [], []
    first = line = header.last_line + 1
    try:
        for cells in reader:
            lines.append(line)
            texts.append("\0".join(cells))
            line = first + reader.line_num
    except csv.Error:
        cause = "a quoted cell does not end properly; is the file cut off, or a quote missing?"
        raise file_error(path, line, cause) from None
    return pl.DataFrame({"line": lines, "text": texts}, {"line": pl.Int64, "text": pl.String})


def _check_widths(
    path: Path, rows: pl.DataFrame, header: _Header, needed: int, terminated: bool
) -> None:
    """A row may omit unwanted cells at its end, or add empty ones."""
    width = len(header.headings)
    count = pl.col("cells").list.len()
    uneven = rows.filter(count != width)
    # Between spaces, a heading such as "length (m)" falls apart, and its unit would be lost.
    short = count < (width if header.delimiter == " " else needed)
    if not terminated:
        short |= (count < width) & (pl.col("line") == pl.col("line").max())
    surplus = pl.col("cells").list.slice(width).list.join("").str.strip_chars() != ""
    for line, cells in uneven.filter(short | surplus).head(1).iter_rows():
        hint = (
            "is the file cut off?"
            if len(cells) < width
            else f"a cell that holds {header.delimiter!r} needs quotes"
        )
        raise file_error(
            path, line, f"the header has {width} cells and this row {len(cells)}; {hint}"
        )
