"""What the attributes of nodes and links mean, in whatever format they came."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from qnexp.errors import InputError
from qnexp.files.columns import plain
from qnexp.files.text import quoted, tidy
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_CHANNELS, MAX_LINK_KM, MAX_MEMORIES
from qnexp.network.network import UNLIMITED
from qnexp.network.readers.vocabulary import (
    ATTENUATION_FACTORS,
    KM_PER_UNIT,
    LENGTH_UNITS,
    meaning_of,
)

_WITH_UNIT = re.compile(r"(.*[\d.]) ?([a-zA-Z]+)")
_RELAY = re.compile(
    r"(quantum|trusted)?(repeater|relay)(node|station|only)?|.{0,30}waypoint(node)?"
)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|\d{4,})|0,\d+)")


class Point(NamedTuple):
    x: float
    y: float
    kind: Literal["degrees", "plane", "drawing"]
    """Longitude and latitude; coordinates of unknown unit; or ones that imply no length."""


class _Stated(NamedTuple):
    rank: int
    name: str
    """As spelled in the vocabulary."""
    heading: str
    value: Any


class Attributes:
    """One node's or link's attributes. Each property is None if nothing states it."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self._stated: dict[str, _Stated] = {}
        for heading, value in values.items():
            if (known := meaning_of(heading)) and not _is_blank(value):
                meaning, rank, name = known
                if meaning not in self._stated or rank < self._stated[meaning].rank:
                    self._stated[meaning] = _Stated(rank, name, heading, value)

    @property
    def label(self) -> str | None:
        stated = self._stated.get("label")
        return None if stated is None else node_name(stated.value)

    @property
    def length_km(self) -> float | None:
        if (stated := self._stated.get("length")) is None:
            return None
        unit: object = LENGTH_UNITS[stated.name]
        if unit is None and "unit" in self._stated:
            unit = self._stated["unit"].value
        if isinstance(stated.value, str) and (parts := _WITH_UNIT.fullmatch(stated.value.strip())):
            stated, unit = stated._replace(value=parts[1]), parts[2]
        factor = KM_PER_UNIT.get(str(unit or "km").strip().lower())
        if factor is None:
            raise InputError(f"{stated.heading} is in {quoted(unit)}; use km, m, mi or ft")
        return _scaled(stated, factor, MAX_LINK_KM)

    @property
    def attenuation_db_km(self) -> float | None:
        if (stated := self._stated.get("attenuation")) is None:
            return None
        return _scaled(stated, Decimal(ATTENUATION_FACTORS[stated.name]), MAX_ATTENUATION_DB_KM)

    @property
    def channels(self) -> int | None:
        stated = self._stated.get("channels")
        return None if stated is None else _whole(stated, 1, MAX_CHANNELS)

    @property
    def fidelity(self) -> float | None:
        stated = self._stated.get("fidelity")
        return None if stated is None else _number(stated, 0, 1)

    @property
    def relays(self) -> bool:
        roles = (self._stated[key].value for key in ("role", "type") if key in self._stated)
        return any(_RELAY.fullmatch(plain(str(role))) for role in roles)

    @property
    def memories(self) -> int | None:
        if (stated := self._stated.get("memories")) is None:
            return None
        unlimited = str(stated.value).lower() in ("unlimited", "inf", "+inf", "infinity")
        return UNLIMITED if unlimited else _whole(stated, 0, MAX_MEMORIES)

    @property
    def point(self) -> Point | None:
        stated = self._stated
        if "longitude" in stated and "latitude" in stated:
            longitude = _number(stated["longitude"], -180, 360)
            return Point(longitude, _number(stated["latitude"], -90, 90), "degrees")
        if "x" in stated and "y" in stated:
            return Point(_number(stated["x"]), _number(stated["y"]), "plane")
        if "pos" in stated:
            return Point(*_pair(stated["pos"]), "plane")
        return Point(*_pair(stated["layout"]), "drawing") if "layout" in stated else None


def node_name(value: object) -> str:
    """An identifier or label as text, in the form that tables give it too."""
    if _is_blank(value) or isinstance(value, Mapping):
        raise InputError("a node's name is missing, or is neither text nor a number")
    name = tidy(str(value))
    if re.search("[\0\ud800-\udfff]", name):
        raise InputError(f"the name {quoted(name)} is not valid text")
    return name


def demand_value(value: object) -> float:
    return _number(_Stated(0, "demand", "a demand", value), 0, 1e300)


def _is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def _number(stated: _Stated, lowest: float = -1e15, highest: float = 1e15) -> float:
    value = stated.value
    if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value.strip()):
        value = value.replace(",", ".")
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not lowest <= number <= highest:
        rule = "a number" if math.isnan(number) else f"from {lowest:,.15g} to {highest:,.15g}"
        raise InputError(f"{stated.heading} is {quoted(stated.value)}; it must be {rule}")
    return number


def _whole(stated: _Stated, lowest: int, highest: int) -> int:
    number = _number(stated, lowest, highest)
    if not number.is_integer():
        raise InputError(f"{stated.heading} is {quoted(stated.value)}; it must be a whole number")
    return int(number)


def _scaled(stated: _Stated, factor: Decimal, highest: float) -> float:
    number = _number(stated, 0, highest / float(factor))
    # In decimal, 0.00035 dB/m is exactly the same as 0.35 dB/km.
    return number if factor == 1 else float(Decimal(repr(number)) * factor)


def _pair(stated: _Stated) -> tuple[float, float]:
    value = stated.value
    parts = re.findall(r"[^\s,()\[\]!]+", value) if isinstance(value, str) else value
    try:
        x, y, *_ = (parts["x"], parts["y"]) if isinstance(parts, Mapping) else parts
    except (TypeError, ValueError, KeyError):
        raise InputError(f"{stated.heading} is {quoted(value)}; it must be two numbers") from None
    return _number(stated._replace(value=x)), _number(stated._replace(value=y))
