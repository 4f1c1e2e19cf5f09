"""Links and nodes that fail and are repaired, at random or by a schedule."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import Field

from qnexp.files.columns import SOURCE_NAMES, TARGET_NAMES, no_column, plain
from qnexp.files.messages import file_error, some
from qnexp.files.table import Column, Table, read_table
from qnexp.files.text import LastRead
from qnexp.network.dynamics import Dynamics
from qnexp.network.names import with_known_nodes
from qnexp.network.network import Network, ends_of
from qnexp.settings import InputFile, Number

Down = NDArray[np.bool_]
"""Which links, and then which nodes, are down."""

MeanSlots = Annotated[Number, Field(ge=1)]

MAX_SCHEDULE_ROWS = 1_000_000
END_NAMES = [
    tuple(name for name in names if name not in ("start", "end"))  # Here those are slots.
    for names in (SOURCE_NAMES, TARGET_NAMES)
]
_COLUMNS = [
    Column("start_slot", int, ("start", "down_slot", "from_slot"), minimum=0),
    Column("end_slot", int, ("end", "up_slot", "to_slot"), blanks=True, minimum=0),
    Column("source", str, END_NAMES[0], required=False, blanks=True),
    Column("node", required=False, blanks=True),
    Column("target", str, END_NAMES[1], required=False, blanks=True),
]

Changes = Mapping[int, list[tuple[list[int], int]]]
"""By slot: the elements at which an outage begins (+1) or ends (−1)."""


class Outages(Dynamics):
    """A link that is down, or that ends at a node that is down, has no channels.

    Up and down times are geometric with the given means, independent between elements, and in
    their steady state from the first slot. A fibre that repeaters have split fails as one.

    Args:
        link_up_slots: A link's mean time to failure, in slots. None means never failing.
        link_down_slots: A link's mean time to repair, in slots.
        node_up_slots: A node's mean time to failure, in slots. None means never failing.
        node_down_slots: A node's mean time to repair, in slots.
        path: A table of `start_slot`, `end_slot`, `source` and `target`, which replaces the
            random outages. A row without a target is a node's outage.

    >>> Outages(link_up_slots=95, link_down_slots=5, node_up_slots=None).node_up_slots is None
    True
    """

    link_up_slots: MeanSlots | None = 500.0
    link_down_slots: MeanSlots = 25.0
    node_up_slots: MeanSlots | None = 5000.0
    node_down_slots: MeanSlots = 25.0
    path: InputFile | None = None

    def describe(self) -> dict[str, Any]:
        if not self.path:
            return super().describe()
        return {"path": self.path} | ({"revision": 1} if _is_revised(self.path) else {})

    def revision_on(self, network: Network) -> int:
        """Up to 0.2.0, each part of a split fibre failed on its own."""
        return int(network.fibres is not None and not self.path and self.link_up_slots is not None)

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        downs = _scheduled(self.path, network) if self.path else self._random(network, rng)
        return _without(network, downs)

    def _random(self, network: Network, rng: np.random.Generator) -> Iterator[Down]:
        sizes = len(network.links), len(network.nodes)
        fail = 1 / np.repeat([self.link_up_slots or np.inf, self.node_up_slots or np.inf], sizes)
        repair = 1 / np.repeat([self.link_down_slots, self.node_down_slots], sizes)
        down = rng.random(len(fail)) < fail / (fail + repair)
        deciding = np.arange(len(fail))
        if network.fibres is not None:  # Each part is down when its fibre's first part is.
            _, first, fibres = np.unique(network.fibres, return_index=True, return_inverse=True)
            deciding[: len(fibres)] = first[fibres]
        while True:
            yield down if network.fibres is None else down[deciding]
            down = down ^ (rng.random(len(down)) < np.where(down, repair, fail))


def _without(network: Network, downs: Iterator[Down]) -> Iterator[Network]:
    state, links = network, len(network.links)
    for down in downs:
        dead = down[:links] | down[links:][network.links].any(axis=1)
        channels = np.where(dead, 0, network.channels)
        if not np.array_equal(channels, state.channels):
            state = replace(network, channels=channels)
        yield state


@LastRead
def _read(path: Path) -> Table:
    table = read_table(path, _COLUMNS, max_rows=MAX_SCHEDULE_ROWS, allow_empty=True)
    if "source" not in table.headings and "node" not in table.headings:
        source = Column("source", str, ("node", *END_NAMES[0]))
        raise file_error(path, None, no_column([*table.headings.values(), *table.unread], [source]))
    # One table may have a column for the nodes that fail, and two for the links.
    is_named = plain(table.headings.get("source", "")) == "source"
    ends = pl.coalesce(("source", "node") if is_named else ("node", "source"))
    table = table.with_frame(table.frame.with_columns(source=ends))
    table.refuse(pl.col("source").is_null(), lambda _: "source is empty; it must have a value")
    of_nodes = table.frame["target"].null_count()
    table.report(
        f"the outages of {some(table.frame.height - of_nodes, 'link')} and {some(of_nodes, 'node')}"
    )
    return table


def _is_revised(path: Path) -> bool:
    """0.1.0 knew three names for a link's other end, and otherwise took down the whole node."""
    table = _read(path)
    heading = plain(table.headings.get("target", "target"))
    return heading not in ("target", "destination", "to") and table.frame["target"].count() > 0


