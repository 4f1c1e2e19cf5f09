"""What the attributes of nodes and links mean, in whatever format they came."""

import math
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.columns import plain
from qnexp.formats.numbers import (
    TO_DB,
    TO_DB_KM,
    TO_FRACTION,
    TO_KM,
    WITH_UNIT,
    Scale,
    choices,
    unit_key,
)
from qnexp.formats.text import tidy
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_CHANNELS, MAX_LINK_KM, MAX_LINKS, MAX_MEMORIES
from qnexp.messages import quoted
from qnexp.network.hardware import ATTRIBUTES, Part, as_kept
from qnexp.network.network import SPLIT_FROM, UNLIMITED
from qnexp.network.readers.vocabulary import Conventions, is_blank, is_relay, meaning_of

_WITH_UNIT = re.compile(WITH_UNIT)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|\d{4,})|0,\d+)")
MEASURED = "the lines' coordinates"
"""The heading of a length that was measured along a line on a map."""
CLEAREST_DB_KM = 0.01
"""No fibre loses so little, so a smaller number is likely per metre."""


class Value(NamedTuple):
    heading: str
    value: Any
    unit: str | None = None
    """The one that its heading states."""

    def apart(self) -> "Value":
        """With the unit moved out of a text such as "350 m". It wins over the heading's."""
        text = self.value.strip() if isinstance(self.value, str) else ""
        parts = _WITH_UNIT.match(text) if len(text) < 100 else None
        return Value(self.heading, parts[1], parts[2]) if parts else self

    def number(self, lowest: float = -1e15, highest: float = 1e15) -> float:
        value = self.value
        if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value.strip()):
            value = value.replace(",", ".")
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not lowest <= number <= highest:
            rule = f"from {lowest:,.15g} to {highest:,.15g}"
            if math.isnan(number) or highest == math.inf:
                rule = "a number" if math.isnan(number) else f"at least {lowest:,.15g}"
            raise InputError(f"{self.heading} is {quoted(self.value)}; it must be {rule}")
        return number

    def whole(self, lowest: float, highest: float) -> int:
        number = self.number(lowest, highest)
        if not number.is_integer():
            raise InputError(f"{self.heading} is {quoted(self.value)}; it must be a whole number")
        return int(number)

    def scaled(self, unit: str, scale: Scale, highest: float, lowest: float = 0) -> float:
        if (factor := scale.get(unit_key(unit))) is None:
            rule = f"use {choices(scale)}" if scale else "it must be a plain number"
            raise InputError(f"{self.heading} is in {quoted(unit)}; {rule}")
        number = self.number(lowest / float(factor), highest / float(factor))
        # In decimal, 0.00035 dB/m is exactly the same as 0.35 dB/km.
        return number if factor == 1 else float(Decimal(repr(number)) * factor)

    def fraction(self) -> float:
        """From 0 to 1, or in percent."""
        stated = self.apart()
        unit = stated.unit or ("%" if "%" in str(self.heading) and stated.number(0) > 1 else None)
        return stated.scaled(unit, TO_FRACTION, 1) if unit else stated.number(0, 1)

    def pair(self) -> tuple[float, float]:
        value = self.value
        parts = re.findall(r"[^\s,()\[\]!]+", value) if isinstance(value, str) else value
        try:
            x, y, *_ = (parts["x"], parts["y"]) if isinstance(parts, Mapping) else parts
        except (TypeError, ValueError, KeyError):
            cause = f"{self.heading} is {quoted(value)}; it must be two numbers"
            raise InputError(cause) from None
        return Value(self.heading, x).number(), Value(self.heading, y).number()


def node_name(value: object) -> str:
    """An identifier or label as text, in the form that tables give it too."""
    if is_blank(value) or isinstance(value, Mapping):
        raise InputError("a node's name is missing, or is neither text nor a number")
    name = tidy(str(value))
    if re.search("[\0\ud800-\udfff]", name):
        raise InputError(f"the name {quoted(name)} is not valid text")
    return name


