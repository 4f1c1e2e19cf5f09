"""What kept a request from being served, judged in the last slot that it waited."""

from functools import partial

from qnexp.causes import LINKS_BUSY, LINKS_DOWN, LOW_FIDELITY, MEMORIES_BUSY, NO_PAIRS, NO_ROUTE
from qnexp.routing.path import Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.check import Served
from qnexp.simulation.slot import Slot


class Obstacles:
    """What a slot's allocation left free. Make it while the slot's stock is still there."""

    def __init__(self, slot: Slot, served: Served) -> None:
        self._slot, self._after = slot, slot.residual()
        take = partial(Residual.take, self._after)  # Whether or not its pairs could succeed.
        for _, paths in served:
            for path in paths:
                take(path)

    def of(self, request: Request) -> int | None:
        """By its cheapest path. None if there was room for that."""
        if (path := self._slot.cheapest_path(request)) is None:
            return LINKS_DOWN
        if self._after.fits(path):
            return None
        if self._slot.stores_pairs:
            if path.success_probability:
                return LINKS_BUSY
            return NO_PAIRS if path.fidelity is None else LOW_FIDELITY
        has_links = all(map(self._after._lanes.__getitem__, path._lanes))
        return MEMORIES_BUSY if has_links else LINKS_BUSY


def why_unroutable(router: Router, source: int, destination: int) -> int:
    """Whether no path connects the nodes, or none is clean enough."""
    return LOW_FIDELITY if router.connects(source, destination) else NO_ROUTE
