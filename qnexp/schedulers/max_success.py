"""Scheduling for the most expected successes."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from math import expm1, inf, prod
from typing import Annotated

import numpy as np
from pydantic import Field, PrivateAttr

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import (
    CandidateCount,
    at_nodes,
    chance_for,
    doomed_paths,
    link_capacity,
    node_pair,
    pairs_for,
    still_possible,
)
from qnexp.schedulers.circuits import circuits_to_keep
from qnexp.schedulers.success_search import (
    MOST_PATHS,
    NEGLIGIBLE,
    Menu,
    Menus,
    problem_of,
    prospects,
    solve,
)
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot

_URGENCY = 4.0
"""A request in its last slot counts this much more than one that can wait for ever."""
_GOOD_ENOUGH, _PATIENCE_SLOTS = 0.8, 20
"""A last try wants this share of its best path's chance, which falls to 0 over that many slots."""
_MOST_SEARCHES = 16
"""A slot is searched again whenever a chosen path was worse than guessed."""
_MOST_LOSSES_PER_SUCCESS = 10.0
_SHORTLIST_PER_CHANNEL = 2
_MOST_EXTRA_WISHES = 10_000


class Ledger:
    """What each node pair has been given, in expected successes: outcomes are never seen."""

    def __init__(self) -> None:
        self._arrived: Counter[tuple[int, int]] = Counter()
        self._expected: dict[tuple[int, int], float] = defaultdict(float)

    def grievance(self, request: Request, slot: Slot) -> float:
        """The slots that the request has waited, plus its pair's losses per success."""
        pair = node_pair(request)
        losses = max(self._arrived[pair] - self._expected[pair], 0)
        per_success = min(losses / (self._expected[pair] + 1), _MOST_LOSSES_PER_SUCCESS)
        return slot.index - request.arrival_slot + per_success

    def enter(self, slot: Slot, allocation: Allocation) -> None:
        self._arrived.update(node_pair(r) for r in slot.queue if r.arrival_slot == slot.index)
        for request, paths in allocation.items():
            pairs = slot.needs(request).pairs if slot.flow(request) is None else 1
            self._expected[node_pair(request)] += _chance_of_any(slot, request, paths) / pairs


class MaxSuccess(Settings):
    """Maximize the slot's expected successes, less `link_price` for each link used.

    Each request counts by its value, and more as its deadline nears. A flow's path counts by its
    value times the pairs that it is expected to deliver. The chances come from the run's physics.
    Sampled outcomes and future arrivals are never seen.

    It packs the candidates greedily by gain per link, improves that by exchanges, and routes more
    paths over what is still free. One pair gets at most 1,000 paths, and a slot plans for one pair
    of each request and at most 10,000 more. A request takes a path without a chance only if none
    could succeed on the intact network either, so that it fails and ends.

    A request with a window gets enough paths to expect all its pairs within the window, or none.
    Where the whole network gives less than that, 80% of what it gives is enough.

    Where circuits run, a request keeps its circuit. One that would end if it failed, and that can
    wait, does not take paths whose chance is under 80% of its best path's. That bar falls to 0
    over 20 slots, so a good path that stays busy idles no others.

    Args:
        link_price: The expected successes, or a flow's expected pairs, that a link must earn.
        fairness: A request counts 1 + this × (slots waited + its node pair's losses per success).
        candidates: How many of a request's cheapest paths the search weighs against each other.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), MaxSuccess(link_price=0.01), slots=9)
    >>> result.summary["success_ratio"] > 0.9
    True
    """

    link_price: NonNegative = 0.0
    fairness: Annotated[NonNegative, Field(le=1e6)] = 0.0
    candidates: CandidateCount = 16

    _ledger: Ledger = PrivateAttr(default_factory=Ledger)
    _menus: Menus = PrivateAttr(default_factory=Menus)

    def start(self, scenario: object) -> None:
        self._ledger, self._menus = Ledger(), Menus()

    def schedule(self, slot: Slot) -> Allocation:
        ledger, fairness = self._ledger, self.fairness
        weights = {request: _worth_of_a_pair(request, slot) for request in slot.queue}
        if fairness:
            for request in weights:
                weights[request] *= 1 + fairness * ledger.grievance(request, slot)
        wishes = _Wishes(slot, weights, self._menus.of(slot, self.candidates), self.link_price)
        circuits = circuits_to_keep(slot)
        wishes.keep(circuits, lanes=1)
        wishes.fill_windows()
        if fairness:
            wishes.serve_oldest()
        wishes.pack()
        if slot.has_circuits:
            wishes.wait_for_better_paths(circuits)
        wishes.keep(circuits, lanes=MOST_PATHS)
        wishes.top_up()
        wishes.end_hopeless(self.candidates)
        allocation = still_possible(slot, wishes.allocation)
        if fairness:
            ledger.enter(slot, allocation)
        return allocation


