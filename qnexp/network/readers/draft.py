"""A network as its file states it, before gaps are filled and parallel links merged."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.files.messages import listed, note, quoted, warn
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_LINKS, MAX_NODES
from qnexp.network.names import as_known, respelling
from qnexp.network.network import Load
from qnexp.network.readers.attributes import Attributes, Point, Quantity, Value, node_name
from qnexp.network.readers.vocabulary import Conventions, is_blank, is_true

Place = int | str | None
"""A line of the file, or other words for where something is."""
Values = Mapping[Any, Any]

_STRUCTURE = {
    "link": {"id", "key", "source", "target"},
    "node": {"id"},
    "graph": {"directed", "multigraph", "duplex", "demands", "notes", "warnings"},
}


class Node(NamedTuple):
    label: str
    point: Point | None
    memories: int | None
    relays: bool


class Link(NamedTuple):
    source: str
    target: str
    directed: bool
    length: Quantity | None
    loss: Quantity | None
    channels: int | None
    fidelity: float | None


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
    load: Load = Load()  # noqa: RUF009 - immutable
    demands: dict[str, dict[str, float]] = field(default_factory=dict)
    """By source, and then by destination."""
    demand_error: InputError | None = None
    unread: dict[str, dict[Any, Any]] = field(
        default_factory=lambda: {part: {} for part in _STRUCTURE}
    )
    """For links, nodes and the graph: the headings that were not read, each with one value."""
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

    def add_graph(self, values: Values) -> None:
        self.conventions, used = self.conventions.with_graph(values)
        self.duplex = is_true(values.get("duplex"))
        match values.get("load"):
            case [int() | float() as rate, int() as most] if all(
                0 <= each <= MAX_ARRIVALS_PER_SLOT for each in (rate, most)
            ):
                self.load = Load(rate, most)
                used.add("load")
        self.skip("graph", values, used)

    def add_node(self, place: Place, identifier: object, values: Values) -> None:
        try:
            key, stated = node_name(identifier), Attributes(values, self.conventions)
            node = Node(stated.label or key, stated.point, stated.memories, stated.relays)
        except InputError as error:
            raise self.error(place, error) from None
        if key in self.nodes:
            raise self.error(place, f"a second node has the id {quoted(key)}")
        if len(self.nodes) == MAX_NODES:
            raise self.error(place, f"more nodes than the limit of {MAX_NODES:,}")
        self.nodes[key] = node
        self.skip("node", values, stated.used)

    def add_link(
        self, place: Place, source: object, target: object, values: Values, directed: bool = False
    ) -> None:
        try:
            ends = self._key(source, "link"), self._key(target, "link")
            stated = Attributes(values, self.conventions)
            link = Link(
                *ends, directed, stated.length, stated.loss, stated.channels, stated.fidelity
            )
        except InputError as error:
            raise self.error(place, error) from None
        if len(self.links) == MAX_LINKS:
            raise self.error(place, f"more links than the limit of {MAX_LINKS:,}")
        self.links.append(link)
        self.skip("link", values, stated.used)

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
            if not (
                heading in used or heading in structure or heading in unread or is_blank(value)
            ):
                unread[heading] = value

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
