"""`node_table`, `link_table` and `hardware`: attributes that are added to any topology by name."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import polars as pl

from qnexp.errors import InputError
from qnexp.formats.columns import (
    LINK_ENDS,
    TOTAL_LABEL,
    Column,
    plain,
)
from qnexp.formats.numbers import TO_KM, length_unit_in, unit_key
from qnexp.formats.table import Table, read_table
from qnexp.limits import MAX_LINKS
from qnexp.messages import held_back, note, quoted, some, warn
from qnexp.network.hardware import ATTRIBUTES, Part
from qnexp.network.names import as_known, unknown_node
from qnexp.network.network import Network
from qnexp.network.readers.assemble import assemble
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.edge_list import columns_of, values_of
from qnexp.network.readers.node_link import read_graph, read_node_link
from qnexp.network.readers.vocabulary import LIKE_HARDWARE, Conventions, meaning_of
from qnexp.network.topology import Topology

_NODE_KEY = Column("id", str, ("node", "name", "node_id", "node_name", "site", "site_name", "city"))
_DEGREES = ("deg", "degree", "degrees", "wgs84")
_BESIDES_HARDWARE = {
    "node": "t2_ms coherence_time memories role label latitude longitude x y",
    "link": "length_km attenuation_db_km loss_db channels fidelity",
}
_WHY_SKIPPED = {
    "some_loss": "call it loss_db if it is the link's total, or else attenuation_db_km",
    "loss": "the row's attenuation wins",
    **dict.fromkeys(("latitude", "longitude"), "a node needs both coordinates"),
    **dict.fromkeys(("x", "y"), "a node needs both x and y, and latitude and longitude win"),
}
_USUAL_DB_KM = 0.2


def amended(base: Any, topology: Topology) -> Network:
    """A network or a networkx graph, as a network with the topology's tables applied."""

    def assembled(draft: Draft) -> Network:
        return assemble(
            draft,
            attenuation_db_km=_USUAL_DB_KM,
            channels=topology.drawn_channels,
            memories=topology.drawn_memories,
            parallel_as_channels=False,
        )

    name = type(topology).__name__
    if isinstance(base, nx.Graph):
        draft = read_graph(base, Conventions())
        amend(draft, topology)
        return replace(assembled(draft), duplex=topology.duplex or draft.duplex, origin={})
    if not isinstance(base, Network):
        raise InputError(
            f"{name}.base_network returned {quoted(base)}; it must return a networkx graph or a "
            "Network"
        )
    draft = Draft(name)
    read_node_link(draft, base.node_link_data())
    amend(draft, topology)
    with held_back():  # What it would say of a file does not apply to a network that was built.
        network = assembled(draft)
    if len(network.links) < len(base.links):
        raise InputError(f"{name} has parallel links, so a table cannot tell them apart")
    kept = ("fibres", "notes", "warnings", "origin")
    return replace(network, **{name: getattr(base, name) for name in kept})


def amend(draft: Draft, topology: Topology) -> None:
    """Apply the node table, the link table and `hardware` to a network as its source states it."""
    if not (topology.node_table or topology.link_table or topology.hardware):
        return
    names = _Names(draft)
    if topology.node_table:
        _apply_node_table(draft, names, topology.node_table)
    if topology.link_table:
        _apply_link_table(draft, names, topology.link_table)
    if topology.hardware:
        _apply_hardware(draft, names, topology.hardware)


