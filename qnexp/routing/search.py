"""The compiled searches: Dijkstra's for the lightest route, and Yen's for the next ones.

They allocate nothing and use no lists, which keeps them quick to compile.
"""

from functools import partial
from typing import Any

import numpy as np

from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats, Integers

TAIL, HEAD, LINK, LANE, WEIGHT = range(5)
"""The columns of the arc table. Rows `first_arc[v]` to `first_arc[v + 1]` lead into node v."""
DISTANCE, NEXT_ARC, ROUTE, KEYS, ITEMS = range(5)
"""The rows of Dijkstra's working space. Each is longer than the lists of nodes and of arcs."""
ARC, ONWARD, REST, BOUND, BRANCH, FOUND = range(6)
"""The columns of Yen's tree."""

UNREACHED = np.iinfo(np.int64).max

Task = tuple[Integers, Integers, Integers, Integers, int, int, Integers, Integers]
"""The arguments of `dijkstra`."""


@partial(kernel, allocates=False)
def dijkstra(
    first_arc: Integers,
    arcs: Integers,
    lanes: Integers,
    qubits: Integers,
    source: int,
    destination: int,
    guide: Integers,
    work: Integers,
) -> int:
    """Write the arcs of the lightest route into `work[ROUTE]`, and return their number, or 0.

    Each of its links has a free lane, each end a free qubit, and each repeater two. With a `source`
    of -1 there is no route, and `work[DISTANCE]` has every node's distance to the destination.

    Searching backwards lets each node pick its lowest-numbered next hop, so ties go to node order
    from the source. The `guide` steers the search (A*) and never changes the route. It holds
    each node's distance from the source when all is free, or else zeros.
    """
    if qubits[source] < 1 or qubits[destination] < 1:
        return 0
    distance, next_arc, keys, items = work[DISTANCE], work[NEXT_ARC], work[KEYS], work[ITEMS]
    for node in range(len(guide)):
        distance[node] = UNREACHED
    distance[destination], keys[0], items[0] = 0, 0, destination
    size, limit = 1, UNREACHED
    while size > 0 and keys[0] <= limit:
        key, node, size = keys[0], items[0], size - 1
        pop(keys, items, size)
        if key > distance[node] + guide[node]:  # A lighter way to it has come up since.
            continue
        for arc in range(first_arc[node], first_arc[node + 1]):
            tail, through = arcs[arc, TAIL], distance[node] + arcs[arc, WEIGHT]
            if through > distance[tail] or guide[tail] > limit - through:
                continue
            if lanes[arcs[arc, LANE]] < 1 or (tail != source and qubits[tail] < 2):
                continue
            if through < distance[tail]:
                size = push(keys, items, size, through + guide[tail], tail)
            elif next_arc[tail] < arc:  # Arcs are in the order of their heads.
                continue
            distance[tail], next_arc[tail] = through, arc
            if tail == source:
                limit = through
    node, hops = source, 0
    while limit < UNREACHED and node != destination:
        work[ROUTE, hops], node = next_arc[node], arcs[next_arc[node], HEAD]
        hops += 1
    return hops


@shared
def push(keys: Integers | Floats, items: Integers, size: int, key: Any, item: int) -> int:
    """Add an item to a heap of that size, whose least key is first. Returns the new size."""
    at, above = size, (size - 1) >> 1
    while at > 0 and keys[above] > key:
        keys[at], items[at] = keys[above], items[above]
        at, above = above, (above - 1) >> 1
    keys[at], items[at] = key, item
    return size + 1


@shared
def pop(keys: Integers | Floats, items: Integers, size: int) -> None:
    """Remove the first item of a heap, which then has `size` items."""
    at, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[child] >= keys[size]:
            break
        keys[at], items[at] = keys[child], items[child]
        at, child = child, 2 * child + 1
    keys[at], items[at] = keys[size], items[size]


@partial(kernel, allocates=False)
def yen(task: Task, tree: Integers, count: int) -> int:
    """Find up to `count` lightest loop-free routes, and return their number; -1 if `tree` is full.

    The routes form a `tree` whose root, row 0, is the destination. A row has an ARC, the ONWARD
    row, and the weight of the REST of the route after that arc's tail. The column FOUND lists each
    route's first row. Each next route joins the tree at some row, by a new arc. The search for
    such a BRANCH is put off until its lower BOUND comes up, so most are never made.
    """
    first_arc, arcs, lanes, qubits, source, destination, guide, work = task
    tree[0, ONWARD], tree[0, REST], tree[0, BOUND], tree[0, BRANCH] = -1, 0, 0, 0
    rows, found = 1, 0
    while found < count:
        joint = _next_joint(tree, rows)
        if tree[joint, BOUND] == UNREACHED:
            break
        row = tree[joint, BRANCH]
        if row > 0:
            tree[found, FOUND], found = row, found + 1
            while row != joint:
                taken, row = tree[row, ARC], tree[row, ONWARD]
                bound, node = UNREACHED, arcs[taken, HEAD]
                ahead = arcs[tree[row, ARC], HEAD] if row else -1
                for arc in range(first_arc[node], first_arc[node + 1]):
                    tail, rest = arcs[arc, TAIL], arcs[arc, WEIGHT] + tree[row, REST]
                    if arc != taken and tail != ahead and guide[tail] < bound - rest:
                        bound = guide[tail] + rest
                tree[row, BOUND], tree[row, BRANCH] = bound, 0
            continue
        if rows + len(guide) > len(tree):
            return -1
        node = arcs[tree[joint, ARC], TAIL] if joint else destination
        _toggle(arcs, lanes, qubits, tree, rows, joint)
        hops = dijkstra(first_arc, arcs, lanes, qubits, source, node, guide, work)
        _toggle(arcs, lanes, qubits, tree, rows, joint)
        row = joint
        for hop in range(hops):
            arc = work[ROUTE, hops - 1 - hop]
            tree[rows, ARC], tree[rows, ONWARD], tree[rows, BOUND] = arc, row, UNREACHED
            tree[rows, REST] = tree[row, REST] + arcs[arc, WEIGHT]
            row, rows = rows, rows + 1
        tree[joint, BOUND], tree[joint, BRANCH] = tree[row, REST] if hops else UNREACHED, row
    return found


@shared
def _next_joint(tree: Integers, rows: int) -> int:
    """The row of the least bound. Of equal ones, those not yet searched, and then in node order."""
    best = 0
    for row in range(1, rows):
        if tree[row, BOUND] < tree[best, BOUND]:
            best = row
        elif tree[row, BOUND] == tree[best, BOUND] < UNREACHED:
            one, other = tree[row, BRANCH], tree[best, BRANCH]
            while one > 0 and other > 0 and tree[one, ARC] == tree[other, ARC]:
                one, other = tree[one, ONWARD], tree[other, ONWARD]
            if one == 0 or (other > 0 and tree[one, ARC] < tree[other, ARC]):
                best = row
    return best


@shared
def _toggle(
    arcs: Integers, lanes: Integers, qubits: Integers, tree: Integers, rows: int, joint: int
) -> None:
    """Close, or open again, the arcs that join the tree at this row and the nodes beyond it."""
    for row in range(joint + 1, rows):
        if tree[row, ONWARD] == joint:
            lanes[arcs[tree[row, ARC], LANE]] *= -1
    while joint > 0:
        qubits[arcs[tree[joint, ARC], HEAD]] *= -1
        joint = tree[joint, ONWARD]
