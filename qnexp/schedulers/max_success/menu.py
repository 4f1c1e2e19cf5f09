"""The candidate paths of one node pair, as the arrays that the compiled search reads."""

from collections.abc import Sequence
from itertools import chain
from operator import truediv
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.simulation.slot import Slot

_MENUS_KEPT = 2**14
_flat = chain.from_iterable


class Menu(NamedTuple):
    paths: list[Path]
    probability: Floats
    hops: Integers
    claim_counts: Integers
    claims: Integers
    """Rows of (resource, amount), path after path."""
    best_per_link: float


class Menus:
    """Keeps them for as long as the network stays the same."""

    def __init__(self) -> None:
        self._network: Network | None = None
        self._known: dict[tuple[Path, ...], Menu] = {}

    def of(self, slot: Slot, candidates: int) -> dict[Request, Menu]:
        known = self._known
        if slot.network is not self._network or slot.stores_pairs or len(known) > _MENUS_KEPT:
            self._network = slot.network
            known.clear()
        menus = {}
        for request in slot.queue:
            paths = slot.many_paths(request, candidates)
            menus[request] = known.get(paths) or known.setdefault(paths, _menu(paths))
        return menus


def _menu(candidates: Sequence[Path]) -> Menu:
    """Those of the candidates that can succeed at all."""
    chances = {path: chance for path in candidates if (chance := path.success_probability)}
    hops, claims = [path.hops for path in chances], [path.claims for path in chances]
    return Menu(
        paths=list(chances),
        probability=np.fromiter(chances.values(), np.float64),
        hops=np.array(hops, np.int64),
        claim_counts=np.fromiter(map(len, claims), np.int64),
        claims=np.fromiter(_flat(_flat(claims)), np.int64).reshape(-1, 2),
        best_per_link=max(map(truediv, chances.values(), hops), default=0.0),
    )
