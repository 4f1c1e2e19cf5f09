"""The capacity that is still free while a slot is being allocated."""

from collections.abc import Iterable, Mapping
from typing import Any

from qnexp.network.names import link_name
from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.routing.router import Router
from qnexp.traffic.needs import Needs


class Residual:
    """A scratch copy of a slot's free channels and memories. Get one from `Slot.residual()`."""

    __slots__ = ("_admits", "_detours", "_free", "_limits_memory", "_needs", "router", "tally")

    def __init__(
        self,
        router: Router,
        needs: Mapping[int, Needs] | None = None,
        held: Mapping[int, int] | None = None,
    ) -> None:
        """`held` has the memories that waiting pairs take, by node."""
        self.tally = tally = router.counts.copy()
        """The array of which `counts` gives a copy."""
        # A memoryview reads single entries several times faster than the array behind it.
        self.router, self._needs, self._free = router, needs, tally.data
        self._admits, self._limits_memory = router.offer.admits, router.network.limits_memory
        self._detours: dict[Path | None, Path | None] = {}
        if router.offer.pairs_exist:
            tally[: len(router.lanes)] = router.offer.free(router.lanes)
        if held and self._limits_memory:
            qubits = tally[len(router.lanes) :]
            for node, memories in held.items():
                qubits[node] = max(qubits[node] - memories, 0)

    @classmethod
    def of_limits(cls, router: Router, held: Mapping[int, int] | None = None) -> "Residual":
        """All that an allocation may ask for, whether or not it could succeed."""
        limits = cls(router, held=held)
        limits.tally[: len(router.lanes)] = router.offer.limits(router.network, router.lanes)
        limits._admits = None
        return limits

    def counts(self) -> Integers:
        """The free channels of each link (under duplex, each way), then each node's memories."""
        return self.tally.copy()

    def has_channels(self, path: Path) -> bool:
        """Whether each of its links has a free channel, whatever else it needs."""
        return all(map(self._free.__getitem__, path.lanes))

    def fits(self, path: Path) -> bool:
        """Whether there is room for the path. Over stored pairs, it must be able to succeed too."""
        free = self._free
        for lane in path.lanes:
            if not free[lane]:
                return False
        if self._limits_memory and any(free[place] < need for place, need in path.claims):
            return False
        return not self._admits or self._admits(path, free)

    def take(self, path: Path) -> bool:
        """Reserve the path if it fits, and say whether it did."""
        free, lanes = self._free, path.lanes
        if self._admits or self._limits_memory:
            fits = self.fits(path)
            for place, need in path.claims if fits else ():
                free[place] -= need
            return fits
        for lane in lanes:  # The usual case, in which each call would count.
            if not free[lane]:
                return False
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
        self._detours.clear()
        for place, need in path.claims:
            self._free[place] += need

    def cheapest_path(self, request: Request) -> Path | None:
        """The cheapest path that fits now. Ties go to fewer hops, then node order."""
        router = self.router
        if self._needs and (needs := self._needs.get(request.id)):
            router = router.for_min_fidelity(needs.min_fidelity)
        # Taking capacity makes nothing cheaper, so an earlier answer holds while it fits.
        cheapest = router.cheapest(request.source, request.destination)
        path = self._detours.get(cheapest, cheapest)
        if path is not None and not self.fits(path):
            suits = self._admits and self.fits
            path = router.search(request.source, request.destination, self.tally, suits)
            self._detours[cheapest] = path
        return path

    def shortage(self, path: Path) -> str:
        """What keeps a path from fitting, in words."""
        network, qubits = self.router.network, self.tally[len(self.router.lanes) :]
        for link, lane in zip(path.links, path.lanes, strict=True):
            if not self._free[lane]:
                name = link_name(network, link)
                channels = self.router.offer.limits(network, self.router.lanes)[lane]
                state = f"has no free channel (of {channels})" if channels else "is down"
                return f"link {name} {state}"
        needs = zip(path.nodes, path.qubits, strict=True)
        node, need = next((node, need) for node, need in needs if qubits[node] < need)
        return (
            f"node {network.nodes[node]} has {qubits[node]} of {network.memories[node]} "
            f"memories free, and the path needs {need}"
        )

    def __getstate__(self) -> tuple[Any, ...]:
        return self.router, self._needs, self.tally

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Residual.__init__(self, *state[:2])
        self.tally[:] = state[2]
