"""The units that all files share, each with its factor to the unit that qnexp works in."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache

Scale = Mapping[str, Decimal]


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

WITH_UNIT = r"^(.*[0-9]\.?)\s*((?:[^\W\d_]|%)(?:[^\W\d_]|[/. ]){0,19})$"
"""A number and its unit, for Python and for Polars."""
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
