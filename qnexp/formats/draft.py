"""A network as its file states it, in qnexp's names and units, before its gaps are filled."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.numbers import TO_KM, is_number, number, split_unit, unit_key, without_point
from qnexp.formats.text import blaming, tidy
from qnexp.formats.vocabulary import AS_THEY_ARE, VOCABULARY, Part, meaning_of
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.messages import listed, note, quoted, warn

Values = Mapping[Any, Any]
"""Those of a node, a link or a graph, under the file's own headings."""
DUMMIES = ("1", "1.0")
"""Graph editors give every link such a weight. `unread` keeps another value if there is one."""
_GAP = r"(?i)nan|n/?a|null|none|inf|-+|#\D.*"
"""What programs write in place of a missing number."""
_UNIT_OF = {"length_km": "length_unit", "attenuation_db_km": "loss_unit"}
_UNIT_OF |= {"t1_ms": "time_unit", "t2": "time_unit"}


class Options(NamedTuple):
    """The `topology.*` keys that say how to read a file, and how to fill its gaps."""

    length_attribute: str | None = None
    length_unit: str | None = None
    ends: tuple[str, str] | None = None
    attenuation_db_km: float = 0.2
    parallel_links: str | None = "merge"
    detour: float = 1.0
    mean_link_km: float | None = None


class Source(NamedTuple):
    """Where a value came from."""

    place: str
    heading: str
    unit: str | None
    """None if nothing states one, and empty for a value that was worked out."""


class Entry(dict[str, Any]):
    """A node's or a link's values, under the names of `VOCABULARY`."""

    __slots__ = ("place", "sources")

    def __init__(self, place: str) -> None:
        self.place = place
        self.sources: dict[str, Source] = {}

    def derive(self, name: str, value: Any, how: str) -> None:
        self[name], self.sources[name] = value, Source(self.place, how, "")

    def follow_span(self, span_km: float, detour: float) -> None:
        """Give a link the length of a fibre whose ends are that far apart."""
        self.derive("length_km", span_km * detour, f"straight lines × topology.detour={detour:g}")

    def lacks_unit(self, name: str) -> bool:
        return name in self and self.sources[name].unit is None

    def error(self, name: str, cause: str) -> InputError:
        """It blames the file and line, or the setting, that gave the named value."""
        return InputError(f"{self.sources[name].place}: {cause}")


