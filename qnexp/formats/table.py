"""Reads users' tables into checked columns, and writes CSV in which their text stays text."""

import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.formats.columns import NUMBER_NAMES, Column, locate, missing_from, plain
from qnexp.formats.numbers import (
    COUNTED,
    TO_FRACTION,
    WITH_UNIT,
    is_number,
    is_plain,
    unit_key,
    unit_rule,
    with_decimal_points,
)
from qnexp.formats.numbers import NO_VALUE as NO_VALUE
from qnexp.formats.shapes import Pairs, Shape, shape_of
from qnexp.formats.sheet import (
    DELIMITERS,
    Header,
    Layout,
    cell_at,
    check_widths,
    find_header,
    row_of_units,
    split_rows,
    without_totals,
)
from qnexp.formats.text import decode, read_bytes
from qnexp.formats.workbook import NO_RESULT, is_workbook, sheets_of
from qnexp.limits import MAX_TABLE_BYTES
from qnexp.messages import file_error, held_back, listed, note, quoted, warn
from qnexp.settings import split_sheet

TYPES = {str: pl.String, int: pl.Int64, float: pl.Float64, bool: pl.Boolean}
MAX_TABLE_ROWS = 50_000_000
PARQUET_MARK = b"PAR1"
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
_LARGEST_WHOLE = 2**53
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
    layout: Layout
    delimiter: str | None = None
    """None for Parquet."""
    has_lines: bool = False
    """False for Parquet and workbooks, where `line` counts rows from 1."""

    @cached_property
    def unread(self) -> Mapping[str, Sequence[str]]:
        """The file's other headings, each with some of its values."""
        return {each.name: list(filter(None, each)) for each in self.others.head(_SAMPLED_ROWS)}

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


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    max_rows: int = MAX_TABLE_ROWS,
    allow_empty: bool = False,
    content: str | bytes | None = None,
    pairs: Pairs | None = None,
    keep_others: bool = False,
    sheet_names: str = "",
    sheet_fit: Callable[[Sequence[str]], int] | None = None,
) -> Table:
    """The wanted columns, typed and checked.

    Args:
        path: The file. In a workbook, `FILE.xlsx#NAME` chooses a sheet.
        columns: What to look for.
        max_rows: A longer table is refused.
        allow_empty: Whether a header alone will do.
        content: The file's bytes or its text, if the caller has them already.
        pairs: With these, the file may also be a matrix or a list with no header.
        keep_others: Whether the caller goes on to read `Table.others`.
        sheet_names: A pattern for the name of the workbook's sheet that is likely meant.
        sheet_fit: Rates a sheet by its headings, below 0 if it is another kind of table. By
            default it counts the wanted columns.
    """
    content = read_bytes(path, MAX_TABLE_BYTES) if content is None else content
    kept_rows = max_rows if keep_others else _SAMPLED_ROWS
    if isinstance(content, bytes) and content.startswith(PARQUET_MARK):
        table = _from_parquet(path, content, columns, max_rows, kept_rows)
    else:
        if isinstance(content, bytes) and is_workbook(content):
            path, text = _chosen_sheet(path, content, columns, pairs, sheet_names, sheet_fit)
            delimiters = "\t"
        else:
            text = content if isinstance(content, str) else decode(path, content)
            delimiters = DELIMITERS
        _check_rows(path, text.count("\n") - 2**20, max_rows)  # A spreadsheet may add empty rows.
        table = _from_text(path, text, delimiters, columns, pairs, kept_rows)
    _check_rows(table.path, table.frame.height, max_rows)
    if table.frame.is_empty() and not allow_empty:
        empty = "all its entries are 0" if table.layout.nodes else "it has a header but no rows"
        raise file_error(table.path, None, f"the table is empty: {empty}")
    return _with_types(_without_row_numbers(table), columns)


