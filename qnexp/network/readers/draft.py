"""A network as its file states it, before gaps are filled and parallel links merged."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from qnexp.errors import InputError
from qnexp.formats.columns import plain
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_LINKS, MAX_NODES
from qnexp.messages import listed, note, quoted, warn
from qnexp.network.hardware import Part
from qnexp.network.names import as_known, respelling
from qnexp.network.network import Load
from qnexp.network.readers.attributes import Attributes, Point, Quantity, Value, leaves, node_name
from qnexp.network.readers.vocabulary import Conventions, is_blank, is_true, meaning_of

Place = int | str | None
"""A line of the file, or other words for where something is."""
Values = Mapping[Any, Any]

_AMENDED = {
    "node": ("label", "point", "memories", "relays", "passive", "cost"),
    "link": ("length", "loss", "channels", "fidelity"),
}
_STRUCTURE = {
    "link": {"id", "key", "source", "target"},
    "node": {"id"},
    "graph": {"directed", "multigraph", "duplex", "demands", "link_order", "notes", "warnings"},
}


class Node(NamedTuple):
    label: str
    point: Point | None
    memories: int | None
    relays: bool
    hardware: Mapping[str, float]
    passive: bool | None = None
    cost: float | None = None


class Link(NamedTuple):
    source: str
    target: str
    directed: bool
    length: Quantity | None
    loss: Quantity | None
    channels: int | None
    fidelity: float | None
    fibre: int | None
    hardware: Mapping[str, float]


_Entry = TypeVar("_Entry", Node, Link)


@dataclass
class Draft:
    """Add the graph's own values first, then the nodes, and then links and demands."""

    origin: Path | str
    """What errors call it."""
    conventions: Conventions = Conventions()  # noqa: RUF009 - immutable
    format: str = ""
    nodes: dict[str, Node] = field(default_factory=dict)
    """By the identifier that links use."""
    links: list[Link] = field(default_factory=list)
    duplex: bool = False
    patch_loss_db: float = 0.0
    load: Load = Load()  # noqa: RUF009 - immutable
    demands: dict[str, dict[str, float]] = field(default_factory=dict)
    """By source, and then by destination."""
    demand_error: InputError | None = None
    unread: dict[str, dict[Any, Any]] = field(
        default_factory=lambda: {part: {} for part in _STRUCTURE}
    )
    """For links, nodes and the graph: the headings that were not read, each with one value."""
    unused_hardware: dict[str, None] = field(default_factory=dict)
    """The keys that the file's own format defines as hardware, and that were not read."""
    revised: bool = False
    """Whether 0.2.0 read this file as another network."""
    _has_respelled: bool = False

    @property
    def name(self) -> str:
        """What notes and warnings call it."""
        return self.origin.name if isinstance(self.origin, Path) else self.origin

    def note(self, line: str) -> None:
        note(f"{self.name}: {line}")

    def warn(self, line: str) -> None:
        warn(f"{self.name}: {line}")

    def error(self, place: Place, cause: object) -> InputError:
        where = f"line {place}" if isinstance(place, int) else place
        return InputError(
            f"{self.origin}, {where}: {cause}" if where else f"{self.origin}: {cause}"
        )

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        """Adds the file and the place to an error about a value."""
        try:
            yield
        except InputError as error:
            raise self.error(place, error) from None

    def add_graph(self, values: Values) -> None:
        self.conventions, used = self.conventions.with_graph(values)
        self.duplex = is_true(values.get("duplex"))
        if "patch_loss_db" in values:
            self.patch_loss_db = Value("patch_loss_db", values["patch_loss_db"]).number(0, 1000)
            used.add("patch_loss_db")
        match values.get("load"):
            case [int() | float() as rate, int() as most] if all(
                0 <= each <= MAX_ARRIVALS_PER_SLOT for each in (rate, most)
            ):
                self.load = Load(rate, most)
                used.add("load")
        self.skip("graph", values, used)

    def add_node(self, place: Place, identifier: object, values: Values) -> None:
        with self.at(place):
            key, stated = node_name(identifier), Attributes(values, self.conventions)
            label, hardware = stated.label or key, stated.hardware("node")
            node = Node(label, stated.point, stated.memories, bool(stated.relays), hardware)
            node = node._replace(passive=stated.passive, cost=stated.cost)
            if key in self.nodes:
                raise InputError(f"a second node has the id {quoted(key)}")
            if len(self.nodes) == MAX_NODES:
                raise InputError(f"more nodes than the limit of {MAX_NODES:,}")
        self.nodes[key] = node
        self.revised |= bool(hardware)
        self.skip("node", values, stated.used)

    def add_link(
        self, place: Place, source: object, target: object, values: Values, directed: bool = False
    ) -> None:
        with self.at(place):
            start, end = self._key(source, "link"), self._key(target, "link")
            stated = Attributes(values, self.conventions)
            fibre = stated.length, stated.loss, stated.channels, stated.fidelity, stated.fibre
            link = Link(start, end, directed, *fibre, stated.hardware("link"))
            if len(self.links) == MAX_LINKS:
                raise InputError(f"more links than the limit of {MAX_LINKS:,}")
        self.links.append(link)
        self.revised |= bool(link.hardware) or link.fibre is not None
        self.skip("link", values, stated.used)

    def amend_node(self, key: str, values: Values) -> set[Any]:
        """What the values state replaces what the node has. Returns the headings that it read."""
        self.nodes[key], used = self._amended(self.nodes[key], "node", values)
        return used

    def amend_link(self, index: int, values: Values) -> set[Any]:
        """What the values state replaces what the link has. Returns the headings that it read."""
        old = self.links[index]
        link, used = self._amended(old, "link", values)
        arm_km = old.hardware.get("longer_arm_km")
        if arm_km and arm_km == link.hardware["longer_arm_km"] and old.length and link.length:
            # The station keeps its place along a link that gets another length.
            arm_km *= link.length.amount / (old.length.amount or 1)
            link = link._replace(hardware={**link.hardware, "longer_arm_km": arm_km})
        self.links[index] = link
        return used

    def _amended(self, old: _Entry, part: Part, values: Values) -> tuple[_Entry, set[Any]]:
        """The values come from elsewhere, so the units that this file states do not apply."""
        named = self.conventions.length_attribute
        meanings = (meaning_of(heading, named) for heading in values)
        conventions = Conventions(
            named if any(each and each.of == "length" for each in meanings) else None,
            self.conventions.set_unit,
        )
        stated = Attributes(values, conventions)
        fields = {name: getattr(stated, name) for name in _AMENDED[part]}
        fields["hardware"] = {**old.hardware, **stated.hardware(part)}
        changes = {name: value for name, value in fields.items() if value is not None}
        return old._replace(**changes), stated.used

    def add_demand(self, place: Place, source: object, target: object, value: object) -> None:
        try:
            start, end = self._key(source, "demand"), self._key(target, "demand")
            weight = Value("a demand", value).number(0, 1e100)
        except InputError as error:
            # Most runs use no demands, so a bad one does not stop the network from loading.
            self.demand_error = self.demand_error or self.error(place, error)
            return
        if weight and start != end:
            row = self.demands.setdefault(start, {})
            row[end] = row.get(end, 0.0) + weight

    def add_demands(self, demands: object, key: Callable[[Any], object] = lambda end: end) -> None:
        """By source and then by destination, as TopoHub and a run's network.json have them."""
        if not isinstance(demands, Mapping):
            return self.skip("graph", {"demands (not by source and destination)": demands or None})
        for source, row in demands.items():
            for target, value in row.items() if isinstance(row, Mapping) else [(None, None)]:
                self.add_demand("demands", key(source), key(target), value)
        return None

    def skip(self, part: str, values: Values, used: Collection[Any] = ()) -> None:
        """Record the values of a link, a node or the graph that were not read."""
        unread, structure = self.unread[part], _STRUCTURE[part]
        for heading, value in values.items():
            if heading in used or heading in structure or heading in unread:
                continue
            for name, leaf in leaves(heading, value, 0 if part == "graph" else 3):
                if not (is_blank(leaf) or (name != heading and self._is_length(name))):
                    unread.setdefault(name, leaf)

    def _is_length(self, dotted: str) -> bool:
        return plain(dotted) == plain(self.conventions.length_attribute or "")

    def drop_groups(self, identifiers: Collection[object]) -> None:
        """A box that is drawn around nodes is no node itself, unless a link ends at it."""
        linked = {end for link in self.links for end in link[:2]}
        keys = [
            key
            for key in dict.fromkeys(map(node_name, identifiers))
            if key in self.nodes and key not in linked
        ]
        if labels := [self.nodes.pop(key).label for key in keys]:
            self.note(f"a group of nodes is not a node itself: {listed(labels)}")

    def _key(self, identifier: object, part: str) -> str:
        if type(identifier) in (str, int) and (name := str(identifier)) in self.nodes:
            return name  # Nearly always, and tidying is slow.
        if identifier is None:
            raise InputError(f"a {part} lacks its source or its target")
        if (name := node_name(identifier)) in self.nodes:
            return name
        if (key := as_known(name, self.nodes)) is None:
            raise InputError(f"a {part} ends at {quoted(identifier)}, which is no node's id")
        if not self._has_respelled:
            self._has_respelled = True
            self.note(respelling(name, key))
        return key
