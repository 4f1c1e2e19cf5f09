"""Splits CSV and its relatives into a header and rows of text."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.files.columns import Column, missing_from
from qnexp.files.text import file_error

_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 100
_MOST_HEADER_CHARACTERS = 1_000_000


class Header(NamedTuple):
    line: int
    last_line: int
    headings: list[str]
    delimiter: str


def find_header(text: str, columns: Sequence[Column]) -> Header:
    """The first row that names the required columns, or else the one that comes closest."""
    top = text[:_MOST_HEADER_CHARACTERS].split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]

    def unlikeliness(header: Header) -> tuple[int, bool, bool, int, int]:
        # Spaces come last: a title such as "Links from source to target" is no header.
        missing = len(missing_from(list(set(header.headings)), columns))
        width = len(header.headings)
        return missing, header.delimiter == " ", width == 1, header.line, -width

    return min(_candidates(top), key=unlikeliness, default=Header(1, 1, [], ","))


def _candidates(lines: list[str]) -> Iterator[Header]:
    for start, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            if line.strip() and (delimiter in line or delimiter == ","):
                reader = csv.reader(islice(lines, start, None), dialect(delimiter))
                try:
                    headings = next(reader)
                except csv.Error:
                    continue
                if delimiter == " ":
                    headings = _between_spaces(headings)
                yield Header(start + 1, start + reader.line_num, headings, delimiter)


def _between_spaces(words: list[str]) -> list[str]:
    """A unit in brackets belongs to the word before it."""
    headings: list[str] = []
    for word in words:
        if headings and word.startswith(("(", "[")) and " " not in headings[-1]:
            headings[-1] += f" {word}"
        elif word not in ("", "#", "%"):
            headings.append(word)
    return headings


def dialect(separator: str) -> type[csv.Dialect]:
    class Saved(csv.excel):
        delimiter, skipinitialspace, strict = separator, True, True

    return Saved


def rows_below(path: Path, text: str, header: Header) -> pl.DataFrame:
    """`line` and `cells` of each row that is neither empty nor a comment."""
    delimiter = header.delimiter
    body = "".join(text.split("\n", header.last_line)[header.last_line :])
    if '"' in body or delimiter == " ":
        rows, delimiter = _unquoted_rows(path, body, header), "\0"
    else:
        texts = pl.Series("text", [body]).str.split("\n").explode()
        rows = texts.to_frame().with_row_index("line", header.last_line + 1)
    row = pl.col("text")
    empty = row.str.contains(rf"^[\s\x{ord(delimiter):02x}]*$")
    comment = row.str.starts_with("#") & ~row.str.contains(delimiter, literal=True)
    return rows.filter(~empty & ~comment).select(
        pl.col("line").cast(pl.Int64), cells=row.str.split(delimiter)
    )


def _unquoted_rows(path: Path, body: str, header: Header) -> pl.DataFrame:
    """Rows with their cells joined by NUL, which decoded text never holds."""
    reader = csv.reader(io.StringIO(body), dialect(header.delimiter))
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
