"""The methods that offer each request only its cheapest path on the whole network."""

from collections.abc import Iterable, Iterator
from typing import Literal

from qnexp.routing.path import Path, Request
from qnexp.schedulers.circuits import keep_circuits
from qnexp.settings import Settings
from qnexp.simulation.slot import Allocation, Slot

Offer = tuple[Request, Path]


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
        offers = sorted(_offers(slot), key=lambda offer: (offer[1].cost, offer[1].hops))
        return _serve(slot, offers, stop_at_conflict=self.on_conflict == "stop")


class StaticFifo(Settings):
    """Serve requests oldest first, and stop at the first whose path is taken.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), StaticFifo(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    def schedule(self, slot: Slot) -> Allocation:
        return _serve(slot, _offers(slot), stop_at_conflict=True)


def _offers(slot: Slot) -> Iterator[Offer]:
    return ((request, path) for request in slot.queue for path in slot.cheapest_paths(request))


def _serve(slot: Slot, offers: Iterable[Offer], stop_at_conflict: bool) -> Allocation:
    allocation, _ = keep_circuits(slot, free := slot.residual())
    for request, path in offers:
        if request in allocation:
            continue
        if free.take(path):
            allocation[request] = (path,)
        elif stop_at_conflict and slot.residual().fits(path):  # Else it waits for stored pairs.
            break
    return allocation
