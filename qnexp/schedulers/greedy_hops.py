"""The greedy baseline of Shi and Qian, "Concurrent Entanglement Routing for Quantum Networks".

It follows the behaviour of the authors' program (sshi27/QuantumRouting), and not the paper's text.
It differs from that program in these ways:

- Their walk steps to a repeater only if it has three free memories, and to the destination only if
  it has two. Here the two and the one that a path takes are enough.
- Among neighbours that are equally near, it takes the lowest-numbered.
- A request gets no more width than the pairs that it still wants. If its walk is too noisy, it
  gets the cheapest free path that is clean enough.
"""

from functools import lru_cache

from qnexp.network.network import Network
from qnexp.routing.graph import Nodes
from qnexp.routing.path import Request
from qnexp.schedulers.widths import WideAllocation, by_hops
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Slot


class GreedyHops(Settings):
    """Walk each request towards its destination, always to the free neighbour that is nearest it.

    The oldest request whose walk arrives gets that path at its greatest width, and then all try
    again. It has no keys, and runs under every supply.

    >>> import qnexp
    >>> slot = qnexp.make_slot(qnexp.Line(nodes=3), [("0", "2"), ("0", "1")])
    >>> [(each.id, path.nodes) for each, (path,) in GreedyHops().schedule(slot).items()]
    [(0, (0, 1, 2))]
    """

    def schedule(self, slot: Slot) -> Allocation:
        given, network = WideAllocation(slot), slot.intact().network
        # A walk that gave up goes the same way again, until a path takes something from its nodes.
        stuck: dict[tuple[int, int], Nodes] = {}
        while True:
            for request in given.wanted:
                if (ends := (request.source, request.destination)) in stuck:
                    continue
                nodes = _walk(request, network, given.free.data)
                if nodes[-1] != request.destination:
                    stuck[ends] = nodes
                elif path := given.usable(request, nodes):
                    break
            else:
                return given.allocation()
            given.give(request, path)
            changed = set(path.nodes)
            stuck = {ends: nodes for ends, nodes in stuck.items() if changed.isdisjoint(nodes)}


def _walk(request: Request, network: Network, free: memoryview) -> Nodes:
    """The nodes that it visits. The last is the destination, unless it had to give up."""
    node, destination, first_node = request.source, request.destination, -len(network.nodes)
    hops, nodes = by_hops(network).distances_from(destination).data, [node]
    while node != destination and free[first_node + request.source]:
        steps = [
            (hops[ahead], ahead)
            for ahead, lane in _ways_out(network)[node]
            if free[lane] and free[first_node + ahead] >= 2 - (ahead == destination)
        ]
        if not steps or (node := min(steps)[1]) in nodes:
            break
        nodes.append(node)
    return tuple(nodes)


@lru_cache(2)
def _ways_out(network: Network) -> list[list[tuple[int, int]]]:
    """Each node's neighbours, each with the lane that leads there."""
    ways: list[list[tuple[int, int]]] = [[] for _ in network.nodes]
    for tail, head, _, lane, _ in by_hops(network).arcs.tolist():
        ways[tail].append((head, lane))
    return ways
