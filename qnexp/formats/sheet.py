"""From delimited text to a header and its rows, less the rows that hold no data."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from qnexp.formats.columns import TOTAL_LABEL, Column, missing_from
from qnexp.formats.numbers import KNOWN, NO_VALUE, is_number, unit_key
from qnexp.messages import file_error, listed, note

if TYPE_CHECKING:
    from _csv import Reader

DELIMITERS = ";\t|, "
_MOST_TITLE_LINES = 100
_LOOSE_UNIT = re.compile(r"(?<=\w) +(?=[(\[]\w[\w/]*[)\]])|(?<=\d) +(?=(?:km|m|mi|ft) *$)", re.M)
_CELLS = pl.col("cells")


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


class Header(NamedTuple):
    line: int
    last_line: int
    headings: list[str]
    delimiter: str
    below: list[list[str]]
    """The next few rows."""

    @property
    def evenness(self) -> float:
        """The share of the next rows that are as wide as the header."""
        rows = (row for row in self.below if any(row) and not row[0].startswith("#"))
        widths = [row.index("#") if "#" in row else len(row) for row in rows]
        return widths.count(len(self.headings)) / max(len(widths), 1)

    @property
    def is_prose(self) -> bool:
        """A title such as "Links from source to target" has the words, but not the width."""
        return self.delimiter == " " and self.evenness < 0.5


def cells_of(text: str, delimiter: str, strict: bool = True) -> "Reader":
    """Between spaces, a tab is one more space, and a unit belongs to the word before it."""
    if delimiter == " ":
        text = re.sub(r"(?m)(?<! ) ++$", "", _LOOSE_UNIT.sub("", text.replace("\t", " ")))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_header(text: str, columns: Sequence[Column], delimiters: str) -> Header:
    """The first row that names the required columns, or else the one that comes closest."""
    best, least = Header(1, 1, [], ",", []), (math.inf, True, 0.0, 0, 0.0)
    for header in _candidates(text[:1_000_000].split("\n")[:_MOST_TITLE_LINES], delimiters):
        if least[:2] == (0, False) and header.line > best.line:
            break
        missing = len(missing_from(header.headings, columns)) + header.is_prose / 2
        is_narrow, unevenness = len(header.headings) == 1, 1 - header.evenness
        if (flaws := (missing, is_narrow, missing * unevenness, header.line, unevenness)) < least:
            best, least = header, flaws
    return best


def _candidates(lines: list[str], delimiters: str) -> Iterator[Header]:
    for start, line in enumerate(lines):
        for delimiter in delimiters if line.strip() else "":
            rows = cells_of("\n".join(lines[start : start + 20]), delimiter, strict=False)
            try:
                headings, last_line = next(rows), start + rows.line_num
                if delimiter == " " and headings[0] in ("#", "%"):  # As NumPy writes a header.
                    headings = headings[1:]
                headings = [" ".join(heading.split()) for heading in headings]
                yield Header(start + 1, last_line, headings, delimiter, list(islice(rows, 10)))
            except csv.Error:
                continue


def split_rows(path: Path, text: str, delimiter: str, first_line: int = 1) -> pl.DataFrame:
    """`line` and `cells` of each row that is neither empty nor a comment."""
    if '"' in text or delimiter == " ":
        lines, texts, reader = [first_line], [], cells_of(text, delimiter)
        try:
            for cells in reader:
                texts.append("\0".join(cells))  # Decoded text never holds a NUL.
                lines.append(first_line + reader.line_num)
        except csv.Error:
            cause = "a quoted cell does not end properly; is the file cut off, or a quote missing?"
            raise file_error(path, lines[-1], cause) from None
        rows = pl.DataFrame([pl.Series("line", lines[:-1]), pl.Series("text", texts, pl.String)])
        is_comment, delimiter = "^#" if delimiter == " " else r"^#[^\x00]*$", "\0"
    else:  # Without quotes, Polars splits many times faster.
        rows = pl.Series("text", [text]).str.split("\n").explode().to_frame()
        rows, is_comment = rows.with_row_index("line", first_line), rf"^#[^{delimiter}]*$"
    no_data = pl.col("text").str.contains(rf"^[\s\x{ord(delimiter):02x}]*$|{is_comment}")
    return rows.filter(~no_data).select(
        pl.col("line").cast(pl.Int64), cells=pl.col("text").str.split(delimiter)
    )


def cell_at(place: int) -> pl.Expr:
    return _CELLS.list.get(place, null_on_oob=True).str.strip_chars().fill_null("")


def row_of_units(headings: list[str], rows: pl.DataFrame, names: list[int]) -> list[str] | None:
    """The headings with their units, if the first row holds those. `names` are columns of names."""
    if rows.height < 2:
        return None
    cells = rows.head(2).select(cell_at(place).alias(str(place)) for place in range(len(headings)))
    # A heading that is merged with the cell below it stands there again.
    units = [
        "" if cell == heading or cell.lower() in NO_VALUE else cell.strip("()[]")
        for heading, cell in zip(headings, cells.row(0), strict=True)
    ]
    of_numbers = {
        place: units[place]
        for place, below in enumerate(cells.row(1))
        if units[place] and place not in names and (is_number(below) or below.lower() in NO_VALUE)
    }
    is_nameless = names and not any(units[place] for place in names)
    has_units = any(unit_key(u) in KNOWN and is_number(cells[1, n]) for n, u in of_numbers.items())
    if any(unit[:1].isdigit() for unit in units) or not (is_nameless or has_units):
        return None
    return [f"{name} ({units[n]})" if n in of_numbers else name for n, name in enumerate(headings)]


def without_totals(
    path: Path, rows: pl.DataFrame, present: Mapping[int, Column], width: int
) -> pl.DataFrame:
    """A row that says Total is data only if it is complete, so a node may still be called that."""
    says_total = {place: cell_at(place).str.contains(TOTAL_LABEL) for place in {0, *present}}
    names = [place for place, column in present.items() if column.kind is str and column.required]
    signs = [_CELLS.list.len() < width]
    for place, column in present.items():
        if not column.blanks:
            signs.append(cell_at(place).is_in(["", "-"]))
        if column.kind is not str:
            signs.append(says_total[place])
        if column.several:
            signs.append(~cell_at(place).str.contains(" "))
    if len(names) > 1:
        signs.append(pl.all_horizontal(says_total[place] for place in names))
    totals = rows.filter(pl.any_horizontal(says_total.values())).filter(pl.any_horizontal(signs))
    if totals.is_empty() and len(names) > 1 and rows.height > 2:  # A sum need have no label.
        totals = rows.tail(1).filter(cell_at(place) == "" for place in present if place in names)
    if totals.is_empty():
        return rows
    shown = listed([" ".join(filter(None, map(str.strip, cells))) for cells in totals["cells"]])
    note(f"{path.name}, line {totals['line'][0]}: left out {shown}, as a sum of other rows")
    return rows.join(totals, on="line", how="anti", maintain_order="left")


def check_widths(path: Path, rows: pl.DataFrame, width: int, needed: int, is_ended: bool) -> None:
    """A row may add empty cells, or stop after the `needed` ones unless the file stops there."""
    count = _CELLS.list.len()
    is_cut = (count < width) & pl.col("line").is_in([] if is_ended else rows["line"][-1:].to_list())
    surplus = _CELLS.list.slice(width).list.join("").str.strip_chars() != ""
    wrong = rows.filter(count != width).filter((count < needed) | is_cut | surplus)
    for line, cells in wrong.head(1).iter_rows():
        hint = "is the file cut off?" if len(cells) < width else "a cell needs quotes"
        cause = f"the table has {width} columns and this row {len(cells)}; {hint}"
        raise file_error(path, line, cause)
