"""A figure's format: the widths that papers give it, its height, and its axes' scales."""

from dataclasses import dataclass

from qnexp.errors import InputError

Width = str | float
"""A name in `COLUMNS`, or inches."""

COLUMNS = {"one-column": 3.4, "two-column": 7.0}
LOG_CHOICES = ("auto", "x", "y", "xy", "none")
_LEAST_INCHES, _MOST_INCHES = 1.5, 20


@dataclass(frozen=True)
class Format:
    width: Width | None = None
    """By default one column for one panel, and otherwise two."""
    height: float | None = None
    """In inches, without the legend."""
    log: str = "auto"

    def __post_init__(self) -> None:
        if self.width is not None:
            inches(self.width)
        if self.height is not None:
            inches(self.height, "height")
        if self.log not in LOG_CHOICES:
            raise InputError(f"log {self.log!r}: must be one of {', '.join(LOG_CHOICES)}")

    def wants_log(self, which: str) -> bool | None:
        return None if self.log == "auto" else which in self.log


def inches(width: Width, name: str = "width") -> float:
    """
    >>> inches("one-column"), inches("5.5")
    (3.4, 5.5)
    """
    try:
        number = float(COLUMNS.get(str(width), width))
    except (TypeError, ValueError):
        number = 0
    if not _LEAST_INCHES <= number <= _MOST_INCHES:
        names = f"{', '.join(COLUMNS)}, or " if name == "width" else ""
        raise InputError(
            f"{name} {width!r}: must be {names}{_LEAST_INCHES} to {_MOST_INCHES} inches"
        )
    return number
