"""What every physics back end takes and gives."""

from collections.abc import Sequence
from typing import NamedTuple


class Chain(NamedTuple):
    """A path as physics sees it, from the source: m + 1 node names and m links."""

    nodes: Sequence[str]
    length_km: Sequence[float]
    attenuation_db_km: Sequence[float]


class PathLaw(NamedTuple):
    """The ways in which a path can succeed within one slot.

    Outcome i is confirmed `times_us[i]` after the slot starts and delivers a mean state of
    fidelity `fidelities[i]`. `cumulative[i]` is the chance of one of the outcomes 0 to i;
    what the last entry leaves is the chance of failure. No outcomes means certain failure.
    """

    times_us: Sequence[float] = ()
    cumulative: Sequence[float] = ()
    fidelities: Sequence[float] = ()
    pairs_held: int = 1
    """How many pairs the path holds at once, which multiplies its need for memory."""

    @property
    def success_probability(self) -> float:
        return self.cumulative[-1] if self.cumulative else 0.0
