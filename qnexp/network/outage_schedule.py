"""Reads a table of planned outages."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qnexp.files.table import Column, read_table
from qnexp.network.names import unknown_node
from qnexp.network.network import Network

_MOST_OUTAGES = 1_000_000
_COLUMNS = [
    Column("start_slot", int, ("start", "down_slot"), minimum=0),
    Column("end_slot", int, ("end", "up_slot"), blanks=True, minimum=0),
    Column("source", str, ("node", "from")),
    Column("target", str, ("destination", "to"), required=False, blanks=True),
]

Changes = Mapping[int, list[tuple[list[int], int]]]
"""By slot: the elements at which an outage begins (+1) or ends (−1)."""


def scheduled_outages(path: Path, network: Network) -> Iterator[NDArray[np.bool_]]:
    """For each slot, which links and then which nodes are down. Outages may overlap.

    A row without a target is a node's outage, and one without an end is never repaired.
    """
    table = read_table(path, _COLUMNS, max_rows=_MOST_OUTAGES, allow_empty=True)
    node_number = {name: number for number, name in enumerate(network.nodes)}
    links: dict[str, dict[str, int]] = defaultdict(dict)
    for link, ends in enumerate(network.links.tolist()):
        first, second = (network.nodes[end] for end in ends)
        links[first][second] = links[second][first] = link
    changes = defaultdict(list)
    columns = ["line", *(column.name for column in _COLUMNS)]
    for line, start, end, source, target in table.frame.select(columns).iter_rows():
        for name in (source, target):
            if name is not None and name not in node_number:
                raise table.error(line, unknown_node(name, network))
        if end is not None and end <= start:
            raise table.error(line, f"end_slot {end} must be later than start_slot {start}")
        if target is None:
            elements = [len(network.links) + node_number[source]]
        elif not (elements := _parts(links, source, target)):
            raise table.error(line, f"the network has no link {source}–{target}")
        changes[start].append((elements, 1))
        if end is not None:
            changes[end].append((elements, -1))
    return _replay(changes, len(network.links) + len(network.nodes))


def _parts(links: Mapping[str, Mapping[str, int]], source: str, target: str) -> list[int]:
    """The link between two nodes, or the parts into which repeaters have split it."""
    if target in links[source]:
        return [links[source][target]]
    for first, last in ((source, target), (target, source)):
        parts, here = [], first
        while (repeater := f"{first}–{last} {len(parts) + 1}") in links[here]:
            parts.append(links[here][repeater])
            here = repeater
        if last in links[here]:
            return [*parts, links[here][last]]
    return []


def _replay(changes: Changes, elements: int) -> Iterator[NDArray[np.bool_]]:
    open_outages = np.zeros(elements, np.int64)
    for slot in count():
        for failing, step in changes.get(slot, ()):
            open_outages[failing] += step
        yield open_outages > 0
