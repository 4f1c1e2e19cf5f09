"""The methods that route each request on what earlier ones have left free."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.circuits import Served, keep_circuits, serve_in_order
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
            return allocation | _serve_lines(slot, queue, free)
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


def _serve_lines(slot: Slot, queue: Iterable[Request], free: Residual) -> Served:
    """What Dynamic Efficient allocates, with like requests moving through its ranking as one."""
    lines, needs = defaultdict(list), slot.needs
    for request in queue:
        lines[request.source, request.destination, needs(request).min_fidelity].append(request)
    ranking = sorted(
        (path.cost, path.hops, line, path)
        for line in lines.values()
        if (path := slot.cheapest_path(line[0]))
    )
    allocation: Served = {}

    def would_be_served(cost: float, hops: int, line: list[Request], path: Path) -> bool:
        found = path if free.fits(path) else free.cheapest_path(line[0])
        return found is not None and (found.cost, found.hops) <= (cost, hops)

    for turn, (cost, hops, line, path) in enumerate(ranking, 1):
        if free.take(path):
            allocation[line[0]], done = (path,), 1
        elif detour := free.cheapest_path(line[0]):
            # Those whose turns come before any other path is taken would find the same detour.
            done = len(line)
            for other in range(turn - 1, len(ranking)):
                if (rival := ranking[other])[:2] != (cost, hops):
                    break
                if would_be_served(*rival):
                    done = max(bisect_left(line, rival[2][0]), 1)
                    break
            insort(ranking, (detour.cost, detour.hops, line[:done], detour), lo=turn)
        else:
            continue
        if done < len(line):
            insort(ranking, (cost, hops, line[done:], path), lo=turn)
    return allocation
