"""Turns the values of a node or a link, in whatever format they came, into qnexp's terms."""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.columns import plain
from qnexp.formats.draft import Options, Values, is_blank, leaves, node_name
from qnexp.formats.numbers import (
    COUNTED,
    TO_DB,
    TO_DB_KM,
    TO_FRACTION,
    TO_KM,
    is_number,
    number,
    split_unit,
    unit_key,
    unit_rule,
)
from qnexp.formats.vocabulary import NUMBERS, Attribute, Part, meaning_of
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_LINK_KM
from qnexp.messages import quoted

CLEAREST_DB_KM = 0.01
"""No fibre loses so little, so a smaller number is per metre."""
ROLES = {
    "repeater": "(quantum|untrusted)?(repeater|relay)(node|station|only)?|.{0,30}waypoint(node)?",
    "passive": "passive(node|site)?",
    "end": "(end|user|q|processing)(node)?|endpoint|enduser|(quantum)?router|host|none|na|",
}
_TEXTS = ("label", "role", "type", "pos", "layout")
_LENGTH = Attribute("", TO_KM, 0, MAX_LINK_KM)
_BARE_LENGTH = _LENGTH._replace(highest=1e15)
"""It may be in metres, which is judged later, with all the others."""
_LOSS = Attribute("", {**TO_DB_KM, **TO_DB}, 0, MAX_ATTENUATION_DB_KM * MAX_LINK_KM)


class Quantity(NamedTuple):
    """A link's length or loss."""

    amount: float
    """In km, in dB/km, or in dB where `unit` is that."""
    heading: str
    unit: str
    basis: Literal["stated", "set", "assumed"] = "stated"
    """Whether the file, `topology.length_unit` or neither gave the unit."""


class Point(NamedTuple):
    x: float
    y: float
    kind: Literal["degrees", "km", "plane", "drawing"]
    """Longitude and latitude; a plane in km or in no stated unit; or places in a drawing."""


class _Value(NamedTuple):
    heading: str
    value: Any
    unit: str | None
    rank: int

    def scaled(self, rule: Attribute, usual_unit: Any = None) -> float:
        unit = self.unit or usual_unit
        key = unit_key(str(unit)) if unit else "#"
        if (factor := rule.scale.get(key) or COUNTED.get(key)) is None:
            raise InputError(f"{self.heading} is in {quoted(unit)}; {unit_rule(rule.scale)}")
        amount = number(self.heading, self.value, rule.lowest, rule.highest, factor)
        if rule.whole and not amount.is_integer():
            raise InputError(f"{self.heading} is {quoted(self.value)}; it must be a whole number")
        return amount

    def pair(self) -> tuple[float, float]:
        value = self.value
        parts = re.findall(r"[^\s,()\[\]!]+", value) if isinstance(value, str) else value
        try:
            x, y, *_ = (parts["x"], parts["y"]) if isinstance(parts, Mapping) else parts
        except (TypeError, ValueError, KeyError):
            raise InputError(f"{self.heading} is {quoted(value)}; it must be two numbers") from None
        return number(self.heading, x), number(self.heading, y)


