"""Links and nodes that fail and are repaired, at random or by a schedule."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from qnexp.formats.columns import Column, no_column, optional, plain
from qnexp.formats.table import Table, read_table
from qnexp.formats.text import LastRead
from qnexp.messages import file_error, quoted, some
from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.schedule import END_NAMES, MAX_SCHEDULE_ROWS, links_up, replayed
from qnexp.settings import InputFile, Number

MeanSlots = Annotated[Number, Field(ge=1)]

_COLUMNS = [
    Column("start_slot", int, ("start", "down_slot", "from_slot"), minimum=0),
    Column("end_slot", int, ("end", "up_slot", "to_slot"), blanks=True, minimum=0),
    optional("source", str, *END_NAMES[0]),
    optional("node", str),
    optional("target", str, *END_NAMES[1]),
]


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
        return {"path": self.path} if self.path else super().describe()

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        if not self.path:
            return self._at_random(network, rng)
        table = _read(self.path, aloud=True)
        _refuse_unread_ends(table, network)
        return replayed(table, network)

    def _at_random(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        """The arrays have an entry for each link, and then one for each node."""
        sizes = len(network.links), len(network.nodes)
        fail = 1 / np.repeat([self.link_up_slots or np.inf, self.node_up_slots or np.inf], sizes)
        repair = 1 / np.repeat([self.link_down_slots, self.node_down_slots], sizes)
        down = rng.random(len(fail)) < fail / (fail + repair)
        deciding = np.arange(len(fail))
        if network.fibres is not None:  # Each part is down when its fibre's first part is.
            _, first, fibres = np.unique(network.fibres, return_index=True, return_inverse=True)
            deciding[: len(fibres)] = first[fibres]
        state = network
        while True:
            channels = network.channels * links_up(network, ~down[deciding])
            if not np.array_equal(channels, state.channels):
                state = replace(network, channels=channels)
            yield state
            down = down ^ (rng.random(len(down)) < np.where(down, repair, fail))


@LastRead
def _read(path: Path) -> Table:
    """The outages as rows of a schedule. One without an end is never repaired."""
    table = read_table(
        path, _COLUMNS, max_rows=MAX_SCHEDULE_ROWS, allow_empty=True, sheet_names="outage"
    )
    if "source" not in table.headings and "node" not in table.headings:
        source = Column("source", str, ("node", *END_NAMES[0]))
        raise file_error(path, None, no_column([*table.headings.values(), *table.unread], [source]))
    # One table may have a column for the nodes that fail, and two for the links.
    is_named = plain(table.headings.get("source", "")) == "source"
    ends = pl.coalesce(("source", "node") if is_named else ("node", "source"))
    table = table.with_frame(table.frame.with_columns(source=ends))
    table.refuse(pl.col("source").is_null(), lambda _: "source is empty; it must have a value")
    table.refuse(
        pl.col("end_slot") <= pl.col("start_slot"),
        lambda row: f"end_slot {row['end_slot']} must be later than start_slot {row['start_slot']}",
    )
    of_nodes = table.frame["target"].null_count()
    table.report(
        f"the outages of {some(table.frame.height - of_nodes, 'link')} and {some(of_nodes, 'node')}"
    )
    return table.with_frame(table.frame.with_columns(slot="start_slot", up=False))


def _refuse_unread_ends(table: Table, network: Network) -> None:
    """Any word of a cell counts, since a link may be written as A-B."""
    if "target" in table.headings:
        return
    nodes = set(network.nodes)
    naming = (
        name
        for name, cells in table.unread.items()
        if any(not nodes.isdisjoint([cell, *re.split(r"\W+", cell)]) for cell in cells)
    )
    for name in naming:
        cause = (
            f"the column {quoted(name)} names nodes. If it is a link's other end, call it target; "
            "if whole nodes go down, add an empty column target"
        )
        raise file_error(table.path, None, cause)
