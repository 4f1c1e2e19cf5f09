"""What `node_table`, `link_table` and `hardware` add to a network's draft."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path

from qnexp.errors import InputError
from qnexp.formats.draft import Draft, Entry, Values, as_known
from qnexp.formats.link_table import read_link_table
from qnexp.formats.networks import read_sites
from qnexp.formats.vocabulary import HARDWARE, Part
from qnexp.messages import did_you_mean, listed, quoted, some
from qnexp.network.assemble import refuse_doubtful_loss
from qnexp.network.names import unknown_node

_BESIDES_HARDWARE = {
    "node": ("t2_ms", "memories", "role", "cost", "label", "latitude", "longitude"),
    "link": ("length_km", "attenuation_db_km", "loss_db", "channels", "fidelity"),
}
_RIVALS = ("link_efficiency detection_efficiency", "attenuation_db_km loss_db", "role type")
"""Each is one quantity, stated in either way."""


def amend(
    draft: Draft, node_table: Path | None, link_table: Path | None, hardware: Mapping[str, Values]
) -> None:
    """Each wins over those before it."""
    if node_table:
        _add_node_table(draft, read_sites(node_table))
    if link_table:
        read_link_table(table := Draft(link_table, draft.options))
        _add_link_table(draft, table)
    for name, values in hardware.items():
        table = Draft(setting := f"topology.hardware.{name}")
        table.add_node(name, values, setting)
        for key in table.unread["node"]:
            raise InputError(f"{setting}.{key}: unknown or repeated; {_hint(key, 'node')}")
        _amend(draft.nodes[_keys(draft, table.nodes)[name]], table.nodes[name])
    labels = Counter(map(draft.label, draft.nodes))
    for node in draft.nodes.values():
        if labels[node.get("label", "")] > 1 and node.sources["label"].place != node.place:
            raise node.error("label", f"two nodes would have the label {quoted(node['label'])}")


def _keys(draft: Draft, rows: Mapping[str, Entry], are_ids: bool = False) -> dict[str, str]:
    """The key of each row's node. Where an id is another node's name, the better fit decides."""
    names, ids = draft.names(), {key: key for key in draft.nodes}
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
    for name, key in _keys(draft, rows, are_ids).items():
        _amend(draft.nodes[key], rows[name])
    _report(table, "node", list(rows.values()))


def _add_link_table(draft: Draft, table: Draft) -> None:
    ends = {row[end]: row for row in reversed(table.links) for end in ("source", "target")}
    keys, links = _keys(draft, ends), defaultdict(list)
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
    unread = f"; not read: {listed(table.unread[part], 20)}" if table.unread[part] else ""
    table.note(f"read the attributes of {some(len(rows), part)}{unread}")
    if numbers := table.unread_numbers(part, "(?!id$)"):
        table.warn(f"the numbers of {listed(numbers)} are not read; {_hint(numbers[0], part)}")


def _hint(heading: str, part: Part) -> str:
    known = [*HARDWARE[part], *_BESIDES_HARDWARE[part]]
    return f"{did_you_mean(heading.casefold(), known)}a {part} has {', '.join(known)}"
