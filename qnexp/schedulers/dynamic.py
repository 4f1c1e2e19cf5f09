"""The methods that route each request on what earlier ones have left free."""

from bisect import insort
from collections import defaultdict
from collections.abc import Iterable

from qnexp.routing.path import Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import at_nodes, link_capacity
from qnexp.schedulers.circuits import keep_circuits, serve_in_order
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Slot

_LONG_QUEUE = 200


class DynamicEfficient(Settings):
    """Again and again, serve the request whose cheapest free path is the cheapest of all.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), DynamicEfficient(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    def schedule(self, slot: Slot) -> Allocation:
        free, cheapest = slot.residual(), slot.cheapest_path
        allocation, queue = keep_circuits(slot, free)
        if len(queue) > _LONG_QUEUE:
            queue = _oldest(slot, queue, free)
        ranking = [
            (path.cost, path.hops, request, path)
            for request in queue
            if (path := cheapest(request))
        ]
        ranking.sort()
        take = free.take
        # The paper re-routes every request after each pick. Costs only rise, so it is enough
        # to re-route a request when it comes up and its path is gone.
        for turn, (_, _, request, path) in enumerate(ranking, 1):
            if take(path):
                allocation[request] = (path,)
            elif detour := free.cheapest_path(request):
                insort(ranking, (detour.cost, detour.hops, request, detour), lo=turn)
        return allocation


class DynamicFifo(Settings):
    """Serve requests oldest first, each on its cheapest free path. One that has none waits.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), DynamicFifo(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    def schedule(self, slot: Slot) -> Allocation:
        return serve_in_order(slot, slot.queue)


def _oldest(slot: Slot, queue: Iterable[Request], free: Residual) -> list[Request]:
    """Of like requests the oldest go first, and no more than can leave their source."""
    room, lines, needs = (
        at_nodes(slot.network, link_capacity(slot, free)),
        defaultdict(list),
        slot.needs,
    )
    for request in queue:
        lines[request.source, request.destination, needs(request).min_fidelity].append(request)
    return [
        each
        for (one, other, _), line in lines.items()
        for each in line[: min(room[one], room[other])]
    ]
