"""The methods that route each request on what earlier ones have left free."""

import math
from bisect import insort
from collections.abc import Iterable

from qnexp.routing.path import Request
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Slot

_LONG_QUEUE = 200


class DynamicEfficient(Settings):
    """Again and again, serve the request whose cheapest free path is the cheapest of all."""

    def schedule(self, slot: Slot) -> Allocation:
        free, cheapest = slot.residual(), slot.cheapest_path
        heads, behind = _lines(slot) if len(slot.queue) > _LONG_QUEUE else (slot.queue, None)
        ranking = [
            (path.cost, path.hops, request, path)
            for request in heads
            if (path := cheapest(request))
        ]
        ranking.sort()
        allocation, take = {}, free.take
        # The paper re-routes every request after each pick. Costs only rise, so it is enough
        # to re-route a request when it comes up and its path is gone.
        for turn, (cost, hops, request, path) in enumerate(ranking, 1):
            if take(path):
                allocation[request] = (path,)
            elif detour := free.cheapest_path(request):
                insort(ranking, (detour.cost, detour.hops, request, detour), lo=turn)
            else:
                continue  # Nor is there a path for the requests behind it.
            if behind and (following := behind.pop(request.id, None)):
                insort(ranking, (cost, hops, following, path), lo=turn)
        return allocation


class DynamicFifo(Settings):
    """Serve requests oldest first, each on its cheapest free path. One that has none waits."""

    def schedule(self, slot: Slot) -> Allocation:
        return _serve_in_order(slot, slot.queue)


class Edf(Settings):
    """Dynamic FIFO in order of the earliest stated deadline, then the highest value."""

    def schedule(self, slot: Slot) -> Allocation:
        def urgency(request: Request) -> tuple[float, float]:
            _, _, wait, value, _ = slot.needs(request)
            return math.inf if wait is None else request.arrival_slot + wait, -value

        return _serve_in_order(slot, sorted(slot.queue, key=urgency))


def _lines(slot: Slot) -> tuple[Iterable[Request], dict[int, Request | None]]:
    """Of the requests that get the same paths, the oldest, and by id the one behind each."""
    heads: dict[tuple[int, int, float | None], Request] = {}
    behind, needs = {}, slot.needs
    for request in reversed(slot.queue):
        number, source, destination, _, _ = request
        line = source, destination, needs(request).min_fidelity
        behind[number], heads[line] = heads.get(line), request
    return heads.values(), behind


def _serve_in_order(slot: Slot, requests: Iterable[Request]) -> Allocation:
    free = slot.residual()
    allocation = {}
    for request in requests:
        if path := free.cheapest_path(request):
            free.take(path)
            allocation[request] = (path,)
    return allocation
