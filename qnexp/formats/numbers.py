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
WITH_UNIT = r"^(.*[0-9]\.?)\s*((?:[^\W\d_]|[%°])(?:[^\W\d_]|[/. ]){0,19})$"
"""A number and its unit, for Python and for Polars."""
NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—")
_SPACES = " '’\u00a0\u202f"  # noqa: RUF001 - Swiss and French grouping
_NUMBER = re.compile(rf"[+−-]?[.,]?\d[\d.,{_SPACES}]*+([eE][+-]?\d++)?")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|\d{4,})|0,\d+)")
_WHOLE_FLOAT = re.compile(r"-?\d{1,15}\.0+|\d\.\d{1,18}e\+[01]\d")


def scale_of(factors: Mapping[str, str]) -> Scale:
    """From each unit's spellings, the usual one first, to its factor."""
    return {unit: Decimal(factor) for units, factor in factors.items() for unit in units.split()}


TO_KM = scale_of(
    {
        "km kms kilometres kilometers kilometre kilometer": "1",
        "m metres meters metre meter": "0.001",
        "mi miles mile": "1.609344",
        "ft feet": "0.0003048",
    }
)
TO_DB_KM = {f"db/{unit}": 1 / factor for unit, factor in TO_KM.items()}
TO_US = scale_of(
    {
        "us μs microseconds": "1",
        "ps": "0.000001",
        "ns nanoseconds": "0.001",
        "ms milliseconds": "1000",
        "s sec seconds": "1000000",
    }
)
TO_DB = scale_of({"db": "1"})
TO_FRACTION = scale_of({"% percent pct": "0.01"})
COUNTED = scale_of({"# count slot slots request requests pair pairs channel channels": "1"})
"""What may stand with a number that has no unit."""
KNOWN = frozenset([*TO_KM, *TO_DB_KM, *TO_US, *TO_DB, *TO_FRACTION, *COUNTED])
_IN_PROSE = re.compile(
    rf"(?im)(?:\b(?:length|distance)s?\b[^\n,;]{{0,20}}?(?:\bin |[(\[:] ?)|^[(\[]?(?=\w+\W*$))"
    rf"({'|'.join(TO_KM)})\b"
)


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
    return next(key for key in scale if scale[key] == scale[unit]).replace("db", "dB")


def unit_rule(scale: Scale) -> str:
    """
    >>> unit_rule(TO_KM)
    'use km, m, mi or ft'
    """
    if not scale:
        return "it must be a plain number"
    *others, last = dict.fromkeys(short(unit, scale) for unit in scale)
    return f"use {', '.join(others)} or {last}" if others else f"use {last}"


def length_unit_in(prose: str) -> str | None:
    """The unit that a title or a comment gives, as in "All lengths are in metres", or "[m]"."""
    units = {unit.lower() for unit in _IN_PROSE.findall(prose)}
    return units.pop() if len(units) == 1 else None


def split_unit(value: Any) -> tuple[Any, str | None]:
    """
    >>> split_unit("350 m"), split_unit(350)
    (('350', 'm'), (350, None))
    """
    may_have_unit = isinstance(value, str) and len(value) < 100 and not value[-1:].isdigit()
    parts = may_have_unit and re.match(WITH_UNIT, value.strip())
    return (parts[1], parts[2]) if parts else (value, None)


def is_number(value: object) -> bool:
    """Whether it is written like a number, with or without a unit that qnexp knows."""
    digits, unit = split_unit(str(value))
    return bool(_NUMBER.fullmatch(digits)) and (unit is None or unit_key(unit) in KNOWN)


