"""What a user can choose about a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral

from qnexp.errors import InputError
from qnexp.figures.formats import Format
from qnexp.figures.labels import Wording
from qnexp.figures.spelling import typed


@dataclass(frozen=True)
class Options:
    baseline: str | None = None
    metrics: Sequence[str] = ()
    """None stand for the usual ones."""
    warmup_slots: int = 0
    ceiling: bool = False
    wording: Wording = field(default_factory=Wording)
    x: str | None = None
    y: str | None = None
    form: Format = field(default_factory=Format)

    def __post_init__(self) -> None:
        slots: object = self.warmup_slots
        if isinstance(slots, bool) or not isinstance(slots, Integral) or self.warmup_slots < 0:
            raise InputError(f"warm-up {slots!r}: must be a whole number of slots, 0 or more")
        if self.y and self.x in (None, self.y):
            raise InputError(f"y is {self.y}, so a heatmap needs another setting as x")


def listed(names: str | Sequence[object] | None) -> list[str]:
    """Text is split at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [typed(name) for name in names or ()]
