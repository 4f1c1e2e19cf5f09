"""A network as its file states it: plain values under the file's own headings."""

import math
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.numbers import without_point
from qnexp.formats.text import tidy
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.messages import listed, note, quoted, warn

Values = Mapping[Any, Any]


class Options(NamedTuple):
    """The `topology.*` keys that say how to read a file."""

    length_attribute: str | None = None
    length_unit: str | None = None
    ends: tuple[str, str] | None = None


class Link(NamedTuple):
    source: str
    target: str
    values: Values
    directed: bool = False
    line: str | None = None
    """Where a table has it, such as "line 7"."""
    drawn_km: float | None = None
    """Its length along a map's line."""
    share: float = 1.0
    """Its part of a line that junctions divide, and so of the line's stated length and loss."""


@dataclass
class Draft:
    origin: Path | str
    """What errors call it."""
    options: Options = Options()  # noqa: RUF009 - immutable
    format: str = ""
    graph: dict[Any, Any] = field(default_factory=dict)
    """The values of the whole network, such as its `length_unit` and `crs`."""
    nodes: dict[str, Values] = field(default_factory=dict)
    """By the identifier that links use."""
    links: list[Link] = field(default_factory=list)
    demands: list[tuple[Any, Any, Any]] = field(default_factory=list)
    """Each with its source, destination and value."""
    places: dict[str, str] = field(default_factory=dict)
    """The file and line of the nodes that have one."""
    aliases: dict[str, str] = field(default_factory=dict)
    """In a node table, the names that it gives beside its keys."""
    has_ids: bool = False
    """Whether a node table calls its keys ids."""
    is_table: bool = False
    """Whether each link is a row, so that a repeated one is another fibre."""
    has_straight_lengths: bool = False
    """Whether its lengths were worked out from the nodes' coordinates."""
    unused_hardware: dict[str, None] = field(default_factory=dict)
    """The keys that the file's own format defines as hardware, and that were not read."""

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

    def add_node(self, identifier: object, values: Values) -> str:
        """Returns the node's key."""
        with blaming(self.origin):
            key = node_name(identifier)
        if key in self.nodes:
            raise self.error(f"a second node has the id {quoted(key)}")
        if len(self.nodes) == MAX_NODES:
            raise self.error(f"more nodes than the limit of {MAX_NODES:,}")
        self.nodes[key] = values
        return key

    def add_link(self, source: object, target: object, values: Values, **more: Any) -> None:
        if len(self.links) == MAX_LINKS:
            raise self.error(f"more links than the limit of {MAX_LINKS:,}")
        self.links.append(Link(self.key_of(source), self.key_of(target), values, **more))

    def key_of(self, end: object) -> str:
        if type(end) is str and end in self.nodes:  # Nearly always, and tidying is slow.
            return end
        if is_blank(end):
            raise self.error(
                "a link or demand lacks an end; topology.ends=[A,B] names the two keys"
            )
        if (key := as_known(tidy(str(end)), self.nodes)) is None:
            raise self.error(f"a link or demand ends at {quoted(end)}, which is no node's id")
        return key

    def add_linked_nodes(self, ends: Iterable[str]) -> dict[str, str]:
        """Add the nodes that only links name, and return each name's key.

        They come in their order of appearance, unless all are numbers. 2.0 is 2, except beside
        names such as 2.1, where it is more likely a place in a hierarchy.
        """
        keys = {name: without_point(name) for name in dict.fromkeys(ends)}
        if any(re.fullmatch(r"\d+\.\d+", key) for key in keys.values()):
            keys = {name: name for name in keys}
        names = list(dict.fromkeys(keys.values()))
        if all(name.isdecimal() for name in names):
            names.sort(key=lambda name: (len(name), name))
        for name in names:
            self.add_node(name, {})
        return keys

    def drop_groups(self, keys: Iterable[str]) -> None:
        """A box that is drawn around nodes is no node itself, unless a link ends at it."""
        linked = {end for link in self.links for end in link[:2]}
        if groups := [
            key for key in dict.fromkeys(keys) if key in self.nodes and key not in linked
        ]:
            self.note(f"a group of nodes is not a node itself: {listed(groups)}")
        for key in groups:
            del self.nodes[key]


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Puts the place in front of an error about a value."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def node_name(value: object) -> str:
    """An identifier or label as text, in the form that tables give it too."""
    if is_blank(value) or isinstance(value, Mapping):
        raise InputError("a node's name is missing, or is neither text nor a number")
    name = tidy(str(value))
    if re.search("[\0\ud800-\udfff]", name):
        raise InputError(f"the name {quoted(name)} is not valid text")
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
    """The values, with those inside an object under their dotted names."""
    for key, value in values.items():
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            value = dict(enumerate(value[:3]))
        if levels and isinstance(value, Mapping):
            yield from ((f"{key}.{name}", leaf) for name, leaf in leaves(value, levels - 1))
        else:
            yield str(key), value
