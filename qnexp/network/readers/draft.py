"""A network as its file states it, before gaps are filled and parallel links merged."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.files.text import quoted
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.network.readers.attributes import Attributes, Point, node_name

Place = int | str | None
"""A line of the file, or other words for where something is."""


class Node(NamedTuple):
    number: int
    label: str
    point: Point | None
    memories: int | None


class Link(NamedTuple):
    source: int
    target: int
    directed: bool
    length_km: float | None
    attenuation_db_km: float | None
    channels: int | None


@dataclass
class Draft:
    """Add the nodes first, then the links."""

    origin: Path | str
    """What errors call it."""
    nodes: dict[str, Node] = field(default_factory=dict)
    """By the identifier that links use."""
    links: list[Link] = field(default_factory=list)
    duplex: bool = False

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
            node = Node(len(self.nodes), stated.label or key, stated.point, stated.memories)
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
                *ends, directed, stated.length_km, stated.attenuation_db_km, stated.channels
            )
        except InputError as error:
            raise self.error(place, error) from None
        if len(self.links) == MAX_LINKS:
            raise self.error(place, f"more links than the limit of {MAX_LINKS:,}")
        self.links.append(link)

    def _number(self, identifier: object) -> int:
        if identifier is None:
            raise InputError("a link lacks its source or its target")
        if (node := self.nodes.get(node_name(identifier))) is None:
            raise InputError(f"a link ends at {quoted(identifier)}, which is no node's id")
        return node.number


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")
