"""A compiled listing of many light routes between two nodes."""

import heapq

import numpy as np

from qnexp.compiled import kernel
from qnexp.network.network import Integers
from qnexp.routing.dijkstra import LANE, NEIGHBOR, UNREACHED, WEIGHT

_STEPS_PER_ROUTE = 64


@kernel
def light_routes(
    first_arc: Integers,
    arcs: Integers,
    lanes: Integers,
    left: Integers,
    source: int,
    destination: int,
    count: int,
) -> tuple[Integers, Integers]:
    """Loop-free routes, lightest first: their arcs end to end, and where each route ends.

    Partial routes grow back from the destination, best first, guided by each node's exact distance
    `left` to the source. Dead ends could make that exponential, so the steps are bounded and routes
    may be missed.
    """
    # A partial route is its first node, the arc out of it, the rest of the route, and its weight.
    partials = [(destination, -1, -1, 0)]
    waiting = [(left[destination], 0)]
    visited_by = np.full(len(left), -1)
    flat, ends = [0][:0], [0][:0]  # Empty lists that numba can type.
    for _ in range(_STEPS_PER_ROUTE * count + len(left)):
        if not waiting or len(ends) == count:
            break
        _, current = heapq.heappop(waiting)
        node, _, _, weight = partials[current]
        rest = current
        while rest >= 0:
            member, arc, rest, _ = partials[rest]
            visited_by[member] = current
            if node == source and arc >= 0:
                flat.append(arc)
        if node == source:
            ends.append(len(flat))
            continue
        for arc in range(first_arc[node], first_arc[node + 1]):
            neighbor, through = arcs[arc, NEIGHBOR], weight + arcs[arc, WEIGHT]
            usable = lanes[arcs[arc, LANE]] > 0 and left[neighbor] != UNREACHED
            if usable and visited_by[neighbor] != current:
                heapq.heappush(waiting, (through + left[neighbor], len(partials)))
                partials.append((neighbor, arc, current, through))
    return np.array(flat, np.int64), np.array(ends, np.int64)
