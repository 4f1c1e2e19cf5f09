"""From delimited text to a header and its rows, less the rows that hold no data."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from qnexp.formats.columns import Column, missing_from
from qnexp.formats.numbers import NO_VALUE, UNITS, is_number, unit_key
from qnexp.messages import file_error, note, quoted

DELIMITERS = ";\t|, "
_LOOSE_UNIT = re.compile(r"(?<=\w) +(?=[(\[]\w[\w/]*[)\]])|(?<=\d) +(?=(?:km|m|mi|ft) *$)", re.M)
_SUM = r"(grand |sub-?)?(totals?|sum|average|mean)\b"
TOTAL = re.compile(rf"(?i)^[^\w#]*{_SUM}([\W\d]|total|length|distance|k?m|db)*$")
"""A label or a row that sums up others. Beside another name, Total is a name too."""
_CELLS = pl.col("cells")


class Sheet(NamedTuple):
    """Rows under their headings."""

    rows: pl.DataFrame
    """`line` and `cells`."""
    headings: list[str]
    delimiter: str = ""
    """Empty for Parquet."""
    preamble: str = ""
    """Its title and comments."""
    shape: str = "a table"
    nodes: Sequence[str] = ()
    """Of a matrix, in order."""
    labelled: bool = True
    """False for a matrix whose nodes are only places: "0", "1" and so on."""

    @property
    def has_header(self) -> bool:
        return self.shape == "a table"


class Header(NamedTuple):
    headings: list[str]
    delimiter: str
    lines: range
    """Those that it takes up, from 1."""
    below: list[list[str]]
    """The next few rows."""

    @property
    def unevenness(self) -> float:
        """The share of the next rows that are not as wide as the header."""
        rows = (row for row in self.below if any(row) and not row[0].startswith("#"))
        widths = [row.index("#") if "#" in row else len(row) for row in rows]
        return 1 - widths.count(len(self.headings)) / max(len(widths), 1)

    def lack(self, columns: Sequence[Column]) -> float:
        """The missing columns. A title like "Links from source to target" lacks half of one."""
        is_prose = self.delimiter == " " and self.unevenness > 0.5
        return len(missing_from(self.headings, columns)) + is_prose / 2


def cells_of(text: str, delimiter: str, strict: bool = True) -> Any:
    """A CSV reader. Between spaces, a tab is a space, and a unit belongs to the word before it."""
    if delimiter == " ":
        text = re.sub(r"(?m)(?<! ) ++$", "", _LOOSE_UNIT.sub("", text.replace("\t", " ")))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_header(text: str, columns: Sequence[Column], delimiters: str) -> Header:
    """The first row that names the required columns, or else the one that comes closest."""
    best, least = Header([], ",", range(1, 2), []), (math.inf, True, 0.0, 0, 0.0)
    for each in _candidates(text, delimiters):
        if least[:2] == (0, False) and each.lines.start > best.lines.start:
            break
        lack, is_narrow, uneven = each.lack(columns), len(each.headings) == 1, each.unevenness
        # Of two rows that lack nothing, the first wins, however uneven the rows below it are.
        if (flaws := (lack, is_narrow, lack * uneven, each.lines.start, uneven)) < least:
            best, least = each, flaws
    return best


def _candidates(text: str, delimiters: str) -> Iterator[Header]:
    """A header starts within the first 100 lines and 20,000 characters."""
    lines = text[:1_000_000].split("\n", 120)[:120]
    starts = [n for n, line in enumerate(text[:20_000].split("\n")[:100]) if line.strip()]
    for start, delimiter in product(starts, delimiters):
        rows = cells_of("\n".join(lines[start : start + 20]), delimiter, strict=False)
        try:
            headings = [" ".join(heading.split()) for heading in next(rows)]
            if delimiter == " " and headings[0] in ("#", "%"):  # As NumPy writes a header.
                headings = headings[1:]
            taken = range(start + 1, start + 1 + rows.line_num)
            yield Header(headings, delimiter, taken, list(islice(rows, 10)))
        except csv.Error:
            continue


def split_rows(path: Path, text: str, delimiter: str, first_line: int = 1) -> pl.DataFrame:
    """`line` and `cells` of each row that is neither empty, a comment nor a sum."""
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
        rows = rows.with_row_index("line", first_line)
        is_comment = rf"^#[^{delimiter}]*$"
    no_data = pl.col("text").str.contains(rf"^[\s\x{ord(delimiter):02x}]*$|{is_comment}")
    is_sum = rows["text"].str.contains(TOTAL.pattern)
    for line, cells in rows.filter(is_sum).head(3).iter_rows():
        _note_sum(path, line, cells.split(delimiter))
    rows = rows.filter(~no_data, ~is_sum)
    return rows.select(pl.col("line").cast(pl.Int64), cells=pl.col("text").str.split(delimiter))


def _note_sum(path: Path, line: int, cells: list[str]) -> None:
    note(f"{path.name}, line {line}: left out {quoted(' '.join(filter(None, cells)))}, as a sum")


def sheet_under(path: Path, text: str, header: Header, columns: Sequence[Column]) -> Sheet:
    """The rows below the header. If the first holds units, they go into the headings."""
    *above, body = f"{text}\n".split("\n", header.lines[-1])
    rows, headings = split_rows(path, body, header.delimiter, header.lines.stop), header.headings
    if (units := _units_in(headings, rows["cells"][:2].to_list(), columns)) is not None:
        note(f"{path.name}, line {rows['line'][0]}: read as a row of units")
        rows, headings = rows[1:], [f"{h} ({units[h]})" if h in units else h for h in headings]
    if rows.height > 2 and _is_a_sum(headings, rows["cells"][-1].to_list(), columns):
        _note_sum(path, *rows.row(-1))
        rows = rows[:-1]
    return Sheet(rows, headings, header.delimiter, "\n".join(above[: header.lines.start - 1]))


def _is_a_sum(headings: list[str], row: list[str], columns: Sequence[Column]) -> bool:
    """A last row that names neither end of a pair is a sum, whatever follows the word Total."""
    required = [column for column in columns if column.kind is str and column.required]
    cells = zip(headings, map(str.strip, row), strict=False)
    ends = sorted(cell for heading, cell in cells if any(c.match(heading) for c in required))
    return len(ends) == 2 and not ends[0] and bool(re.match(f"(?i)$|{_SUM}", ends[1]))


def _units_in(
    headings: list[str], rows: list[list[str]], columns: Sequence[Column]
) -> dict[str, str] | None:
    """A row of units has no numbers, and it either lacks all names or has a unit above a number."""
    if len(rows) < 2:
        return None
    cells, below = (dict(zip(headings, map(str.strip, row), strict=False)) for row in rows)
    # A heading that is merged with the cell below it stands there again.
    cells = {h: c.strip("()[]") for h, c in cells.items() if c != h and c.lower() not in NO_VALUE}
    names = {h for h in headings if any(c.kind is str and c.match(h) for c in columns)}
    units = {h: cells[h] for h in cells.keys() - names if is_number(below.get(h) or 0)}
    has_known_unit = any(unit_key(units[h]) in UNITS and below.get(h) for h in units)
    is_nameless = names and names.isdisjoint(cells)
    has_numbers = any(cell[:1].isdigit() for cell in cells.values())
    return units if (is_nameless or has_known_unit) and not has_numbers else None


def check_widths(path: Path, sheet: Sheet, needed: int, is_ended: bool) -> None:
    """A row may add empty cells, or stop after the `needed` ones unless the file stops there."""
    rows, width, count = sheet.rows, len(sheet.headings), _CELLS.list.len()
    if sheet.delimiter == " " or not sheet.has_header:  # Nothing tells which cell a row lacks.
        needed = width
    is_cut = (count < width) & pl.col("line").is_in([] if is_ended else rows["line"][-1:].to_list())
    surplus = _CELLS.list.slice(width).list.join("").str.strip_chars() != ""
    wrong = rows.filter(count != width).filter((count < needed) | is_cut | surplus)
    for line, cells in wrong.head(1).iter_rows():
        hint = "is the file cut off?" if len(cells) < width else "a cell needs quotes"
        cause = f"the table has {width} columns and this row {len(cells)}; {hint}"
        raise file_error(path, line, cause)
