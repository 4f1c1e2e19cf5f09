"""Scheduling for the most expected successes."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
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
from qnexp.schedulers.packing import FIRST_PAIR, NEGLIGIBLE, Candidates, Packing, Utility
from qnexp.schedulers.success_menus import Menu, Menus, market_draft, prospects
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot

_MOST_PATHS = 1_000
"""For one pair. Long odds on a million channels would otherwise take nearly all of them."""
_URGENCY = 4.0
"""A request in its last slot counts this much more than one that can wait for ever."""
_GOOD_ENOUGH, _PATIENCE_SLOTS = 0.8, 20
"""A last try wants this share of its best path's chance, which falls to 0 over that many slots."""
_MOST_SEARCHES = 16
"""A slot is searched again whenever a chosen path was worse than guessed."""
_MOST_LOSSES_PER_SUCCESS, _SHORTLIST_PER_CHANNEL, _MOST_EXTRA_WISHES = 10.0, 2, 10_000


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

    _menus: Menus = PrivateAttr(default_factory=Menus)
    _tallies: dict[tuple[int, int], list[float]] = PrivateAttr(default_factory=dict)
    """By node pair, the requests that have arrived, and the successes that were expected."""

    def start(self, scenario: object) -> None:
        self._menus, self._tallies = Menus(), {}

    def schedule(self, slot: Slot) -> Allocation:
        weights = {request: _worth_of_a_pair(request, slot) for request in slot.queue}
        for request in weights if self.fairness else ():
            arrived, expected = self._tallies.setdefault(node_pair(request), [0, 0])
            losses = min(max(arrived - expected, 0) / (expected + 1), _MOST_LOSSES_PER_SUCCESS)
            weights[request] *= 1 + self.fairness * (slot.index - request.arrival_slot + losses)
        menus, circuits = self._menus.of(slot, self.candidates), circuits_to_keep(slot)
        wishes = _Wishes(slot, weights, menus, self.link_price)
        wishes.keep(circuits, lanes=1)
        wishes.fill_windows()
        if self.fairness:
            wishes.serve_oldest()
        wishes.pack()
        if slot.has_circuits:
            wishes.wait_for_better_paths(circuits)
        wishes.keep(circuits, lanes=_MOST_PATHS)
        wishes.top_up()
        # Other requests wait rather than fail on a path without a chance.
        without = (r for r in menus if r not in wishes.allocation and not menus[r].pairs.any())
        doomed = doomed_paths(slot, without, self.candidates, wishes.free)
        allocation = still_possible(slot, wishes.allocation | doomed)
        for request in slot.queue if self.fairness else ():
            tally, paths = self._tallies[node_pair(request)], allocation.get(request, ())
            pairs = slot.needs(request).pairs if slot.flow(request) is None else 1
            tally[0] += request.arrival_slot == slot.index
            tally[1] += _chance_of_any(slot, request, paths) / pairs
        return allocation


@dataclass(slots=True)
class _Wish:
    """One pair that a request could get in this slot, which a path grants by chance.

    A request that streams has one wish for all its pairs, and a path grants a part of it.
    """

    request: Request
    menu: Menu
    weight: float
    at_stake: float
    """Its weight, times the part of it that its paths so far leave unmet."""
    streamed: int = 0
    """The pairs that it stands for, if it streams."""
    paths_left: int = _MOST_PATHS

    def part_granted(self, path: Path) -> float:
        pairs = self.menu.measure(path)
        return -expm1(-pairs / self.streamed) if self.streamed else pairs