class _Names:
    """Finds a draft's nodes by their names in its source, or by labels that they got since."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._first_labels = {key: node.label for key, node in draft.nodes.items()}

    def keys_for(self, names: Collection[str], *, ids_first: bool = False) -> dict[str, str]:
        """The key of each of these names that is a node's.

        Where one node's id is another's label, the kind of name that fits more of them decides.
        """
        draft = self._draft
        labels = {key: node.label for key, node in draft.nodes.items()}
        kinds = [_by_label(labels), _by_label(self._first_labels)]
        if draft.format != "networkx":  # There the keys are only places in the graph.
            kinds.insert(0 if ids_first else 2, {key: key for key in draft.nodes})
        found = [
            {name: kind[known] for name in names if (known := as_known(name, kind)) is not None}
            for kind in kinds
        ]
        keys: dict[str, str] = {}
        for each in sorted(found, key=len, reverse=True):
            keys = each | keys
        return keys

    def unknown(self, name: str) -> str:
        if "–" in name and name.rpartition(" ")[2].isdecimal():
            return (
                f"the network has no node {quoted(name)}; the repeaters that "
                "topology.repeater_spacing_km adds take the physics.* values"
            )
        return unknown_node(name, [node.label for node in self._draft.nodes.values()])

    def refuse_shared_labels(self, origin: object) -> None:
        nodes = self._draft.nodes
        counts = Counter(node.label for node in nodes.values())
        for key, node in nodes.items():
            if node.label != self._first_labels[key] and counts[node.label] > 1:
                raise InputError(f"{origin}: two nodes would have the label {quoted(node.label)}")


def _by_label(labels: Mapping[str, str]) -> dict[str, str]:
    """The second node with a label goes by "label (2)", as it will in the network."""
    seen, keys = Counter[str](), {}
    for key, label in labels.items():
        seen[label] += 1
        keys[label if seen[label] == 1 else f"{label} ({seen[label]})"] = key
    return keys


def _read(
    draft: Draft, path: Path, keys: Sequence[Column], part: Part
) -> tuple[Table, list[dict[str, object]]]:
    """A table of nodes or links with these key columns, and each row's values for `Draft`."""
    wanted = columns_of(part, None)
    if part == "link" and draft.conventions.length_attribute:
        length, *others = columns_of(part, draft.conventions.length_attribute)
        usual = (wanted[0].name, *wanted[0].aliases)
        wanted = [replace(length, aliases=(*length.aliases, *usual)), *others]
    table = read_table(path, (*keys, *wanted), max_rows=MAX_LINKS)
    stated = {c.name: table.headings[c.name] for c in wanted if c.name in table.headings}
    if part == "link" and wanted[0].name in stated:
        unit = pl.lit(length_unit_in(table.layout.preamble), pl.String)
        units = pl.col(f"{wanted[0].name} unit").fill_null(unit)
        table = table.with_frame(table.frame.with_columns(units))
    for axis in sorted(stated.keys() & {"latitude", "longitude", "x", "y"}):
        table, stated[axis] = _without_unit(draft, table, axis), axis
    return table, list(values_of(table, stated))


def _without_unit(draft: Draft, table: Table, axis: str) -> Table:
    """The unit of x and y is one for the whole network, so the draft gets it."""
    name = f"{axis} unit"
    for line, unit in table.frame.select("line", name).drop_nulls().rows():
        key, wrong = unit_key(unit), f"{table.headings[axis]} is in {quoted(unit)}"
        if axis in ("x", "y"):
            if key not in TO_KM or TO_KM[key] != TO_KM[draft.conventions.plane_unit or key]:
                raise table.error(line, f"{wrong}; use one unit of length for all x and y")
            draft.conventions = draft.conventions._replace(plane_unit=key)
        elif key not in _DEGREES:
            raise table.error(line, f"{wrong}; use degrees, negative for south and west")
    return table.with_frame(table.frame.with_columns(pl.lit(None, pl.String).alias(name)))


def _apply_row(
    table: Table, line: int, values: Mapping[str, object], amend: Callable[[Any], set[Any]]
) -> dict[str, int]:
    """Returns the headings of the cells that were not read, each with the line."""
    try:
        used = amend(values)
    except InputError as error:
        raise table.error(line, str(error)) from None
    return {key: line for key, value in values.items() if value is not None and key not in used}


def _apply_node_table(draft: Draft, names: _Names, path: Path) -> None:
    table, rows = _read(draft, path, [_NODE_KEY], "node")
    are_ids = plain(table.headings["id"]).endswith("id")
    keys = names.keys_for(set(table.frame["id"]), ids_first=are_ids)
    lines: dict[str, int] = {}
    skipped: dict[str, int] = {}
    for (line, name), values in zip(table.frame.select("line", "id").rows(), rows, strict=True):
        if name not in keys and re.match(TOTAL_LABEL, name):
            note(f"{path.name}, {table.place(line)}: left out the row {quoted(name)}")
            continue
        if name not in keys:
            raise table.error(line, names.unknown(name))
        if (first := lines.setdefault(keys[name], line)) != line:
            raise table.error(line, f"{quoted(name)} is in {table.place(first)} already")
        skipped = _apply_row(table, line, values, partial(draft.amend_node, keys[name])) | skipped
    names.refuse_shared_labels(path)
    _report(table, "node", len(lines), skipped)
    if "label" not in table.headings:
        table.warn_of_unread(["name"], "to rename the nodes, call it label")
    has_coordinates = not table.headings.keys().isdisjoint(("latitude", "x"))
    if has_coordinates and all(link.length for link in draft.links):
        warn(
            f"{path.name}: its coordinates only place the nodes in figures; the links have lengths"
        )


