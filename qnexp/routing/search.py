"""The compiled shortest-path search."""

import heapq

import numpy as np

from qnexp.compiled import inlined, kernel
from qnexp.network.network import Integers

NEIGHBOR, LINK, LANE, WEIGHT = range(4)
"""The columns of the arc table."""

UNREACHED = np.iinfo(np.int64).max


@kernel
def lightest_route(
    first_arc: Integers,
    arcs: Integers,
    free_lanes: Integers,
    free_qubits: Integers,
    pairs_held: int,
    source: int,
    destination: int,
    guide: Integers | None,
    route: Integers,
) -> int:
    """Write the arcs of the lightest usable route into `route`; return their number, or 0."""
    if min(free_qubits[source], free_qubits[destination]) < pairs_held:
        return 0
    distance, next_node, next_arc = tree_towards(
        first_arc, arcs, free_lanes, free_qubits, pairs_held, source, destination, guide, True
    )
    if distance[source] == UNREACHED:
        return 0
    node, hops = source, 0
    while node != destination:
        route[hops], node = next_arc[node], next_node[node]
        hops += 1
    return hops


@kernel
def tree_towards(
    first_arc: Integers,
    arcs: Integers,
    free_lanes: Integers,
    free_qubits: Integers,
    pairs_held: int,
    source: int,
    destination: int,
    guide: Integers | None,
    stop_at_source: bool,
) -> tuple[Integers, Integers, Integers]:
    """Each node's distance to the destination, and its next node and arc on the way there.

    Rows `first_arc[v]` to `first_arc[v + 1]` of `arcs` lead *into* node v. Searching backwards
    lets each node pick its lowest-numbered next hop, so ties go to node order from the source.
    A `guide` steers the search to the source (A*), and never changes the route. It holds each
    node's distance from the source over a network with at least these free lanes.
    """
    nodes = len(free_qubits)
    distance = np.full(nodes, UNREACHED)
    outlook = distance if guide is None else np.empty(nodes, np.int64)
    next_node, next_arc = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    heap, place = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    distance[destination], outlook[destination], heap[0], size = 0, 0, destination, 1
    limit = UNREACHED
    while size and outlook[heap[0]] <= limit:
        node = heap[0]
        size -= 1
        _sink(heap, place, outlook, size)
        for arc in range(first_arc[node], first_arc[node + 1]):
            neighbor = arcs[arc, NEIGHBOR]
            through = distance[node] + arcs[arc, WEIGHT]
            ahead = 0 if guide is None else guide[neighbor]
            if through > distance[neighbor] or ahead > limit - through:
                continue
            if free_lanes[arcs[arc, LANE]] < 1:
                continue
            if neighbor != source and free_qubits[neighbor] < 2 * pairs_held:
                continue
            if through == distance[neighbor]:
                if node < next_node[neighbor]:
                    next_node[neighbor], next_arc[neighbor] = node, arc
                continue
            if distance[neighbor] == UNREACHED:
                place[neighbor] = size
                size += 1
            distance[neighbor], next_node[neighbor], next_arc[neighbor] = through, node, arc
            outlook[neighbor] = through + ahead
            _lift(heap, place, outlook, neighbor)
            if stop_at_source and neighbor == source:
                limit = through
    return distance, next_node, next_arc


@inlined
def _lift(heap: Integers, place: Integers, distance: Integers, node: int) -> None:
    """Move a node whose distance fell towards the top of the heap."""
    at = place[node]
    while at and distance[heap[(at - 1) // 2]] > distance[node]:
        heap[at] = heap[(at - 1) // 2]
        place[heap[at]] = at
        at = (at - 1) // 2
    heap[at], place[node] = node, at


@inlined
def _sink(heap: Integers, place: Integers, distance: Integers, size: int) -> None:
    """Replace the top of the heap, which now has `size` nodes, by its last one."""
    node, at = heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and distance[heap[child + 1]] < distance[heap[child]]:
            child += 1
        if distance[heap[child]] >= distance[node]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[node] = node, at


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
