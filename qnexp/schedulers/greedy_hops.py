"""The greedy baseline of Shi and Qian, "Concurrent Entanglement Routing for Quantum Networks".

It follows the behaviour of the authors' program (sshi27/QuantumRouting), and not the paper's text.
It differs from that program in these ways:

- Their walk steps to a repeater only if it has three free memories, and to the destination only if
  it has two. Here the two and the one that a path takes are enough.
- Among neighbours that are equally near, it takes the lowest-numbered.
- A request gets no more width than the pairs that it still wants. If its walk is too noisy, it
  gets the cheapest free path that is clean enough.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import PrivateAttr

from qnexp.network.network import Network
from qnexp.routing.graph import Graph
from qnexp.routing.path import Request
from qnexp.schedulers.widths import Nodes, WideAllocation, neighbours_in
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Slot


class _Walker:
    """Knows the intact network, and how many hops its nodes are from each destination."""

    def __init__(self, network: Network) -> None:
        self.network, self._neighbours = network, neighbours_in(network)
        self._graph = Graph(network, np.zeros(len(network.links)))

    def walk(self, request: Request, free: Sequence[int]) -> Nodes:
        """The nodes that it visits. The last is the destination, unless it had to give up."""
        node, destination = request.source, request.destination
        hops, nodes = self._graph.distances_from(destination).data, [node]
        first_node = len(free) - len(self._neighbours)
        while node != destination and free[first_node + request.source]:
            steps = [
                (hops[neighbour], neighbour)
                for neighbour, place in self._neighbours[node].items()
                if free[place] and free[first_node + neighbour] >= 2 - (neighbour == destination)
            ]
            if not steps or (node := min(steps)[1]) in nodes:
                break
            nodes.append(node)
        return tuple(nodes)


class GreedyHops(Settings):
    """Walk each request towards its destination, always to the free neighbour that is nearest it.

    The oldest request whose walk arrives gets that path at its greatest width, and then all try
    again. It has no keys, and runs under every supply.

    >>> import qnexp
    >>> slot = qnexp.make_slot(qnexp.Line(nodes=3), [("0", "2"), ("0", "1")])
    >>> [(each.id, path.nodes) for each, (path,) in GreedyHops().schedule(slot).items()]
    [(0, (0, 1, 2))]
    """

    _walker: _Walker | None = PrivateAttr(None)

    def schedule(self, slot: Slot) -> Allocation:
        given, network = WideAllocation(slot), slot.intact().network
        if not self._walker or self._walker.network is not network:
            self._walker = _Walker(network)
        walker = self._walker
        # A walk that gave up goes the same way again, until a path takes something from its nodes.
        stuck: dict[tuple[int, int], Nodes] = {}
        while True:
            for request in given.wanted:
                if (ends := (request.source, request.destination)) in stuck:
                    continue
                nodes = walker.walk(request, given.free.data)
                if nodes[-1] != request.destination:
                    stuck[ends] = nodes
                elif path := given.usable(request, nodes):
                    break
            else:
                return given.allocation()
            given.give(request, path)
            changed = set(path.nodes)
            stuck = {ends: nodes for ends, nodes in stuck.items() if changed.isdisjoint(nodes)}
