"""What kept a request from being served, judged in the last slot that it waited."""

from qnexp.causes import LINKS_BUSY, LINKS_DOWN, LOW_FIDELITY, MEMORIES_BUSY, NO_PAIRS, NO_ROUTE
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.check import Served
from qnexp.simulation.slot import Slot


class Obstacles:
    """What a slot's allocation left free. Make it while the slot's stock is still there."""

    def __init__(self, slot: Slot, served: Served) -> None:
        self._slot, self._before, self._after = slot, slot.residual(), slot.residual()
        for _, paths in served:
            for path in paths:
                Residual.take(self._after, path)

    def of(self, request: Request) -> int | None:
        """By its cheapest path. None if there was room for that."""
        if (path := self._slot.cheapest_path(request)) is None:
            return LINKS_DOWN
        if self._after.fits(path):
            return None
        if not self._before.fits(path):
            return NO_PAIRS if path.fidelity is None else LOW_FIDELITY
        return MEMORIES_BUSY if self._lacks_only_memory(path) else LINKS_BUSY

    def _lacks_only_memory(self, path: Path) -> bool:
        free = self._after._lanes
        return not self._slot._router.stock and all(free[lane] for lane in path._lanes)


def why_unroutable(router: Router, source: int, destination: int) -> int:
    """Whether no path connects the nodes, or none is clean enough."""
    return LOW_FIDELITY if router.connects(source, destination) else NO_ROUTE
