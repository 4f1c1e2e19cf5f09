"""The hardware that single nodes and links may state: its names, units and ranges."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnexp.errors import InputError
from qnexp.formats.numbers import TO_FRACTION, TO_KM, TO_US, Scale, with_units
from qnexp.limits import MAX_LINK_KM

Part = Literal["node", "link"]

_TO_HZ = {"hz": Decimal(1), "khz": Decimal(10**3), "mhz": Decimal(10**6)}
_TO_MS = {unit: factor / 10**3 for unit, factor in TO_US.items()}
_TO_SECONDS = {unit: factor / 10**6 for unit, factor in TO_US.items()}


class Attribute(NamedTuple):
    """One quantity. A number without a unit is in the unit whose factor in `scale` is 1."""

    name: str
    of: Part
    stems: tuple[str, ...]
    """What files call it, best first. A unit may follow, as in `t2_ms`."""
    scale: Scale
    lowest: float
    highest: float
    whole: bool = False
    needs_unit: bool = False
    """Whether a stem alone leaves the unit in too much doubt to be read."""

    def headings(self) -> dict[str, str | None]:
        """Each name under which it is read, best first, with the unit that the name states."""
        bare = () if self.needs_unit else self.stems
        with_unit = {} if self.scale is TO_FRACTION else with_units(self.stems, self.scale)
        return {self.name: None} | dict.fromkeys(bare) | with_unit


ATTRIBUTES = {
    each.name: each
    for each in (
        Attribute("depolarizing_rate_hz", "node", ("depolarizing_rate",), _TO_HZ, 0, 1e12),
        Attribute("memory_dephasing_rate_hz", "node", ("memory_dephasing_rate",), _TO_HZ, 0, 1e12),
        Attribute("t2", "node", ("t2", "coherence_time"), _TO_SECONDS, 1e-12, math.inf),
        Attribute("t1_ms", "node", ("t1",), _TO_MS, 1e-9, 1e15, needs_unit=True),
        Attribute("swap_us", "node", ("swap",), TO_US, 0, 1e12, needs_unit=True),
        Attribute("swap_success", "node", (), TO_FRACTION, 0, 1),
        Attribute("swap_error", "node", (), TO_FRACTION, 0, 1),
        Attribute("link_efficiency", "link", (), TO_FRACTION, 0, 1),
        Attribute("detection_efficiency", "link", (), TO_FRACTION, 0, 1),
        Attribute("dark_count", "link", (), TO_FRACTION, 0, 1),
        Attribute("visibility", "link", (), TO_FRACTION, 0, 1),
        Attribute("bright_state", "link", (), TO_FRACTION, 0, 1),
        Attribute("error_x", "link", (), TO_FRACTION, 0, 1),
        Attribute("error_z", "link", (), TO_FRACTION, 0, 1),
        Attribute("modes", "link", (), {}, 1, 1e12, whole=True),
        Attribute("prepare_us", "link", ("prepare",), TO_US, 0, 1e12, needs_unit=True),
        Attribute("success_probability", "link", (), TO_FRACTION, 0, 1),
        Attribute("longer_arm_km", "link", ("longer_arm",), TO_KM, 0, MAX_LINK_KM, needs_unit=True),
    )
}
"""A network keeps all but `t2`, which `as_kept` turns into a dephasing rate."""


def kept_names(part: Part) -> list[str]:
    """The attributes that a network keeps for its nodes, or for its links."""
    return [name for name, each in ATTRIBUTES.items() if each.of == part and name != "t2"]


def as_kept(numbers: Mapping[str, float]) -> dict[str, float]:
    """One node's or link's attributes under the names that a network keeps.

    >>> as_kept({"t2": 0.1, "swap_success": 0.5})
    {'swap_success': 0.5, 'memory_dephasing_rate_hz': 10.0}
    """
    kept = dict(numbers)
    if (t2 := kept.pop("t2", None)) is not None:
        rate = kept.setdefault("memory_dephasing_rate_hz", 1 / t2)
        if not math.isclose(rate, 1 / t2, rel_tol=1e-6):
            raise InputError(
                f"a T2 of {t2:g} s contradicts memory_dephasing_rate_hz={rate:g}; state one of them"
            )
    return kept


class Columns(Mapping[str, NDArray[np.float64]]):
    """Read-only arrays by name, with NaN for each node or link that states no value."""

    def __init__(self, columns: Mapping[str, ArrayLike] | None = None) -> None:
        arrays = {name: np.array(values, np.float64) for name, values in (columns or {}).items()}
        self._arrays = {name: each for name, each in arrays.items() if not np.isnan(each).all()}
        for array in self._arrays.values():
            array.setflags(write=False)

    @classmethod
    def checked(cls, part: Part, columns: Mapping[str, ArrayLike], size: int) -> "Columns":
        """The columns of `size` nodes or links, in the order of `ATTRIBUTES`."""
        names, given = kept_names(part), cls(columns)
        for name, values in given.items():
            key = f"{part}_attributes[{name!r}]"
            if name not in names:
                raise InputError(f"{key}: unknown attribute; a {part} has {', '.join(names)}")
            if values.shape != (size,):
                raise InputError(f"{key}: needs {size:,} values, one for each {part}")
            rule = ATTRIBUTES[name]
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
            for kind in [int if name in ATTRIBUTES and ATTRIBUTES[name].whole else float]
        }