class _Wishes:
    """One slot's allocation as it is being built.

    It plans for wishes. A request has one for each pair that it could get in this slot, and a path
    grants it by chance. A request that streams has one for all its pairs, and a path grants a part.
    """

    def __init__(
        self,
        slot: Slot,
        weights: dict[Request, float],
        menus: Mapping[Request, Menu],
        link_price: float,
    ) -> None:
        self.allocation: dict[Request, list[Path]] = {}
        self._slot, self._menus, self._link_price = slot, menus, link_price
        self._free = slot.residual()
        self._capacity = link_capacity(slot, self._free)
        self._streamed: dict[Request, int] = {}
        """The pairs that each flow or streaming request still wants."""
        self._wishes = list(slot.queue)
        several = [r for r in slot.queue if slot.needs(r).pairs > 1 or slot.streams(r)]
        if several:
            self._wish_for_several(several, weights)
        self._weights = weights
        self._at_stake = [weights[request] for request in self._wishes]
        """Each wish's weight, times the part of it that its paths so far leave unmet."""
        self._held = [0] * len(self._wishes)

    def keep(self, circuits: Mapping[Request, Sequence[Path]], lanes: int) -> None:
        """Give each request up to that many of its running lanes again, as far as they fit."""
        for request, paths in circuits.items():
            if self._slot.needs(request).window_us is None and request in self._weights:
                missing = Counter(paths[:lanes]) - Counter(self.allocation.get(request, ()))
                for path in missing.elements():
                    self._give(self._neediest_wish(request), path)

    def fill_windows(self) -> None:
        """Give each request with a window enough paths or none, after more valuable requests."""
        slot, free, lent = self._slot, self._free, []
        if all(slot.needs(request).window_us is None for request in slot.queue):
            return
        for request in sorted(self._weights, key=lambda each: -slot.needs(each).value):
            if slot.needs(request).window_us is None:
                if request not in self.allocation and (path := free.cheapest_path(request)):
                    lent += [path] * free.take(path)
            elif paths := _enough_for_window(slot, request, free):
                for path in paths:
                    self._give(self._neediest_wish(request), path)
            else:
                for wish in self._wishes_of[request]:
                    self._held[wish] = MOST_PATHS
        for path in lent:
            free.release(path)

    def serve_oldest(self) -> None:
        """Serve the longest-waiting request whatever it costs, so that none waits for ever."""
        for wish, request in enumerate(self._wishes):
            if request.arrival_slot == self._slot.index or request in self.allocation:
                return
            if self._held[wish] < MOST_PATHS and (menu := self._confirmed(request)).pairs.any():
                self._give(wish, menu.paths[menu.pairs.argmax() if self._slot.has_circuits else 0])
                return

    def pack(self) -> None:
        """Add the best set of candidate paths that the search finds."""
        channels = int(self._capacity.sum()) * (2 if self._slot.network.duplex else 1)
        if not (wishes := self._shortlist(_SHORTLIST_PER_CHANNEL * channels)):
            return
        menus = [self._menus[self._wishes[wish]] for wish in wishes]
        for _ in range(_MOST_SEARCHES):
            chosen, was_wrong = self._search(wishes, menus), False
            for owner, place in chosen if self._slot.has_circuits else ():
                was_wrong |= menus[owner].confirm([place])
            if not was_wrong:
                break
        for owner, place in chosen:
            if not was_wrong or menus[owner].pairs[place]:
                self._give(wishes[owner], menus[owner].paths[place])

    def top_up(self) -> None:
        """Route on what is still free, which reaches paths beyond the candidates."""
        ranking = [offer for wish in range(len(self._wishes)) if (offer := self._offer(wish))]
        heapq.heapify(ranking)
        while ranking:
            _, wish, path = heapq.heappop(ranking)
            self._give(wish, path)
            if offer := self._offer(wish):
                heapq.heappush(ranking, offer)

    def wait_for_better_paths(self, running: Container[Request]) -> None:
        """Take poor paths back from requests that would end on them, and can wait."""
        for request, paths in list(self.allocation.items()):
            if request not in running and self._should_wait(request, paths):
                for path in self.allocation.pop(request):
                    self._free.release(path)
                for wish in self._wishes_of[request]:
                    self._at_stake[wish], self._held[wish] = self._weights[request], 0

    def end_hopeless(self, candidates: int) -> None:
        """With what is left. Other requests wait rather than fail on a path without a chance."""
        without = (
            request
            for request, menu in self._menus.items()
            if request not in self.allocation and not menu.pairs.any()
        )
        for request, path in doomed_paths(self._slot, without, candidates, self._free):
            self.allocation[request] = [path]

    @cached_property
    def _wishes_of(self) -> dict[Request, list[int]]:
        wishes = defaultdict(list)
        for wish, request in enumerate(self._wishes):
            wishes[request].append(wish)
        return wishes

    def _neediest_wish(self, request: Request) -> int:
        return max(self._wishes_of[request], key=self._at_stake.__getitem__)

    def _search(self, wishes: list[int], menus: list[Menu]) -> list[tuple[int, int]]:
        """For each path to take, its wish's place in `wishes` and its own in that wish's menu."""
        problem = problem_of(menus, [self._at_stake[wish] for wish in wishes], self._link_price)
        if self._streamed:
            wanted = np.array([self._streamed.get(self._wishes[wish], 0) for wish in wishes])
            streams = wanted[problem.owner] > 0
            parts = problem.probability[streams] / wanted[problem.owner[streams]]
            problem.probability[streams] = -np.expm1(-parts)
        copies = solve(problem, self._free.counts())
        chosen = np.arange(len(copies)).repeat(copies)
        owners = problem.owner[chosen]
        places = chosen - problem.first_candidate[owners]
        return list(zip(owners.tolist(), places.tolist(), strict=True))

    def _confirmed(self, request: Request) -> Menu:
        """Its menu, in which the best path is no longer a guess."""
        menu = self._menus[request]
        while menu.guessed and (best := int(menu.pairs.argmax())) in menu.guessed:
            menu.confirm([best])
        return menu

    def _should_wait(self, request: Request, paths: Sequence[Path]) -> bool:
        slot = self._slot
        if slot.may_go_on(request) or slot.last_slot(request) == slot.index:
            return False
        if slot.needs(request).window_us is not None:
            return False
        patience = 1 - (slot.index - request.arrival_slot) / _PATIENCE_SLOTS
        chance, enough = _chance_of_any(slot, request, paths), _GOOD_ENOUGH * patience
        if chance >= enough * min(self._menus[request].pairs.max(initial=0), 1):
            return False
        menu = self._confirmed(request)
        best = menu.paths[(menu.pairs - self._link_price * menu.hops).argmax()]
        return chance < enough * best.rough_probability

    def _wish_for_several(self, several: list[Request], weights: dict[Request, float]) -> None:
        """List the wishes where some requests want several pairs, and weigh them."""
        slot, network, due = self._slot, self._slot.network, {}
        # No more paths than this can leave a node, so its requests cannot use more between them.
        room = at_nodes(network, self._capacity)
        intact = at_nodes(network, np.maximum(self._capacity, slot.intact().network.channels))
        for request in several:
            pairs, last_slot = slot.needs(request).pairs, slot.last_slot(request)
            slots_left = inf if last_slot is None else last_slot - slot.index + 1
            is_flow = slot.flow(request) is not None
            if is_flow or slot.streams(request):
                self._streamed[request] = pairs
            elif pairs > slots_left * min(intact[request.source], intact[request.destination]):
                del weights[request]  # It cannot finish.
                continue
            if slots_left < inf and not is_flow and self._confirmed(request).pairs.any():
                due[request] = pairs, slots_left
        if due:
            for request, prospect in zip(due, self._prospects(due), strict=True):
                weights[request] *= prospect
        spare, left = [_SHORTLIST_PER_CHANNEL * each for each in room], _MOST_EXTRA_WISHES
        self._wishes = []
        for request in weights:
            weights[request] *= self._streamed.get(request, 1)
            pairs = 1 if request in self._streamed else slot.needs(request).pairs
            extra = max(min(pairs - 1, room[request.source] - 1, spare[request.source], left), 0)
            left -= extra
            spare[request.source] -= extra
            self._wishes += [request] * (1 + extra)

    def _prospects(self, due: Mapping[Request, tuple[int, float]]) -> list[float]:
        """How much each request that needs several pairs by a deadline is worth serving, to 1."""
        slot, menus = self._slot, {id(menu): menu for menu in map(self._menus.__getitem__, due)}
        numbers = {key: number for number, key in enumerate(menus)}
        pairs, slots_left = np.array(list(due.values()), float).T.copy()
        each_slot = self._free.counts().astype(float)
        if slot.stores_pairs:  # What is there now has to last, beside what the links will make.
            made, slots = slot.network.channels * slot.pair_chances, slots_left.mean()
            each_slot[: len(made)] = (each_slot[: len(made)] + (slots - 1) * made) / slots
        menu_of = np.array([numbers[id(self._menus[request])] for request in due])
        worth = np.array([slot.needs(request).value for request in due]) / pairs
        worth *= [self._menus[request].best_per_link for request in due]
        problem = problem_of(list(menus.values()), [], 0.0)
        return list(prospects(problem, each_slot, menu_of, pairs, slots_left, worth).tolist())

    def _offer(self, wish: int) -> tuple[float, int, Path] | None:
        """The request's cheapest free path, ranked by gain per link, if it earns its price."""
        request, at_stake = self._wishes[wish], self._at_stake[wish]
        served = request in self.allocation
        if at_stake < self._link_price + served * NEGLIGIBLE or self._held[wish] >= MOST_PATHS:
            return None
        if not (path := self._free.cheapest_path(request)):
            return None
        if self._slot.has_circuits and not served and self._should_wait(request, [path]):
            return None
        part = self._part_granted(request, path)
        gain = at_stake * part / path.hops - self._link_price
        return (-gain, wish, path) if part and gain >= served * NEGLIGIBLE else None

    def _shortlist(self, most: int) -> list[int]:
        """Under overload, the wishes that promise most per link, spread over node pairs."""
        wishes = [
            wish
            for wish, request in enumerate(self._wishes)
            if self._menus[request].paths and self._held[wish] < MOST_PATHS
        ]
        if len(wishes) <= most:
            return wishes
        rivals: Counter[tuple[int, int]] = Counter()
        promise = {}
        for wish in sorted(wishes, key=self._at_stake.__getitem__, reverse=True):
            request = self._wishes[wish]
            rivals[ends := (request.source, request.destination)] += 1
            per_pair = self._at_stake[wish] / self._streamed.get(request, 1)
            promise[wish] = per_pair * self._menus[request].best_per_link / rivals[ends]
        return sorted(heapq.nlargest(most, wishes, key=promise.__getitem__))

    def _part_granted(self, request: Request, path: Path) -> float:
        pairs = self._menus[request].measure(path)
        return -expm1(-pairs / self._streamed[request]) if request in self._streamed else pairs

    def _give(self, wish: int, path: Path) -> None:
        """If it fits."""
        if self._free.take(path):
            request = self._wishes[wish]
            self.allocation.setdefault(request, []).append(path)
            self._at_stake[wish] *= 1 - self._part_granted(request, path)
            self._held[wish] += 1


