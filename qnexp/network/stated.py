"""What a network's file states, in qnexp's terms, and what its tables and `hardware` add."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from qnexp.errors import InputError
from qnexp.formats.attributes import (
    HARDWARE,
    LIKE_HARDWARE,
    Part,
    Quantity,
    Reader,
    meaning_of,
    units_of,
)
from qnexp.formats.columns import TOTAL_LABEL, plain
from qnexp.formats.draft import Draft, Link, Values, as_known
from qnexp.formats.link_table import NODE_KEYS, read_link_table, read_node_table, rows_of
from qnexp.formats.networks import read_sites
from qnexp.formats.numbers import length_unit_in
from qnexp.formats.text import read_bytes
from qnexp.limits import MAX_NETWORK_BYTES
from qnexp.messages import listed, note, quoted, some, warn
from qnexp.network.names import unknown_node

MEASURED = "the lines' coordinates"
"""The heading of a length that was measured along a line on a map."""
_HEADINGS: Mapping[Part, list[str]] = {
    "node": [
        *HARDWARE["node"],
        "t2_ms",
        "memories",
        "role",
        "cost",
        "label",
        "latitude",
        "longitude",
    ],
    "link": [
        *HARDWARE["link"],
        "length_km",
        "attenuation_db_km",
        "loss_db",
        "channels",
        "fidelity",
    ],
}
_EFFICIENCIES = ("link_efficiency", "detection_efficiency")


class Entry(dict[str, Any]):
    """A node's or a link's values, which know where they were stated."""

    __slots__ = ("_later_places", "place")

    def __init__(self, reader: Reader, values: Values, place: str) -> None:
        self.place, self._later_places = place, dict[str, str]()
        try:
            super().__init__(reader.read(values))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def is_own(self, name: str) -> bool:
        """Whether no table or setting has replaced the file's value."""
        return name not in self._later_places

    def error(self, cause: str, *names: str) -> InputError:
        """It blames a table or setting that gave one of the named values, or else the file."""
        places = (self._later_places[name] for name in names if name in self._later_places)
        return InputError(f"{next(places, self.place)}: {cause}")

    def amend(self, later: "Entry") -> None:
        if "length" in later and "length" in self and "longer_arm_km" in self:
            # The station keeps its place along a link that gets another length.
            self["longer_arm_km"] *= later["length"].amount / (self["length"].amount or 1)
        for name in _EFFICIENCIES if not later.keys().isdisjoint(_EFFICIENCIES) else ():
            self.pop(name, None)
        self.update(later)
        self._later_places |= dict.fromkeys(later, later.place)


