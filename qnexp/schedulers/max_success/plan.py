"""One slot's allocation as it is being built."""

import heapq
from collections import Counter
from collections.abc import Mapping

import numpy as np

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import doomed_paths
from qnexp.schedulers.max_success.menu import Menu
from qnexp.schedulers.max_success.problem import MOST_PATHS, NEGLIGIBLE, Problem
from qnexp.schedulers.max_success.search import solve
from qnexp.simulation.slot import Slot

_SHORTLIST_PER_CHANNEL = 2
_MOST_EXTRA_WISHES = 10_000


class Plan:
    """It plans for wishes: a request has one for each pair that it could get in this slot."""

    def __init__(
        self,
        slot: Slot,
        weights: Mapping[Request, float],
        menus: Mapping[Request, Menu],
        link_price: float,
    ) -> None:
        self.allocation: dict[Request, list[Path]] = {}
        self._slot, self._menus, self._link_price = slot, menus, link_price
        self._free = slot.residual()
        self._wishes = _wishes(slot)
        self._at_stake = [weights[request] for request in self._wishes]
        """Each wish's weight, times the chance that all of its paths so far fail."""
        self._held = [0] * len(self._wishes)

    def serve_oldest(self) -> None:
        """Serve the longest-waiting request whatever it costs, so that none waits for ever."""
        for wish, request in enumerate(self._wishes):
            if request.arrival_slot == self._slot.index:
                return
            if paths := self._menus[request].paths:
                self._give(wish, paths[0])
                return

    def pack(self) -> None:
        """Add the best set of candidate paths that the search finds."""
        network = self._slot.network
        channels = int(network.channels.sum()) * (2 if network.duplex else 1)
        if not (wishes := self._shortlist(_SHORTLIST_PER_CHANNEL * channels)):
            return
        paths, probability, hops, claim_counts, claims, _ = zip(
            *(self._menus[self._wishes[wish]] for wish in wishes), strict=True
        )
        sizes = np.array([len(each) for each in paths])
        problem = Problem(
            first_candidate=_bounds(sizes),
            owner=np.arange(len(wishes)).repeat(sizes),
            probability=np.concatenate(probability),
            hops=np.concatenate(hops),
            first_claim=_bounds(np.concatenate(claim_counts)),
            claims=np.concatenate(claims),
            at_stake=np.array([self._at_stake[wish] for wish in wishes], np.float64),
            link_price=float(self._link_price),
        )
        copies = solve(problem, self._free.counts())
        chosen = np.arange(len(copies)).repeat(copies)
        owners = problem.owner[chosen]
        places = chosen - problem.first_candidate[owners]
        for owner, place in zip(owners.tolist(), places.tolist(), strict=True):
            self._give(wishes[owner], paths[owner][place])

    def top_up(self) -> None:
        """Route on what is still free, which reaches paths beyond the candidates."""
        ranking = [offer for wish in range(len(self._wishes)) if (offer := self._offer(wish))]
        heapq.heapify(ranking)
        while ranking:
            _, wish, path = heapq.heappop(ranking)
            self._give(wish, path)
            if offer := self._offer(wish):
                heapq.heappush(ranking, offer)

    def end_hopeless(self, candidates: int) -> None:
        """With what is left. Other requests wait rather than fail on a path without a chance."""
        without = (
            r for r, menu in self._menus.items() if not menu.paths and r not in self.allocation
        )
        for request, path in doomed_paths(self._slot, without, candidates, self._free):
            self.allocation[request] = [path]

    def _offer(self, wish: int) -> tuple[float, int, Path] | None:
        """The request's cheapest free path, ranked by gain per link, if it earns its price."""
        request, at_stake = self._wishes[wish], self._at_stake[wish]
        served = request in self.allocation
        if at_stake < self._link_price + served * NEGLIGIBLE or self._held[wish] >= MOST_PATHS:
            return None
        if not (path := self._free.cheapest_path(request)) or not path.success_probability:
            return None
        gain = at_stake * path.success_probability / path.hops - self._link_price
        return (-gain, wish, path) if gain >= served * NEGLIGIBLE else None

    def _shortlist(self, most: int) -> list[int]:
        """Under overload, the wishes that promise most per link, spread over node pairs."""
        wishes = [wish for wish, request in enumerate(self._wishes) if self._menus[request].paths]
        if len(wishes) <= most:
            return wishes
        rivals: Counter[tuple[int, int]] = Counter()
        promise = {}
        for wish in sorted(wishes, key=self._at_stake.__getitem__, reverse=True):
            request = self._wishes[wish]
            rivals[ends := (request.source, request.destination)] += 1
            promise[wish] = self._at_stake[wish] * self._menus[request].best_per_link / rivals[ends]
        return sorted(heapq.nlargest(most, wishes, key=promise.__getitem__))

    def _give(self, wish: int, path: Path) -> None:
        """If it fits."""
        if self._free.take(path):
            self.allocation.setdefault(self._wishes[wish], []).append(path)
            self._at_stake[wish] *= 1 - path.success_probability
            self._held[wish] += 1


def _wishes(slot: Slot) -> list[Request]:
    pairs = [slot.needs(request).pairs for request in slot.queue]
    if max(pairs, default=1) == 1:
        return list(slot.queue)
    network = slot.network
    # No more paths than this can leave a node, so neither can its requests use more between them.
    room = (
        np.bincount(network.links.ravel(), network.channels.repeat(2), len(network.nodes))
        .astype(int)
        .tolist()
    )
    spare, wishes = [_SHORTLIST_PER_CHANNEL * each for each in room], []
    left = _MOST_EXTRA_WISHES
    for request, wanted in zip(slot.queue, pairs, strict=True):
        extra = max(min(wanted - 1, room[request.source] - 1, spare[request.source], left), 0)
        left -= extra
        spare[request.source] -= extra
        wishes += [request] * (1 + extra)
    return wishes


def _bounds(sizes: Integers) -> Integers:
    return np.concatenate([[0], sizes.cumsum()])
