"""The capacity that is still free while a slot is being allocated."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.routing.stored_path import StoredPath
from qnexp.traffic.needs import Needs


class Residual:
    """A scratch copy of a slot's free channels and memories. Get one from `Slot.residual()`."""

    __slots__ = ("_cheapest", "_lanes", "_limits_memory", "_needs", "_qubits", "_router")

    def __init__(self, router: Router, needs: Mapping[int, Needs] | None = None) -> None:
        finder = router.finder
        self._router, self._needs, self._limits_memory = router, needs, finder.limits_memory
        # A memoryview reads single entries several times faster than the array behind it.
        self._lanes = finder.channels.copy().data
        self._qubits = finder.memories.copy() if finder.limits_memory else finder.memories
        self._cheapest: dict[tuple[Router, int, int], Path | None] = {}

    def fits(self, path: Path) -> bool:
        """Whether there is room for the path."""
        free = self._lanes
        for lane in path._lanes:
            if not free[lane]:
                return False
        return not self._limits_memory or self._router.finder.has_memory(path, self._qubits)

    def take(self, path: Path) -> bool:
        """Reserve the path if it fits, and say whether it did."""
        free, lanes = self._lanes, path._lanes
        for lane in lanes:  # As in `fits`, which would be a third of this call's time.
            if not free[lane]:
                return False
        if self._limits_memory:
            if not self._router.finder.has_memory(path, self._qubits):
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
        if self._limits_memory:
            self._qubits[list(path.nodes)] += path.qubits

    def cheapest_path(self, request: Request) -> Path | None:
        """The cheapest path that fits now. Ties go to fewer hops, then node order."""
        number, source, destination, _, _ = request
        router = self._router
        if self._needs and number in self._needs:
            router = router.for_min_fidelity(self._needs[number].min_fidelity)
        # Taking capacity makes nothing cheaper, so an earlier answer holds while it fits.
        key = router, source, destination
        path = (
            self._cheapest[key] if key in self._cheapest else router.cheapest(source, destination)
        )
        if path is not None and not self.fits(path):
            path = self._cheapest[key] = self._search(router, source, destination)
        return path

    def _search(self, router: Router, source: int, destination: int) -> Path | None:
        return router.finder.search(source, destination, self._lanes.obj, self._qubits)  # type: ignore[arg-type]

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

    def __getstate__(self) -> tuple[Any, ...]:
        return self._router, self._needs, np.asarray(self._lanes), self._qubits

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        router, needs, lanes, qubits = state
        Residual.__init__(self, router, needs)
        self._lanes, self._qubits = lanes.copy().data, qubits.copy()


class StockResidual(Residual):
    """It starts from the pairs in stock. A path fits only if the pairs left could succeed."""

    __slots__ = ()

    def __init__(self, router: Router, needs: Mapping[int, Needs] | None = None) -> None:
        super().__init__(router, needs)
        assert router.stock
        self._lanes = router.stock.counts.copy().data

    def fits(self, path: Path) -> bool:
        if path._context.stock is not self._router.stock:  # From a copy of the simulation.
            path = self._router.path_through(path.nodes)
        return cast(StoredPath, path)._fits(self._lanes)

    def take(self, path: Path) -> bool:
        return self.fits(path) and super().take(path)

    def _search(self, router: Router, source: int, destination: int) -> Path | None:
        return router.finder.search(source, destination, self._lanes.obj, self._qubits, self.fits)  # type: ignore[arg-type]
