"""One table of text, set for a terminal or for LaTeX. The page sets it as HTML."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # At the start of a row, the \\ before them would take these as its arguments.
        "[": "{[}",
        "*": "{*}",
        "±": r"$\pm$",
        "µ": r"$\mu$",
        "†": r"\dag{}",
        "−": "$-$",
        "–": "--",
    }
)
MISSING = "–"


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

    def latex(self) -> str:
        """A tabular that needs no package."""
        columns = ("l" * self.name_columns).ljust(len(self.header), "r")
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        lines = [f"% {self.title}", rf"\begin{{tabular}}{{{columns}}}", r"\hline", header]
        return "\n".join([*lines, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])


def plus_minus(mean: float | None, ci95: float | None, decimals: int, signed: bool = False) -> str:
    """A mean and the half-width of its interval, which is rounded up so that it never reads 0.

    >>> plus_minus(-1234.56, 0.01, decimals=1), plus_minus(3, None, decimals=0, signed=True)
    ('−1,234.6 ± 0.1', '+3')
    """
    if mean is None:
        return MISSING
    text = f"{mean:{'+' if signed else ''}z,.{decimals}f}".replace("-", "−")
    if ci95 is None:
        return text
    return f"{text} ± {math.ceil(round(ci95 * 10**decimals, 6)) / 10**decimals:,.{decimals}f}"


def _latex(text: str) -> str:
    # Two hyphens would become a dash.
    return "-{}".join(part.translate(_LATEX) for part in re.split("-(?=-)", text))