@dataclass
class Draft:
    origin: Path | str
    """What errors call it."""
    options: Options = Options()  # noqa: RUF009 - immutable
    format: str = ""
    graph: dict[str, Any] = field(default_factory=dict)
    nodes: dict[str, Entry] = field(default_factory=dict)
    """By the identifier that links use."""
    links: list[Entry] = field(default_factory=list)
    """Each also has its `source`, its `target` and whether it is `directed`."""
    demands: list[tuple[Any, Any, Any]] = field(default_factory=list)
    """Each with its source, destination and value."""
    unread: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    """The other headings of each part, with a value. A format may know some as "hardware"."""
    is_table: bool = False
    """Whether each link is a row, so that a repeated one is another fibre."""

    @property
    def name(self) -> str:
        """What notes and warnings call it."""
        return self.origin.name if isinstance(self.origin, Path) else self.origin

    def note(self, line: str) -> None:
        note(f"{self.name}: {line}")

    def warn(self, line: str) -> None:
        warn(f"{self.name}: {line}")

    def error(self, cause: object) -> InputError:
        return InputError(f"{self.origin}: {cause}")

    def read(self, part: Part, values: Values, place: str) -> Entry:
        """The values that qnexp knows, checked and converted. The others are noted as `unread`.

        A number's unit is the first that is stated: in the cell, in the heading, in the link's own
        `unit`, by the graph or a title, or by `topology.length_unit`.
        """
        entry, found, named = Entry(place), [], self.options.length_attribute
        for heading, cell in leaves(values):
            unit = split_unit(cell)[1]
            meaning = meaning_of(f"{heading} ({unit})", part, named) if unit else None
            found.append((meaning or meaning_of(heading, part, named), heading, cell))
        found.sort(key=lambda each: each[0] or ())
        for meaning, heading, cell in found:
            if meaning and meaning.name not in entry:
                entry[meaning.name] = cell
                entry.sources[meaning.name] = Source(place, heading, meaning.unit)
            elif str(self.unread[part].get(heading, 1)) in DUMMIES:
                self.unread[part][heading] = cell
        for name, (_, heading, unit) in entry.sources.items():
            if not unit and name in _UNIT_OF and (unit := self.unit_of(entry, _UNIT_OF[name])):
                entry.sources[name] = Source(place, heading, unit)
            if name == "memories" and str(entry[name]).lower() in ("unlimited", "inf", "infinity"):
                entry[name] = math.inf
            elif (column := VOCABULARY[part][name]).kind is not str:
                try:  # Several times faster than `blaming`.
                    entry[name] = column.number(heading, entry[name], unit)
                except InputError as error:
                    raise entry.error(name, str(error)) from None
        return entry

    def unit_of(self, entry: Values, key: str = "length_unit") -> str | None:
        unit = entry.get(key) or self.graph.get(key) or getattr(self.options, key, None)
        return unit_key(str(unit)) if unit else None

    def unread_numbers(self, part: Part, pattern: str) -> list[str]:
        """The unread headings that hold numbers and, in lower case, match the pattern."""
        unread = self.unread[part]
        return [h for h in unread if re.match(pattern, h.lower()[:200]) and is_number(unread[h])]

    def set_graph(self, values: Values) -> None:
        """The values of the whole network. They come first, since they may state units."""
        self.graph = graph = self.read("graph", values, str(self.origin))
        if str(values.get("created_with")).startswith("OSMnx"):
            graph.setdefault("length_unit", "m")
        source = graph.sources.get("length_unit")
        if source and source.heading.lower() in ("unit", "units") and self.unit_of({}) not in TO_KM:
            del graph["length_unit"]  # It may well be that of capacities.
        demands = self.graph.get("demands")  # By source and by destination, as TopoHub has them.
        for source, row in demands.items() if isinstance(demands, dict) else ():
            cells = row.items() if isinstance(row, dict) else [(None, None)]
            self.demands += [(source, target, value) for target, value in cells]

    def add_node(self, identifier: object, values: Values, place: str = "") -> str:
        """Returns the node's key."""
        if (key := node_name(identifier, self.origin)) in self.nodes:
            raise self.error(f"a second node has the id {quoted(key)}")
        if len(self.nodes) == MAX_NODES:
            raise self.error(f"more nodes than the limit of {MAX_NODES:,}")
        node = self.read("node", values, place or f"{self.origin}, node {quoted(key)}")
        node |= {k: node_name(node[k], node.place) for k in ("label", "name") if k in node}
        with blaming(node.place):
            _settle_decay(node)
            self._settle_point(node)
        self.nodes[key] = node
        return key

    def _settle_point(self, node: Entry) -> None:
        """A node's `point` is two coordinates and their kind: degrees, km, plane or drawing."""
        if "longitude" in node and "latitude" in node:
            node["point"] = node.pop("longitude"), node.pop("latitude"), "degrees"
        elif "x" in node and "y" in node:
            kind = "km" if node.sources["x"].unit else "plane"
            node["point"] = node.pop("x"), node.pop("y"), kind
        elif "pos" in node or "layout" in node:
            name, kind = ("pos", "plane") if "pos" in node else ("layout", "drawing")
            node["point"] = *_pair(name, node.pop(name)), kind
        for name in sorted(node.keys() & {"longitude", "latitude", "x", "y"}):
            self.unread["node"][node.sources[name].heading] = node.pop(name)

    def add_link(
        self, source: Any, target: Any, values: Values, directed: bool = False, place: str = ""
    ) -> Entry:
        if len(self.links) == MAX_LINKS:
            raise self.error(f"more links than the limit of {MAX_LINKS:,}")
        source, target = self.key_of(source), self.key_of(target)
        if not place:
            place = f"{self.origin}, link {quoted(f'{self.label(source)}–{self.label(target)}')}"
        self.links.append(link := self.read("link", values, place))
        link.update(source=source, target=target, directed=directed)
        return link

    def key_of(self, end: object) -> str:
        if type(end) is str and end in self.nodes:  # Nearly always, and tidying is slow.
            return end
        if is_blank(end):
            raise self.error("a link or demand lacks an end; topology.ends=[A,B] names its keys")
        if (key := as_known(tidy(str(end)), self.nodes)) is None:
            raise self.error(f"a link or demand ends at {quoted(end)}, which is no node's id")
        return key

    def label(self, key: str) -> str:
        return str(self.nodes[key].get("label") or self.nodes[key].get("name", key))

    def names(self) -> dict[str, str]:
        """Each node's key by its name. The second with a label goes by "label (2)"."""
        taken, copies, keys = set(map(self.label, self.nodes)), Counter[str](), {}
        for key in self.nodes:
            name = label = self.label(key)
            while name in keys or (name != label and name in taken):
                copies[label] += 1
                name = f"{label} ({copies[label] + 1})"
            keys[name] = key
        return keys

    def add_linked_nodes(self, ends: Iterable[str]) -> None:
        """Add the nodes that only links name, in their order of appearance or of their numbers.

        2.0 is 2, except beside names such as 2.1, where it is more likely a place in a hierarchy.
        """
        names = list(dict.fromkeys(ends))
        if not any(re.fullmatch(r"\d+\.\d+", without_point(name)) for name in names):
            names = list(dict.fromkeys(map(without_point, names)))
        words = [name for name in names if not name.isdecimal()]
        if len(words) == 1 < len(names) and re.fullmatch(_GAP, words[0]):
            raise self.error(f"a link ends at {quoted(words[0])}, but its other nodes are numbers")
        if not words:
            names.sort(key=lambda name: (len(name), name))
        for name in names:
            self.add_node(name, {})

    def drop_groups(self, keys: Iterable[str]) -> None:
        """A box that is drawn around nodes is no node itself, unless a link ends at it."""
        linked = {link[end] for link in self.links for end in ("source", "target")}
        if groups := sorted(self.nodes.keys() & set(keys) - linked):
            self.note(f"a group of nodes is not a node itself: {listed(groups)}")
            self.nodes = {key: node for key, node in self.nodes.items() if key not in groups}

    def demand_weights(self) -> dict[tuple[str, str], float]:
        """Those between the same two nodes add up."""
        weights = defaultdict[tuple[str, str], float](float)
        with blaming(self.origin):
            for source, target, value in self.demands:
                if (weight := number("a demand", value, 0, 1e100)) and str(source) != str(target):
                    weights[tidy(str(source)), tidy(str(target))] += weight
        return weights


