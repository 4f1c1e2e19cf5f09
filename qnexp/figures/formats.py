"""A figure's format: its size, the settings on its axes, and their scales."""

from contextlib import suppress
from dataclasses import dataclass

from qnexp.errors import InputError

Width = str | float
"""`one-column`, `two-column`, or inches."""


@dataclass(frozen=True)
class Format:
    """The keywords of `compare_runs` that shape the figures."""

    width: Width | None = None
    height: float | None = None
    log: str = "auto"
    x: str | None = None
    y: str | None = None

    def __post_init__(self) -> None:
        if self.width is not None:
            inches(self.width)
        if self.height is not None:
            inches(self.height, "height")
        if self.log not in ("auto", "x", "y", "xy", "none"):
            raise InputError(f"log {self.log!r}: must be one of auto, x, y, xy, none")
        if self.y and self.x in (None, self.y):
            raise InputError(f"y is {self.y}, so a heatmap needs another setting as x")

    def wants_log(self, which: str) -> bool | None:
        return None if self.log == "auto" else which in self.log


def inches(width: Width, name: str = "width") -> float:
    """
    >>> inches("one-column"), inches("5.5")
    (3.4, 5.5)
    """
    with suppress(TypeError, ValueError):
        number = float({"one-column": 3.4, "two-column": 7}.get(str(width), width))
        if 1.5 <= number <= 20:
            return number
    names = "one-column, two-column, or " if name == "width" else ""
    raise InputError(f"{name} {width!r}: must be {names}1.5 to 20 inches")
