"""A network as its file states it, before gaps are filled and parallel links merged."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.files.text import quoted
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_LINKS, MAX_NODES
from qnexp.network.network import Load
from qnexp.network.readers.attributes import Attributes, Point, demand_value, node_name

Place = int | str | None
"""A line of the file, or other words for where something is."""


class Node(NamedTuple):
    number: int
    label: str
    point: Point | None
    memories: int | None
    relays: bool


class Link(NamedTuple):
    source: int
    target: int
    directed: bool
    length_km: float | None
    attenuation_db_km: float | None
    channels: int | None
    fidelity: float | None


@dataclass
class Draft:
    """Add the nodes first, then the links."""

    origin: Path | str
    """What errors call it."""
    nodes: dict[str, Node] = field(default_factory=dict)
    """By the identifier that links use."""
    links: list[Link] = field(default_factory=list)
    duplex: bool = False
    load: Load = Load()  # noqa: RUF009 - immutable
    demands: dict[int, dict[int, float]] = field(default_factory=dict)
    """By source, and then by destination."""
    demand_error: InputError | None = None

    @property
    def name(self) -> str:
        """What notes and warnings call it."""
        return self.origin.name if isinstance(self.origin, Path) else self.origin

    def error(self, place: Place, cause: object) -> InputError:
        where = f"line {place}" if isinstance(place, int) else place
        return InputError(
            f"{self.origin}, {where}: {cause}" if where else f"{self.origin}: {cause}"
        )

    def add_node(self, place: Place, identifier: object, values: Mapping[Any, Any]) -> None:
        try:
            key, stated = node_name(identifier), Attributes(values)
            node = Node(
                len(self.nodes), stated.label or key, stated.point, stated.memories, stated.relays
            )
        except InputError as error:
            raise self.error(place, error) from None
        if key in self.nodes:
            raise self.error(place, f"a second node has the id {quoted(key)}")
        if len(self.nodes) == MAX_NODES:
            raise self.error(place, f"more nodes than the limit of {MAX_NODES:,}")
        self.nodes[key] = node

    def add_link(
        self,
        place: Place,
        source: object,
        target: object,
        values: Mapping[Any, Any],
        directed: bool = False,
    ) -> None:
        try:
            ends, stated = (self._number(source), self._number(target)), Attributes(values)
            link = Link(
                *ends,
                directed,
                stated.length_km,
                stated.attenuation_db_km,
                stated.channels,
                stated.fidelity,
            )
        except InputError as error:
            raise self.error(place, error) from None
        if len(self.links) == MAX_LINKS:
            raise self.error(place, f"more links than the limit of {MAX_LINKS:,}")
        self.links.append(link)

    def add_demand(self, place: Place, source: object, target: object, value: object) -> None:
        try:
            start, end = self._number(source, "demand"), self._number(target, "demand")
            weight = demand_value(value)
        except InputError as error:
            # Most runs use no demands, so a bad one does not stop the network from loading.
            self.demand_error = self.demand_error or self.error(place, error)
            return
        if weight and start != end:
            row = self.demands.setdefault(start, {})
            row[end] = row.get(end, 0.0) + weight

    def add_graph_values(
        self, values: Mapping[Any, Any], rename: Mapping[Any, int] | None = None
    ) -> None:
        """What TopoHub and a run's network.json state of the whole graph. Call it last."""
        self.duplex = is_true(values.get("duplex"))
        match values.get("load"):
            case [int() | float() as rate, int() as most] if (
                0 <= min(rate, most) <= max(rate, most) <= MAX_ARRIVALS_PER_SLOT
            ):
                self.load = Load(rate, most)
        demands = values.get("demands")
        for source, row in demands.items() if isinstance(demands, Mapping) else ():
            for target, value in row.items() if isinstance(row, Mapping) else [(None, None)]:
                ends = (
                    (source, target)
                    if rename is None
                    else (rename.get(end, repr(end)) for end in (source, target))
                )
                self.add_demand("demands", *ends, value)

    def _number(self, identifier: object, part: str = "link") -> int:
        if identifier is None:
            raise InputError(f"a {part} lacks its source or its target")
        if (node := self.nodes.get(node_name(identifier))) is None:
            raise InputError(f"a {part} ends at {quoted(identifier)}, which is no node's id")
        return node.number


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")
