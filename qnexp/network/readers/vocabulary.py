"""The names under which files state lengths, losses and the rest, and a whole file's units."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple

from qnexp.formats.columns import plain
from qnexp.formats.numbers import TO_KM, unit_key, with_units
from qnexp.network.hardware import ATTRIBUTES
from qnexp.network.network import SPLIT_FROM

NESTED_KEYS = ("data", "attributes", "properties", "metadata", "params")
"""The objects in which JSON dialects keep a node's or a link's attributes."""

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
LIKE_HARDWARE = re.compile(
    r"(?i)(?<![a-z\d])(t_?[12](?![a-z\d])|modes|prepare|swap|gate_)|coheren|fidelity|efficiency"
    r"|depolar|dephas|dark_?count|visibility|success|qubits|longer_?arm"
)
"""Finds the unread names that deserve a warning."""
_METRIC_CRS = re.compile(
    r"(?i)\butm\b|\+units=m\b|\bepsg\W{1,2}(32[67]\d\d|258\d\d|27700|28992|2154)\b"
)
_GEOGRAPHIC_CRS = re.compile(
    r"(?i)longlat|latlong|crs84|^wgs\W?84$|\bepsg\W{1,2}(4326|4258|4269)\b"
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
        **{name: {name: None} for name in ("x", "y", "pos", "layout", "cost", SPLIT_FROM)},
        **{name: attribute.headings() for name, attribute in ATTRIBUTES.items()},
        "t2_unit": _ranked(("t2_unit", "coherence_time_unit", "time_unit", "time_units")),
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
    outer, _, inner = length_attribute.partition(".")
    if key != plain(length_attribute) and not (outer in NESTED_KEYS and key == plain(inner)):
        return None if is_length else meaning
    *first, last = re.findall(r"[^\W_]+", text.lower()) or [""]
    return meaning if is_length else Meaning("length", 0, last if first and last in TO_KM else None)


def states(heading: object, *meanings: str) -> bool:
    meaning = meaning_of(heading)
    return meaning is not None and meaning.of in meanings


def is_relay(role: object) -> bool:
    pattern = r"(quantum|trusted)?(repeater|relay)(node|station|only)?|.{0,30}waypoint(node)?"
    return bool(re.fullmatch(pattern, plain(str(role))))


class Conventions(NamedTuple):
    length_attribute: str | None = None
    set_unit: str | None = None
    """`topology.length_unit`."""
    file_unit: str | None = None
    """The unit of length that the file states for all its links."""
    attenuation_unit: str | None = None
    t2_unit: str | None = None
    plane_unit: str | None = None
    """Of x and y, where a coordinate system fixes it."""
    geographic: bool = False
    """Whether x and y are longitude and latitude."""

    @property
    def length_unit(self) -> str | None:
        return self.file_unit or self.set_unit

    def with_graph(self, values: Mapping[Any, Any]) -> tuple["Conventions", set[Any]]:
        """As a graph's own attributes amend them, and the attributes that did."""
        found: dict[str, Any] = {}
        used = set()
        for heading, value in values.items():
            if not is_blank(value) and (stated := _stated_by(str(heading), value)):
                # A unit that is written out wins over one that a program's name implies.
                found = stated | found if plain(str(heading)) == "createdwith" else found | stated
                used.add(heading)
        return self._replace(**found), used


def _stated_by(heading: str, value: object) -> dict[str, Any]:
    key, meaning = plain(heading), meaning_of(heading)
    if key == "crs":
        if _METRIC_CRS.search(str(value)):
            return {"plane_unit": "m"}
        return {"geographic": True} if _GEOGRAPHIC_CRS.search(str(value)) else {}
    if key == "createdwith":
        return {"file_unit": "m"} if str(value).startswith("OSMnx") else {}
    if meaning and meaning.of in ("attenuation_unit", "t2_unit"):
        return {meaning.of: str(value)}
    if not meaning or meaning.of != "length_unit":
        return {}
    if isinstance(value, Mapping):  # As in "units": {"length": "m", "attenuation": "dB/m"}.
        fields = {"length": "file_unit", "attenuation": "attenuation_unit", "t2": "t2_unit"}
        meanings = ((meaning_of(quantity), unit) for quantity, unit in value.items())
        return {fields[each.of]: str(unit) for each, unit in meanings if each and each.of in fields}
    # A bare "units" may well be those of capacities.
    is_length = key not in ("unit", "units") or unit_key(str(value)) in TO_KM
    return {"file_unit": str(value)} if is_length else {}


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")
