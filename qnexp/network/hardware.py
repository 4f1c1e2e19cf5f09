"""The hardware that single nodes and links may state."""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnexp.errors import InputError
from qnexp.formats.draft import Entry
from qnexp.formats.vocabulary import HARDWARE, Part

KEPT = frozenset([*HARDWARE["node"], *HARDWARE["link"]])
"""The attributes that a network keeps for its nodes and links."""
_RIVALS = [
    ("link_efficiency", "detection_efficiency"),
    *product(("error_x", "error_z"), ("dark_count", "visibility", "bright_state")),
]


def check_consistent(entries: Iterable[Entry]) -> None:
    """Refuse a node or a link whose attributes cannot all hold."""
    for entry in (each for each in entries if not KEPT.isdisjoint(each)):
        if entry.get("t1_ms", math.inf) * entry.get("memory_dephasing_rate_hz", math.inf) < 499.999:
            raise entry.error("memory_dephasing_rate_hz", "T2 cannot be more than twice T1")
        for one, other in _RIVALS:
            if one in entry and other in entry:
                raise entry.error(one, f"{one} and {other} are two ways to say one thing; keep one")
        km = entry.get("length_km", 0)
        if not 0.495 * km <= (arm_km := entry.get("longer_arm_km", km)) <= 1.01 * km:
            cause = f"longer_arm_km is {arm_km:g}; it must be from half of {km:g} km to all"
            raise entry.error("longer_arm_km", cause)


class Columns(dict[str, NDArray[np.float64]]):
    """Read-only arrays by name, with NaN for each node or link that states no value."""

    def __init__(self, columns: Mapping[str, ArrayLike] | None = None) -> None:
        arrays = {name: np.array(values, np.float64) for name, values in (columns or {}).items()}
        super().__init__({name: each for name, each in arrays.items() if not np.isnan(each).all()})
        for array in self.values():
            array.setflags(write=False)

    @classmethod
    def checked(cls, part: Part, columns: Mapping[str, ArrayLike], size: int) -> "Columns":
        """The columns of `size` nodes or links, in the order of `HARDWARE`."""
        rules, given = HARDWARE[part], cls(columns)
        for name, values in given.items():
            key = f"{part}_attributes[{name!r}]"
            if not (rule := rules.get(name)):
                raise InputError(f"{key}: unknown attribute; a {part} has {', '.join(rules)}")
            if values.shape != (size,):
                raise InputError(f"{key}: needs {size:,} values, one for each {part}")
            wrong = (values < rule.minimum) | (values > rule.maximum)
            if wrong.any() or (rule.kind is int and (values % 1 > 0).any()):
                kind = "whole numbers" if rule.kind is int else "numbers"
                raise InputError(f"{key}: must be {kind} from {rule.minimum:g} to {rule.maximum:g}")
        return cls({name: given[name] for name in rules if name in given})

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a network is read-only; dataclasses.replace makes a changed copy")

    __setitem__ = __delitem__ = __ior__ = update = setdefault = pop = popitem = clear = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Columns, (dict(self),)

    def as_lists(self) -> dict[str, list[float | None]]:
        """The columns as JSON and CSV hold them, with None for NaN."""
        kinds = {name: int if name == "modes" else float for name in self}
        return {k: [None if math.isnan(x) else kinds[k](x) for x in self[k].tolist()] for k in self}
