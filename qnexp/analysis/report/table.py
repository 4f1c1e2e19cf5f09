"""One table of text, set for a terminal or for LaTeX. The page sets it as HTML."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qnexp.analysis.report.latex import ARTICLE_POINTS, tabulars

MISSING = "–"
_ROUNDING_NOISE = 1e-11


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    name_columns: int = 1
    """How many columns, from the left, hold names rather than numbers."""

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if place < self.name_columns else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in (self.header, *self.rows)
        )
        return "\n".join([self.title, *lines])

    def latex(self, points: float = ARTICLE_POINTS) -> str:
        """Tabulars that need no package and are at most this wide: several if one cannot be."""
        return tabulars(self.title, self.header, self.rows, self.name_columns, points)


def plus_minus(mean: float | None, ci95: float | None, decimals: int, signed: bool = False) -> str:
    """A mean and the half-width of its interval, which is rounded up so that it never reads 0.

    >>> plus_minus(-1234.56, 0.01, decimals=1), plus_minus(3, None, decimals=0, signed=True)
    ('−1,234.6 ± 0.1', '+3')
    """
    if mean is None:
        return MISSING
    text = _fixed(mean, decimals, signed)
    if ci95 is None:
        return text
    return f"{text} ± {_fixed(math.ceil(round(ci95 * 10**decimals, 6)) / 10**decimals, decimals)}"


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


def _fixed(value: float, decimals: int, signed: bool = False) -> str:
    sign = "+" if signed and round(value, decimals) else ""
    return f"{round(value, decimals):{sign}z,.{max(decimals, 0)}f}".replace("-", "−")
