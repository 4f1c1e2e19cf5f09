"""The hardware that single nodes and links may state."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnexp.errors import InputError
from qnexp.formats.vocabulary import HARDWARE, Part

_OF_DETECTORS = ("dark_count", "visibility", "bright_state")


def kept_names(part: Part) -> list[str]:
    """The attributes that a network keeps for its nodes, or for its links."""
    return list(HARDWARE[part])


def contradiction(values: Mapping[str, Any]) -> tuple[str, ...]:
    """Why one node's or link's attributes cannot all hold, and their names. Empty if they can."""
    if (
        "t1_ms" in values
        and values.get("memory_dephasing_rate_hz", math.inf) * values["t1_ms"] < 499.999
    ):
        return "T2 cannot be more than twice T1", "t1_ms", "memory_dephasing_rate_hz"
    rivals = [("link_efficiency", "detection_efficiency")] if "link_efficiency" in values else []
    rivals += [
        (one, other) for one in ("error_x", "error_z") if one in values for other in _OF_DETECTORS
    ]
    for one, other in rivals:
        if other in values:
            return f"{one} and {other} are two ways to state one thing; keep one", one, other
    return ()


class Columns(Mapping[str, NDArray[np.float64]]):
    """Read-only arrays by name, with NaN for each node or link that states no value."""

    def __init__(self, columns: Mapping[str, ArrayLike] | None = None) -> None:
        arrays = {name: np.array(values, np.float64) for name, values in (columns or {}).items()}
        self._arrays = {name: each for name, each in arrays.items() if not np.isnan(each).all()}
        for array in self._arrays.values():
            array.setflags(write=False)

    @classmethod
    def checked(cls, part: Part, columns: Mapping[str, ArrayLike], size: int) -> "Columns":
        """The columns of `size` nodes or links, in the order of `HARDWARE`."""
        names, given = kept_names(part), cls(columns)
        for name, values in given.items():
            key = f"{part}_attributes[{name!r}]"
            if name not in names:
                raise InputError(f"{key}: unknown attribute; a {part} has {', '.join(names)}")
            if values.shape != (size,):
                raise InputError(f"{key}: needs {size:,} values, one for each {part}")
            rule = HARDWARE[part][name]
            wrong = (values < rule.lowest) | (values > rule.highest)
            if wrong.any() or (rule.whole and (values % 1 > 0).any()):
                kind = "whole numbers" if rule.whole else "numbers"
                raise InputError(f"{key}: must be {kind} from {rule.lowest:g} to {rule.highest:g}")
        return cls({name: given[name] for name in names if name in given})

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and self.as_lists() == Columns(other).as_lists()

    def __hash__(self) -> int:
        return hash(frozenset(self._arrays))

    def __repr__(self) -> str:
        return repr(self._arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return Columns, (self._arrays,)

    def as_lists(self) -> dict[str, list[float | None]]:
        """The columns as JSON and CSV hold them, with None for NaN."""
        return {
            name: [None if math.isnan(each) else kind(each) for each in values.tolist()]
            for name, values in self._arrays.items()
            for kind in [int if name == "modes" else float]
        }
