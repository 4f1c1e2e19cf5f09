"""The paper's five heuristics, which rank paths by their cost.

The dynamic ones route each request on what earlier ones have left free. The others offer it only
its cheapest paths on the whole network.
"""

from bisect import insort
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, Self

from pydantic import model_validator

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import CandidateCount, at_nodes, link_capacity, similar_paths
from qnexp.schedulers.circuits import keep_circuits, serve_in_order
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot

_LONG_QUEUE = 200
_MEDIUM, _GOOD, _WORST = range(3)
"""The classes of Success Enhancement, in order of service."""


class DynamicEfficient(Settings):
    """Again and again, serve the request whose cheapest free path is the cheapest of all.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), DynamicEfficient(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    def schedule(self, slot: Slot) -> Allocation:
        free = slot.residual()
        allocation, queue = keep_circuits(slot, free) if slot.circuits else ({}, slot.queue)
        if len(queue) > _LONG_QUEUE:
            queue = _oldest(slot, queue, free)
        ranking = _offers(slot, queue)
        ranking.sort()
        # The paper re-routes every request after each pick. Costs only rise, so it is enough
        # to re-route a request when it comes up and its path is gone.
        for turn, (_, _, request, path) in enumerate(ranking, 1):
            if free.take(path):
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


class StaticEfficient(Settings):
    """Serve requests in order of path cost, each on its cheapest path of the whole network.

    Args:
        on_conflict: At a request whose path is taken, whether to "skip" it or to "stop". The
            paper's text says stop, and its tables match skip.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), StaticEfficient(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    on_conflict: Literal["skip", "stop"] = "skip"

    def schedule(self, slot: Slot) -> Allocation:
        return _serve_static(slot, by_cost=True, stop_at_conflict=self.on_conflict == "stop")


class StaticFifo(Settings):
    """Serve requests oldest first, and stop at the first whose path is taken.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), StaticFifo(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    def schedule(self, slot: Slot) -> Allocation:
        return _serve_static(slot, by_cost=False, stop_at_conflict=True)


class SuccessEnhancement(Settings):
    """Serve medium requests first, on several similar paths; then good, then worst, on one.

    Paths are static, and a request gets all of its chosen paths or waits.

    Args:
        good_below: A request is good if its cheapest path costs less than this.
        worst_above: A request is among the worst if its cheapest path costs more than this.
        similarity: How much more than the cheapest a further path may cost.
        candidates: The most paths that a medium request gets.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), SuccessEnhancement(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    good_below: NonNegative = 0.6
    worst_above: NonNegative = 1.2
    similarity: NonNegative = 0.2
    candidates: CandidateCount = 2

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if self.good_below > self.worst_above:
            raise ValueError(
                f"good_below={self.good_below}: must not exceed worst_above ({self.worst_above})"
            )
        return self

    def schedule(self, slot: Slot) -> Allocation:
        allocation, queue = keep_circuits(slot, free := slot.residual())
        ranking = [(self._class_of(offer[0]), *offer) for offer in _offers(slot, queue)]
        for kind, _, _, request, cheapest in sorted(ranking):
            if kind != _MEDIUM:
                if free.take(cheapest):
                    allocation[request] = (cheapest,)
            elif free.fits(cheapest):
                similar = similar_paths(slot, request, self.candidates, self.similarity)
                # Those that the empty network can carry together.
                paths = list(filter(slot.residual().take, similar)) if similar[1:] else [cheapest]
                if (taken := list(filter(free.take, paths))) == paths:
                    allocation[request] = paths
                else:
                    for path in taken:
                        free.release(path)
        return allocation

    def _class_of(self, cost: float) -> int:
        if cost < self.good_below:
            return _GOOD
        return _WORST if cost > self.worst_above else _MEDIUM


def _offers(slot: Slot, queue: Iterable[Request]) -> list[tuple[float, int, Request, Path]]:
    """Each request with its cheapest path, after that path's cost and hops, by which they sort."""
    cheapest = slot.cheapest_path
    return [(path.cost, path.hops, each, path) for each in queue if (path := cheapest(each))]


def _serve_static(slot: Slot, by_cost: bool, stop_at_conflict: bool) -> Allocation:
    allocation, queue = keep_circuits(slot, free := slot.residual())
    if by_cost:
        queue = [request for _, _, request, _ in sorted(_offers(slot, queue))]
    for request in queue:
        if not (path := slot.cheapest_path(request)):
            continue
        if free.take(path):
            allocation[request] = (path,)
        elif stop_at_conflict and slot.residual().fits(path):  # Else it waits for stored pairs.
            break
    return allocation


def _oldest(slot: Slot, queue: Iterable[Request], free: Residual) -> list[Request]:
    """Of like requests the oldest go first, and no more than can leave their source."""
    room, lines = at_nodes(slot.network, link_capacity(slot, free)), defaultdict(list)
    for request in queue:
        lines[request.source, request.destination, slot.needs(request).min_fidelity].append(request)
    return [
        request
        for (source, destination, _), line in lines.items()
        for request in line[: min(room[source], room[destination])]
    ]