def _inner(value: Any, dotted: str) -> Any:
    """The value under a name such as qchannel.distance, or None."""
    for step in map(plain, dotted.split(".")):
        value = next((inner for key, inner in _entries(value) if plain(str(key)) == step), None)
    return value


def leaves(heading: Any, value: Any, levels: int = 3) -> Iterator[tuple[Any, Any]]:
    """A value under its heading, or the values inside an object under their dotted names."""
    entries = _entries(value) if levels else []
    if not entries:
        yield heading, value
    for key, inner in entries[: 3 if isinstance(value, list) else None]:
        yield from leaves(f"{heading}.{key}", inner, levels - 1)


def _entries(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return list(enumerate(value))
    return list(value.items()) if isinstance(value, Mapping) else []


class Point(NamedTuple):
    x: float
    y: float
    kind: Literal["degrees", "plane", "drawing"]
    """Longitude and latitude; coordinates on a plane; or ones that imply no length."""


class Quantity(NamedTuple):
    amount: float
    """In km, in dB/km, or in dB where `unit` is that."""
    heading: str
    unit: str
    """What the file's number was taken to be in."""
    basis: Literal["stated", "set", "assumed"]
    """Whether the file, `topology.length_unit` or neither gave that unit."""


class Attributes:
    """One node's or link's attributes. Each property is None if nothing states it.

    A number's unit is the first that is stated: in the cell, in a row of units, in the heading,
    in the link's `unit`, by the graph or a title, or by `topology.length_unit`.
    """

    def __init__(self, values: Mapping[Any, Any], conventions: Conventions) -> None:
        self._conventions = conventions
        self._stated: dict[str, Value] = {}
        self.used: set[Any] = set()
        """The headings that the properties have read so far."""
        ranks: dict[str, int] = {}
        if "." in (dotted := conventions.length_attribute or ""):
            values = {dotted: _inner(values, dotted), **values}
        for heading, value in values.items():
            meaning = meaning_of(heading, conventions.length_attribute)
            if meaning and not is_blank(value) and meaning.rank < ranks.get(meaning.of, 10**9):
                ranks[meaning.of] = meaning.rank
                self._stated[meaning.of] = Value(heading, value, meaning.unit)

    def _take(self, meaning: str) -> Value | None:
        if value := self._stated.get(meaning):
            self.used.add(value.heading)
        return value

    def _text(self, meaning: str) -> str | None:
        return str(stated.value) if (stated := self._take(meaning)) else None

    @property
    def label(self) -> str | None:
        return node_name(stated.value) if (stated := self._take("label")) else None

    @property
    def length(self) -> Quantity | None:
        if not (stated := self._take("length")):
            return None
        stated, conventions = stated.apart(), self._conventions
        if own := stated.unit or self._text("length_unit") or conventions.file_unit:
            return Quantity(stated.scaled(own, TO_KM, MAX_LINK_KM), stated.heading, own, "stated")
        if unit := conventions.set_unit:
            return Quantity(stated.scaled(unit, TO_KM, MAX_LINK_KM), stated.heading, unit, "set")
        if stated.number() > MAX_LINK_KM:
            raise InputError(
                f"{stated.heading} is {stated.value}, and the limit is {MAX_LINK_KM:,.0f} km; "
                "if it is in metres, set topology.length_unit=m"
            )
        return Quantity(stated.number(0, MAX_LINK_KM), stated.heading, "km", "assumed")

    @property
    def loss(self) -> Quantity | None:
        """The attenuation, or else the whole link's loss."""
        for meaning in ("attenuation", "loss", "some_loss"):
            if meaning not in self._stated:
                continue
            stated = self._stated[meaning].apart()
            unit = (
                stated.unit or self._text("attenuation_unit") or self._conventions.attenuation_unit
            )
            if meaning == "some_loss" and not unit_key(unit or "").startswith("db"):
                return None
            self.used.add(stated.heading)
            if unit and unit_key(unit) in TO_DB:
                total_db = stated.scaled(unit, TO_DB, MAX_ATTENUATION_DB_KM * MAX_LINK_KM)
                return Quantity(total_db, stated.heading, "db", "stated")
            if unit:
                amount = stated.scaled(unit, TO_DB_KM, MAX_ATTENUATION_DB_KM)
                return Quantity(amount, stated.heading, unit, "stated")
            return self._without_unit(stated)
        return None

    def _without_unit(self, stated: Value) -> Quantity:
        """Beside lengths in metres, 0.0002 is per metre and 0.2 still per kilometre."""
        amount, conventions = stated.number(0, MAX_ATTENUATION_DB_KM), self._conventions
        for unit, basis in ((conventions.set_unit, "set"), (conventions.file_unit, "stated")):
            if unit and TO_KM.get(unit_key(unit)) == TO_KM["m"] and 0 < amount < CLEAREST_DB_KM:
                amount = stated.scaled("db/m", TO_DB_KM, MAX_ATTENUATION_DB_KM)
                return Quantity(
                    amount, stated.heading, "db/m", "set" if basis == "set" else "stated"
                )
        return Quantity(amount, stated.heading, "db/km", "assumed")

    @property
    def channels(self) -> int | None:
        return stated.whole(1, MAX_CHANNELS) if (stated := self._take("channels")) else None

    @property
    def fidelity(self) -> float | None:
        return stated.fraction() if (stated := self._take("fidelity")) else None

    @property
    def fibre(self) -> int | None:
        return stated.whole(0, MAX_LINKS) if (stated := self._take(SPLIT_FROM)) else None

    def hardware(self, part: Part) -> dict[str, float]:
        """Under the names and in the units that a network keeps."""
        numbers: dict[str, float] = {}
        for name in self._stated:
            if (rule := ATTRIBUTES.get(name)) is None or rule.of != part:
                continue
            stated = self._stated[name].apart()
            self.used.add(stated.heading)
            unit = stated.unit
            if name == "t2":
                unit = unit or self._text("t2_unit") or self._conventions.t2_unit
            if rule.scale is TO_FRACTION and "%" in str(stated.heading):
                unit = unit or "%"  # Unlike a fidelity, an error or a chance may be below 1%.
            if unit:
                numbers[name] = stated.scaled(unit, rule.scale, rule.highest, rule.lowest)
            else:
                numbers[name] = (stated.whole if rule.whole else stated.number)(
                    rule.lowest, rule.highest
                )
        return numbers and as_kept(numbers)

    @property
    def relays(self) -> bool | None:
        roles = [role for meaning in ("role", "type") if (role := self._text(meaning))]
        return any(map(is_relay, roles)) if roles else None

    @property
    def passive(self) -> bool | None:
        roles = [role for meaning in ("role", "type") if (role := self._text(meaning))]
        return "passive" in map(plain, roles) if roles else None

    @property
    def cost(self) -> float | None:
        return stated.number(0, math.inf) if (stated := self._take("cost")) else None

    @property
    def memories(self) -> int | None:
        if not (stated := self._take("memories")):
            return None
        unlimited = str(stated.value).lower() in ("unlimited", "inf", "+inf", "infinity")
        return UNLIMITED if unlimited else stated.whole(0, MAX_MEMORIES)

    @property
    def point(self) -> Point | None:
        if degrees := self._both("longitude", "latitude"):
            return _on_earth(*degrees)
        if plane := self._both("x", "y"):
            x, y = (value.number() for value in plane)
        elif position := self._take("pos"):
            x, y = position.pair()
        else:
            return Point(*drawn.pair(), "drawing") if (drawn := self._take("layout")) else None
        if self._conventions.geographic:
            return _on_earth(Value("x", x), Value("y", y))
        return Point(x, y, "plane")

    def _both(self, *meanings: str) -> list[Value]:
        present = all(meaning in self._stated for meaning in meanings)
        return [value for meaning in meanings if present and (value := self._take(meaning))]


def _on_earth(longitude: Value, latitude: Value) -> Point:
    return Point(longitude.number(-180, 360), latitude.number(-90, 90), "degrees")