def _scheduled(path: Path, network: Network) -> Iterator[NDArray[np.bool_]]:
    """For each slot, which links and then which nodes are down. Outages may overlap.

    A row without a target is a node's outage, and one without an end is never repaired.
    """
    table = with_known_nodes(_read(path, aloud=True), network, "source", "target")
    node_number = {name: number for number, name in enumerate(network.nodes)}
    if "target" not in table.headings:
        # Any word of a cell, since a link may be written as A-B.
        naming = (
            name
            for name, cells in table.unread.items()
            if any(
                not node_number.keys().isdisjoint([cell, *re.split(r"\W+", cell)]) for cell in cells
            )
        )
        table.warn_of_unread(
            naming, "so whole nodes go down. If it is a link's other end, call it target"
        )
    changes, parts = defaultdict(list), links_by_ends(network)
    columns = ["line", "start_slot", "end_slot", "source", "target"]
    for line, start, end, source, target in table.frame.select(columns).iter_rows():
        if end is not None and end <= start:
            raise table.error(line, f"end_slot {end} must be later than start_slot {start}")
        if target is None:
            elements = [len(network.links) + node_number[source]]
        elif not (elements := parts.get((source, target), [])):
            raise table.error(line, f"the network has no link {source}–{target}")
        changes[start].append((elements, 1))
        if end is not None:
            changes[end].append((elements, -1))
    return _replay(changes, len(network.links) + len(network.nodes))


def links_by_ends(network: Network) -> dict[tuple[str, str], list[int]]:
    """For two nodes in either order, their link, or the parts into which repeaters split it."""
    groups = [[link] for link in range(len(network.links))]
    # A network that was made by hand may have the repeaters' names, and no `fibres`.
    fibres = network.fibres_by_name() if network.fibres is None else network.fibres
    if fibres is not None:
        parts = defaultdict(list)
        for link, fibre in enumerate(fibres.tolist()):
            parts[fibre].append(link)
        groups = [*parts.values(), *groups]
    found = {}
    for links in groups:
        first, last = (network.nodes[end] for end in ends_of(network.links[links]))
        found[first, last] = found[last, first] = links
    return found


def _replay(changes: Changes, elements: int) -> Iterator[NDArray[np.bool_]]:
    open_outages = np.zeros(elements, np.int64)
    for slot in count():
        for failing, step in changes.get(slot, ()):
            open_outages[failing] += step
        yield open_outages > 0