def _check_rows(path: Path, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise file_error(path, None, f"has more rows than the limit of {max_rows:,}")


def _chosen_sheet(
    path: Path,
    content: bytes,
    columns: Sequence[Column],
    pairs: Pairs | None,
    names: str,
    fit: Callable[[Sequence[str]], int] | None,
) -> tuple[Path, str]:
    """The sheet that the user named, or else the one that its name or its columns single out."""
    file, asked = split_sheet(path)
    sheets, ranks = sheets_of(file, content), {}
    for name, text in sheets.items():
        headings = find_header(text, columns, "\t").headings
        is_named = bool(names and re.search(names, name, re.IGNORECASE))
        if asked or len(sheets) == 1:
            if (asked or name).strip().casefold() == name.strip().casefold():
                ranks[name] = (True, True, 0)
        elif not missing_from(headings, columns):
            wanted = sum(any(c.rank(each) is not None for each in headings) for c in columns)
            score = fit(headings) if fit else wanted
            ranks[name] = (score >= 0, is_named, score)
        elif pairs:
            with suppress(InputError), held_back():
                if shape_of(file, text, "\t", pairs):
                    ranks[name] = (True, is_named, -1)
    if not ranks:
        needed = " and ".join(column.name for column in columns if column.required)
        lack = f"is called {quoted(asked)}" if asked else f"has the columns {needed}"
        cause = f"none of the sheets {listed(sheets, 10)} {lack}; name one as {file.name}#SHEET"
        raise file_error(file, None, cause)
    best, *tied = (name for name, rank in ranks.items() if rank == max(ranks.values()))
    if tied:
        cause = (
            f"the sheets {listed([best, *tied], 10)} all fit; name one, as in {file.name}#{best}"
        )
        raise file_error(file, None, cause)
    if len(sheets) > 1:
        note(f"{file.name}: read the sheet {quoted(best)}")
    return file.with_name(f"{file.name}, sheet {quoted(best)}".replace("/", "|")), sheets[best]


def _is_a_pair(header: Header) -> bool:
    """Nodes may be called node1 and node2, in a list's first row or above a matrix."""
    ends, rest = set(header.headings[:2]), header.headings[2:]
    come_again = any(cell.strip() in ends for row in header.below for cell in row[:2])
    return (come_again and all(map(is_number, rest))) or "node3" in map(plain, rest)


def _from_text(
    path: Path,
    text: str,
    delimiters: str,
    columns: Sequence[Column],
    pairs: Pairs | None,
    kept_rows: int,
) -> Table:
    header, shape = find_header(text, columns, delimiters), None
    if pairs and (missing_from(header.headings, columns) or header.is_prose or _is_a_pair(header)):
        shape = shape_of(path, text, delimiters, pairs)
    places = locate(path, header.line, (shape or header).headings, columns)
    if shape is None:
        *above, body = f"{text}\n".split("\n", header.last_line)
        rows = split_rows(path, body, header.delimiter, header.last_line + 1)
        layout = Layout(preamble="\n".join(above[: header.line - 1]))
        shape = Shape(header.headings, rows, header.delimiter, layout)
    headings, rows, delimiter, layout = shape
    present = {places[column.name]: column for column in columns if column.name in places}
    names = [place for place, column in present.items() if column.kind is str and column.required]
    if layout.has_header and (with_units := row_of_units(headings, rows, names)):
        note(f"{path.name}, line {rows['line'][0]}: read as a row of units")
        headings, rows = with_units, rows.slice(1)
    rows = without_totals(path, rows, present, len(headings))
    # Between spaces, or with no header, nothing tells which cell a short row lacks.
    is_strict = delimiter == " " or not layout.has_header
    needed = len(headings) if is_strict else max(present, default=0) + 1
    check_widths(path, rows, len(headings), needed, text.endswith("\n"))
    unguarded = {
        name: cell_at(n).str.replace(f"^'({_FORMULA})", "$1") for name, n in places.items()
    }
    others = rows.head(kept_rows).select(
        cell_at(place).alias(name) for name, place in _other_places(headings, places).items()
    )
    others = others.drop(c.name for c in others if c.name.startswith("column ") and not any(c))
    found = {name: headings[place] for name, place in places.items()}
    frame = rows.select("line", **unguarded)
    return Table(path, frame, found, others, layout, delimiter, delimiters == DELIMITERS)


def _other_places(headings: Sequence[str], places: Mapping[str, int]) -> dict[str, int]:
    """The first hundred of the columns that are not wanted, each under a name of its own."""
    others: dict[str, int] = {}
    for place, heading in enumerate(headings):
        if place not in places.values() and len(others) < 100:
            name = heading.strip("^*") or f"column {place + 1}"  # Polars reads those as patterns.
            others[f"{name} again in column {place + 1}" if name in others else name] = place
    return others


def _from_parquet(
    path: Path, content: bytes, columns: Sequence[Column], max_rows: int, kept_rows: int
) -> Table:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        names, kinds = scan.collect_schema().names(), scan.collect_schema().dtypes()
        places = locate(path, None, names, columns)
        _check_rows(path, scan.select(pl.len()).collect().item(), max_rows)
        frame = scan.select(**{name: pl.nth(place) for name, place in places.items()}).collect()
        others = scan.head(kept_rows).select(
            pl.nth(place).cast(pl.String).fill_null("").alias(name)
            for name, place in _other_places(names, places).items()
            if not (kinds[place].is_nested() or kinds[place] in (pl.Binary, pl.Duration))
        )
        found = {name: names[place] for name, place in places.items()}
        table = Table(path, frame, found, others.collect(), Layout())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise file_error(path, None, f"is damaged or cut-off Parquet ({cause})") from None
    for name, kind in frame.schema.items():
        if kind.is_nested() or kind == pl.Binary or kind.is_temporal():
            raise file_error(path, None, f"the column {name} holds {kind}, not text or numbers")
    return table.with_frame(frame.with_row_index("line", 1).cast({"line": pl.Int64}))


def _without_row_numbers(table: Table) -> Table:
    """A column called n or number counts nothing if it runs 1, 2, 3."""
    for name, heading in table.headings.items():
        if plain(heading) in NUMBER_NAMES and table.frame.height > 1:
            cells = table.frame[name].head(_SAMPLED_ROWS).cast(pl.String)
            if all(cell == str(n) for n, cell in enumerate(cells, int(cells[0] == "1"))):
                headings = {key: value for key, value in table.headings.items() if key != name}
                others = pl.DataFrame([*table.others, cells.alias(heading)])
                return replace(table, headings=headings, others=others)
    return table


def _with_types(table: Table, columns: Sequence[Column]) -> Table:
    """A number's unit is its cell's, or else its heading's."""
    frame, headings = table.frame, table.headings
    numeric = [c for c in columns if c.name in headings and c.kind in (int, float)]
    if table.delimiter:
        frame = with_decimal_points(table.path, frame, [c.name for c in numeric], table.delimiter)
    for column in numeric:
        name, unit = column.name, pl.lit(column.unit_in(headings[column.name]), pl.String)
        frame = frame.with_columns(unit.alias(f"{name} unit"))
        if frame.schema[name] == pl.String and not is_plain(frame[name]):
            parts = pl.col(name).str.extract_groups(WITH_UNIT).struct
            apart = {name: pl.coalesce(parts[0], name), f"{name} unit": pl.coalesce(parts[1], unit)}
            frame = frame.with_columns(**apart)
    table = table.with_frame(frame)
    values = [
        _typed(table, column).alias(column.name)
        if column.name in headings
        else pl.repeat(None, pl.len(), dtype=TYPES[column.kind]).alias(column.name)
        for column in columns
    ]
    units = [f"{column.name} unit" for column in numeric if column.scale is None]
    return table.with_frame(frame.select(*values, *units, "line"))


def _typed(table: Table, column: Column) -> pl.Series:
    cells, heading = table.frame[column.name], table.headings[column.name]

    def shown(cell: object) -> str:
        return "empty" if cell in (None, "") else quoted(cell)

    def refuse(wrong: pl.Series, rule: str) -> None:
        table.refuse(wrong, lambda row: f"{heading} is {shown(row[column.name])}; {rule}")

    if column.kind is str:
        values = _texts(cells)
        refuse(values == NO_RESULT, "open the workbook in a spreadsheet and save it")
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
    units = table.frame[name]
    if scale is TO_FRACTION and "%" in heading:  # These are fidelities, so 0.9 is no percentage.
        is_settled = units.is_not_null() | (values <= 1).fill_null(True)
        units = units.zip_with(is_settled, pl.Series(["%"]))
    if plain(heading) in map(plain, column.stems):
        table.refuse(
            units.is_null() & values.is_not_null(),
            lambda _: f"{heading} has no unit; call the column {column.name}, or state another",
        )
    for unit in units.drop_nulls().unique().sort():
        has_it = (units == unit).fill_null(False) & values.is_not_null()
        if (factor := {**COUNTED, **scale}.get(unit_key(unit))) is None:
            table.refuse(
                has_it, lambda row: f"{heading} is in {quoted(row[name])}; {unit_rule(scale)}"
            )
        # Dividing by 100 gives exactly 0.95 for 95%, where multiplying by 0.01 does not.
        above, below = map(float, (factor or 1).as_integer_ratio())
        values = pl.Series(values.to_numpy() * above / below).zip_with(has_it, values)
    return values


def _texts(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float():  # pandas turns whole numbers into floats at the slightest cause.
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    trimmed = cells.cast(pl.String).str.strip_chars().str.replace_all("\u00a0", " ", literal=True)
    return trimmed.str.normalize("NFC").replace("", None)


def write_csv(table: pl.DataFrame, file: Path) -> None:
    """Write the table, with an apostrophe in front of any text that starts like a formula."""
    guarded = table.with_columns(_guard(pl.col(pl.String)))
    guarded.columns = pl.select(_guard(pl.lit(pl.Series(table.columns)))).to_series().to_list()
    guarded.write_csv(file)


def _guard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^({_FORMULA})", "'$1")
