"""A row of the benchmark table."""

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
