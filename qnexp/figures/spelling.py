"""How values and estimates are spelled."""

import json
import math
from collections.abc import Mapping
from typing import Any, TypeGuard

from qnexp.messages import printable

MISSING = "–"
_ROUNDING_NOISE = 1e-11

Flat = Mapping[str, Any]
"""A run's settings under their dotted keys."""


def typed(value: Any) -> str:
    """A value as one would type it, with 4 for 4.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return printable(text)


def listed(names: Any) -> list[str]:
    """Names as text. One text is split at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [typed(name) for name in names or ()]


def is_scheduler_key(key: str) -> bool:
    return key.partition(".")[0] in ("scheduler", "ppo")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def suited(mean: float | None, ci95: float | None, signed: bool = False) -> str:
    """To the last digit of the interval. That has two digits, but one where it is below 10 and
    starts with 4 or more. Without an interval, the mean has four.

    >>> suited(0.95123, 0.00204), suited(52341.7, 4021), suited(5971.0, None), suited(0.25, 0)
    ('0.9512 ± 0.0020', '52,300 ± 4,000', '5,971', '0.25 ± 0')
    """
    if mean is None:
        return MISSING
    if ci95 is not None and ci95 > _ROUNDING_NOISE * max(abs(mean), 1e-3):
        decimals = -math.floor(math.log10(ci95 / (3.55 if ci95 < 10 else 10)))
        return f"{_fixed(mean, decimals, signed)} ± {_fixed(ci95, decimals)}"
    whole = abs(mean - round(mean)) < _ROUNDING_NOISE / 1000
    text = _fixed(mean, 0 if whole else max(0, 3 - math.floor(math.log10(abs(mean)))), signed)
    if ci95 is None:
        return text
    return f"{text.rstrip('0').rstrip('.') if '.' in text else text} ± 0"


def percent(share: float | None, ci95: float | None = None, signed: bool = False) -> str:
    """
    >>> percent(0.3912, 0.171), percent(0.0071), percent(0.00999), percent(-1.234, signed=True)
    ('39% ± 17%', '0.71%', '1.0%', '−123%')
    """
    if share is None:
        return MISSING
    if ci95 is not None:
        return suited(100 * share, 100 * ci95, signed).replace(" ±", "% ±") + "%"
    decimals = max(0, 1 - math.floor(math.log10(abs(float(f"{100 * share:.2g}")) or 10)))
    return f"{_fixed(100 * share, decimals, signed)}%"


def _fixed(value: float, decimals: int, signed: bool = False) -> str:
    sign = "+" if signed and round(value, decimals) else ""
    return f"{round(value, decimals):{sign}z,.{max(decimals, 0)}f}".replace("-", "−")
