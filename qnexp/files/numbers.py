"""Numbers as spreadsheets write them: with a decimal point or comma, and perhaps grouped."""

from pathlib import Path

import polars as pl

from qnexp.files.remarks import doubt
from qnexp.files.text import file_error, quoted
from qnexp.files.units import WITH_UNIT

_SPACES = " '’\u00a0\u202f"  # noqa: RUF001 - Swiss and French grouping


def with_decimal_points(
    path: Path, frame: pl.DataFrame, names: list[str], delimiter: str
) -> pl.DataFrame:
    """Respell the numbers in these text columns as Python does. Other text is left as it is."""
    if delimiter != ";" and all(_is_plain(frame[name]) for name in names):
        return frame
    frame = frame.with_columns(pl.col(names).str.replace("−", "-", literal=True))
    mark = _decimal_mark(path, frame, names, delimiter)
    other = "," if mark == "." else "."
    return frame.with_columns(
        pl.coalesce(_respelled(pl.col(name), mark), _respelled(pl.col(name), other), name).alias(
            name
        )
        for name in names
    )


def with_units_apart(frame: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Move the unit of a cell such as "12.5 km" to the column `NAME unit`."""
    for name in names:
        if frame.schema[name] == pl.String and not _is_plain(frame[name]):
            parts = pl.col(name).str.extract_groups(WITH_UNIT).struct
            frame = frame.with_columns(
                pl.coalesce(parts[0], name).alias(name), parts[1].alias(f"{name} unit")
            )
    return frame


def _is_plain(texts: pl.Series) -> bool:
    return bool((texts.cast(pl.Float64, strict=False).is_not_null() | (texts == "")).all())


def _decimal_mark(path: Path, frame: pl.DataFrame, names: list[str], delimiter: str) -> str:
    """The mark by which to read numbers such as 1,234 and 1.234, which allow both."""
    if not names:
        return "."
    text = pl.col("cell")
    cells = frame.unpivot(names, index="line", value_name="cell").filter(text.str.contains("[.,]"))
    point, comma = _is_number(text, "."), _is_number(text, ",")
    has_points, has_commas = cells.select(
        points=(point & ~comma).any(), commas=(comma & ~point).any()
    ).row(0)
    if has_points != has_commas:
        return "." if has_points else ","
    unclear = cells.filter(point & comma).sort("line")
    with_comma = unclear.filter(text.str.contains(","))
    if not has_points and with_comma.is_empty():
        if delimiter == ";" and unclear.height:
            line, _, value = unclear.row(0)
            doubt(f"{path.name}, line {line}: the point in {value} is read as a decimal point")
        return "."
    if not has_points and delimiter == ";" and with_comma.height == unclear.height:
        return ","
    for line, _, value in unclear.head(1).iter_rows():
        cause = "could have decimals or thousands; use decimal points and no thousands separators"
        raise file_error(path, line, f"{quoted(value)} {cause}")
    return "."


def _grouping(mark: str) -> str:
    return f"[{',' if mark == '.' else '.'}{_SPACES}]"


def _is_number(text: pl.Expr, mark: str) -> pl.Expr:
    whole = rf"\d*|[1-9]\d{{0,2}}({_grouping(mark)}\d{{3}})+"
    return text.str.contains(rf"^[+-]?({whole})([{mark}]\d*)?([eE][+-]?\d+)?$")


def _respelled(text: pl.Expr, mark: str) -> pl.Expr:
    ungrouped = text.str.replace_all(_grouping(mark), "")
    return pl.when(_is_number(text, mark)).then(ungrouped.str.replace(",", ".", literal=True))
