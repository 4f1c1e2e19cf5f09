"""Single values of attributes: names, numbers with their units, and coordinates."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.files.quoting import quoted
from qnexp.files.text import tidy
from qnexp.files.units import WITH_UNIT, Scale, choices, unit_key

_WITH_UNIT = re.compile(WITH_UNIT)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|\d{4,})|0,\d+)")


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
            rule = "a number" if math.isnan(number) else f"from {lowest:,.15g} to {highest:,.15g}"
            raise InputError(f"{self.heading} is {quoted(self.value)}; it must be {rule}")
        return number

    def whole(self, lowest: int, highest: int) -> int:
        number = self.number(lowest, highest)
        if not number.is_integer():
            raise InputError(f"{self.heading} is {quoted(self.value)}; it must be a whole number")
        return int(number)

    def scaled(self, unit: str, scale: Scale, highest: float) -> float:
        if (factor := scale.get(unit_key(unit))) is None:
            raise InputError(f"{self.heading} is in {quoted(unit)}; use {choices(scale)}")
        number = self.number(0, highest / float(factor))
        # In decimal, 0.00035 dB/m is exactly the same as 0.35 dB/km.
        return number if factor == 1 else float(Decimal(repr(number)) * factor)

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


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")