class _Wishes:
    """One slot's allocation as it is being built."""

    def __init__(
        self,
        slot: Slot,
        weights: Mapping[Request, float],
        menus: Mapping[Request, Menu],
        link_price: float,
    ) -> None:
        self.allocation: dict[Request, list[Path]] = {}
        self._slot, self._link_price, self.free = slot, link_price, slot.residual()
        self._capacity = link_capacity(slot, self.free)
        self._of = {r: [_Wish(r, menus[r], weight, weight)] for r, weight in weights.items()}
        if several := [r for r in weights if slot.needs(r).pairs > 1 or slot.streams(r)]:
            self._wish_for_several(several)
        self._all = [wish for wishes in self._of.values() for wish in wishes]

    def keep(self, circuits: Mapping[Request, Sequence[Path]], lanes: int) -> None:
        """Give each request up to that many of its running lanes again, as far as they fit."""
        for request, paths in circuits.items():
            if self._slot.needs(request).window_us is None and request in self._of:
                missing = Counter(paths[:lanes]) - Counter(self.allocation.get(request, ()))
                self._give_all(request, missing.elements())

    def fill_windows(self) -> None:
        """Give each request with a window enough paths or none, after more valuable requests."""
        slot, free, lent = self._slot, self.free, []
        if all(slot.needs(request).window_us is None for request in slot.queue):
            return
        for request in sorted(self._of, key=lambda each: -slot.needs(each).value):
            if slot.needs(request).window_us is None:
                if request not in self.allocation and (path := free.cheapest_path(request)):
                    lent += [path] * free.take(path)
            elif paths := _enough_for_window(slot, request, free):
                self._give_all(request, paths)
            else:
                for wish in self._of[request]:
                    wish.paths_left = 0
        for path in lent:
            free.release(path)

    def serve_oldest(self) -> None:
        """Serve the longest-waiting request whatever it costs, so that none waits for ever."""
        for wish in self._all:
            if wish.request.arrival_slot == self._slot.index or wish.request in self.allocation:
                return
            if wish.paths_left and (menu := wish.menu).can_deliver():
                self._give(wish, menu.paths[menu.pairs.argmax() if self._slot.has_circuits else 0])
                return

    def pack(self) -> None:
        """Add the best set of candidate paths that the search finds."""
        if not (wishes := self._shortlist()):
            return
        for _ in range(_MOST_SEARCHES):
            chosen = self._search(wishes)
            if not sum(wish.menu.confirm(place) for wish, place in chosen):
                break
        for wish, place in chosen:
            if wish.menu.pairs[place]:
                self._give(wish, wish.menu.paths[place])

    def wait_for_better_paths(self, running: Container[Request]) -> None:
        """Take poor paths back from requests that would end on them, and can wait."""
        for request, paths in list(self.allocation.items()):
            if request not in running and self._should_wait(self._of[request][0], paths):
                for path in self.allocation.pop(request):
                    self.free.release(path)
                for wish in self._of[request]:
                    wish.at_stake, wish.paths_left = wish.weight, _MOST_PATHS

    def top_up(self) -> None:
        """Route on what is still free, which reaches paths beyond the candidates."""
        ranking = sorted(filter(None, map(self._offer, range(len(self._all)))))
        while ranking:
            _, number, path = heapq.heappop(ranking)
            self._give(self._all[number], path)
            if offer := self._offer(number):
                heapq.heappush(ranking, offer)

    def _search(self, wishes: Sequence[_Wish]) -> list[tuple[_Wish, int]]:
        """For each path to take, its wish and its place in that wish's menu."""
        candidates = Candidates.joined([wish.menu.candidates for wish in wishes])
        owner = np.arange(len(wishes)).repeat([len(wish.menu.paths) for wish in wishes])
        # The logs of the paths' misses add up. A stream's miss is exp(−pairs / pairs wanted).
        pairs, streamed = candidates.yields, np.array([wish.streamed for wish in wishes])[owner]
        yields = np.zeros((len(owner), 2))
        yields[:, 1] = -np.log1p(-np.minimum(pairs, 1 - 1e-15))
        np.divide(pairs, streamed, out=yields[:, 1], where=streamed > 0)
        free = np.concatenate([self.free.tally, [wish.paths_left for wish in wishes]])
        packing = Packing(candidates._replace(yields=yields), owner, free, len(wishes))
        at_stake = np.array([wish.at_stake for wish in wishes], float)
        utility = Utility(at_stake, np.zeros(len(wishes)), FIRST_PAIR, link_price=self._link_price)
        # Prices cannot share out room for one path.
        draft = market_draft(packing, utility) if packing.room.max() > 1 else None
        chosen = np.arange(len(owner)).repeat(packing.descend(utility, draft))
        places = chosen - owner.searchsorted(owner[chosen])
        return list(
            zip(map(wishes.__getitem__, owner[chosen].tolist()), places.tolist(), strict=True)
        )

    def _should_wait(self, wish: _Wish, paths: Sequence[Path]) -> bool:
        slot, request, menu = self._slot, wish.request, wish.menu
        if slot.may_go_on(request) or slot.last_slot(request) == slot.index:
            return False
        enough = _GOOD_ENOUGH * (1 - (slot.index - request.arrival_slot) / _PATIENCE_SLOTS)
        chance, has_window = _chance_of_any(slot, request, paths), slot.needs(request).window_us
        if has_window is not None or chance >= enough * min(menu.pairs.max(initial=0), 1):
            return False
        menu.can_deliver()
        best = menu.paths[(menu.pairs - self._link_price * menu.candidates.hops).argmax()]
        return chance < enough * best.rough_probability

    def _wish_for_several(self, several: Sequence[Request]) -> None:
        """List and weigh the wishes of requests that want several pairs."""
        slot, network, due = self._slot, self._slot.network, {}
        # No more paths than this can leave a node, so its requests cannot use more between them.
        room = at_nodes(network, self._capacity)
        intact = at_nodes(network, np.maximum(self._capacity, slot.intact().network.channels))
        spare, left = [_SHORTLIST_PER_CHANNEL * each for each in room], _MOST_EXTRA_WISHES
        for request in several:
            (wish,), source, pairs = self._of[request], request.source, slot.needs(request).pairs
            is_flow, last_slot = slot.flow(request) is not None, slot.last_slot(request)
            slots_left = inf if last_slot is None else last_slot - slot.index + 1
            if is_flow or slot.streams(request):
                wish.streamed = pairs
            elif pairs > slots_left * min(intact[source], intact[request.destination]):
                del self._of[request]  # It cannot finish.
                continue
            else:
                extra = max(min(pairs - 1, room[source] - 1, spare[source], left), 0)
                left, spare[source] = left - extra, spare[source] - extra
                self._of[request] += [
                    _Wish(request, wish.menu, wish.weight, 0) for _ in range(extra)
                ]
            if slots_left < inf and not is_flow and wish.menu.can_deliver():
                due[request] = wish.menu
        chances = prospects(slot, due) if due else {}
        for request in several:
            for wish in self._of.get(request, ()):
                wish.weight *= chances.get(request, 1) * (wish.streamed or 1)
                wish.at_stake = wish.weight

    def _offer(self, number: int) -> tuple[float, int, Path] | None:
        """A wish's cheapest free path, ranked by gain per link, if it earns its price."""
        wish = self._all[number]
        least = NEGLIGIBLE if wish.request in self.allocation else 0
        if wish.at_stake < self._link_price + least or not wish.paths_left:
            return None
        if not (path := self.free.cheapest_path(wish.request)):
            return None
        if not least and self._slot.has_circuits and self._should_wait(wish, [path]):
            return None
        part = wish.part_granted(path)
        gain = wish.at_stake * part / path.hops - self._link_price
        return (-gain, number, path) if part and gain >= least else None

    def _shortlist(self) -> list[_Wish]:
        """Under overload, the wishes that promise most per link, spread over node pairs."""
        wishes = [wish for wish in self._all if wish.menu.paths and wish.paths_left]
        lanes = int(self._capacity.sum()) * (2 if self._slot.network.duplex else 1)
        if len(wishes) <= (most := _SHORTLIST_PER_CHANNEL * lanes):
            return wishes
        rivals, promise = defaultdict[tuple[int, int], int](int), {}
        for number, wish in sorted(enumerate(wishes), key=lambda each: -each[1].at_stake):
            rivals[ends := wish.request[1:3]] += 1
            per_pair = wish.at_stake / (wish.streamed or 1)
            promise[number] = per_pair * wish.menu.best_per_link / rivals[ends]
        best = heapq.nlargest(most, range(len(wishes)), key=promise.__getitem__)
        return [wishes[number] for number in sorted(best)]

    def _give_all(self, request: Request, paths: Iterable[Path]) -> None:
        """Each goes to the request's neediest wish."""
        for path in paths:
            self._give(max(self._of[request], key=lambda wish: wish.at_stake), path)

    def _give(self, wish: _Wish, path: Path) -> None:
        """If it fits."""
        if wish.paths_left and self.free.take(path):
            self.allocation.setdefault(wish.request, []).append(path)
            wish.at_stake *= 1 - wish.part_granted(path)
            wish.paths_left -= 1


def _enough_for_window(slot: Slot, request: Request, free: Residual) -> list[Path]:
    """Free paths that are expected to fill the request's window, or none. It takes nothing."""
    needs, measure = slot.needs(request), pairs_for(slot, request)
    window_slots = (needs.window_us or 0.0) / slot.slot_us
    if not slot.streams(request):  # Each path has one pair a slot, and all come at about one time.
        window_slots = max(window_slots, 1)

    def paths_for(rate: float, room: Residual) -> tuple[list[Path], float]:
        paths = list(filter(room.take, slot.running(request) if slot.has_circuits else ()))
        got = sum(map(measure, paths))
        while (got < rate or not paths) and len(paths) < _MOST_PATHS:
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
