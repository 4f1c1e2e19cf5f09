"""The compiled searches: Dijkstra's for the lightest route, and Yen's for the next ones."""

import numpy as np

from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats, Integers

TAIL, HEAD, LINK, LANE, WEIGHT = range(5)
"""The columns of the arc table. Rows `first_arc[v]` to `first_arc[v + 1]` lead into node v."""

UNREACHED = np.iinfo(np.int64).max


@kernel
def dijkstra(
    first_arc: Integers,
    arcs: Integers,
    lanes: Integers,
    qubits: Integers,
    width: int,
    held: int,
    source: int,
    destination: int,
    guide: Integers,
    distance: Integers,
    route: Integers,
) -> int:
    """Write the arcs of the lightest route into `route`, and return their number, or 0.

    Each of its links has `width` free lanes, and each repeater twice `held` free qubits. With a
    `source` of -1 there is no route, and `distance` ends with every node's to the destination.

    Searching backwards lets each node pick its lowest-numbered next hop, so ties go to node order
    from the source. The `guide` steers the search (A*) and never changes the route. It holds
    each node's distance from the source when all is free, or else zeros.
    """
    nodes = len(distance)
    outlook, next_arc = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    heap, place = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    distance[:] = UNREACHED
    distance[destination], outlook[destination], heap[0], size = 0, 0, destination, 1
    limit = UNREACHED
    while size and outlook[heap[0]] <= limit:
        node = heap[0]
        size -= 1
        sink(heap, place, outlook, size)
        for arc in range(first_arc[node], first_arc[node + 1]):
            tail, through = arcs[arc, TAIL], distance[node] + arcs[arc, WEIGHT]
            if through > distance[tail] or guide[tail] > limit - through:
                continue
            if lanes[arcs[arc, LANE]] < width or (tail != source and qubits[tail] < 2 * held):
                continue
            if through == distance[tail]:
                next_arc[tail] = min(next_arc[tail], arc)  # Arcs are in the order of their heads.
                continue
            if distance[tail] == UNREACHED:
                place[tail] = size
                size += 1
            distance[tail], outlook[tail], next_arc[tail] = through, through + guide[tail], arc
            lift(heap, place, outlook, tail)
            if tail == source:
                limit = through
    node, hops = source, 0
    while limit < UNREACHED and node != destination:
        route[hops], node = next_arc[node], arcs[next_arc[node], HEAD]
        hops += 1
    return hops


@shared
def lift(heap: Integers, place: Integers, keys: Integers | Floats, item: int) -> None:
    """Move an item whose key fell towards the top of the heap."""
    at = place[item]
    while at and keys[heap[(at - 1) // 2]] > keys[item]:
        heap[at] = heap[(at - 1) // 2]
        place[heap[at]] = at
        at = (at - 1) // 2
    heap[at], place[item] = item, at


@shared
def sink(heap: Integers, place: Integers, keys: Integers | Floats, size: int) -> None:
    """Replace the top of the heap, which now has `size` items, by its last one."""
    item, at = heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and keys[heap[child + 1]] < keys[heap[child]]:
            child += 1
        if keys[heap[child]] >= keys[item]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[item] = item, at


@kernel
def yen(
    first_arc: Integers,
    arcs: Integers,
    lanes: Integers,
    qubits: Integers,
    held: int,
    source: int,
    destination: int,
    guide: Integers,
    count: int,
) -> tuple[list[int], list[int]]:
    """The lightest loop-free routes: a list of arcs, and each route's start and stop in it.

    Each next route joins an earlier one at some node, by a new arc. The search for such a branch
    is put off until its lower bound comes up, so most are never made.
    """
    distance, spur = np.empty(len(guide), np.int64), np.empty(len(guide), np.int64)
    flat, found, barred = [0][:0], [0][:0], [(0, -1)][:0]  # Empty lists that numba can type.
    # A branch is its weight, where in `flat` its route starts (-1 while the weight is a bound),
    # joins the earlier route and stops, and the end of a linked list of the arcs barred to it.
    branches = [(0, -1, 0, 0, -1)]
    width = len(branches)  # 1. A literal would have Dijkstra's search compiled a second time.
    while branches and len(found) < 2 * count:
        best = 0
        for other in range(1, len(branches)):
            if branches[other][0] > branches[best][0]:
                continue
            one, two = branches[other][1], branches[best][1]
            while min(one, two) >= 0 and one + 1 < branches[other][3] and flat[one] == flat[two]:
                one, two = one + 1, two + 1
            is_earlier = min(one, two) >= 0 and flat[one] < flat[two]
            if branches[other][0] < branches[best][0] or one < 0 or is_earlier:
                best = other
        weight, start, joint, stop, last_barred = branches.pop(best)
        if start < 0:
            open_lanes, open_qubits, weight, link = lanes.copy(), qubits.copy(), 0, last_barred
            for place in range(joint, stop):
                open_qubits[arcs[flat[place], HEAD]] = 0
                weight += arcs[flat[place], WEIGHT]
            while link >= 0:
                arc, link = barred[link]
                open_lanes[arcs[arc, LANE]] = 0
            node = arcs[flat[joint], TAIL] if joint < stop else destination
            hops = dijkstra(
                first_arc, arcs, open_lanes, open_qubits, width, held,
                source, node, guide, distance, spur,
            )  # fmt: skip
            if hops:
                start = len(flat)
                for place in range(hops + stop - joint):
                    flat.append(spur[place] if place < hops else flat[joint + place - hops])
                weight += distance[source]
                branches.append((weight, start, start + hops, len(flat), last_barred))
            continue
        found.append(start)
        found.append(stop)
        for place in range(start, joint):
            taken = flat[place]
            node, bound = arcs[taken, HEAD], UNREACHED
            weight -= arcs[taken, WEIGHT]
            onward = arcs[flat[place + 1], HEAD] if place + 1 < stop else -1
            for arc in range(first_arc[node], first_arc[node + 1]):
                tail = arcs[arc, TAIL]
                if arc != taken and tail != onward and guide[tail] < UNREACHED:
                    bound = min(bound, guide[tail] + arcs[arc, WEIGHT] + weight)
            if bound < UNREACHED:
                barred.append((taken, last_barred if place + 1 == joint else -1))
                branches.append((bound, -1, place + 1, stop, len(barred) - 1))
    return flat, found