class Stated:
    """A draft's nodes and links as entries, before gaps are filled and parallel links merged."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.units, self.used_of_graph = units_of(draft.graph)
        self.readers = {part: Reader(part, draft.options, self.units) for part in HARDWARE}
        self.nodes = {
            key: Entry(self.readers["node"], values, f"{draft.origin}, node {quoted(key)}")
            for key, values in draft.nodes.items()
        }
        self._first_names = self.names()
        self.links = [(link, self._link_entry(link)) for link in draft.links]

    def _link_entry(self, link: Link) -> Entry:
        where = link.line or f"link {self.shown(link)}"
        entry = Entry(self.readers["link"], link.values, f"{self.draft.origin}, {where}")
        if link.drawn_km is None:
            return entry
        length, loss = entry.get("length"), entry.get("loss")
        if length and (length.basis != "assumed" or self.draft.options.length_attribute):
            entry["length"] = length._replace(amount=length.amount * link.share)
        else:  # Without a unit, a GIS program's length may be in metres or even in degrees.
            self.readers["link"].unread |= {f"{length.heading} (no unit)": "…"} if length else {}
            entry["length"] = Quantity(link.drawn_km, MEASURED, "km")
        if loss and loss.unit == "db":
            entry["loss"] = loss._replace(amount=loss.amount * link.share)
        return entry

    def shown(self, link: Link) -> str:
        return quoted("–".join(self.nodes[end].get("label", end) for end in link[:2]))

    def names(self) -> dict[str, str]:
        """Each node's key by its name. The second with a label goes by "label (2)"."""
        labels = {key: node.get("label", key) for key, node in self.nodes.items()}
        taken, copies, keys = set(labels.values()), Counter[str](), {}
        for key, label in labels.items():
            name = label
            while name in keys or (name != label and name in taken):
                copies[label] += 1
                name = f"{label} ({copies[label] + 1})"
            keys[name] = key
        return keys

    def _keys_for(self, names: Collection[str], ids_first: bool = False) -> dict[str, str]:
        """The key of each of these names that is a node's name, earlier name or id.

        Where one node's id is another's name, the kind of name that fits more of them decides.
        """
        kinds = [self.names(), self._first_names]
        kinds.insert(0 if ids_first else 2, {key: key for key in self.nodes})
        found = [
            {name: kind[known] for name in names if (known := as_known(name, kind)) is not None}
            for kind in kinds
        ]
        keys: dict[str, str] = {}
        for each in sorted(found, key=len, reverse=True):
            keys = each | keys
        return keys

    def _unknown(self, place: str, name: str) -> InputError:
        if "–" in name and name.rpartition(" ")[2].isdecimal():
            return InputError(
                f"{place}: the network has no node {quoted(name)}; the repeaters that "
                "topology.repeater_spacing_km adds take the physics.* values"
            )
        return InputError(f"{place}: {unknown_node(name, list(self.names()))}")

    def _amend_nodes(
        self, rows: Iterable[tuple[str, str, Values]], ids_first: bool = False
    ) -> Reader:
        """Each row has its place, a node's name, and values."""
        rows, reader, places = list(rows), Reader("node", self.draft.options, {}), dict[str, str]()
        keys = self._keys_for([name for _, name, _ in rows], ids_first)
        for place, name, values in rows:
            if name not in keys and re.match(TOTAL_LABEL, name):
                continue
            if name not in keys:
                raise self._unknown(place, name)
            if places.setdefault(keys[name], place) != place:
                raise InputError(f"{place}: {quoted(name)} is the same node as an earlier one")
            self.nodes[keys[name]].amend(Entry(reader, values, place))
        labels = Counter(node.get("label", key) for key, node in self.nodes.items())
        for key, place in places.items():
            label = self.nodes[key].get("label", key)
            if labels[label] > 1 and not self.nodes[key].is_own("label"):
                raise InputError(f"{place}: two nodes would have the label {quoted(label)}")
        return reader

    def add_node_table(self, path: Path) -> None:
        """A table of nodes, or a map's points. Its ids or its names say which node is meant."""
        content = read_bytes(path, MAX_NETWORK_BYTES)
        if sites := read_sites(path, content):
            rows = [
                (f"{path}, point {quoted(key)}", {"id": key, **values})
                for key, values in sites.nodes.items()
            ]
        else:
            table = read_node_table(path, content)
            path, heading = table.path, table.headings["id"]
            cells = zip(
                table.frame.select("line", "id").rows(), rows_of(table, "node", None), strict=True
            )
            rows = [
                (f"{path}, {table.place(n)}", {heading: name, **values})
                for (n, name), values in cells
            ]
        names = {
            heading: [str(values.get(heading)) for _, values in rows]
            for heading in rows[0][1]
            if plain(heading) in map(plain, NODE_KEYS)
        }
        key = max(names, key=lambda heading: len(self._keys_for(names[heading])))
        bare = ({k: each for k, each in values.items() if k not in names} for _, values in rows)
        amended = zip((place for place, _ in rows), names[key], bare, strict=True)
        reader = self._amend_nodes(amended, ids_first=plain(key).endswith("id"))
        _report(path.name, reader, len(rows), [name for name in rows[0][1] if name not in names])
        if others := [name for name in names if not plain(name).endswith("id") and name != key]:
            note(f"{path.name}: not read: {listed(others)}; to rename the nodes, call it label")
        has_points = not all(node.is_own("point") for node in self.nodes.values())
        if has_points and all("length" in entry for _, entry in self.links):
            warn(f"{path.name}: its coordinates only place the nodes; the links have lengths")

    def add_link_table(self, path: Path) -> None:
        options = self.draft.options
        table = read_link_table(path, options)
        if plain(options.length_attribute or "") not in map(plain, table.unread):
            options = options._replace(length_attribute=None)
        reader = Reader("link", options, {"length_unit": length_unit_in(table.layout.preamble)})
        keys = self._keys_for({*table.frame["source"], *table.frame["target"]})
        links, earlier = defaultdict(list), dict[frozenset[str], tuple[int, Values]]()
        for link, entry in self.links:
            links[frozenset(link[:2])].append(entry)
        rows = table.frame.select("line", "source", "target").rows()
        cells = rows_of(table, "link", options.length_attribute)
        for (line, *ends), values in zip(rows, cells, strict=True):
            place, shown = f"{table.path}, {table.place(line)}", "–".join(ends)
            if unknown := [name for name in ends if name not in keys]:
                raise self._unknown(place, unknown[0])
            if (pair := frozenset(keys[name] for name in ends)) not in links:
                raise table.error(line, f"the network has no link {shown}")
            later = Entry(reader, values, place)
            first, first_values = earlier.setdefault(pair, (line, later))
            if first_values != later:  # A table may list each link in both directions.
                raise table.error(line, f"{table.place(first)} gives the link {shown} other values")
            for entry in links[pair]:
                entry.amend(later)
        if not any("loss" in values for _, values in earlier.values()):
            refuse_unread_loss(table.path, reader)
        _report(table.path.name, reader, len(earlier), table.unread)

    def add_hardware(self, hardware: Mapping[str, Values]) -> None:
        rows = ((f"topology.hardware.{name}", name, values) for name, values in hardware.items())
        try:
            unread = self._amend_nodes(rows).unread
        except InputError as error:  # A value's place and heading are its key.
            raise InputError(re.sub(r": (\w+ is )", r".\1", str(error), count=1)) from None
        for key in unread:
            name = next(name for name in hardware if key.partition(".")[0] in hardware[name])
            cause = "it repeats another of the node's attributes, or lacks the other coordinate"
            if not meaning_of(key, "node"):
                known = ", ".join(_HEADINGS["node"])
                cause = f"unknown attribute; {_nearest(key, 'node')}a node has {known}"
            raise InputError(f"topology.hardware.{name}.{key}: {cause}")


