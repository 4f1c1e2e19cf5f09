"""Links and nodes that fail and are repaired, at random or by a schedule."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.outage_schedule import is_revised, scheduled_outages
from qnexp.settings import InputFile, Number

Down = NDArray[np.bool_]
"""Which links, and then which nodes, are down."""

MeanSlots = Annotated[Number, Field(ge=1)]


class Outages(Dynamics):
    """A link that is down, or that ends at a node that is down, has no channels.

    Up and down times are geometric with the given means, independent between elements, and in
    their steady state from the first slot. An up time of None means never failing.
    """

    link_up_slots: MeanSlots | None = 500.0
    link_down_slots: MeanSlots = 25.0
    node_up_slots: MeanSlots | None = 5000.0
    node_down_slots: MeanSlots = 25.0
    path: InputFile | None = None
    """A schedule of outages, which replaces the random ones."""

    def describe(self) -> dict[str, Any]:
        if not self.path:
            return super().describe()
        return {"path": self.path} | ({"revision": 1} if is_revised(self.path) else {})

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        downs = scheduled_outages(self.path, network) if self.path else self._random(network, rng)
        return _without(network, downs)

    def _random(self, network: Network, rng: np.random.Generator) -> Iterator[Down]:
        sizes = len(network.links), len(network.nodes)
        fail = 1 / np.repeat([self.link_up_slots or np.inf, self.node_up_slots or np.inf], sizes)
        repair = 1 / np.repeat([self.link_down_slots, self.node_down_slots], sizes)
        down = rng.random(len(fail)) < fail / (fail + repair)
        while True:
            yield down
            down = down ^ (rng.random(len(down)) < np.where(down, repair, fail))


def _without(network: Network, downs: Iterator[Down]) -> Iterator[Network]:
    state, links = network, len(network.links)
    for down in downs:
        dead = down[:links] | down[links:][network.links].any(axis=1)
        channels = np.where(dead, 0, network.channels)
        if not np.array_equal(channels, state.channels):
            state = replace(network, channels=channels)
        yield state
