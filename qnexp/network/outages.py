"""Links and nodes that fail and are repaired, at random or by a schedule."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qnexp.formats.text import LastRead
from qnexp.messages import file_error
from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.schedule import links_up, read_changes, replayed
from qnexp.settings import InputFile, Number

MeanSlots = Annotated[Number, Field(ge=1)]
_read = LastRead(partial(read_changes, sheet_names="outage"))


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
        # The other end may stand under a heading of its own, or in a cell such as A-B.
        cells = [] if "target" in table.headings else list(chain(*table.unread.values()))
        words = {*cells, *re.findall(r"\w+", " ".join(cells))}
        if "end_slot" not in table.headings or not words.isdisjoint(network.nodes):
            cause = "needs the columns end_slot and target. A row may leave either empty"
            raise file_error(table.path, None, cause)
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
