"""What the attributes of nodes and links mean, in whatever format they came."""

import math
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.columns import BRACKETS, plain
from qnexp.formats.draft import Options, Values, is_blank, leaves, node_name
from qnexp.formats.numbers import (
    COUNTED,
    TO_DB,
    TO_DB_KM,
    TO_FRACTION,
    TO_KM,
    TO_US,
    Scale,
    is_number,
    number,
    scale_of,
    split_unit,
    unit_key,
    unit_rule,
)
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_CHANNELS, MAX_LINK_KM, MAX_LINKS, MAX_MEMORIES
from qnexp.messages import quoted

Part = Literal["node", "link"]
_TO_HZ = scale_of({"hz": "1", "khz": "1e3", "mhz": "1e6"})
_TO_SECONDS = {unit: factor / 10**6 for unit, factor in TO_US.items()}
_TO_DEGREES = scale_of({"degrees degree deg wgs84 n e": "1", "s w": "-1"})


class Attribute(NamedTuple):
    """One number. Without a unit, it is in the one whose factor in `scale` is 1."""

    pattern: str
    """Of its plain headings. A unit may follow, as in `t2_ms`."""
    scale: Scale = TO_FRACTION
    lowest: float = 0
    highest: float = 1
    whole: bool = False


HARDWARE: Mapping[Part, Mapping[str, Attribute]] = {
    "node": {
        "depolarizing_rate_hz": Attribute("depolari[sz](ing|ation)rate", _TO_HZ, 0, 1e12),
        "memory_dephasing_rate_hz": Attribute("(memory)?dephasingrate", _TO_HZ, 0, 1e12),
        "t1_ms": Attribute("t1", _TO_SECONDS, 1e-12, math.inf),
        "swap_us": Attribute("swap(time|duration)?(?!$)", TO_US, 0, 1e12),
        "swap_success": Attribute("swapsuccess"),
        "swap_error": Attribute("swaperror"),
    },
    "link": {
        "link_efficiency": Attribute("linkefficiency"),
        "detection_efficiency": Attribute("detectionefficiency"),
        "dark_count": Attribute("darkcounts?(prob|probability)?"),
        "visibility": Attribute("(hom)?visibility"),
        "bright_state": Attribute("brightstate(population|parameter)?"),
        "error_x": Attribute("errorx|xerror|qberx"),
        "error_z": Attribute("errorz|zerror|qberz"),
        "modes": Attribute("modes", {}, 1, 1e12, whole=True),
        "prepare_us": Attribute("prepare(?!$)", TO_US, 0, 1e12),
        "success_probability": Attribute("successprobability"),
        "longer_arm_km": Attribute("longerarm(?!$)", TO_KM, 0, MAX_LINK_KM),
    },
}
"""What a network keeps for single nodes and links. A bare T1 is in seconds, as a bare T2 is."""
_NUMBERS: Mapping[Part, Mapping[str, Attribute]] = {
    "node": {
        **HARDWARE["node"],
        "t2": Attribute("t2|coherencetime", _TO_SECONDS, 1e-12, math.inf),
        "memories": Attribute("(num|n)?memories|memosize", {}, 0, MAX_MEMORIES, whole=True),
        "cost": Attribute("cost", {}, 0, math.inf),
        "latitude": Attribute("lat(itude)?", _TO_DEGREES, -90, 90),
        "longitude": Attribute("longitude|lon|lng|long", _TO_DEGREES, -180, 360),
        **{axis: Attribute(axis, TO_KM, -1e15, 1e15) for axis in "xy"},
    },
    "link": {
        **HARDWARE["link"],
        "channels": Attribute("(num|n|numberof)?channels|channelcount", {}, 1, MAX_CHANNELS, True),
        "fidelity": Attribute("(link|source|pair|initial|init|raw)?fidelity"),
        "split_from": Attribute("splitfrom", {}, 0, MAX_LINKS, whole=True),
    },
}
_OF = "(link|fibre|fiber|span|cable|edge|optical|channel|measured|route|segment|physical|lineic)*"
_LOSS, _BAND = "(attenuation|atten|att|loss|alpha)", "((at)?1550(nm)?)?"
_COEFFICIENT, _KM = "(coefficient|coeff|coef)", f"(?P<unit>{'|'.join(TO_KM)})"
_PATTERNS: Mapping[Part, tuple[tuple[str, str], ...]] = {
    "link": (
        ("length", f"(length|len)(in)?{_KM}"),
        ("length", f"(total)?{_OF}(length|distance|dist)(in)?{_KM}"),
        ("length", "length"),
        ("length", f"(?!..?$){_OF}{_KM}|km(?P<km>)"),
        ("length", f"(total)?{_OF}(length|distance|dist|len)"),
        (
            "loss",
            f"{_OF}({_LOSS}{_COEFFICIENT}?{_BAND}(in)?(db)?|db)(per)?(?P<per>km|m|mi|mile){_BAND}",
        ),
        ("loss", f"{_OF}(attenuation|atten|att|loss(?=coef)){_COEFFICIENT}?{_BAND}|plosslength"),
        ("loss", f"(total)?{_OF}{_LOSS}?{_BAND}(in)?(?P<unit>db){_BAND}|total{_OF}{_LOSS}(?P<db>)"),
        ("vague_loss", f"{_OF}(loss|losses|alpha){_BAND}"),
        ("length_unit", "(length|distance)?units?"),
        ("loss_unit", "(attenuation|loss)units?"),
    ),
    "node": (
        *((name, name) for name in ("label", "pos", "layout")),
        ("label", "name"),
        ("role", "(node)?role"),
        ("type", "(node)?type"),
        ("time_unit", "(t2|coherencetime|time)units?"),
    ),
}
"""The plain headings of all else that is read. Of two that state one thing, the earlier wins."""
_LOSS_SCALE = {**TO_DB_KM, **TO_DB}
CLEAREST_DB_KM = 0.01
"""No fibre loses so little, so a smaller number is per metre."""
LIKE_HARDWARE = (
    r".*((?<![a-z\d])(t_?[12](?![a-z\d])|modes|prepare|swap|gate_)|coheren|fidelity|efficiency"
    r"|depolar|dephas|dark.?count|visibility|success|qubits|longer.?arm|transmi)"
)
"""Matches the unread headings that deserve a warning."""
ROLES = {
    "repeater": "(quantum|untrusted)?(repeater|relay)(node|station|only)?|.{0,30}waypoint(node)?",
    "passive": "passive(node|site)?",
    "end": "(end|user|q|processing)(node)?|endpoint|enduser|(quantum)?router|host|none|na|",
}


