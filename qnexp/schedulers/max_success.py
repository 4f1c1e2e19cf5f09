"""Scheduling for the most expected successes."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from math import prod
from operator import truediv
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PrivateAttr

from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import CandidateCount, doomed_paths, link_capacity, still_possible
from qnexp.schedulers.success_search import MOST_PATHS, NEGLIGIBLE, Problem, solve
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot

_MOST_LOSSES_PER_SUCCESS = 10.0
_MENUS_KEPT = 2**14
_flat = chain.from_iterable
_SHORTLIST_PER_CHANNEL = 2
_MOST_EXTRA_WISHES = 10_000

_URGENCY = 4.0
"""A request in its last slot counts this much more than one that can wait for ever."""


class MaxSuccess(Settings):
    """Maximize the slot's expected successes, less `link_price` for each link used.

    Each request counts by its value, and more as its deadline nears. The chances come from the
    run's physics. Sampled outcomes and future arrivals are never seen.
    """

    link_price: NonNegative = 0.0
    """The expected successes that a link must earn."""
    fairness: Annotated[NonNegative, Field(le=1e6)] = 0.0
    """A request counts 1 + this × (slots waited + its node pair's losses per success)."""
    candidates: CandidateCount = 16
    """The cheapest paths per request that the search weighs against each other."""

    _ledger: "Ledger" = PrivateAttr(default_factory=lambda: Ledger())
    _menus: "Menus" = PrivateAttr(default_factory=lambda: Menus())

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"revision": 1}

    def start(self, scenario: object) -> None:
        self._ledger, self._menus = Ledger(), Menus()

    def schedule(self, slot: Slot) -> Allocation:
        ledger, fairness = self._ledger, self.fairness
        weights = {request: _worth_of_a_pair(request, slot) for request in slot.queue}
        if fairness:
            for request in weights:
                weights[request] *= 1 + fairness * ledger.grievance(request, slot)
        plan = Plan(slot, weights, self._menus.of(slot, self.candidates), self.link_price)
        if fairness:
            plan.serve_oldest()
        plan.pack()
        plan.top_up()
        plan.end_hopeless(self.candidates)
        allocation = still_possible(slot, plan.allocation)
        if fairness:
            ledger.enter(slot, allocation)
        return allocation


def _worth_of_a_pair(request: Request, slot: Slot) -> float:
    _, _, deadline_slots, value, pairs = slot.needs(request)
    if deadline_slots is None:
        return value / pairs
    slots_left = request.arrival_slot + deadline_slots - slot.index + 1
    return value / pairs * (1 + _URGENCY * min(pairs / slots_left, 1))


class Ledger:
    """What each node pair has been given, in expected successes: outcomes are never seen."""

    def __init__(self) -> None:
        self._arrived: Counter[tuple[int, int]] = Counter()
        self._expected: dict[tuple[int, int], float] = defaultdict(float)

    def grievance(self, request: Request, slot: Slot) -> float:
        """The slots that the request has waited, plus its pair's losses per success."""
        pair = _pair(request)
        losses = max(self._arrived[pair] - self._expected[pair], 0)
        per_success = min(losses / (self._expected[pair] + 1), _MOST_LOSSES_PER_SUCCESS)
        return slot.index - request.arrival_slot + per_success

    def enter(self, slot: Slot, allocation: Allocation) -> None:
        self._arrived.update(_pair(each) for each in slot.queue if each.arrival_slot == slot.index)
        for request, paths in allocation.items():
            all_fail = prod(1 - path.success_probability for path in paths)
            self._expected[_pair(request)] += (1 - all_fail) / slot.needs(request).pairs


def _pair(request: Request) -> tuple[int, int]:
    return min(request.source, request.destination), max(request.source, request.destination)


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
        self._capacity = link_capacity(slot, self._free)
        self._wishes = _wishes(slot, self._capacity)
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
        channels = int(self._capacity.sum()) * (2 if self._slot.network.duplex else 1)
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


def _wishes(slot: Slot, capacity: Integers) -> list[Request]:
    pairs = [slot.needs(request).pairs for request in slot.queue]
    if max(pairs, default=1) == 1:
        return list(slot.queue)
    network = slot.network
    # No more paths than this can leave a node, so neither can its requests use more between them.
    room = (
        np.bincount(network.links.ravel(), capacity.repeat(2), len(network.nodes))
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
