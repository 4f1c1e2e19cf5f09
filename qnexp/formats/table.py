"""Reads users' tables into checked columns, and writes CSV in which their text stays text."""

import io
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl
import polars.selectors as cs

from qnexp.errors import InputError
from qnexp.formats.columns import NUMBER_NAMES, Column, locate, plain
from qnexp.formats.numbers import (
    NO_VALUE,
    NUMBER,
    is_number,
    shown,
    split_unit,
    with_decimal_points,
)
from qnexp.formats.shapes import Pairs, shape_of
from qnexp.formats.sheet import DELIMITERS, Sheet, check_widths, find_header, sheet_under
from qnexp.formats.text import blaming, decode, read_bytes
from qnexp.formats.workbook import NO_RESULT, is_workbook, sheets_of
from qnexp.limits import MAX_TABLE_BYTES
from qnexp.messages import file_error, listed, note, quoted, warn
from qnexp.settings import split_sheet

TYPES = {str: pl.String, int: pl.Int64, float: pl.Float64, bool: pl.Boolean}
MAX_TABLE_ROWS = 50_000_000
PARQUET_MARK = b"PAR1"
FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True)
FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False)
_SAMPLED_ROWS = 1000
_FORMULA = r"'*\s*[=+\-@]"
"""Text that a spreadsheet would run as a formula, behind any apostrophes of its own."""


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    frame: pl.DataFrame
    """The wanted columns under their own names, and each row's `line` in the file."""
    headings: Mapping[str, str]
    """The file's heading for each wanted column that it has."""
    others: pl.DataFrame
    """The other columns as text, under the file's headings. Only `keep_others` keeps all rows."""
    layout: Sheet
    counts: str
    """What `line` counts: a text's lines, or the rows of Parquet or a workbook."""

    @property
    def unread(self) -> Mapping[str, Sequence[str]]:
        """The file's other headings, each with some of its values."""
        return {each.name: list(filter(None, each)) for each in self.others.head(_SAMPLED_ROWS)}

    def place(self, line: int) -> str:
        return f"{self.path}, {self.counts} {line}"

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.place(line)}: {cause}")

    def with_frame(self, frame: pl.DataFrame) -> "Table":
        return replace(self, frame=frame)

    def refuse(self, wrong: pl.Expr | pl.Series, cause: str | Callable[[Any], str]) -> None:
        """Raise for the first row that is `wrong`. The `cause` may be made from that row."""
        for row in self.frame.filter(wrong).bottom_k(1, by="line").iter_rows(named=True):
            raise self.error(row["line"], cause if isinstance(cause, str) else cause(row))

    def report(self, content: str) -> None:
        """The line that says what was read, from which columns, and what was not."""
        sources = (
            name if plain(name) == plain(heading) else f"{name} from {quoted(heading)}"
            for name, heading in self.headings.items()
        )
        found = f"read {content} from {self.layout.shape}; columns: {', '.join(sources)}"
        unread = f"; not read: {listed(self.others.columns, 20)}" if self.others.width else ""
        note(f"{self.path.name}: {found}{unread}")

    def warn_of_unread(self, names: Iterable[str], remedy: str) -> None:
        """Warn of unread columns with these names, which were likely meant to count."""
        keys = set(map(plain, names))
        if found := [name for name, cells in self.unread.items() if cells and plain(name) in keys]:
            warn(f"{self.path.name}: {listed(found)} is not read; {remedy}")


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    max_rows: int = MAX_TABLE_ROWS,
    allow_empty: bool = False,
    content: str | bytes | None = None,
    pairs: Pairs | None = None,
    keep_others: Sequence[Column] = (),
    sheet_names: str = "",
) -> Table:
    """The wanted columns, typed and checked.

    Args:
        path: The file. In a workbook, `FILE.xlsx#NAME` chooses a sheet.
        columns: What to look for.
        max_rows: A longer table is refused.
        allow_empty: Whether a header alone will do.
        content: The file's bytes or its text, if the caller has them already.
        pairs: With these, the file may also be a matrix or a list with no header.
        keep_others: What the caller goes on to look for in `Table.others`.
        sheet_names: A pattern for the name of the workbook's sheet that is likely meant.
    """
    content = read_bytes(path, MAX_TABLE_BYTES) if content is None else content
    if isinstance(content, bytes) and content.startswith(PARQUET_MARK):
        sheet, counts = _parquet(path, content, max_rows), "row"
    elif isinstance(content, bytes) and is_workbook(content):
        path, text = _chosen_sheet(path, content, (*columns, *keep_others), sheet_names)
        sheet, counts = _delimited(path, text, "\t", columns, pairs), "row"
    else:
        text = content if isinstance(content, str) else decode(path, content)
        _check_rows(path, text.count("\n") - 2**20, max_rows)  # A spreadsheet may add empty rows.
        sheet, counts = _delimited(path, text, DELIMITERS, columns, pairs), "line"
    places = locate(path, sheet.headings, columns)
    if sheet.delimiter:
        check_widths(path, sheet, max(places.values(), default=0) + 1, text.endswith("\n"))
    _check_rows(path, sheet.rows.height, max_rows)
    if sheet.rows.is_empty() and not allow_empty:
        empty = "all its entries are 0" if sheet.nodes else "it has a header but no rows"
        raise file_error(path, None, f"the table is empty: {empty}")
    wanted = {c.name: n for c, n in places.items() if not _numbers_the_rows(sheet, n)}
    frame = sheet.rows.select("line", **{name: _cell(sheet, n) for name, n in wanted.items()})
    headings = {name: sheet.headings[place] for name, place in wanted.items()}
    others = _others(sheet, wanted.values(), max_rows if keep_others else _SAMPLED_ROWS)
    layout = sheet._replace(rows=frame.clear())
    return _with_types(Table(path, frame, headings, others, layout, counts), columns)


