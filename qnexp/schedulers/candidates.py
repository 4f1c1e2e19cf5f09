"""What the schedulers that choose among candidate paths share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from math import expm1
from typing import Annotated

import numpy as np
from pydantic import Field

from qnexp.network.network import Integers, Network
from qnexp.routing.path import Path, PathContext, Request
from qnexp.routing.residual import Residual
from qnexp.settings import PositiveCount
from qnexp.simulation.slot import Allocation, Slot

CandidateCount = Annotated[PositiveCount, Field(le=64)]
Measure = Callable[[Path], float]


class Menu:
    """The candidate paths between two nodes, with what one copy of each is expected to yield.

    A circuit's figures take long to work out, and most candidates are never chosen. So a yield may
    be a guess until it is confirmed.

    Args:
        measure: Gives a path's own figure.
        streams: Whether that is a rate. The guesses for one menu then err alike.
    """

    def __init__(self, measure: Measure, streams: bool) -> None:
        self.measure, self._streams = measure, streams
        self.paths: list[Path] = []
        self.yields, self.hops = np.zeros(0), np.zeros(0, int)
        self.claims = np.zeros((0, 2), int)
        """Rows of (resource, amount). A path's last is -1, for the paths its owner can use."""
        self.guessed: set[int] = set()
        self._ratio: float | None = None

    @property
    def most(self) -> float:
        """The yield of its best path, or 0."""
        return max(self.yields.tolist(), default=0.0)

    def add(self, yields: Mapping[Path, float], are_guesses: bool) -> None:
        """Paths that yield nothing are left out."""
        paths = [path for path in yields if yields[path]]
        if are_guesses:
            self.guessed.update(range(len(self.paths), len(self.paths) + len(paths)))
        self.paths += paths
        self.yields = np.append(self.yields, [yields[each] * (self._ratio or 1) for each in paths])
        self.hops = np.array([path.hops for path in self.paths], int)
        claims = chain.from_iterable((*path.claims, (-1, 1)) for path in paths)
        flat = np.fromiter(chain.from_iterable(claims), int)
        self.claims = np.concatenate([self.claims, flat.reshape(-1, 2)])

    def confirm(self, place: int) -> bool:
        """Replace a guess by the path's own figure, and say if the guess was much too high."""
        if place not in self.guessed:
            return False
        guess, truth = self.yields.item(place), self.measure(self.paths[place])
        if self._streams and not self._ratio:
            self._ratio = min(max(truth / guess, 0.5), 2)
            self.yields *= self._ratio
        self.guessed.remove(place)
        self.yields[place] = truth
        return truth < (0.85 if self._streams else 0.95) * guess

    def can_deliver(self) -> bool:
        """Whether any of its paths can. Afterwards, its best path's yield is not a guess."""
        while self.guessed and (best := int(self.yields.argmax())) in self.guessed:
            self.confirm(best)
        return self.most > 0


def node_pair(request: Request) -> tuple[int, int]:
    """Its two nodes, the lower number first."""
    _, source, destination, _, _ = request
    return (source, destination) if source < destination else (destination, source)


def same_network(one: Network, other: Network | None) -> bool:
    """By their content, since a run that is resumed has copies of its networks."""
    return one is other or (other is not None and one.fingerprint() == other.fingerprint())


def bounds(sizes: Integers) -> Integers:
    """Where groups of these sizes start when they lie end to end, and where the last ends."""
    return np.concatenate([[0], sizes.cumsum()])


def similar_paths(
    slot: Slot, request: Request, count: int, similarity: float | None
) -> Sequence[Path]:
    """Those of the `count` cheapest paths that cost at most `similarity` more than the first."""
    paths = slot.cheapest_paths(request, count)
    if similarity is None:
        return paths
    return [path for path in paths if path.cost - paths[0].cost <= similarity]


def link_capacity(slot: Slot, empty: Residual) -> Integers:
    """By link, no more paths than this can take it in one direction. A buffer can hold the most."""
    channels = slot.network.channels
    if slot.network.duplex:
        return channels
    return np.maximum(channels, empty.counts()[: len(channels)])


def at_nodes(network: Network, by_link: Integers) -> list[int]:
    """For each node, the sum over its links."""
    sums = np.bincount(network.links.ravel(), by_link.repeat(2), len(network.nodes))
    return list(sums.astype(int).tolist())


@lru_cache(4)
def link_rates(context: PathContext) -> list[float]:
    """By link, about the pairs of one lane in a slot. Empty without circuits, or if unknown."""
    rates = context.physics.link_rates(context.network) if context.has_circuits else None
    return [] if rates is None else rates.clip(1e-9).tolist()


def chance_of(path: Path) -> float:
    """That it delivers in this slot. A circuit's is that of its long run, whatever the slot."""
    return -expm1(-path.rough_yield.pairs) if path.context.has_circuits else path.rough_probability


def chance_at_once(path: Path) -> float:
    """That it delivers in this slot, from a cold start."""
    return path.rough_probability


def streamed_pairs(path: Path) -> float:
    """That it delivers in a slot, in the long run."""
    return path.rough_yield.pairs


def chance_for(slot: Slot, request: Request) -> Measure:
    """How to judge a path's chance for this request."""
    return chance_of if slot.has_circuits and slot.may_go_on(request) else chance_at_once


def pairs_for(slot: Slot, request: Request) -> Measure:
    """How to judge the pairs that a path gives this request in a slot."""
    return streamed_pairs if slot.streams(request) else chance_for(slot, request)


def still_possible(slot: Slot, allocation: Allocation) -> Allocation:
    """Without the paths that earlier ones leave only stored pairs too old to succeed."""
    return fitting(allocation, slot.residual()) if slot.stores_pairs else allocation


def fitting(allocation: Allocation, free: Residual) -> dict[Request, Sequence[Path]]:
    """Take these paths from `free`, and leave out those for which earlier ones leave no room."""
    kept = {request: list(filter(free.take, paths)) for request, paths in allocation.items()}
    return {request: paths for request, paths in kept.items() if paths}


def doomed_paths(
    slot: Slot, requests: Iterable[Request], count: int, free: Residual
) -> dict[Request, list[Path]]:
    """A free path for each request that no candidate could ever serve, so that it ends."""
    doomed = {}
    for request in () if slot.stores_pairs else requests:
        paths = slot.intact().cheapest_paths(request, count)
        hopeless = not any(map(chance_for(slot, request), paths))
        if hopeless and (path := free.cheapest_path(request)) and free.take(path):
            doomed[request] = [path]
    return doomed
