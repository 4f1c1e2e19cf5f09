"""Cached paths on one state of the network. A new state gets a new router, and so empty caches."""

from collections.abc import Sequence
from copy import deepcopy
from functools import lru_cache
from typing import Any

from qnexp.network.network import Network
from qnexp.physics.backend import Backend
from qnexp.physics.stock import Stock
from qnexp.routing.finder import Finder
from qnexp.routing.path import Path, PathContext

_PAIRS_KEPT, _FIDELITIES_KEPT = 2**14, 64


class Router:
    """With a `stock`, paths use its pairs. They are still found as if every link had one."""

    def __init__(self, network: Network, physics: Backend, stock: Stock | None = None) -> None:
        self._set_up(
            Finder(PathContext(network, physics, stock), filter_by_fidelity=stock is not None)
        )

    def _set_up(self, finder: Finder) -> None:
        self.finder, self.context = finder, finder.context
        self.network, self.physics = self.context.network, self.context.physics
        self.stock = self.context.stock
        self.disjoint_paths_fit = bool(self.network.channels.all()) and not finder.limits_memory
        self.cheapest = lru_cache(_PAIRS_KEPT)(finder.cheapest)
        self.candidates = lru_cache(_PAIRS_KEPT)(finder.candidates)
        self.many_paths = lru_cache(_PAIRS_KEPT)(finder.many_paths)
        self.connects = lru_cache(_PAIRS_KEPT)(finder.connects)
        self._by_min_fidelity: dict[float, Router] = {}

    def for_min_fidelity(self, min_fidelity: float | None) -> "Router":
        """The router for requests that count only pairs of this fidelity."""
        if min_fidelity is None:
            return self
        if min_fidelity not in self._by_min_fidelity:
            if len(self._by_min_fidelity) == _FIDELITIES_KEPT:
                del self._by_min_fidelity[next(iter(self._by_min_fidelity))]
            context = PathContext(
                self.network, self.physics.for_min_fidelity(min_fidelity), self.stock
            )
            self._by_min_fidelity[min_fidelity] = _around(
                Finder(context, filter_by_fidelity=True, like=self.finder)
            )
        return self._by_min_fidelity[min_fidelity]

    def path_through(self, nodes: Sequence[int]) -> Path:
        """The path that visits these nodes, which is refused if the network has none."""
        return self.finder.path_along(self.finder.graph.through(nodes))

    def __reduce__(self) -> tuple[Any, ...]:
        return _afresh, (self.context,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Router":
        return _afresh(deepcopy(self.context, memo)) if self.stock else self


def _around(finder: Finder) -> Router:
    router = Router.__new__(Router)
    router._set_up(finder)
    return router


def _afresh(context: PathContext) -> Router:
    return _around(Finder(context, filter_by_fidelity=context.stock is not None))
