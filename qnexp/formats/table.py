"""Reads users' tables into checked columns, and writes CSV in which their text stays text."""

import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.formats.columns import NUMBER_NAMES, Column, locate, missing_from, no_column, plain
from qnexp.formats.headerless import Pairs, headerless_sheet
from qnexp.formats.numbers import (
    COUNTED,
    choices,
    is_running,
    unit_key,
    with_decimal_points,
    with_units_apart,
)
from qnexp.formats.sheet import (
    SAMPLED_COLUMNS,
    SAMPLED_ROWS,
    Cells,
    Layout,
    Sheet,
    find_header,
    rows_below,
    samples_of,
    unread_places,
    wanted_cells,
)
from qnexp.formats.text import MAX_TABLE_BYTES, decode, read_bytes, refuse_foreign
from qnexp.formats.workbook import is_workbook, sheets_of
from qnexp.messages import file_error, held_back, listed, note, quoted, warn

TYPES = {str: pl.String, int: pl.Int64, float: pl.Float64, bool: pl.Boolean}
NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-"]
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
_LARGEST_WHOLE = 2**53
MAX_TABLE_ROWS = 50_000_000
PARQUET_MARK = b"PAR1"
_NO_OTHER_SHAPE = (
    ". Nor is it a list with two nodes and a number in each row, or a square matrix with the "
    "same labels on both sides"
)
_SHEET_ROWS = 2**20
"""As many empty rows as a spreadsheet may add."""
# Text that a spreadsheet would run as a formula, behind any apostrophes of its own.
_FORMULA = r"'*\s*[=+\-@]"


@dataclass(frozen=True, eq=False)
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
    """False for Parquet and workbooks, where `line` counts rows from 1."""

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

    def warn_of_unread(self, names: Iterable[str], remedy: str) -> None:
        """Warn of unread columns with these names, which were likely meant to count."""
        keys = set(map(plain, names))
        if found := [
            name for name, values in self.unread.items() if values and plain(name) in keys
        ]:
            warn(f"{self.path.name}: the column {listed(found)} is not read; {remedy}")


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
        if column.scale is not None:
            values = _in_own_unit(table, column, values)
    if values.has_nulls():
        blank = cells.cast(pl.String).str.strip_chars().str.to_lowercase().is_in(NO_VALUE)
        allowed = blank.fill_null(True) & column.blanks
        expected = {str: "have a value", bool: "be true or false"}.get(column.kind, "be a number")
        refuse(values.is_null() & ~allowed, f"it must {expected}")
    if column.kind in (int, float):
        if column.minimum is not None:
            refuse(values < column.minimum, f"it must be at least {column.minimum:,.16g}")
        if column.maximum is not None:
            refuse(values > column.maximum, f"it must be at most {column.maximum:,.16g}")
        refuse(values.is_infinite() & (column.maximum != math.inf), "it must be finite")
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


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    max_rows: int = MAX_TABLE_ROWS,
    allow_empty: bool = False,
    content: str | bytes | None = None,
    pairs: Pairs | None = None,
) -> Table:
    """The wanted columns, typed and checked.

    A caller that has the file's bytes or its text already passes that `content`. With `pairs`, the
    file may also be a matrix or a list with no header.
    """
    content = read_bytes(path, MAX_TABLE_BYTES) if content is None else content
    read = partial(_read, columns=columns, max_rows=max_rows, allow_empty=allow_empty, pairs=pairs)
    if isinstance(content, bytes):
        if is_workbook(content):
            return _from_workbook(path, sheets_of(path, content), columns, read)
        refuse_foreign(path, content, "A table must be CSV, TSV, Parquet or an Excel workbook")
        if content.startswith(PARQUET_MARK):
            return read(path, content)
        content = decode(path, content)
    try:
        with held_back() as messages:
            table = read(path, content)
    except InputError as error:
        if "\t" not in content:
            raise
        try:  # Tabs that do not line up with the header may just be blanks.
            with held_back() as messages:
                table = read(path, content.replace("\t", " "))
                note(f"{path.name}: its tabs are read as spaces")
        except InputError:
            raise error from None
    messages.say()
    return table


