"""What a request asks for, beyond one pair between two nodes."""

from typing import NamedTuple

DEFAULT_CLASS = "default"
MAX_PAIRS = 1_000_000_000
MAX_VALUE = 1e12
FLOW_PAIRS = MAX_PAIRS
"""The pairs that a flow's request asks for: more than any slot can deliver."""


class Needs(NamedTuple):
    """What `Slot.needs` returns."""

    class_name: str = DEFAULT_CLASS
    min_fidelity: float | None = None
    deadline_slots: int | None = None
    """The request is dropped if it is still queued this many slots after its arrival slot."""
    value: float = 1.0
    pairs: int = 1
    """The pairs that it still wants."""


class Stated(NamedTuple):
    """The needs as a trace or a class gives them. None is not stated."""

    class_name: str = DEFAULT_CLASS
    min_fidelity: float | None = None
    deadline_slots: int | None = None
    value: float | None = None
    pairs: int | None = None

    def needs(self) -> Needs:
        value = 1.0 if self.value is None else self.value
        return Needs(
            self.class_name, self.min_fidelity, self.deadline_slots, value, self.pairs or 1
        )
