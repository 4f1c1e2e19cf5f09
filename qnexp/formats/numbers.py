"""Numbers as people write them: with units, decimal points or commas, and grouped digits."""

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.messages import file_error, quoted, warn

Scale = Mapping[str, Decimal]
"""Each spelling of a unit, the usual one first, with its factor."""
NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—")
_SPACES = " '’\u00a0\u202f"  # noqa: RUF001 - Swiss and French grouping
_UNIT = r"(?:[^\W\d_]|[%°])(?:[^\W\d_]|[/. ]){0,19}"
NUMBER = rf"^([+−-]?[.,]?\d[\d.,{_SPACES}]{{0,400}}?(?:[eE][+-]?\d+)?)\s*({_UNIT})?$"
"""Its digits and its unit, for Python and for Polars."""
_NUMBER = re.compile(NUMBER)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|\d{4,})|0,\d+)")
_WHOLE_FLOAT = re.compile(r"-?\d{1,15}\.0+|\d(\.\d{1,18})?[eE]\+[01]\d")
_GROUPING = {".": f"[,{_SPACES}]", ",": f"[.{_SPACES}]"}
"""What may stand between thousands, beside each decimal mark."""


def scale_of(factors: Mapping[str, str]) -> Scale:
    return {unit: Decimal(factor) for units, factor in factors.items() for unit in units.split()}


TO_KM = scale_of(
    {
        "km kms kilometres kilometers kilometre kilometer": "1",
        "m metres meters metre meter": "0.001",
        "mi miles mile": "1.609344",
        "ft feet": "0.0003048",
    }
)
TO_US = scale_of({"us μs microseconds": "1", "ps": "1e-6", "ns nanoseconds": "0.001"})
TO_US = {**TO_US, **scale_of({"ms milliseconds": "1000", "s sec seconds": "1000000"})}
TO_DB_KM = {f"db/{unit}": 1 / factor for unit, factor in TO_KM.items()}
TO_DB = scale_of({"db": "1"})
TO_FRACTION = scale_of({"% percent pct": "0.01"})
COUNTED = scale_of({"# count slot slots request requests pair pairs channel channels": "1"})
"""What may stand with a number that has no unit."""
UNITS = frozenset([*TO_KM, *TO_DB_KM, *TO_US, *TO_DB, *TO_FRACTION, *COUNTED])


@lru_cache(maxsize=256)
def unit_key(text: str) -> str:
    """
    >>> unit_key("[dB per km]"), unit_key("(in Miles)")
    ('db/km', 'miles')
    """
    bare = unicodedata.normalize("NFKC", text).casefold().strip("()[].° \t")
    return "".join(bare.removeprefix("in ").replace(" per ", "/").split())


def short(unit: str, scale: Scale) -> str:
    """The usual spelling of a unit."""
    factor = scale.get(unit_key(unit))
    return next((key for key in scale if scale[key] == factor), unit).replace("db", "dB")


def split_unit(value: Any) -> tuple[Any, str | None]:
    """
    >>> split_unit("350 m"), split_unit(350)
    (('350', 'm'), (350, None))
    """
    parts = isinstance(value, str) and not value[-1:].isdigit() and _NUMBER.match(value.strip())
    return (parts[1], parts[2]) if parts else (value, None)


def is_number(value: object) -> bool:
    """Whether it is written like a number, with or without a unit that qnexp knows."""
    parts = _NUMBER.match(str(value))
    return parts is not None and unit_key(parts[2] or "#") in UNITS


def number(
    heading: object, value: Any, lowest: float = -1e15, highest: float = 1e15, factor: Any = 1
) -> float:
    """The value times its unit's `factor`. It is refused unless that is within the bounds."""
    has_comma = isinstance(value, str) and "," in value and _DECIMAL_COMMA.fullmatch(value.strip())
    try:
        amount = float(value.replace(",", ".") if has_comma else value)
    except (TypeError, ValueError, OverflowError):
        amount = math.nan
    if factor != 1:  # In decimal, 0.00035 dB/m is exactly the same as 0.35 dB/km.
        amount = float(Decimal(repr(amount)) * factor)
    if math.isnan(amount) or isinstance(value, bool):
        rule = "a number"
    elif lowest <= amount <= highest:
        return amount
    elif math.isinf(amount):
        rule = "finite"
    else:
        side, bound = ("least", lowest) if amount < lowest else ("most", highest)
        rule = f"at {side} {bound / abs(float(factor)):,.16g}"
    raise InputError(f"{heading} is {shown(value)}; it must be {rule}")


def shown(cell: object) -> str:
    return "empty" if str(cell) in ("", "None") else quoted(cell)


def without_point(name: str) -> str:
    """pandas and NumPy write whole numbers as floats at the slightest cause.

    >>> without_point("2.0"), without_point("1.2e+01"), without_point("2.10")
    ('2', '12', '2.10')
    """
    is_whole = _WHOLE_FLOAT.fullmatch(name) and float(name).is_integer()
    return str(int(float(name))) if is_whole else name


def with_decimal_points(path: Path, cells: pl.DataFrame, delimiter: str) -> pl.DataFrame:
    """Text columns of numbers and their `line`, with the numbers spelled as Python does."""
    texts = pl.exclude("line")
    is_plain = texts.cast(pl.Float64, strict=False).is_not_null() | (texts == "")
    if cells.width == 1 or not delimiter:  # Parquet has no delimiter, and numbers of its own.
        return cells
    if delimiter != ";" and all(cells.select(is_plain.all()).row(0)):
        return cells
    mark = _decimal_mark(path, cells.unpivot(index="line", value_name="cell"), delimiter)
    ungrouped = texts.str.replace_all(rf"{_GROUPING[mark]}(\d{{3}})", "$1")
    respelled = ungrouped.str.replace_many({",": ".", "−": "-"})
    return cells.with_columns(pl.when(_reads_with(mark, texts)).then(respelled).otherwise(texts))


def _decimal_mark(path: Path, cells: pl.DataFrame, delimiter: str) -> str:
    """The mark by which to read numbers such as 1,234 and 1.234, which allow both."""
    cell = pl.col("cell")
    cells = cells.filter(cell.str.contains(r"[.,]\d")).select("line", cell)
    point, comma = (cells.select(_reads_with(mark, cell)).to_series() for mark in ".,")
    has_points, has_commas = (point & ~comma).any(), (comma & ~point).any()
    unclear = cells.filter(point & comma).sort("line")
    if has_points != has_commas or unclear.is_empty():
        return "," if has_commas else "."
    (line, value), with_comma = unclear.row(0), unclear["cell"].str.contains(",")
    if not has_points and not with_comma.any():
        if delimiter == ";":
            warn(f"{path.name}, line {line}: the point in {value} is read as a decimal point")
        return "."
    if not has_points and delimiter == ";" and with_comma.all():
        return ","
    cause = "could have decimals or thousands; use decimal points and no thousands separators"
    raise file_error(path, line, f"{quoted(value)} {cause}")


def _reads_with(mark: str, cells: pl.Expr) -> pl.Expr:
    whole = rf"\d*|[1-9]\d{{0,2}}({_GROUPING[mark]}\d{{3}})+"
    return cells.str.contains(rf"^[+−-]?({whole})([{mark}]\d*)?([eE][+-]?\d+)?\s*({_UNIT})?$")