def number(
    heading: object, value: Any, lowest: float = -1e15, highest: float = 1e15, factor: Any = 1
) -> float:
    """The value times its unit's `factor`. It is refused unless that is within the bounds."""
    has_comma = isinstance(value, str) and "," in value and _DECIMAL_COMMA.fullmatch(value.strip())
    try:
        amount = float(value.replace(",", ".") if has_comma else value)
    except (TypeError, ValueError, OverflowError):
        amount = math.nan
    if math.isnan(amount) or isinstance(value, bool):
        raise InputError(f"{heading} is {quoted(value)}; it must be a number")
    if factor != 1:  # In decimal, 0.00035 dB/m is exactly the same as 0.35 dB/km.
        amount = float(Decimal(repr(amount)) * factor)
    if not lowest <= amount <= highest:
        least, most = (f"{bound / abs(float(factor)):,.12g}" for bound in (lowest, highest))
        rule = f"at least {least}" if highest >= 1e15 > amount else f"from {least} to {most}"
        raise InputError(f"{heading} is {quoted(value)}; it must be {rule}")
    return amount


def without_point(name: str) -> str:
    """pandas and NumPy write whole numbers as floats at the slightest cause.

    >>> without_point("2.0"), without_point("1.2e+01"), without_point("2.10")
    ('2', '12', '2.10')
    """
    is_whole = _WHOLE_FLOAT.fullmatch(name) and float(name).is_integer()
    return str(int(float(name))) if is_whole else name


def with_decimal_points(
    path: Path, frame: pl.DataFrame, names: list[str], delimiter: str
) -> pl.DataFrame:
    """Respell the numbers in these text columns as Python does. Their units stay behind them."""
    if not names or (delimiter != ";" and all(is_plain(frame[name]) for name in names)):
        return frame
    parts = pl.col("cell").str.extract_groups(WITH_UNIT).struct
    cells = frame.unpivot(names, index="line", value_name="cell").select(
        "line", digits=pl.coalesce(parts[0], "cell").str.replace("−", "-"), unit=parts[1]
    )
    mark = _decimal_mark(path, cells, delimiter)
    digits = pl.coalesce(_respelled(mark), _respelled("," if mark == "." else "."), "digits")
    texts = cells.select(pl.concat_str(digits, "unit", separator=" ", ignore_nulls=True))
    return frame.with_columns(
        texts.to_series().slice(place * frame.height, frame.height).alias(name)
        for place, name in enumerate(names)
    )


def is_plain(texts: pl.Series) -> bool:
    """Whether each cell is empty, or a number as Python writes one."""
    return bool((texts.cast(pl.Float64, strict=False).is_not_null() | (texts == "")).all())


def _decimal_mark(path: Path, cells: pl.DataFrame, delimiter: str) -> str:
    """The mark by which to read numbers such as 1,234 and 1.234, which allow both."""
    cells = cells.filter(pl.col("digits").str.contains("[.,]"))
    point, comma = _reads_with("."), _reads_with(",")
    has_points, has_commas = cells.select(
        points=(point & ~comma).any(), commas=(comma & ~point).any()
    ).row(0)
    if has_points != has_commas:
        return "." if has_points else ","
    unclear = cells.filter(point & comma).sort("line")
    if unclear.is_empty():
        return "."
    (line, value, _), with_comma = unclear.row(0), unclear["digits"].str.contains(",")
    if not has_points and not with_comma.any():
        if delimiter == ";":
            warn(f"{path.name}, line {line}: the point in {value} is read as a decimal point")
        return "."
    if not has_points and delimiter == ";" and with_comma.all():
        return ","
    cause = "could have decimals or thousands; use decimal points and no thousands separators"
    raise file_error(path, line, f"{quoted(value)} {cause}")


def _grouping(mark: str) -> str:
    return f"[{',' if mark == '.' else '.'}{_SPACES}]"


def _reads_with(mark: str) -> pl.Expr:
    whole = rf"\d*|[1-9]\d{{0,2}}({_grouping(mark)}\d{{3}})+"
    return pl.col("digits").str.contains(rf"^[+-]?({whole})([{mark}]\d*)?([eE][+-]?\d+)?$")


def _respelled(mark: str) -> pl.Expr:
    ungrouped = pl.col("digits").str.replace_all(_grouping(mark), "")
    return pl.when(_reads_with(mark)).then(ungrouped.str.replace(",", ".", literal=True))
