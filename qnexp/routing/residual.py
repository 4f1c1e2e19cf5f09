"""The capacity that is still free while a slot is being allocated."""

import numpy as np

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router


class Residual:
    """A scratch copy of a slot's free channels and memories. Get one from `Slot.residual()`."""

    __slots__ = ("_cheapest", "_lanes", "_qubits", "_router")

    def __init__(self, router: Router) -> None:
        self._router = router
        # A memoryview reads single entries several times faster than the array behind it.
        self._lanes = router.lane_capacity.copy().data
        self._qubits = router.memories.copy() if router.limits_memory else router.memories
        self._cheapest: dict[tuple[int, int], Path | None] = {}

    def fits(self, path: Path) -> bool:
        """Whether there is room for the path."""
        free = self._lanes
        for lane in path._lanes:
            if not free[lane]:
                return False
        return not self._router.limits_memory or self._router.has_memory(path, self._qubits)

    def take(self, path: Path) -> bool:
        """Reserve the path if it fits, and say whether it did."""
        free, lanes = self._lanes, path._lanes
        for lane in lanes:  # As in `fits`, which would be a third of this call's time.
            if not free[lane]:
                return False
        if self._router.limits_memory:
            if not self._router.has_memory(path, self._qubits):
                return False
            self._qubits[list(path.nodes)] -= path.qubits
        for lane in lanes:
            free[lane] -= 1
        return True

    def release(self, path: Path) -> None:
        """Give back a path that was taken."""
        self._cheapest.clear()
        free = self._lanes
        for lane in path._lanes:
            free[lane] += 1
        if self._router.limits_memory:
            self._qubits[list(path.nodes)] += path.qubits

    def cheapest_path(self, request: Request) -> Path | None:
        """The cheapest path that fits now. Ties go to fewer hops, then node order."""
        # Taking capacity makes nothing cheaper, so an earlier answer holds while it fits.
        ends = request.source, request.destination
        path = self._cheapest[ends] if ends in self._cheapest else self._router.cheapest(*ends)
        if path is None or self.fits(path):
            return path
        path = self._cheapest[ends] = self._router.search(*ends, self._lanes.obj, self._qubits)  # type: ignore[arg-type]
        return path

    def counts(self) -> Integers:
        """The free channels of each link (under duplex, each way), then each node's memories."""
        return np.concatenate([np.asarray(self._lanes), self._qubits])

    def _shortage(self, path: Path) -> str:
        """What keeps a path from fitting, in words."""
        network = self._router.network
        for link, lane in zip(path.links, path._lanes, strict=True):
            if not self._lanes[lane]:
                name = "–".join(network.nodes[node] for node in network.links[link])
                channels = network.channels[link]
                state = f"has no free channel (of {channels})" if channels else "is down"
                return f"link {name} {state}"
        needs = zip(path.nodes, path.qubits, strict=True)
        node, need = next((node, need) for node, need in needs if self._qubits[node] < need)
        return (
            f"node {network.nodes[node]} has {self._qubits[node]} of {network.memories[node]} "
            f"memories free, and the path needs {need}"
        )
