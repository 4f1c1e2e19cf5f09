"""The capacity that is still free while a slot is being allocated."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from qnexp.network.network import Integers
from qnexp.routing.graph import Graph
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.traffic.needs import Needs


class Residual:
    """A scratch copy of a slot's free channels and memories. Get one from `Slot.residual()`."""

    __slots__ = ("_admits", "_cheapest", "_lanes", "_limits_memory", "_needs", "_qubits", "_router")

    def __init__(
        self,
        router: Router,
        needs: Mapping[int, Needs] | None = None,
        held: Mapping[int, int] | None = None,
    ) -> None:
        """`held` has the memories that waiting pairs take, by node."""
        finder, offer = router.finder, router.offer
        self._router, self._needs, self._limits_memory = router, needs, finder.limits_memory
        # A memoryview reads single entries several times faster than the array behind it.
        self._lanes, self._admits = offer.free(finder.lanes).copy().data, offer.admits
        self._qubits = finder.memories.copy() if finder.limits_memory else finder.memories
        self._cheapest: dict[tuple[Router, int, int], Path | None] = {}
        if held and finder.limits_memory:
            for node, memories in held.items():
                self._qubits[node] = max(self._qubits[node] - memories, 0)

    @classmethod
    def of_limits(cls, router: Router, held: Mapping[int, int] | None = None) -> "Residual":
        """All that an allocation may ask for, whether or not it could succeed."""
        limits = cls(router, held=held)
        limits._lanes = router.offer.limits(router.network, router.finder.lanes).copy().data
        limits._admits = None
        return limits

    @property
    def graph(self) -> Graph:
        """The network, weighted by the costs that `cheapest_path` goes by."""
        return self._router.finder.graph

    def fits(self, path: Path) -> bool:
        """Whether there is room for the path. Over stored pairs, it must be able to succeed too."""
        free = self._lanes
        if self._admits:
            return self._admits(path, free)
        for lane in path.lanes:
            if not free[lane]:
                return False
        return not self._limits_memory or self._router.finder.has_memory(path, self._qubits)

    def has_channels(self, path: Path) -> bool:
        """Whether each of its links has a free channel, whatever else it needs."""
        return all(map(self._lanes.__getitem__, path.lanes))

    def take(self, path: Path) -> bool:
        """Reserve the path if it fits, and say whether it did."""
        free, lanes = self._lanes, path.lanes
        for lane in lanes:  # As in `fits`, which would be a third of this call's time.
            if not free[lane]:
                return False
        if self._admits and not self._admits(path, free):
            return False
        if self._limits_memory:
            if not self._router.finder.has_memory(path, self._qubits):
                return False
            self._qubits[list(path.nodes)] -= path.qubits
        for lane in lanes:
            free[lane] -= 1
        return True

    def use_up(self, paths: Iterable[Path]) -> None:
        """Take the paths that have room, whether or not they could succeed."""
        admits, self._admits = self._admits, None
        for path in paths:
            self.take(path)
        self._admits = admits

    def release(self, path: Path) -> None:
        """Give back a path that was taken."""
        self._cheapest.clear()
        free = self._lanes
        for lane in path.lanes:
            free[lane] += 1
        if self._limits_memory:
            self._qubits[list(path.nodes)] += path.qubits

    def cheapest_path(self, request: Request) -> Path | None:
        """The cheapest path that fits now. Ties go to fewer hops, then node order."""
        router = self._router_of(request) if self._needs else self._router
        # Taking capacity makes nothing cheaper, so an earlier answer holds while it fits.
        key = router, request.source, request.destination
        path = self._cheapest[key] if key in self._cheapest else router.cheapest(key[1], key[2])
        if path is not None and not self.fits(path):
            path = self._cheapest[key] = self._search(router, request)
        return path

    def lightest_path(self, request: Request, graph: Graph) -> Path | None:
        """Like `cheapest_path`, by the weights of your own `Graph` of this network."""
        return self._search(self._router_of(request), request, graph)

    def counts(self) -> Integers:
        """The free channels of each link (under duplex, each way), then each node's memories."""
        return np.concatenate([np.asarray(self._lanes), self._qubits])

    def shortage(self, path: Path) -> str:
        """What keeps a path from fitting, in words."""
        network = self._router.network
        for link, lane in zip(path.links, path.lanes, strict=True):
            if not self._lanes[lane]:
                name = "–".join(network.nodes[node] for node in network.links[link])
                channels = self._router.offer.limits(network, self._router.finder.lanes)[lane]
                state = f"has no free channel (of {channels})" if channels else "is down"
                return f"link {name} {state}"
        needs = zip(path.nodes, path.qubits, strict=True)
        node, need = next((node, need) for node, need in needs if self._qubits[node] < need)
        return (
            f"node {network.nodes[node]} has {self._qubits[node]} of {network.memories[node]} "
            f"memories free, and the path needs {need}"
        )

    def _router_of(self, request: Request) -> Router:
        needs = self._needs and self._needs.get(request.id)
        return self._router.for_min_fidelity(needs.min_fidelity) if needs else self._router

    def _search(self, router: Router, request: Request, graph: Graph | None = None) -> Path | None:
        lanes, suits = cast(Integers, self._lanes.obj), self._admits and self.fits
        return router.finder.search(request[1], request[2], lanes, self._qubits, suits, graph)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._router, self._needs, np.asarray(self._lanes), self._qubits

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        router, needs, lanes, qubits = state
        Residual.__init__(self, router, needs)
        self._lanes, self._qubits = lanes.copy().data, qubits.copy()
