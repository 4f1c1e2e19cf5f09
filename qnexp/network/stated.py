"""What a network's file states, in qnexp's terms, and what its tables and `hardware` add."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from qnexp.errors import InputError
from qnexp.formats.attributes import Quantity, Reader, units_of
from qnexp.formats.columns import TOTAL_LABEL
from qnexp.formats.draft import Draft, Link, Values, as_known
from qnexp.formats.vocabulary import HARDWARE, LIKE_HARDWARE, Part, meaning_of
from qnexp.messages import listed, quoted, some
from qnexp.network.names import unknown_node

MEASURED = "the lines' coordinates"
"""The heading of a length that was measured along a line on a map."""
_BESIDES_HARDWARE = {
    "node": ("t2_ms", "memories", "role", "cost", "label", "latitude", "longitude"),
    "link": ("length_km", "attenuation_db_km", "loss_db", "channels", "fidelity"),
}
_EFFICIENCIES = ("link_efficiency", "detection_efficiency")


class Entry(dict[str, Any]):
    """A node's or a link's values, which know where they were stated."""

    __slots__ = ("_later_places", "place")

    def __init__(self, reader: Reader, values: Values, place: str) -> None:
        self.place = place
        self._later_places: Mapping[str, str] = {}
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
        if not later.keys().isdisjoint(_EFFICIENCIES):  # One quantity, stated in either way.
            for name in _EFFICIENCIES:
                self.pop(name, None)
        self.update(later)
        self._later_places = {**self._later_places, **dict.fromkeys(later, later.place)}


class Stated:
    """A draft's nodes and links as entries, before gaps are filled and parallel links merged."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self._origin = draft, str(draft.origin)
        self.units, self.used_of_graph = units_of(draft.graph)
        self.readers = {part: Reader(part, draft.options, self.units) for part in HARDWARE}
        self.nodes: dict[str, Entry] = {}
        for key, values in draft.nodes.items():
            place = draft.places.get(key) or f"{self._origin}, node {quoted(key)}"
            self.nodes[key] = Entry(self.readers["node"], values, place)
        self._first_names = self.names()
        self.links = [(link, self._link_entry(link)) for link in draft.links]

    def _link_entry(self, link: Link) -> Entry:
        where = link.line or f"link {quoted(f'{self.label(link[0])}–{self.label(link[1])}')}"
        entry = Entry(self.readers["link"], link.values, f"{self._origin}, {where}")
        if link.drawn_km is None:
            return entry
        length, loss = entry.get("length"), entry.get("loss")
        if length and length.basis == "assumed" and not self.draft.options.length_attribute:
            # A GIS program's length may be in metres or even in degrees.
            self.readers["link"].unread[f"{length.heading} (no unit)"], length = "…", None
        if length:
            entry["length"] = length._replace(amount=length.amount * link.share)
        else:
            entry["length"] = Quantity(link.drawn_km, MEASURED, "km")
        if loss and loss.unit == "db":
            entry["loss"] = loss._replace(amount=loss.amount * link.share)
        return entry

    def label(self, key: str) -> str:
        return str(self.nodes[key].get("label", key))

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

    def _unknown(self, name: str, entry: Entry) -> InputError:
        if "–" in name and name.rpartition(" ")[2].isdecimal():
            added = "the repeaters that topology.repeater_spacing_km adds take the physics.* values"
            return entry.error(f"the network has no node {quoted(name)}; {added}")
        return entry.error(unknown_node(name, list(self.names())))

    def amend_nodes(self, later: "Stated", are_ids: bool = False) -> None:
        """A table that gives both ids and names is matched by whichever fit more nodes."""
        own, aliases = {key: key for key in later.nodes}, later.draft.aliases
        names = max(own, own | aliases, key=lambda each: len(self._keys_for(each.values())))
        keys = self._keys_for(names.values(), ids_first=are_ids and names is own)
        for row, entry in later.nodes.items():
            if (name := names[row]) in keys:
                self.nodes[keys[name]].amend(entry)
            elif not re.match(TOTAL_LABEL, name):
                raise self._unknown(name, entry)
        labels = Counter(map(self.label, self.nodes))
        for node in self.nodes.values():
            if not node.is_own("label") and labels[node["label"]] > 1:
                raise node.error(f"two nodes would have the label {quoted(node['label'])}", "label")

    def add_node_table(self, draft: Draft) -> None:
        self.amend_nodes(table := Stated(draft), are_ids=draft.has_ids)
        table.report_as_table("node", list(table.nodes.values()))
        has_points = any("point" in node for node in table.nodes.values())
        if has_points and all("length" in entry for _, entry in self.links):
            draft.warn("its coordinates only place the nodes; the links have lengths")

    def add_link_table(self, draft: Draft) -> None:
        table, links = Stated(draft), defaultdict(list)
        keys, earlier = self._keys_for(table.nodes), dict[frozenset[str], Entry]()
        for link, entry in self.links:
            links[frozenset(link[:2])].append(entry)
        for (source, target, *_), later in table.links:
            if unknown := [name for name in (source, target) if name not in keys]:
                raise self._unknown(unknown[0], later)
            if (pair := frozenset((keys[source], keys[target]))) not in links:
                raise later.error(f"the network has no link {source}–{target}")
            if earlier.setdefault(pair, later) != later:  # It may be listed in both directions.
                raise later.error(f"an earlier row gives the link {source}–{target} other values")
            for entry in links[pair]:
                entry.amend(later)
        table.refuse_unread_loss()
        table.report_as_table("link", list(earlier.values()))

    def add_hardware(self, hardware: Mapping[str, Values]) -> None:
        for name, values in hardware.items():
            setting = f"topology.hardware.{name}"
            try:
                later = Stated(Draft(setting, nodes={name: values}, places={name: setting}))
            except InputError as error:  # A value's place and heading are its key.
                raise InputError(re.sub(r": (\w+ is )", r".\1", str(error), count=1)) from None
            for key in later.readers["node"].unread:
                raise InputError(f"{setting}.{key}: {_why_unread(key, 'node')}")
            self.amend_nodes(later)

    def refuse_unread_loss(self) -> None:
        """No default may stand in for a column that could be the links' loss."""
        others = "packet|snr|gain|margin|power|return|connector|splice|con_|dbm|classical|cchannel"
        words = "loss|atten|^alpha|transmi(ttance|ssivity)|(?<![a-z])(db|att)(?![a-z])"
        names = self.readers["link"].unread_numbers(f"(?!.*({others})).*({words})")
        if names and not any("loss" in entry for _, entry in self.links):
            raise self.draft.error(
                f"{quoted(names[0])} may be the links' loss. Call it loss_db if it is each link's "
                "total in dB, attenuation_db_km if it is in dB/km, and otherwise rename it"
            )

    def report_as_table(self, part: Part, entries: list[Entry]) -> None:
        unread = self.readers[part].unread
        not_read = f"; not read: {listed(unread, 20)}" if unread else ""
        self.draft.note(f"read the attributes of {some(len(entries), part)}{not_read}")
        if not any(entries):
            self.draft.warn(f"changes nothing, since it has none of {', '.join(_headings(part))}")
        for heading in unread:
            if _nearest(heading, part) or re.match(LIKE_HARDWARE, heading.lower()):
                self.draft.warn(f"{quoted(heading)} is not read: {_why_unread(heading, part)}")


def _headings(part: Part) -> list[str]:
    return [*HARDWARE[part], *_BESIDES_HARDWARE[part]]


def _nearest(heading: str, part: Part) -> list[str]:
    return difflib.get_close_matches(heading.casefold(), _headings(part), n=1, cutoff=0.75)


def _why_unread(heading: str, part: Part) -> str:
    if meaning_of(heading, part):
        return "it repeats another attribute, or lacks the other coordinate"
    hint = "".join(f"did you mean {each}? " for each in _nearest(heading, part))
    return f"unknown attribute; {hint}a {part} has {', '.join(_headings(part))}"
