"""The names under which files state lengths, attenuations and the rest, best first."""

import re
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

from qnexp.files.columns import plain
from qnexp.files.units import TO_KM, with_units

_LENGTHS = (
    *("length", "distance", "dist", "len"),
    *("link_length", "fibre_length", "fiber_length", "span_length"),
)
_OF = (
    "",
    "link_",
    "fibre_",
    "fiber_",
    "span_",
    "cable_",
    "edge_",
    "optical_",
    "channel_",
    "measured_",
)
_MORE_OF = ("route_", "segment_", "physical_", "total_", "total_fibre_", "total_fiber_")
_RARER_LENGTHS = tuple(map("".join, product((*_OF, *_MORE_OF), _LENGTHS[:2])))
_LOSSES = tuple(map("".join, product(_OF, ("attenuation", "loss", "att", "atten", "alpha"))))
_COEFFICIENTS = (
    *(f"{of}{word}" for of in _OF for word in ("attenuation", "atten", "att")),
    *map("_".join, product(("attenuation", "att", "loss"), ("coefficient", "coeff", "coef"))),
    "p_loss_length",
)
_AT_1550_NM = ("1550", "1550nm", "at_1550nm")
_TOTALS = (
    "total_loss",
    "total_attenuation",
    "total_link_loss",
    "total_fibre_loss",
    "total_fiber_loss",
)


def _per_length(words: Iterable[str], decibels: str = "db_") -> dict[str, str]:
    return {
        f"{word}_{decibels}{joint}{unit}".lstrip("_"): f"db/{unit}"
        for unit, joint, word in product(("km", "m", "mi", "mile"), ("", "per_"), words)
    }


def _ranked(*groups: Mapping[str, str | None] | tuple[str, ...]) -> dict[str, str | None]:
    names: dict[str, str | None] = {}
    for group in groups:
        for name in group:
            names.setdefault(name, group[name] if isinstance(group, Mapping) else None)
    return names


@cache
def names() -> Mapping[str, Mapping[str, str | None]]:
    """For each meaning, its names and the unit that each states."""
    return {
        "length": _ranked(
            with_units(_LENGTHS, TO_KM),
            _LENGTHS,
            {
                unit: unit
                for unit in ("km", "metres", "meters", "miles", "kilometres", "kilometers")
            },
            with_units((*_RARER_LENGTHS, "fibre", "fiber", "span", "route", "cable"), TO_KM),
            _RARER_LENGTHS,
        ),
        "attenuation": _ranked(
            _per_length(("attenuation", "loss", "att", "alpha", "fibre_loss", "fiber_loss", "")),
            ("attenuation",),
            _per_length((*_LOSSES, *_COEFFICIENTS)),
            _per_length((*_LOSSES, *_COEFFICIENTS), "in_db_"),
            _per_length(_LOSSES, ""),
            _COEFFICIENTS,
            _per_length(map("_".join, product(_LOSSES[:2], _AT_1550_NM))),
            tuple(f"attenuation_{band}" for band in _AT_1550_NM),
        ),
        "loss": _ranked(
            {f"{word}_{unit}": "db" for unit in ("db", "in_db") for word in (*_LOSSES, *_TOTALS)},
            dict.fromkeys((*_TOTALS, "db"), "db"),
        ),
        # Per kilometre or in all? These count only with a unit.
        "some_loss": _ranked(tuple(name for name in _LOSSES if name not in _COEFFICIENTS)),
        "length_unit": _ranked(
            ("length_unit", "distance_unit", "unit", "units", "length_units", "distance_units")
        ),
        "attenuation_unit": _ranked(("attenuation_unit", "attenuation_units", "loss_unit")),
        "channels": _ranked(
            ("channels", "num_channels", "n_channels", "channel_count", "number_of_channels")
        ),
        "fidelity": _ranked(
            ("fidelity", "link_fidelity", "source_fidelity", "pair_fidelity"),
            ("initial_fidelity", "init_fidelity", "raw_fidelity"),
        ),
        "memories": _ranked(("memories", "num_memories", "n_memories", "memo_size")),
        "label": _ranked(("label", "name")),
        "role": _ranked(("role", "node_role")),
        "type": _ranked(("type", "node_type")),
        "latitude": _ranked(("latitude", "lat")),
        "longitude": _ranked(("longitude", "lon", "lng", "long")),
        **{name: {name: None} for name in ("x", "y", "pos", "layout")},
    }


class Meaning(NamedTuple):
    of: str
    rank: int
    unit: str | None


@cache
def _meanings() -> dict[str, Meaning]:
    meanings: dict[str, Meaning] = {}
    for meaning, units in names().items():
        for rank, (name, unit) in enumerate(units.items()):
            meanings.setdefault(plain(name), Meaning(meaning, rank, unit))
    return meanings


@lru_cache(maxsize=1024)
def meaning_of(heading: object, length_attribute: str | None = None) -> Meaning | None:
    """What a heading states. With a `length_attribute`, no other heading is a length."""
    key = plain(text := str(heading))
    meaning = _meanings().get(key)
    is_length = meaning is not None and meaning.of == "length"
    if length_attribute is None:
        return meaning
    if key != plain(length_attribute):
        return None if is_length else meaning
    *first, last = re.findall(r"[^\W_]+", text.lower()) or [""]
    return meaning if is_length else Meaning("length", 0, last if first and last in TO_KM else None)


def is_relay(role: object) -> bool:
    pattern = r"(quantum|trusted)?(repeater|relay)(node|station|only)?|.{0,30}waypoint(node)?"
    return bool(re.fullmatch(pattern, plain(str(role))))
