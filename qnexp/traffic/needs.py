"""What a request asks for, beyond one pair between two nodes."""

from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field

from qnexp.settings import Count, NonNegative, PositiveCount

DEFAULT_CLASS = "default"
MAX_PAIRS = 1_000_000_000
MAX_VALUE = 1e12
FLOW_PAIRS = MAX_PAIRS
"""The pairs that a flow's request asks for: more than any slot can deliver."""

Deadline = Annotated[Count, Field(le=2**62)]
PairCount = Annotated[PositiveCount, Field(le=MAX_PAIRS)]
Value = Annotated[NonNegative, Field(le=MAX_VALUE)]
Window = Annotated[float, Field(ge=0, allow_inf_nan=True)]


class Needs(NamedTuple):
    """What `Slot.needs` returns."""

    class_name: str = DEFAULT_CLASS
    min_fidelity: float | None = None
    deadline_slots: int | None = None
    """The request is dropped if it is still queued this many slots after its arrival slot."""
    value: float = 1.0
    pairs: int = 1
    """The pairs that it still wants, beyond any that it holds."""
    window_us: float | None = None
    """If set, it needs all its pairs at once, and each may wait this long for the others."""


class Stated(NamedTuple):
    """The needs as a trace or a class gives them. None is not stated."""

    class_name: str = DEFAULT_CLASS
    min_fidelity: float | None = None
    deadline_slots: int | None = None
    value: float | None = None
    pairs: int | None = None
    window_us: float | None = None

    @lru_cache(1024)  # noqa: B019 - most requests are alike
    def needs(self) -> Needs:
        name, fidelity, deadline, value, pairs, window = self
        return Needs(name, fidelity, deadline, 1.0 if value is None else value, pairs or 1, window)
