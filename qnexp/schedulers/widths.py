"""What the routing literature's schedulers share: paths that take several channels at once."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Integers, Network
from qnexp.routing.graph import Graph, Nodes, Route
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import chance_of
from qnexp.schedulers.circuits import circuits_to_keep
from qnexp.simulation.slot import Slot


class WidePath(NamedTuple):
    """A path that takes `width` channels of each of its links."""

    request: Request
    path: Path
    width: int


class WideAllocation:
    """The paths that one slot's requests have been given so far, and what is still free."""

    def __init__(self, slot: Slot) -> None:
        self.slot, self._residual = slot, slot.residual()
        self.paths: list[WidePath] = []
        self.wanted = {request: slot.needs(request).pairs for request in slot.queue}
        """The requests that want more than their paths could deliver, oldest first."""
        self.free = self._residual.tally
        """The free channels of each link, then the free memories of each node."""
        self._at_first = self.free.copy()
        for request, paths in circuits_to_keep(slot).items():
            for path, width in Counter(paths).items():
                self.give(request, path, width)

    def greatest_width(self, path: Path) -> int:
        """For how many copies of the path there is room."""
        if self.slot.stores_pairs and not self._residual.fits(path):
            return 0
        return min([self.free.item(place) // amount for place, amount in path.claims])

    def widest(
        self, source: int, destination: int, most: int, graph: Graph | None = None
    ) -> tuple[Nodes, int]:
        """The cheapest path at the greatest width, up to `most`, that has any; and that width."""
        graph, nodes = graph or self._residual.router.graph, len(self.slot.network.nodes)
        best, fits, width = Route(), 0, (most := min(most, self.free[:-nodes].max().item()))
        while fits < most:
            room = self.free // width
            if route := graph.lightest(source, destination, room, room[-nodes:]):
                best, fits = route, width
            else:
                most = width - 1
            width = (fits + most + 1) // 2
        return graph.nodes_of(best), fits

    def usable(self, request: Request, nodes: Sequence[int]) -> Path | None:
        """The path through these nodes, or the cheapest free one if that could not succeed.

        No search here sees noise, the age of stored pairs, or memories that purification takes.
        """
        path = self.slot.path(nodes, request)
        if self.greatest_width(path) and chance_of(path):
            return path
        return self._residual.cheapest_path(request)

    def give(self, request: Request, path: Path, most: float = np.inf) -> int:
        """Take the path as wide as fits and the request still wants. Returns that width."""
        width = int(min(most, self.greatest_width(path), self.wanted.get(request, 0)))
        # Each copy is taken by itself, since the stored pairs behind a link's first may be too old.
        if width := sum(map(self._residual.take, [path] * width)):
            self.paths.append(WidePath(request, path, width))
            self.wanted[request] -= width
            if not self.wanted[request]:
                del self.wanted[request]
        return width

    def reservation(self) -> dict[int, int]:
        """The channels that have been taken from `free`, by link."""
        taken = (self._at_first - self.free)[: len(self.slot.network.links)]
        return {link: taken.item(link) for link in np.flatnonzero(taken).tolist()}

    def allocation(self) -> dict[Request, list[Path]]:
        """Each path is listed once for each unit of its width."""
        allocation: dict[Request, list[Path]] = {}
        for request, path, width in self.paths:
            allocation.setdefault(request, []).extend([path] * width)
        return allocation


@lru_cache(2)
def by_hops(network: Network) -> Graph:
    """The graph whose distances are numbers of hops."""
    return Graph(network, np.zeros(len(network.links)))


def only_links(links: Sequence[int], free: Integers, network: Network) -> Integers:
    """A copy of the `free` counts in which all other links are full."""
    allowed, kept = free.copy(), np.asarray(links)
    allowed[: len(network.links)] = 0
    allowed[kept] = free[kept]
    return allowed