def _apply_link_table(draft: Draft, names: _Names, path: Path) -> None:
    table, rows = _read(draft, path, LINK_ENDS, "link")
    keys = names.keys_for({*table.frame["source"], *table.frame["target"]})
    links: defaultdict[frozenset[str], list[int]] = defaultdict(list)
    for index, link in enumerate(draft.links):
        links[frozenset((link.source, link.target))].append(index)
    earlier: dict[frozenset[str], tuple[int, dict[str, object]]] = {}
    skipped: dict[str, int] = {}
    ends = table.frame.select("line", "source", "target").rows()
    for (line, source, target), values in zip(ends, rows, strict=True):
        for name in (source, target):
            if name not in keys:
                raise table.error(line, names.unknown(name))
        if (pair := frozenset((keys[source], keys[target]))) not in links:
            raise table.error(line, f"the network has no link {source}–{target}")
        first, first_values = earlier.setdefault(pair, (line, values))
        if first_values != values:  # A table may list each link in both directions.
            cause = f"{table.place(first)} gives the link {source}–{target} other values"
            raise table.error(line, cause)
        for index in links[pair]:
            skipped = _apply_row(table, line, values, partial(draft.amend_link, index)) | skipped
    _report(table, "link", len(earlier), skipped)


def _apply_hardware(draft: Draft, names: _Names, hardware: Mapping[str, Mapping[str, Any]]) -> None:
    keys = names.keys_for(hardware)
    for name, values in hardware.items():
        setting = f"topology.hardware.{name}"
        if name not in keys:
            raise InputError(f"{setting}: {names.unknown(name)}")
        try:
            used = draft.amend_node(keys[name], values)
        except InputError as error:
            joint = "." if str(error).startswith(tuple(values)) else ": "
            raise InputError(f"{setting}{joint}{error}") from None
        for key in (key for key, value in values.items() if key not in used and value is not None):
            if key in _headings("node"):
                raise InputError(
                    f"{setting}.{key}: it repeats another of the node's attributes, or lacks the "
                    "other coordinate"
                )
            hint = "".join(f"did you mean {each}? " for each in _nearest(key, "node"))
            known = ", ".join(_headings("node"))
            raise InputError(f"{setting}.{key}: unknown attribute; {hint}a node has {known}")
    names.refuse_shared_labels("topology.hardware")


def _report(table: Table, part: Part, count: int, skipped: Mapping[str, int]) -> None:
    table.report(f"the attributes of {some(count, part)}")
    name = table.path.name
    other: Part = "link" if part == "node" else "node"
    if table.headings.keys() <= {"id", "source", "target"}:
        warn(f"{name} changes nothing, since it has none of {', '.join(_headings(part))}")
    for heading, line in skipped.items():
        meaning = meaning_of(heading)
        why = _WHY_SKIPPED.get(meaning.of if meaning else "", "check its heading and its unit")
        warn(f"{name}, {table.place(line)}: {quoted(heading)} is not read; {why}")
    for heading in table.unread:
        unread = f"{name}: the column {quoted(heading)} is not read"
        if heading in _headings(other):
            warn(f"{unread}; it belongs in topology.{other}_table")
        elif meant := _nearest(heading, part):
            warn(f"{unread}; did you mean {meant[0]}?")
        elif LIKE_HARDWARE.search(heading):
            warn(f"{unread}; the physics.* keys apply in its place")


def _headings(part: Part) -> list[str]:
    hardware = (name for name, each in ATTRIBUTES.items() if each.of == part)
    return [*hardware, *_BESIDES_HARDWARE[part].split()]


def _nearest(heading: str, part: Part) -> list[str]:
    return difflib.get_close_matches(heading.casefold(), _headings(part), n=1, cutoff=0.75)
