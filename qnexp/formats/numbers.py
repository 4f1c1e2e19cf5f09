"""Numbers as people write them: with units, decimal points or commas, and grouped digits."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

import polars as pl

from qnexp.messages import file_error, quoted, warn

Scale = Mapping[str, Decimal]
WITH_UNIT = r"^(.*[0-9]\.?)\s*((?:[^\W\d_]|%)(?:[^\W\d_]|[/. ]){0,19})$"
"""A number and its unit, for Python and for Polars."""
_SPACES = " '’\u00a0\u202f"  # noqa: RUF001 - Swiss and French grouping
_NOTHING = frozenset(
    ["", *["-", "--", "–", "—", "x", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "∞"]]
)
_WHOLE_FLOAT = re.compile(r"-?\d{1,15}\.0+|\d\.\d{1,18}e\+[01]\d")
DIGITS = re.compile(r"[+-]?[.,]?\d[\d.,' \u00a0\u202f]*+([eE][+-]?\d++)?")


def _scale(factors: Mapping[str, str]) -> Scale:
    return {unit: Decimal(factor) for units, factor in factors.items() for unit in units.split()}


TO_KM = _scale(
    {
        "km kms kilometres kilometers kilometre kilometer": "1",
        "m metres meters metre meter": "0.001",
        "mi miles mile": "1.609344",
        "ft feet": "0.0003048",
    }
)
TO_DB_KM = {f"db/{unit}": 1 / factor for unit, factor in TO_KM.items()}
TO_US = _scale(
    {
        "us μs microseconds": "1",
        "ps": "0.000001",
        "ns nanoseconds": "0.001",
        "ms milliseconds": "1000",
        "s sec seconds": "1000000",
    }
)
TO_DB = _scale({"db": "1"})
TO_FRACTION = _scale({"% percent": "0.01"})
COUNTED = _scale({"# count slot slots request requests pair pairs channel channels": "1"})
"""What may stand with a number that has no unit."""
KNOWN = frozenset([*TO_KM, *TO_DB_KM, *TO_US, *TO_DB, *TO_FRACTION, *COUNTED])

_IN_PROSE = re.compile(
    r"(?i)\b(?:length|distance)s?\b[^\n,;]{0,20}?(?:\bin |[(\[:] ?)(" + "|".join(TO_KM) + r")\b"
)


@lru_cache(maxsize=256)
def unit_key(text: str) -> str:
    """
    >>> unit_key("[dB per km]"), unit_key("(in Miles)")
    ('db/km', 'miles')
    """
    bare = unicodedata.normalize("NFKC", text).casefold().strip("()[]. \t")
    return "".join(bare.removeprefix("in ").replace(" per ", "/").split())


def choices(scale: Scale) -> str:
    """
    >>> choices(TO_KM)
    'km, m, mi or ft'
    """
    *others, last = dict.fromkeys(short(unit, scale) for unit in scale)
    return f"{', '.join(others)} or {last}" if others else last


def short(unit: str, scale: Scale) -> str:
    """The usual spelling of a unit."""
    return next(key for key in scale if scale[key] == scale[unit]).replace("db", "dB")


def with_units(words: tuple[str, ...], scale: Scale) -> dict[str, str]:
    """The headings that join one of the words to a unit, and that unit."""
    return {
        f"{word}_{joint}{unit}": unit for unit in scale for joint in ("", "in_") for word in words
    }


def length_unit_in(prose: str) -> str | None:
    """The unit that a title or a comment gives, as in "All lengths are in metres", or "[m]"."""
    alone = {unit_key(line) for line in prose.split("\n") if len(line) < 20} & TO_KM.keys()
    units = {unit.lower() for unit in _IN_PROSE.findall(prose)} | alone
    return units.pop() if len(units) == 1 else None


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
    point, comma = _reads_with(text, "."), _reads_with(text, ",")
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
            warn(f"{path.name}, line {line}: the point in {value} is read as a decimal point")
        return "."
    if not has_points and delimiter == ";" and with_comma.height == unclear.height:
        return ","
    for line, _, value in unclear.head(1).iter_rows():
        cause = "could have decimals or thousands; use decimal points and no thousands separators"
        raise file_error(path, line, f"{quoted(value)} {cause}")
    return "."


def _grouping(mark: str) -> str:
    return f"[{',' if mark == '.' else '.'}{_SPACES}]"


def _reads_with(text: pl.Expr, mark: str) -> pl.Expr:
    whole = rf"\d*|[1-9]\d{{0,2}}({_grouping(mark)}\d{{3}})+"
    return text.str.contains(rf"^[+-]?({whole})([{mark}]\d*)?([eE][+-]?\d+)?$")


def _respelled(text: pl.Expr, mark: str) -> pl.Expr:
    ungrouped = text.str.replace_all(_grouping(mark), "")
    return pl.when(_reads_with(text, mark)).then(ungrouped.str.replace(",", ".", literal=True))


@lru_cache(maxsize=4096)
def amount(cell: str) -> float | None:
    """Roughly the number in a cell, to tell a table's shape by: 0 for nothing, None for text."""
    if cell.lower() in _NOTHING:
        return 0.0
    if len(cell) < 60 and (parts := re.match(WITH_UNIT, cell)) and unit_key(parts[2]) in KNOWN:
        cell = parts[1]
    if not DIGITS.fullmatch(cell):
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return float(re.sub(r"\D", "", cell))


def is_number(cell: str) -> bool:
    return cell.lower() not in _NOTHING and amount(cell) is not None


def is_fraction(cell: str) -> bool:
    """Such a cell is a length or a weight, and no node."""
    return is_number(cell) and not (amount(cell) or 0.0).is_integer()


def is_running(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    first = int(cells[0] == "1") if len(cells) else 0
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def without_point(name: str) -> str:
    """pandas and NumPy write whole numbers as floats at the slightest cause.

    >>> without_point("2.0"), without_point("1.2e+01"), without_point("2.10")
    ('2', '12', '2.10')
    """
    is_whole = _WHOLE_FLOAT.fullmatch(name) and float(name).is_integer()
    return str(int(float(name))) if is_whole else name
