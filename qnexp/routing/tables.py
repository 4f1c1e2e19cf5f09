"""What the searches on one state of the network share, whatever fidelity they ask for."""

from functools import cached_property

import numpy as np

from qnexp.network.network import Integers
from qnexp.routing.graph import Graph
from qnexp.routing.path import PathContext

_DISTANCES_KEPT = 2**23


class Tables:
    def __init__(self, context: PathContext) -> None:
        self._context, network = context, context.network
        links, repeater, self.unit = context.physics.routing_costs(network)
        self.repeater = round(repeater)
        self.graph = Graph(network, links.round() + self.repeater)
        self.lanes = self.channels = np.repeat(network.channels, 2 if network.duplex else 1)
        if context.stock:  # No path leads over a link that never makes a pair.
            self.lanes = self.channels * (context.stock.chances(network) > 0)
        self.memories = network.memories.copy()
        self.guides: dict[int, Integers] = {}
        """The distances that listing many paths has found. They speed up later searches."""
        # A stock can have pairs where no lane is, and a node that cannot relay can still be an end.
        self._can_guide = not context.stock and self.memories.min() >= 2

    def guide_to(self, source: int) -> Integers | None:
        guides = self.guides
        if self._can_guide and source not in guides:
            if len(guides) * len(self.memories) >= _DISTANCES_KEPT:
                del guides[next(iter(guides))]
            guides[source] = self.graph.distances(source, source, self.lanes, self.memories)
        return guides.get(source)

    @cached_property
    def cleanest(self) -> Graph:
        """The same arcs in the same order, weighted by their noise."""
        noise = self._context.physics.noise_by_link(self._context.network)
        return Graph(self._context.network, noise * (1e9 / max(noise.max(), 1e-12)))
