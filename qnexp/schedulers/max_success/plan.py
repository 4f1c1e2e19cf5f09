"""One slot's allocation as it is being built."""

import heapq
from collections import Counter
from collections.abc import Callable

import numpy as np

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.max_success.menu import Menu
from qnexp.schedulers.max_success.search import NEGLIGIBLE, Problem, choose
from qnexp.simulation.slot import Slot

_SHORTLIST_PER_CHANNEL = 2


class Plan:
    def __init__(self, slot: Slot, weights: dict[Request, float], link_price: float) -> None:
        self.allocation: dict[Request, list[Path]] = {}
        self.at_stake = weights.copy()
        """Each request's weight, times the chance that all of its paths so far fail."""
        self._slot, self._link_price, self._free = slot, link_price, slot.residual()

    def serve_oldest(self) -> None:
        """Serve the longest-waiting request whatever it costs, so that none waits for ever."""
        for request in self._slot.queue:
            if request.arrival_slot == self._slot.index:
                return
            if path := self._free.cheapest_path(request):
                self._give(request, path)
                return

    def pack(self, candidates: int, menu_of: Callable[[tuple[Path, ...]], Menu]) -> None:
        """Add the best set of candidate paths that the search finds."""
        slot, network = self._slot, self._slot.network
        menus = {each: menu_of(slot.many_paths(each, candidates)) for each in self.at_stake}
        channels = int(network.channels.sum()) * (2 if network.duplex else 1)
        requests = self._shortlist(menus, _SHORTLIST_PER_CHANNEL * channels)
        if not requests:
            return
        paths, probability, hops, claim_counts, claims, _ = zip(
            *(menus[request] for request in requests), strict=True
        )
        sizes = np.array([len(each) for each in paths])
        problem = Problem(
            first_candidate=_bounds(sizes),
            owner=np.arange(len(requests)).repeat(sizes),
            probability=np.concatenate(probability),
            hops=np.concatenate(hops),
            first_claim=_bounds(np.concatenate(claim_counts)),
            claims=np.concatenate(claims),
            at_stake=np.array([self.at_stake[request] for request in requests]),
            link_price=self._link_price,
        )
        chosen = np.flatnonzero(choose(problem, self._free.counts()))
        owners = problem.owner[chosen]
        places = chosen - problem.first_candidate[owners]
        for owner, place in zip(owners.tolist(), places.tolist(), strict=True):
            self._give(requests[owner], paths[owner][place])

    def top_up(self) -> None:
        """Route on what is still free, which reaches paths beyond the candidates."""
        ranking = [offer for request in self.at_stake if (offer := self._offer(request))]
        heapq.heapify(ranking)
        while ranking:
            _, request, path = heapq.heappop(ranking)
            if self._free.fits(path):
                self._give(request, path)
            if offer := self._offer(request):
                heapq.heappush(ranking, offer)

    def _offer(self, request: Request) -> tuple[float, Request, Path] | None:
        """The request's cheapest free path, ranked by gain per link, if it earns its price."""
        at_stake = self.at_stake[request]
        if at_stake < self._link_price or not (path := self._free.cheapest_path(request)):
            return None
        gain = at_stake * path.success_probability / path.hops - self._link_price
        # On free links even a hopeless request is served, and fails, rather than queue for ever.
        worthwhile = gain > NEGLIGIBLE if request in self.allocation else gain >= 0
        return (-gain, request, path) if worthwhile else None

    def _shortlist(self, menus: dict[Request, Menu], most: int) -> list[Request]:
        """Under overload, the requests that promise most per link, spread over node pairs."""
        requests = [request for request in menus if menus[request].paths]
        if len(requests) <= most:
            return requests
        rivals: Counter[tuple[int, int]] = Counter()
        promise = {}
        for request in requests:
            ends = request.source, request.destination
            rivals[ends] += 1
            promise[request] = self.at_stake[request] * menus[request].best_per_link / rivals[ends]
        return sorted(heapq.nlargest(most, requests, key=promise.__getitem__))

    def _give(self, request: Request, path: Path) -> None:
        self._free.take(path)
        self.allocation.setdefault(request, []).append(path)
        self.at_stake[request] *= 1 - path.success_probability


def _bounds(sizes: Integers) -> Integers:
    return np.concatenate([[0], sizes.cumsum()])
