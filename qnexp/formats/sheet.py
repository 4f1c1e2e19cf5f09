"""From delimited text to the wanted columns, less the rows that hold no data."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from math import isclose
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.formats.columns import TOTAL_LABEL, Column, locate, missing_from
from qnexp.formats.numbers import KNOWN, amount, unit_key
from qnexp.messages import file_error, listed, note

_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 100
_MOST_HEADER_CHARACTERS = 1_000_000
# The inverse of the guard in `write_csv`.
_GUARDED_FORMULA = r"^'('*\s*[=+\-@])"
_CELLS = pl.col("cells")
SAMPLED_COLUMNS, SAMPLED_ROWS = 50, 1000


class Header(NamedTuple):
    line: int
    last_line: int
    headings: list[str]
    delimiter: str


class Layout(NamedTuple):
    """What a file says of its rows, beyond their cells."""

    shape: str = "a table"
    preamble: str = ""
    """Its title and comments."""
    nodes: Sequence[str] = ()
    """Of a matrix, in order."""
    labelled: bool = True
    """False for a matrix whose nodes are only places: "0", "1" and so on."""
    revised: bool = False
    """Whether 0.2.0 found other rows in this file."""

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


def find_header(text: str, columns: Sequence[Column], delimiter: str | None = None) -> Header:
    """The first row that names the required columns, or else the one that comes closest."""
    top = text[:_MOST_HEADER_CHARACTERS].split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]

    def unlikeliness(header: Header) -> tuple[int, bool, bool, int, int]:
        # Spaces come last: a title such as "Links from source to target" is no header.
        missing = len(missing_from(list(set(header.headings)), columns))
        width = len(header.headings)
        return missing, header.delimiter == " ", width == 1, header.line, -width

    return min(
        _candidates(top, delimiter or _DELIMITERS), key=unlikeliness, default=Header(1, 1, [], ",")
    )


def _candidates(lines: list[str], delimiters: str) -> Iterator[Header]:
    for start, line in enumerate(lines):
        for delimiter in delimiters:
            if line.strip() and (delimiter in line or delimiter == delimiters[0]):
                rest = (_as_spaces(each, delimiter) for each in islice(lines, start, None))
                reader = csv.reader(rest, dialect(delimiter))
                try:
                    headings = next(reader)
                except csv.Error:
                    continue
                if delimiter == " ":
                    headings = _between_spaces(headings)
                yield Header(start + 1, start + reader.line_num, headings, delimiter)


def _as_spaces(text: str, delimiter: str) -> str:
    """Between spaces, a tab is one more space."""
    return text.replace("\t", " ") if delimiter == " " else text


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
    reader = csv.reader(io.StringIO(_as_spaces(body, header.delimiter)), dialect(header.delimiter))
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


def wanted_cells(path: Path, sheet: Sheet, columns: Sequence[Column]) -> Cells:
    places = locate(path, sheet.line, sheet.headings, columns)
    present = {places[column.name]: column for column in columns if column.name in places}
    units = _row_of_units(sheet.rows, present)
    if units is not None:
        note(f"{path.name}, line {sheet.rows['line'][0]}: read as a row of units")
    rows = _without_totals(path, sheet.rows.slice(0 if units is None else 1), present)
    _check_widths(path, rows, sheet, max(places.values(), default=0) + 1)
    cells = {
        name: _cell_at(place).str.replace(_GUARDED_FORMULA, "$1") for name, place in places.items()
    }
    others = unread_places(sheet.headings, places)
    sample = rows.head(SAMPLED_ROWS).select(
        _cell_at(place).alias(name) for name, place in list(others.items())[:SAMPLED_COLUMNS]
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


def _cell_at(place: int) -> pl.Expr:
    return pl.col("cells").list.get(place, null_on_oob=True).str.strip_chars().fill_null("")


def _row_of_units(rows: pl.DataFrame, present: Mapping[int, Column]) -> dict[str, str] | None:
    """The units by column, if the first row has words in place of numbers."""
    if rows.height < 2:
        return None
    first = rows["cells"][0].to_list()
    cells = [(c, first[at].strip(" ()[]-") if at < len(first) else "") for at, c in present.items()]
    numbers = [cell for column, cell in cells if column.kind in (int, float) and cell]
    names = [cell for column, cell in cells if column.kind is str and column.required]
    if any(cell[0].isdigit() for cell in numbers):
        return None
    all_known = bool(numbers) and all(unit_key(cell) in KNOWN for cell in numbers)
    nameless = bool(names) and not any(names)
    if all_known or (nameless and (numbers or any(map(_is_unit, first)))):
        return {column.name: cell for column, cell in cells if cell}
    return None


def _is_unit(cell: str) -> bool:
    return unit_key(cell) in KNOWN or set(unit_key(cell)) == {"-"}


def _without_totals(path: Path, rows: pl.DataFrame, present: Mapping[int, Column]) -> pl.DataFrame:
    """A row that says Total is data only if it is complete, so a node may still be called that."""
    says_total = {place: _cell_at(place).str.contains(TOTAL_LABEL) for place in {0, *present}}
    names = [place for place, column in present.items() if column.kind is str and column.required]
    signs = [pl.col("cells").list.len() <= max(present, default=0)]
    if len(names) > 1:
        signs.append(pl.all_horizontal(_cell_at(at).str.to_lowercase() == "total" for at in names))
    for place, column in present.items():
        if not column.blanks:
            signs.append(_cell_at(place).is_in(["", "-"]))
        if column.kind is not str:
            signs.append(says_total[place])
        if column.several:
            signs.append(~_cell_at(place).str.contains(" "))
    totals = rows.filter(pl.any_horizontal(says_total.values())).filter(pl.any_horizontal(signs))
    if totals.is_empty() and not (names and _ends_in_a_sum(rows, names, present)):
        return rows
    totals = rows.tail(1) if totals.is_empty() else totals
    lines = f"line{'s' * (totals.height > 1)} {listed(totals['line'])}"
    shown = listed([" ".join(filter(None, map(str.strip, totals["cells"][0])))])
    note(f"{path.name}, {lines}: left out the row {shown}, which sums up others")
    return rows.join(totals, on="line", how="anti", maintain_order="left")


def _ends_in_a_sum(rows: pl.DataFrame, names: list[int], present: Mapping[int, Column]) -> bool:
    """A spreadsheet's sum need have no label."""
    if rows.height < 3 or any(any(rows.tail(1).select(_cell_at(at)).row(0)) for at in names):
        return False
    for place, column in present.items():
        *above, last = (amount(cell) or 0 for cell in rows.select(_cell_at(place)).to_series())
        if column.kind is not str and last and isclose(sum(above), last, rel_tol=1e-3):
            return True
    return False
