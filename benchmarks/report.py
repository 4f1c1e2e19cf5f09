"""A row of the benchmark table, and the timing of its two sides."""

from collections.abc import Callable
from operator import truediv
from statistics import median
from time import process_time
from typing import NamedTuple


class Row(NamedTuple):
    measure: str
    ours: str
    against: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        if self.at_least is not None:
            target, met = f"≥ {self.at_least:g}", self.ratio >= self.at_least
        elif self.at_most is not None:
            target, met = f"≤ {self.at_most:g}", self.ratio <= self.at_most
        else:
            return f"| {self.measure} | {self.ours} | {self.against} | {self.ratio:,.2f} | | |"
        cells = *self[:3], f"{self.ratio:,.2f}", target, "yes" if met else "**no**"
        return f"| {' | '.join(cells)} |"


def in_turns(
    ours: Callable[[], object], against: Callable[[], object], turns: int = 5
) -> tuple[float, float, float]:
    """The median CPU seconds of each, and of their ratio in a turn, where drift cancels."""
    first, second = zip(*((_seconds(ours), _seconds(against)) for _ in range(turns)), strict=True)
    return median(first), median(second), median(map(truediv, first, second))


def _seconds(call: Callable[[], object]) -> float:
    started = process_time()
    call()
    return process_time() - started
