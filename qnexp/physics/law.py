"""What every physics back end takes and gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

FIDELITY_TOLERANCE = 1e-12
"""Keeps a state that is exactly at a threshold from being lost to rounding."""


class _Links(NamedTuple):
    nodes: Sequence[str]
    length_km: Sequence[float]
    attenuation_db_km: Sequence[float]


class Chain(_Links):
    """A path as physics sees it, from the source: m + 1 node names and m links.

    It unpacks to `nodes`, `length_km` and `attenuation_db_km`.
    """

    fidelity: Sequence[float] | None = None
    """Of each link's fresh pairs, NaN where it states none. None if no link does."""

    def __new__(
        cls,
        nodes: Sequence[str],
        length_km: Sequence[float],
        attenuation_db_km: Sequence[float],
        *,
        fidelity: Sequence[float] | None = None,
    ) -> Self:
        chain = tuple.__new__(cls, (nodes, length_km, attenuation_db_km))
        if fidelity is not None:
            chain.fidelity = fidelity
        return chain

    def _replace(self, **changes: Any) -> Self:
        values: dict[str, Any] = self._asdict() | {"fidelity": self.fidelity} | changes
        return type(self)(**values)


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