def _check_rows(path: Path, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise file_error(path, None, f"has more rows than the limit of {max_rows:,}")


def _parquet(path: Path, content: bytes, max_rows: int) -> Sheet:
    """Columns of lists, objects or bytes are passed over."""
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        _check_rows(path, scan.select(pl.len()).collect().item(), max_rows)
        frame = scan.select(cs.all() - cs.nested() - cs.binary() - cs.duration()).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise file_error(path, None, f"is damaged or cut-off Parquet ({cause})") from None
    lines = pl.int_range(1, pl.len() + 1)
    return Sheet(frame.select(pl.all().name.prefix("_"), line=lines), frame.columns)


def _chosen_sheet(
    path: Path, content: bytes, columns: Sequence[Column], names: str
) -> tuple[Path, str]:
    """The sheet that the user named, or else the one that its name or its columns single out."""
    file, asked = split_sheet(path)
    sheets, required = sheets_of(file, content), [each for each in columns if each.required]

    def rank(name: str) -> tuple[int, ...]:
        """Whether the sheet can be the one, and then how likely that is."""
        if asked or len(sheets) == 1:
            return ((asked or name).strip().casefold() == name.strip().casefold(),)
        header = find_header(sheets[name], required, "\t")
        found = [column.name for column in columns if any(map(column.match, header.headings))]
        # A sheet with slots is a schedule or a trace, whatever other columns it has.
        is_other = "slot" in "".join(header.headings).lower() and "slot" not in "".join(found)
        is_named = bool(names and re.search(names, name, re.IGNORECASE))
        return not header.lack(required), is_named, not is_other, len(found)

    ranks = {name: rank(name) for name in sheets}
    best = [name for name in sheets if ranks[name] == max(ranks.values())]
    advice = f"name one, as in {file.name}#{best[0]}"
    if not ranks[best[0]][0]:
        needed = " and ".join(column.name for column in required)
        lack = f"is called {quoted(asked)}" if asked else f"has the columns {needed}"
        raise file_error(file, None, f"none of the sheets {listed(sheets, 10)} {lack}; {advice}")
    if len(best) > 1:
        raise file_error(file, None, f"the sheets {listed(best, 10)} all fit; {advice}")
    name = f"{file.name}, sheet {quoted(best[0])}".replace("/", "|")
    return file.with_name(name), sheets[best[0]]


def _delimited(
    path: Path, text: str, delimiters: str, columns: Sequence[Column], pairs: Pairs | None
) -> Sheet:
    header = find_header(text, columns, delimiters)
    # Nodes may be called node1 and node2, in a list's first row or above a matrix.
    ends, rest = set(header.headings[:2]), header.headings[2:]
    come_again = any(cell.strip() in ends for row in header.below for cell in row[:2])
    is_a_pair = (come_again and all(map(is_number, rest))) or "node3" in map(plain, rest)
    is_headless = is_a_pair or header.lack(columns)
    if pairs and is_headless and (shape := shape_of(path, text, delimiters, pairs)):
        return shape
    return sheet_under(path, text, header, columns)


def _cell(sheet: Sheet, place: int) -> pl.Expr:
    if not sheet.delimiter:
        return pl.nth(place)
    cell = pl.col("cells").list.get(place, null_on_oob=True).str.strip_chars().fill_null("")
    return cell.str.replace(f"^'({_FORMULA})", "$1")


def _numbers_the_rows(sheet: Sheet, place: int) -> bool:
    """A column called n or number counts nothing if it runs 1, 2, 3."""
    if plain(sheet.headings[place]) not in NUMBER_NAMES or sheet.rows.height < 2:
        return False
    cells = sheet.rows.head(_SAMPLED_ROWS).select(_cell(sheet, place).cast(pl.String)).to_series()
    return all(cell == str(n) for n, cell in enumerate(cells, int(cells[0] == "1")))


def _others(sheet: Sheet, wanted: Collection[int], rows: int) -> pl.DataFrame:
    """The first hundred of the columns that are not wanted, each under a name of its own."""
    cells: dict[str, pl.Expr] = {}
    for place in [n for n in range(len(sheet.headings)) if n not in wanted][:100]:
        name = sheet.headings[place].strip("^*") or f"column {place + 1}"  # ^ and * are patterns.
        name = f"{name} again in column {place + 1}" if name in cells else name
        cells[name] = _cell(sheet, place).cast(pl.String).fill_null("").alias(name)
    others = sheet.rows.head(rows).select(cells.values())
    return others.drop(c.name for c in others if c.name.startswith("column ") and not any(c))


def _with_types(table: Table, columns: Sequence[Column]) -> Table:
    numeric = [c for c in columns if c.name in table.headings and c.kind in (int, float)]
    frame, values = table.frame, list[pl.Expr | pl.Series]()
    cells = frame.select("line", *(column.name for column in numeric))
    cells = with_decimal_points(table.path, cells, table.layout.delimiter)
    table = table.with_frame(frame.with_columns(cells))
    for column in columns:
        typed = pl.repeat(None, frame.height, eager=True)
        if column.name in table.headings:
            typed = _numbers(table, column) if column in numeric else _texts(table, column)
        values.append(typed.cast(TYPES[column.kind]).alias(column.name))
        if column in numeric and column.scale is None:
            units = frame[column.name].cast(pl.String).str.extract(NUMBER, 2)
            values.append(units.alias(f"{column.name} unit"))
    return table.with_frame(frame.select(*values, "line"))


def _may_be_blank(cells: pl.Series, column: Column) -> pl.Series:
    texts = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    return texts.is_in(NO_VALUE).fill_null(True) & column.blanks


def _texts(table: Table, column: Column) -> pl.Series:
    """A column of names or of flags."""
    cells, heading = table.frame[column.name], table.headings[column.name]
    if cells.dtype.is_float():  # pandas turns whole numbers into floats at the slightest cause.
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    values = cells.cast(pl.String).str.strip_chars().str.replace_all("\u00a0", " ", literal=True)
    values, rule = values.str.normalize("NFC").replace("", None), "have a value"
    table.refuse(values == NO_RESULT, f"{heading} is {NO_RESULT}; save it in a spreadsheet")
    if column.kind is bool:
        values = values.str.to_lowercase().replace_strict(FLAGS, default=None)
        rule = "be true or false"
    if values.has_nulls():
        wrong = values.is_null() & ~_may_be_blank(cells, column)
        table.refuse(wrong, lambda row: f"{heading} is {shown(row[column.name])}; it must {rule}")
    return values


def _numbers(table: Table, column: Column) -> pl.Series:
    """Polars converts the cells that are plainly right. `Column.number` judges all the others."""
    cells, heading = table.frame[column.name], table.headings[column.name]
    _, unit, is_stem = column.match(heading) or (0, None, False)
    lacks_unit, factor = is_stem and not unit, column.factor(unit)
    cells = cells if cells.dtype.is_numeric() else cells.cast(pl.String)
    # Dividing by 1,000 is exact, where multiplying by 0.001 is not.
    above, below = map(float, (factor or 1).as_integer_ratio())
    values = pl.Series(cells.cast(pl.Float64, strict=False).to_numpy() * above / below)
    is_right = values.is_between(column.minimum, column.maximum)
    is_right &= bool(factor and unit != "%" and not lacks_unit)
    if column.kind is int:
        is_right &= (values == values.floor()) & (values.abs() <= 2**53)
    if is_right.all():
        return values
    odd = table.frame.select("line", cell=cells).filter(~is_right).unique("cell", keep="first")
    odd = odd.filter(~_may_be_blank(odd["cell"], column)).sort("line")
    numbers = []
    for line, cell in odd.iter_rows():
        if lacks_unit and not split_unit(cell)[1]:
            raise table.error(line, f"{heading} has no unit; call it {column.name}, or state one")
        with blaming(table.place(line)):
            numbers.append(column.number(heading, cell, unit))
    judged = cells.replace_strict(odd["cell"], pl.Series(numbers, dtype=pl.Float64), default=None)
    return values.zip_with(is_right, judged)


def write_csv(table: pl.DataFrame, file: Path) -> None:
    """Write the table, with an apostrophe in front of any text that starts like a formula."""
    guarded = table.with_columns(pl.col(pl.String).str.replace(f"^({_FORMULA})", "'$1"))
    guarded.columns = [re.sub(f"^({_FORMULA})", r"'\1", name) for name in table.columns]
    guarded.write_csv(file)