def _from_workbook(
    path: Path, sheets: Mapping[str, str], columns: Sequence[Column], read: Callable[..., Table]
) -> Table:
    """The sheet that has the most of the wanted columns, or else the one that needs no header."""

    def read_sheet(name: str) -> Table:
        place = path.with_name(f"{path.name}, sheet {quoted(name)}".replace("/", "|"))
        text = _with_groups_apart(place, sheets[name], columns)
        return read(place, text, delimiter="\t")

    def is_readable(name: str) -> bool:
        with suppress(InputError), held_back():
            return bool(read_sheet(name))
        return False

    found = {}
    for name, text in sheets.items():
        if not missing_from(headings := find_header(text, columns, "\t").headings, columns):
            found[name] = sum(any(c.rank(each) is not None for each in headings) for c in columns)
    best = [name for name, count in found.items() if count == max(found.values())]
    if not (best := best or [name for name in sheets if len(sheets) == 1 or is_readable(name)]):
        wanted = " and ".join(column.name for column in columns if column.required)
        raise file_error(
            path, None, f"none of the sheets {listed(sheets, 10)} has the columns {wanted}"
        )
    if best[1:]:
        warn(
            f"{path.name}: read the sheet {quoted(best[0])}, though {listed(best[1:])} would fit "
            "too; to read another, move it to the front"
        )
    elif others := [name for name in sheets if name != best[0]]:
        note(f"{path.name}: read the sheet {quoted(best[0])}, and not {listed(others, 10)}")
    return read_sheet(best[0])


def _with_groups_apart(path: Path, text: str, columns: Sequence[Column]) -> str:
    """Titles above a header may group repeated headings, as GNPy's east and west do."""
    header = find_header(text, columns, "\t")
    lines = text.split("\n", header.line)
    titles = lines[header.line - 2].split("\t") if header.line > 1 else []
    if missing_from(header.headings, columns) or sum(map(bool, titles)) < 2:
        return text
    cells, title = lines[header.line - 1].split("\t"), ""
    for place, (above, heading) in enumerate(zip(titles, header.headings, strict=False)):
        title = above.replace('"', "") or title
        is_wanted = any(column.rank(heading) is not None for column in columns)
        if title and is_wanted and heading in header.headings[:place]:
            cells[place] = f"{title}: {heading}"
            warn(f"{path.name}: the second {quoted(heading)}, under {quoted(title)}, is not read")
    lines[header.line - 1] = "\t".join(cells)
    return "\n".join(lines)


def _read(
    path: Path,
    content: str | bytes,
    *,
    columns: Sequence[Column],
    max_rows: int,
    allow_empty: bool,
    pairs: Pairs | None,
    delimiter: str | None = None,
) -> Table:
    """From Parquet's bytes, or from text. Only a workbook's sheet has a known `delimiter`."""
    has_lines = isinstance(content, str) and delimiter is None
    if isinstance(content, bytes):
        cells, layout = _parquet_cells(path, content, columns, max_rows), Layout()
    else:
        sheet = _sheet(path, content, columns, max_rows, pairs, delimiter)
        cells, delimiter, layout = wanted_cells(path, sheet, columns), sheet.delimiter, sheet.layout
    _check_rows(path, cells.frame.height, max_rows)
    if cells.frame.is_empty() and not allow_empty:
        empty = "all its entries are 0" if layout.nodes else "it has a header but no rows"
        raise file_error(path, None, f"the table is empty: {empty}")
    table = Table(path, cells.frame, cells.headings, cells.unread, layout, has_lines)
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
        _typed(table, column).alias(column.name)
        if column.name in table.headings
        else pl.repeat(None, pl.len(), dtype=TYPES[column.kind]).alias(column.name)
        for column in columns
    ]
    units = [f"{column.name} unit" for column in present if column.scale is None]
    return table.with_frame(frame.select(*values, *units, "line"))


def _sheet(
    path: Path,
    text: str,
    columns: Sequence[Column],
    max_rows: int,
    pairs: Pairs | None,
    delimiter: str | None,
) -> Sheet:
    if (lines := text.count("\n")) > max_rows + _SHEET_ROWS:  # Spares the work of splitting.
        _check_rows(path, lines - 1, max_rows)
    header = find_header(text, columns, delimiter)
    if pairs and (sheet := headerless_sheet(path, text, header, columns, pairs, delimiter)):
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


def write_csv(table: pl.DataFrame, file: Path) -> None:
    """Write the table, with an apostrophe in front of any text that starts like a formula."""
    guarded = table.with_columns(_guard(pl.col(pl.String)))
    guarded.columns = pl.select(_guard(pl.lit(pl.Series(table.columns)))).to_series().to_list()
    guarded.write_csv(file)


def _guard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^({_FORMULA})", "'$1")
