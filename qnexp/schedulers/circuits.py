"""How the built-in schedulers keep their running circuits.

A circuit that is torn down loses the pairs that are on their way, about one pair in all. So each
circuit stays for a **turn** of many times its time to a pair. Then its request is scheduled like
any other, and the circuit goes on if the request gets the same route again.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import fitting
from qnexp.simulation.slot import Slot

PAIRS_PER_TURN = 16

Served = dict[Request, Sequence[Path]]


def circuits_to_keep(slot: Slot) -> Mapping[Request, Sequence[Path]]:
    """The running paths of the requests whose turns are not over, oldest request first."""
    running = slot.circuits
    return running and {r: paths for r, paths in running.items() if _goes_on(paths[0], slot.index)}


def keep_circuits(slot: Slot, free: Residual) -> tuple[Served, Sequence[Request]]:
    """Take the circuits to keep from `free`. Returns them, and the rest of the queue."""
    if not (circuits := circuits_to_keep(slot)):
        return {}, slot.queue
    kept = fitting(circuits, free)
    return kept, [request for request in slot.queue if request not in kept]


def serve_in_order(
    slot: Slot, requests: Iterable[Request], free: Residual | None = None, preempt: bool = False
) -> Served:
    """Let each request keep its circuit, or else give it its cheapest free path.

    A request keeps any further lanes only if no other request needs their links.

    Args:
        slot: The slot to allocate.
        requests: Those to serve, the most urgent first.
        free: The capacity to take from, which is all by default.
        preempt: Whether a request that has no free path may end the circuits of later requests.
    """
    free = free or slot.residual()
    served: Served = {}
    if not (circuits := circuits_to_keep(slot)):
        for request in requests:
            if path := free.cheapest_path(request):
                free.take(path)
                served[request] = (path,)
        return served
    requests, ahead = list(requests), slot.residual()
    later = {r: circuits[r][0] for r in requests if r in circuits and free.take(circuits[r][0])}
    for request in requests:
        if not (path := later.pop(request, None)):
            if path := free.cheapest_path(request):
                free.take(path)
            elif preempt and (path := ahead.cheapest_path(request)):
                for each in later.values():
                    free.release(each)
                path = path if free.take(path) else None
                later = {other: each for other, each in later.items() if free.take(each)}
        if path:
            ahead.take(path)
            served[request] = (path,)
    for request, paths in circuits.items():
        if request in served:
            served[request] = (*served[request], *filter(free.take, paths[1:]))
    return served


def _goes_on(path: Path, index: int) -> bool:
    """Turns are powers of two of slots, so the end of a long turn ends all shorter ones too."""
    if not (pairs := path.rough_yield.pairs):
        return False
    return bool(index % 2 ** max(math.ceil(math.log2(PAIRS_PER_TURN) - math.log2(pairs)), 0))
