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

    def keys_of(rows: Mapping[str, Entry], ids_first: bool = False) -> dict[str, str]:
        """Where one node's id is another's name, the kind of name that fits more rows decides."""
        kinds = [first_names | draft.names(), {key: key for key in draft.nodes}]
        kinds = sorted(kinds[:: -1 if ids_first else 1], key=lambda kind: -_fit(rows, kind))
        keys = kinds[1] | kinds[0]
        for name in (name for name in rows if not as_known(name, keys)):
            cause = unknown_node(name, list(draft.names()))
            if re.fullmatch(r".+–.+ \d+", name):
                cause = f"{cause} Added repeaters take the physics.* values"
            raise InputError(f"{rows[name].place}: {cause}")
        return {name: keys[as_known(name, keys) or name] for name in rows}

    if node_table:
        table = read_sites(node_table)
        # A table that gives both ids and names is matched by whichever fit more nodes.
        by_name = {row.pop("name", key): row for key, row in table.nodes.items()}
        rows = max(table.nodes, by_name, key=lambda each: _fit(each, {*first_names, *draft.nodes}))
        for name, key in keys_of(rows, table.graph["has_ids"] and rows is table.nodes).items():
            _amend(draft.nodes[key], rows[name])
        table.unread["node"].pop("id", None)
        _report(table, "node", list(rows.values()))
        has_points = any("point" in row for row in rows.values())
        if has_points and all("length_km" in link for link in draft.links):
            table.warn("its coordinates only place the nodes; the links have lengths")
    if link_table:
        read_link_table(table := Draft(link_table, draft.options))
        places = {link[end]: link for link in reversed(table.links) for end in ("source", "target")}
        _amend_links(draft, table, keys_of(places))
    for name, values in hardware.items():
        table = Draft(setting := f"topology.hardware.{name}")
        table.add_node(name, values, setting)
        for heading in table.unread["node"]:
            raise InputError(f"{setting}.{heading}: {_why_unread(heading, 'node')}")
        (key,) = keys_of(table.nodes).values()
        _amend(draft.nodes[key], table.nodes[name])
    labels = Counter(map(draft.label, draft.nodes))
    for node in (each for each in draft.nodes.values() if labels[each.get("label", "")] > 1):
        if node.sources["label"].place != node.place:
            raise node.error("label", f"two nodes would have the label {quoted(node['label'])}")


def _fit(names: Collection[str], known: Collection[str]) -> int:
    return sum(as_known(name, known) is not None for name in names)


def _amend_links(draft: Draft, table: Draft, keys: Mapping[str, str]) -> None:
    links, rows = defaultdict(list), dict[frozenset[str], Entry]()
    for link in draft.links:
        links[frozenset((link["source"], link["target"]))].append(link)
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
        if meaning_of(heading, part) or "mean" in why or re.match(LIKE_HARDWARE, heading.lower()):
            table.warn(f"{quoted(heading)} is not read: {why}")


def _why_unread(heading: str, part: Part) -> str:
    if meaning_of(heading, part):
        return "it repeats another attribute, or lacks the other coordinate"
    nearest = difflib.get_close_matches(heading.casefold(), _HEADINGS[part], n=1, cutoff=0.75)
    hint = "".join(f"did you mean {each}? " for each in nearest)
    return f"unknown attribute; {hint}a {part} has {', '.join(_HEADINGS[part])}"