class Meaning(NamedTuple):
    of: str
    rank: int
    unit: str | None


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


@cache
def _patterns(part: Part) -> list[tuple[str, re.Pattern[str]]]:
    numbers = [
        (name, f"({each.pattern})((in)?(?P<unit>{'|'.join(each.scale) or '%'}))?")
        for name, each in _NUMBERS[part].items()
    ]
    return [(name, re.compile(pattern)) for name, pattern in (*_PATTERNS[part], *numbers)]


@lru_cache(maxsize=1024)
def meaning_of(heading: str, part: Part, length_attribute: str | None = None) -> Meaning | None:
    """What a heading states. With a `length_attribute`, no other heading is a length.

    >>> meaning_of("Fibre loss (dB/km)", "link").unit, meaning_of("T2 [ms]", "node").of
    ('db/km', 't2')
    """
    brackets = BRACKETS.search(heading)
    if part == "link" and length_attribute:
        usual, bare = meaning_of(heading, part), BRACKETS.sub("", heading)
        is_length = usual is not None and usual.of == "length"
        if plain(length_attribute) not in (plain(heading), plain(bare)):
            return None if is_length else usual
        *first, last = re.findall(r"[^\W_]+", heading.lower()) or [""]
        return (
            usual if is_length else Meaning("length", 0, last if first and last in TO_KM else None)
        )
    for rank, (name, pattern) in enumerate(_patterns(part)):
        if found := pattern.fullmatch(plain(heading)[:100]):
            # A group holds the unit, or the length that a loss is for, or is named for the unit.
            groups = ((key, text) for key, text in found.groupdict().items() if text is not None)
            units = (f"db/{text}" if key == "per" else text or key for key, text in groups)
            return Meaning(name, rank, next(units, None))
    if brackets and (inner := meaning_of(heading[: brackets.start()], part)):
        rule = _NUMBERS[part].get(inner.of)
        is_remark = rule is not None and rule.scale in ({}, TO_FRACTION)  # As in "cost (EUR)".
        return Meaning(inner.of, inner.rank + 100, inner.unit if is_remark else brackets[1])
    return None