def refuse_unread_loss(origin: object, reader: Reader) -> None:
    """No default may stand in for a column that could be the links' loss."""
    if names := reader.unread_numbers(
        r"(?!.*(packet|snr|gain|margin|power|return|connector|splice|con_|dbm|classical|cchannel))"
        r".*(loss|atten|^alpha|(?<![a-z])(db|att)(?![a-z]))"
    ):
        raise InputError(
            f"{origin}: {quoted(names[0])} may be the links' loss. Call it loss_db if it is each "
            "link's total in dB, attenuation_db_km if it is in dB/km, and otherwise rename it"
        )


def _report(name: str, reader: Reader, count: int, headings: Collection[str]) -> None:
    part, unread = reader.part, f"; not read: {listed(reader.unread, 20)}" if reader.unread else ""
    other: Part = "link" if part == "node" else "node"
    note(f"{name}: read the attributes of {some(count, part)}{unread}")
    if not any(meaning_of(heading, part, reader.options.length_attribute) for heading in headings):
        warn(f"{name} changes nothing, since it has none of {', '.join(_HEADINGS[part])}")
    for heading in reader.unread:
        if meaning_of(heading, part):
            why = "it repeats another column, or lacks the other coordinate"
        elif heading in _HEADINGS[other]:
            why = f"it belongs in topology.{other}_table"
        elif not (why := _nearest(heading, part)) and re.match(LIKE_HARDWARE, heading.lower()):
            why = "the physics.* keys apply in its place"
        if why:
            warn(f"{name}: the column {quoted(heading)} is not read; {why}".strip())


def _nearest(heading: str, part: Part) -> str:
    close = difflib.get_close_matches(heading.casefold(), _HEADINGS[part], n=1, cutoff=0.75)
    return "".join(f"did you mean {each}? " for each in close)
