"""What `node_table`, `link_table` and `hardware` add to a network's draft."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path

from qnexp.errors import InputError
from qnexp.formats.draft import Draft, Entry, Values, as_known
from qnexp.formats.link_table import read_link_table
from qnexp.formats.networks import read_sites
from qnexp.formats.vocabulary import HARDWARE, LIKE_HARDWARE, Part, meaning_of
from qnexp.messages import listed, quoted, some
from qnexp.network.assemble import refuse_doubtful_loss
from qnexp.network.names import unknown_node

_BESIDES_HARDWARE = {
    "node": ("t2_ms", "memories", "role", "cost", "label", "latitude", "longitude"),
    "link": ("length_km", "attenuation_db_km", "loss_db", "channels", "fidelity"),
}
_HEADINGS = {part: [*HARDWARE[part], *_BESIDES_HARDWARE[part]] for part in HARDWARE}
_RIVALS = ("link_efficiency detection_efficiency", "attenuation_db_km loss_db", "role type")
"""Each is one quantity, stated in either way."""


def amend(
    draft: Draft, node_table: Path | None, link_table: Path | None, hardware: Mapping[str, Values]
) -> None:
    """Each wins over those before it. All may call a node by the name that it had at first."""
    first_names = draft.names()
    if node_table:
        _add_node_table(draft, read_sites(node_table))
    if link_table:
        read_link_table(table := Draft(link_table, draft.options))
        _add_link_table(draft, table, first_names)
    for name, values in hardware.items():
        table = Draft(setting := f"topology.hardware.{name}")
        table.add_node(name, values, setting)
        if unread := list(table.unread["node"]):
            raise InputError(f"{setting}.{unread[0]}: {_why_unread(unread[0], 'node')}")
        _amend(draft.nodes[_keys(draft, table.nodes, first_names)[name]], table.nodes[name])
    labels = Counter(map(draft.label, draft.nodes))
    for node in draft.nodes.values():
        if labels[node.get("label", "")] > 1 and node.sources["label"].place != node.place:
            raise node.error("label", f"two nodes would have the label {quoted(node['label'])}")


def _keys(
    draft: Draft, rows: Mapping[str, Entry], first_names: dict[str, str], are_ids: bool = False
) -> dict[str, str]:
    """The key of each row's node. Where an id is another node's name, the better fit decides."""
    names, ids = first_names | draft.names(), {key: key for key in draft.nodes}
    prefers_ids = (_fit(rows, ids), are_ids) > (_fit(rows, names), False)
    known, keys = names | ids if prefers_ids else ids | names, {}
    for name, row in rows.items():
        if (spelling := as_known(name, known)) is None:
            hint = " Added repeaters take the physics.* values" if "–" in name else ""
            raise InputError(f"{row.place}: {unknown_node(name, list(names))}{hint}")
        keys[name] = known[spelling]
    return keys


def _fit(names: Collection[str], known: Collection[str]) -> int:
    return sum(as_known(name, known) is not None for name in names)


def _add_node_table(draft: Draft, table: Draft) -> None:
    """A table that gives both ids and names is matched by whichever fit more nodes."""
    known, rows, are_ids = {*draft.names(), *draft.nodes}, table.nodes, table.graph["has_ids"]
    by_name = {row.pop("name", key): row for key, row in rows.items()}
    if len(by_name) == len(rows) and _fit(by_name, known) > _fit(rows, known):
        rows, are_ids = by_name, False
    for name, key in _keys(draft, rows, {}, are_ids).items():
        _amend(draft.nodes[key], rows[name])
    table.unread["node"].pop("id", None)
    _report(table, "node", list(rows.values()))
    has_points = any("point" in row for row in rows.values())
    if has_points and all("length_km" in link for link in draft.links):
        table.warn("its coordinates only place the nodes; the links have lengths")


def _add_link_table(draft: Draft, table: Draft, first_names: dict[str, str]) -> None:
    ends = {row[end]: row for row in reversed(table.links) for end in ("source", "target")}
    keys, links = _keys(draft, ends, first_names), defaultdict(list)
    for link in draft.links:
        links[frozenset((link["source"], link["target"]))].append(link)
    rows: dict[frozenset[str], Entry] = {}
    for row in table.links:
        source, target, _ = map(row.pop, ("source", "target", "directed"))
        if (pair := frozenset((keys[source], keys[target]))) not in links:
            raise InputError(f"{row.place}: the network has no link {source}–{target}")
        if rows.setdefault(pair, row) != row:  # It may be listed in both directions.
            raise InputError(f"{row.place}: an earlier row gives the link other values")
        for link in links[pair]:
            _amend(link, row)
    refuse_doubtful_loss(table)
    _report(table, "link", list(rows.values()))


def _amend(entry: Entry, later: Entry) -> None:
    if "length_km" in later and entry.get("length_km") and "longer_arm_km" in entry:
        # The station keeps its place along a link that gets another length.
        entry["longer_arm_km"] *= later["length_km"] / entry["length_km"]
    for rivals in map(str.split, _RIVALS):
        for name in rivals if later.keys() & rivals else ():
            entry.pop(name, None)
    entry.update(later)
    entry.sources.update(later.sources)


def _report(table: Draft, part: Part, rows: list[Entry]) -> None:
    unread = table.unread[part]
    not_read = f"; not read: {listed(unread, 20)}" if unread else ""
    table.note(f"read the attributes of {some(len(rows), part)}{not_read}")
    if not any(rows):
        table.warn(f"changes nothing, since it has none of {', '.join(_HEADINGS[part])}")
    for heading in unread:
        why = _why_unread(heading, part)
        is_near = meaning_of(heading, part) or "did you mean" in why
        if is_near or re.match(LIKE_HARDWARE, heading.lower()):
            table.warn(f"{quoted(heading)} is not read: {why}")


def _why_unread(heading: str, part: Part) -> str:
    if meaning_of(heading, part):
        return "it repeats another attribute, or lacks the other coordinate"
    nearest = difflib.get_close_matches(heading.casefold(), _HEADINGS[part], n=1, cutoff=0.75)
    hint = "".join(f"did you mean {each}? " for each in nearest)
    return f"unknown attribute; {hint}a {part} has {', '.join(_HEADINGS[part])}"