def _settle_decay(node: Entry) -> None:
    """T1 and T2, which are read in seconds, as a network keeps them."""
    if node.get("t1_ms", 0) > 1e12:  # So files say that there is no such decay.
        node |= {"t1_ms": math.nan, "depolarizing_rate_hz": node.get("depolarizing_rate_hz", 0)}
    elif "t1_ms" in node:
        node["t1_ms"] = float(f"{1000 * node['t1_ms']:.15g}")
    if t2 := node.pop("t2", None):
        name = "memory_dephasing_rate_hz"
        if not math.isclose(node.get(name, 1 / t2), 1 / t2, rel_tol=1e-6):
            raise InputError(f"a T2 of {t2:g} s contradicts {name}; state one of them")
        node[name], node.sources[name] = 1 / t2, node.sources["t2"]


def _pair(heading: str, value: Any) -> tuple[float, float]:
    parts = re.findall(r"[^\s,()\[\]!]+", value) if isinstance(value, str) else value
    try:
        x, y, *_ = (parts["x"], parts["y"]) if isinstance(parts, Mapping) else parts
    except (TypeError, ValueError, KeyError):
        raise InputError(f"{heading} is {quoted(value)}; it must be two numbers") from None
    return number(heading, x), number(heading, y)


def node_name(value: object, place: object) -> str:
    """An identifier or label as text, in the form that tables give it too."""
    name = tidy(str(value))
    if is_blank(value) or isinstance(value, dict) or re.search("[\0\ud800-\udfff]", name):
        raise InputError(f"{place}: a node's name is missing or is not valid text: {quoted(value)}")
    return name


def as_known(name: str, known: Container[str]) -> str | None:
    """The spelling under which a node is known: 2.0 may stand for 2, and 2 for 2.0."""
    if name in known:
        return name
    return next((each for each in (without_point(name), f"{name}.0") if each in known), None)


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")


def leaves(values: Values, levels: int = 3) -> Iterator[tuple[str, Any]]:
    """The values that are not blank, with those inside an object under their dotted names."""
    for key, value in values.items():
        if type(value) is list and value and isinstance(value[0], dict):
            value = dict(enumerate(value[:3]))
        if isinstance(value, dict) and levels and key not in AS_THEY_ARE:
            yield from ((f"{key}.{name}", leaf) for name, leaf in leaves(value, levels - 1))
        elif not is_blank(value):
            yield str(key), value