def is_numeric(heading: str, part: Part, length_attribute: str | None = None) -> bool:
    meaning = meaning_of(heading, part, length_attribute)
    return bool(meaning and meaning.of in (*_NUMBERS[part], "length", "loss", "vague_loss"))


class _Value(NamedTuple):
    heading: str
    value: Any
    unit: str | None

    def scaled(self, rule: Attribute, usual_unit: Any = None) -> float:
        unit = str(self.unit or usual_unit or "")
        key = unit_key(unit)
        if (factor := rule.scale.get(key, 1 if not key or key in COUNTED else None)) is None:
            raise InputError(f"{self.heading} is in {quoted(unit)}; {unit_rule(rule.scale)}")
        amount = number(self.heading, self.value, rule.lowest, rule.highest, factor)
        if rule.whole and not amount.is_integer():
            raise InputError(f"{self.heading} is {quoted(self.value)}; it must be a whole number")
        return amount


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
        found = self._found(values)
        units = {key: found.pop(key).value for key in list(found) if key.endswith("_unit")}
        units = {**self.units, **units}
        stated = self._link(found, units) if self.part == "link" else self._node(found, units)
        for name, each in found.items():
            rule = _NUMBERS[self.part][name]
            is_percent = rule.scale is TO_FRACTION and "%" in each.heading
            if is_percent and name == "fidelity":  # Unlike a chance, it is never below 1%.
                is_percent = number(each.heading, each.value) > 1
            stated[name] = each.scaled(rule, "%" if is_percent else None)
        return stated

    def unread_numbers(self, pattern: str) -> list[str]:
        """The unread headings that hold numbers and, in lower case, match the pattern."""
        names = (name for name in self.unread if re.match(pattern, name.lower()[:200]))
        return [name for name in names if is_number(str(self.unread[name])[:60])]

    def _found(self, values: Values) -> dict[str, _Value]:
        """The best of the values for each meaning."""
        best: dict[str, tuple[Meaning, str, Any]] = {}
        for key, value in values.items():
            is_nested = isinstance(value, dict | list) and key not in ("pos", "layout")
            for heading, leaf in leaves({key: value}) if is_nested else [(str(key), value)]:
                if is_blank(leaf):
                    continue
                if meaning := meaning_of(heading, self.part, self.options.length_attribute):
                    entry = best.setdefault(meaning.of, own := (meaning, heading, leaf))
                    if entry is own:
                        continue
                    if meaning.rank < entry[0].rank:
                        best[meaning.of], (_, heading, leaf) = own, entry
                self.unread.setdefault(heading, leaf)
        found = {}
        for name, (meaning, heading, leaf) in best.items():
            value, unit = (leaf, None) if name in ("label", "role", "type") else split_unit(leaf)
            found[name] = _Value(heading, value, unit or meaning.unit)
        return found

    def _leave(self, *values: _Value | None) -> None:
        self.unread |= {each.heading: each.value for each in values if each}

    def _link(self, found: dict[str, _Value], units: Mapping[str, Any]) -> dict[str, Any]:
        """Takes the length and the loss out of what was found."""
        stated: dict[str, Any] = {}
        set_unit = self.options.length_unit
        if length := found.pop("length", None):
            own = length.unit or units.get("length_unit")
            # Without a unit, it is judged later, with all the others.
            rule = Attribute("", TO_KM, 0, MAX_LINK_KM if own or set_unit else 1e15)
            unit, basis = (
                own or set_unit or "km",
                "stated" if own else "set" if set_unit else "assumed",
            )
            amount = length.scaled(rule, unit)
            stated["length"] = Quantity(amount, length.heading, unit_key(str(unit)), basis)  # type: ignore[arg-type]
        loss, vague = found.pop("loss", None), found.pop("vague_loss", None)
        if vague and not loss and (vague.unit or units.get("loss_unit")):
            loss, vague = vague, None
        self._leave(vague)
        if loss:
            own = loss.unit or units.get("loss_unit")
            is_in_metres = (
                TO_KM.get(unit_key(str(units.get("length_unit") or set_unit))) == TO_KM["m"]
            )
            if not own and is_in_metres and 0 < number(loss.heading, loss.value) < CLEAREST_DB_KM:
                own = "db/m"  # Beside lengths in metres, 0.2 is still per kilometre.
            unit = unit_key(str(own or "db/km"))
            most = MAX_ATTENUATION_DB_KM * (MAX_LINK_KM if unit == "db" else 1)
            amount = loss.scaled(Attribute("", _LOSS_SCALE, 0, most), unit)
            stated["loss"] = Quantity(amount, loss.heading, unit, "stated" if own else "assumed")
        return stated

    def _node(self, found: dict[str, _Value], units: Mapping[str, Any]) -> dict[str, Any]:
        """Takes all but the plain numbers out of what was found."""
        stated: dict[str, Any] = {}
        rules = _NUMBERS["node"]
        if label := found.pop("label", None):
            stated["label"] = node_name(label.value)
        if role := _role(found.pop("role", None), found.pop("type", None)):
            stated["role"] = role
        if point := self._point(found):
            stated["point"] = point
        memories = found.get("memories")
        if memories and str(memories.value).lower() in ("unlimited", "inf", "infinity"):
            stated["memories"], _ = math.inf, found.pop("memories")
        if t1 := found.pop("t1_ms", None):
            seconds = t1.scaled(rules["t1_ms"], units.get("time_unit"))
            stated["t1_ms"] = float(f"{min(1000 * seconds, 1e15):.15g}")  # JSON has no infinity.
        if t2 := found.pop("t2", None):
            name, rate = (
                "memory_dephasing_rate_hz",
                1 / t2.scaled(rules["t2"], units.get("time_unit")),
            )
            if name in found and not math.isclose(
                found[name].scaled(rules[name]), rate, rel_tol=1e-6
            ):
                raise InputError(f"a T2 of {1 / rate:g} s contradicts {name}; state one of them")
            stated[name] = rate
        return stated

    def _point(self, found: dict[str, _Value]) -> Point | None:
        lon, lat, x, y = (found.pop(name, None) for name in ("longitude", "latitude", "x", "y"))
        position, layout, rules = (
            found.pop("pos", None),
            found.pop("layout", None),
            _NUMBERS["node"],
        )
        if lon and lat:
            return Point(lon.scaled(rules["longitude"]), lat.scaled(rules["latitude"]), "degrees")
        self._leave(lon, lat)
        if x and y:
            kind: Any = "km" if x.unit or y.unit else "plane"
            return Point(x.scaled(rules["x"], y.unit), y.scaled(rules["y"], x.unit), kind)
        self._leave(x, y)
        if not (pair := position or layout):
            return None
        parts = (
            re.findall(r"[^\s,()\[\]!]+", pair.value) if isinstance(pair.value, str) else pair.value
        )
        try:
            first, second, *_ = (parts["x"], parts["y"]) if isinstance(parts, Mapping) else parts
        except (TypeError, ValueError, KeyError):
            raise InputError(
                f"{pair.heading} is {quoted(pair.value)}; it must be two numbers"
            ) from None
        kind = "plane" if position else "drawing"
        return Point(number(pair.heading, first), number(pair.heading, second), kind)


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