class Reader:
    """Reads the nodes or the links of one source, and remembers the headings that it left.

    A number's unit is the first that is stated: in the cell, in the heading, in the link's own
    `unit`, by the graph or a title, or by `topology.length_unit`.
    """

    def __init__(self, part: Part, options: Options, units: Mapping[str, Any]) -> None:
        self.part, self.options, self.units = part, options, units
        self.unread: dict[str, Any] = {}
        """Each with one of its values."""

    def read(self, values: Values) -> dict[str, Any]:
        """The values under qnexp's names and in its units, without those that are not stated."""
        found, units = self._found(values), dict(self.units)
        stated: dict[str, Any] = {}
        for name in [name for name in found if name.endswith("_unit")]:
            units[name] = found.pop(name).value
        for name, each in found.items():
            if name == "memories" and str(each.value).lower() in ("unlimited", "inf", "infinity"):
                stated[name] = math.inf
            elif name in ("t1_ms", "t2"):
                stated[name] = each.scaled(NUMBERS["node"][name], units.get("time_unit"))
            elif rule := NUMBERS[self.part].get(name):
                is_percent = rule.scale is TO_FRACTION and "%" in each.heading
                if is_percent and name == "fidelity":  # Unlike a chance, it is never below 1%.
                    is_percent = number(each.heading, each.value) > 1
                stated[name] = each.scaled(rule, "%" if is_percent else None)
        if self.part == "node":
            stated |= _decay(stated) | {"point": self._point(found, stated)}
            stated["role"] = _role(found.get("role"), found.get("type"))
            stated["label"] = node_name(found["label"].value) if "label" in found else None
        else:
            stated["length"], stated["loss"] = self._length(found, units), self._loss(found, units)
        return {name: value for name, value in stated.items() if value is not None}

    def unread_numbers(self, pattern: str) -> list[str]:
        """The unread headings that hold numbers and, in lower case, match the pattern."""
        names = (name for name in self.unread if re.match(pattern, name.lower()[:200]))
        return [name for name in names if is_number(str(self.unread[name])[:60])]

    def _found(self, values: Values) -> dict[str, _Value]:
        """The best of the values for each meaning."""
        found: dict[str, _Value] = {}
        for key, whole in values.items():
            is_nested = isinstance(whole, (dict, list)) and key not in _TEXTS
            for heading, value in leaves({key: whole}) if is_nested else [(str(key), whole)]:
                if is_blank(value):
                    continue
                if not (meaning := meaning_of(heading, self.part, self.options.length_attribute)):
                    self.unread.setdefault(heading, value)
                    continue
                value, unit = (value, None) if meaning.of in _TEXTS else split_unit(value)
                own = _Value(heading, value, unit or meaning.unit, meaning.rank)
                if (other := found.setdefault(meaning.of, own)) is not own:
                    found[meaning.of], worse = sorted((other, own), key=lambda each: each.rank)
                    self._leave(worse)
        return found

    def _leave(self, value: _Value) -> None:
        self.unread[value.heading] = value.value

    def _length(self, found: Mapping[str, _Value], units: Mapping[str, Any]) -> Quantity | None:
        if not (length := found.get("length")):
            return None
        if own := length.unit or units.get("length_unit"):
            return Quantity(length.scaled(_LENGTH, own), length.heading, unit_key(str(own)))
        if unit := self.options.length_unit:
            return Quantity(length.scaled(_LENGTH, unit), length.heading, unit, "set")
        return Quantity(length.scaled(_BARE_LENGTH), length.heading, "km", "assumed")

    def _loss(self, found: Mapping[str, _Value], units: Mapping[str, Any]) -> Quantity | None:
        """A heading such as "loss" counts only with a unit, which says if it is a total."""
        loss, vague = found.get("loss"), found.get("vague_loss")
        if vague and not loss and (vague.unit or units.get("loss_unit")):
            loss = vague
        elif vague:
            self._leave(vague)
        if not loss:
            return None
        if own := loss.unit or units.get("loss_unit"):
            return Quantity(loss.scaled(_LOSS, own), loss.heading, unit_key(str(own)))
        length_unit = unit_key(str(units.get("length_unit") or self.options.length_unit))
        amount = loss.scaled(_LOSS)
        # Beside lengths in metres, 0.0002 is per metre, and 0.2 still per kilometre.
        if TO_KM.get(length_unit) == TO_KM["m"] and 0 < amount < CLEAREST_DB_KM:
            return Quantity(loss.scaled(_LOSS, "db/m"), loss.heading, "db/m")
        return Quantity(amount, loss.heading, "db/km", "assumed")

    def _point(self, found: Mapping[str, _Value], numbers: dict[str, Any]) -> Point | None:
        """Takes the coordinates out of the `numbers`."""
        axes = {
            name: numbers.pop(name) for name in ("longitude", "latitude", "x", "y") if name in found
        }
        if "longitude" in axes and "latitude" in axes:
            return Point(axes["longitude"], axes["latitude"], "degrees")
        if "x" in axes and "y" in axes:
            return Point(axes["x"], axes["y"], "km" if found["x"].unit else "plane")
        for name in axes:
            self._leave(found[name])
        if "pos" in found:
            return Point(*found["pos"].pair(), "plane")
        return Point(*found["layout"].pair(), "drawing") if "layout" in found else None


def _decay(numbers: Mapping[str, Any]) -> dict[str, float | None]:
    """T1 and T2, which are read in seconds, as a network keeps them."""
    kept: dict[str, float | None] = {"t2": None}
    if (t1 := numbers.get("t1_ms", 0)) > 1e12:  # So files say that there is no such decay.
        kept |= {"t1_ms": math.nan, "depolarizing_rate_hz": numbers.get("depolarizing_rate_hz", 0)}
    elif t1:
        kept["t1_ms"] = float(f"{1000 * t1:.15g}")
    if t2 := numbers.get("t2"):
        name = "memory_dephasing_rate_hz"
        if not math.isclose(numbers.get(name, 1 / t2), 1 / t2, rel_tol=1e-6):
            raise InputError(f"a T2 of {t2:g} s contradicts {name}; state one of them")
        kept[name] = 1 / t2
    return kept


def _role(role: _Value | None, kind: _Value | None) -> str | None:
    """One of `ROLES`, or else the word that will be refused. A type such as City says nothing."""
    words = [str(each.value) for each in (role, kind) if each]
    if trusted := [word for word in words if re.search("(?<!un)trusted", plain(word))]:
        return trusted[0]
    known = [
        next((name for name, pattern in ROLES.items() if re.fullmatch(pattern, plain(word))), None)
        for word in words
    ]
    return known[0] or words[0] if role else next(iter(known), None)


def units_of(graph: Values) -> tuple[dict[str, Any], list[Any]]:
    """The units that a graph states for all its nodes and links, and the keys that do so."""
    units, used = {}, []
    if str(graph.get("created_with")).startswith("OSMnx"):
        units["length_unit"] = "m"
    for key, value in graph.items():
        stated = {str(key): value}
        if key == "units" and isinstance(value, Mapping):  # As in "units": {"length": "m"}.
            stated = {f"{quantity}_unit": unit for quantity, unit in value.items()}
        for heading, unit in stated.items():
            meaning = meaning_of(heading, "link") or meaning_of(heading, "node")
            # A bare "units" may well be those of capacities.
            is_other = plain(heading) in ("unit", "units") and unit_key(str(unit)) not in TO_KM
            if meaning and meaning.of.endswith("_unit") and not (is_other or is_blank(unit)):
                units[meaning.of] = str(unit)
                used.append(key)
    return units, used