def _enough_for_window(slot: Slot, request: Request, free: Residual) -> list[Path]:
    """Free paths that are expected to fill the request's window, or none. It takes nothing."""
    needs, measure = slot.needs(request), pairs_for(slot, request)
    window_slots = (needs.window_us or 0.0) / slot.slot_us
    if not slot.streams(request):  # Each path has one pair a slot, and all come at about one time.
        window_slots = max(window_slots, 1)

    def paths_for(rate: float, room: Residual) -> tuple[list[Path], float]:
        paths = list(filter(room.take, slot.running(request) if slot.has_circuits else ()))
        got = sum(map(measure, paths))
        while (got < rate or not paths) and len(paths) < MOST_PATHS:
            if not (path := room.cheapest_path(request)):
                break
            paths += [path] * room.take(path)
            got += measure(path)
        return paths, got

    wanted = (needs.pairs + len(slot.held(request))) / max(window_slots, NEGLIGIBLE)
    paths, got = paths_for(wanted, copy(free))
    is_enough = got >= wanted or got >= _GOOD_ENOUGH * paths_for(wanted, slot.residual())[1]
    return paths if is_enough and got else []


def _worth_of_a_pair(request: Request, slot: Slot) -> float:
    needs = slot.needs(request)
    if needs.deadline_slots is None:
        return needs.value / needs.pairs
    if slot.flow(request) is not None:
        return needs.value
    slots_left = request.arrival_slot + needs.deadline_slots - slot.index + 1
    return needs.value / needs.pairs * (1 + _URGENCY * min(needs.pairs / slots_left, 1))


def _chance_of_any(slot: Slot, request: Request, paths: Iterable[Path]) -> float:
    return 1 - prod(1 - chance for chance in map(chance_for(slot, request), paths))
