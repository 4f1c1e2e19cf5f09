"""Scheduling for the most expected successes."""

import heapq
import math
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, PrivateAttr

from qnexp.network.network import Network
from qnexp.routing.graph import remember
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import (
    CandidateCount,
    Measure,
    Menu,
    at_nodes,
    chance_at_once,
    chance_for,
    doomed_paths,
    link_capacity,
    link_rates,
    node_pair,
    pairs_for,
    same_network,
    still_possible,
    streamed_pairs,
)
from qnexp.schedulers.circuits import circuits_to_keep
from qnexp.schedulers.packing import NEGLIGIBLE, Choice, Packing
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
_MENUS_KEPT, _LEAST_CHANCE = 2**14, 1e-4
_WITHOUT_ROOM = 0.05
"""How much a request counts that cannot finish beside more promising ones."""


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

    _network: Network | None = PrivateAttr(None)
    _menus: dict[Hashable, Menu] = PrivateAttr(default_factory=dict)
    """They are kept for as long as the network and their paths' figures stay the same."""
    _tallies: dict[tuple[int, int], list[float]] = PrivateAttr(default_factory=dict)
    """By node pair, the requests that have arrived, and the successes that were expected."""

    def start(self, scenario: object) -> None:
        self._menus, self._tallies = {}, {}

    def schedule(self, slot: Slot) -> Allocation:
        weights = {request: _worth_of_a_pair(request, slot) for request in slot.queue}
        for request in weights if self.fairness else ():
            arrived, expected = self._tallies.setdefault(node_pair(request), [0, 0])
            losses = min(max(arrived - expected, 0) / (expected + 1), _MOST_LOSSES_PER_SUCCESS)
            weights[request] *= 1 + self.fairness * (slot.index - request.arrival_slot + losses)
        menus, circuits = self._menus_of(slot), circuits_to_keep(slot)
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
        without = (r for r in menus if r not in wishes.allocation and not menus[r].most)
        doomed = doomed_paths(slot, without, self.candidates, wishes.free)
        allocation = still_possible(slot, wishes.allocation | doomed)
        for request in slot.queue if self.fairness else ():
            tally, paths = self._tallies[node_pair(request)], allocation.get(request, ())
            pairs = slot.needs(request).pairs if slot.flow(request) is None else 1
            tally[0] += request.arrival_slot == slot.index
            tally[1] += _chance_of_any(slot, request, paths) / pairs
        return allocation

    def _menus_of(self, slot: Slot) -> dict[Request, Menu]:
        if slot.stores_pairs or not same_network(slot.network, self._network):
            self._menus = {}
        self._network, known, menus = slot.network, self._menus, {}
        for request in slot.queue:
            measure = pairs_for(slot, request)
            key = request.source, request.destination, slot.needs(request).min_fidelity, measure
            if key not in known:
                remember(known, key, _menu(slot, request, self.candidates, measure), _MENUS_KEPT)
            menus[request] = known[key]
        return menus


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
        return -math.expm1(-pairs / self.streamed) if self.streamed else pairs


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
                self._give(wish, menu.paths[menu.yields.argmax() if self._slot.has_circuits else 0])
                return

    def pack(self) -> None:
        """Add the best set of candidate paths that the search finds."""
        if not (wishes := self._shortlist()):
            return
        for _ in range(_MOST_SEARCHES):
            chosen = self._search(wishes)
            if not sum(wishes[number].menu.confirm(place) for number, place in chosen):
                break
        for (number, place), copies in chosen.items():
            for _ in range(copies if wishes[number].menu.yields[place] else 0):
                self._give(wishes[number], wishes[number].menu.paths[place])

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

    def _search(self, wishes: Sequence[_Wish]) -> Choice:
        menus = [wish.menu for wish in wishes]
        pairs = np.concatenate([menu.yields for menu in menus])
        streamed = np.repeat([wish.streamed for wish in wishes], [len(m.paths) for m in menus])
        # The logs of the paths' misses add up. A stream's miss is exp(−pairs / pairs wanted).
        yields = np.zeros((len(pairs), 2))
        yields[:, 1] = -np.log1p(-np.minimum(pairs, 1 - 1e-15))
        np.divide(pairs, streamed, out=yields[:, 1], where=streamed > 0)
        packing = Packing(menus, yields, self.free.tally, [wish.paths_left for wish in wishes])
        prices = self._link_price * np.concatenate([menu.hops for menu in menus])
        return packing.descend(np.array([wish.at_stake for wish in wishes], float), prices)

    def _should_wait(self, wish: _Wish, paths: Sequence[Path]) -> bool:
        slot, request, menu = self._slot, wish.request, wish.menu
        if slot.may_go_on(request) or slot.last_slot(request) == slot.index:
            return False
        enough = _GOOD_ENOUGH * (1 - (slot.index - request.arrival_slot) / _PATIENCE_SLOTS)
        chance, has_window = _chance_of_any(slot, request, paths), slot.needs(request).window_us
        if has_window is not None or chance >= enough * min(menu.most, 1):
            return False
        menu.can_deliver()
        best = menu.paths[(menu.yields - self._link_price * menu.hops).argmax()]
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
            slots_left = math.inf if last_slot is None else last_slot - slot.index + 1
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
            if slots_left < math.inf and not is_flow and wish.menu.can_deliver():
                due[request] = wish.menu
        chances = _prospects(slot, due) if due else {}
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
        rivals, promise = Counter[tuple[int, int]](), {}
        per_link = {menu: _best_per_link(menu) for menu in {wish.menu for wish in wishes}}
        for number, wish in sorted(enumerate(wishes), key=lambda each: -each[1].at_stake):
            rivals[ends := wish.request[1:3]] += 1
            per_pair = wish.at_stake / (wish.streamed or 1)
            promise[number] = per_pair * per_link[wish.menu] / rivals[ends]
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


def _menu(slot: Slot, request: Request, count: int, measure: Measure) -> Menu:
    """Circuits start with guesses from their links' rates, and include the least noisy path."""
    menu, paths = Menu(measure, measure is streamed_pairs), slot.cheapest_paths(request, count)
    if paths and (rates := link_rates(paths[0].context)):
        offered = filter(None, (*paths, slot.cleanest_path(request)))
        menu.add({p: _guess(sorted(rates[k] for k in p.links), measure) for p in offered}, True)
    elif measure is chance_at_once and not slot.stores_pairs:
        # Few are ever chosen, and their own samplers would be most of a large run's memory.
        samplers = {path: path.context.compiler(path.nodes, path.links) for path in paths}
        menu.add({path: samplers[path].rough_probability for path in paths}, are_guesses=False)
    else:
        menu.add({path: measure(path) for path in paths}, are_guesses=False)
    return menu


def _guess(rates: Sequence[float], measure: Measure) -> float:
    """Above 0. It leaves out failed swaps and low fidelity, so it is seldom much too low."""
    if measure is chance_at_once:
        return max(0.99 * math.prod(-math.expm1(-rate) for rate in rates if rate < 5), 1e-9)
    # About one over the mean time that the last of its links takes.
    pairs = 1 / sum(1 / (rank * rate) for rank, rate in enumerate(rates, 1))
    return pairs if measure is streamed_pairs else -math.expm1(-pairs)


def _best_per_link(menu: Menu) -> float:
    return float((menu.yields / menu.hops).max())


def _prospects(slot: Slot, due: Mapping[Request, Menu]) -> dict[Request, float]:
    """For requests that need several pairs by a deadline, how much each is worth serving, up to 1.

    That is its chance to finish if it had the network to itself. The most promising requests then
    book the rates that they need, with a margin, out of a slot's capacity. Those that find no room
    count far less, so that links are not spread so thinly that none finishes.
    """
    slots_left = {request: (slot.last_slot(request) or 0) - slot.index + 1 for request in due}
    capacity = slot.residual().counts().astype(float)
    if slot.stores_pairs:  # What is there now has to last, beside what the links will make.
        made, mean = slot.network.channels * slot.pair_chances, sum(slots_left.values()) / len(due)
        capacity[: len(made)] = (capacity[: len(made)] + (mean - 1) * made) / mean
    left, chances, promise, needed = capacity.tolist(), {}, {}, {}
    alone = {menu: _book(menu, math.inf, left.copy()) for menu in set(due.values())}
    for request, menu in due.items():
        (rate, paths), needs, slots = alone[menu], slot.needs(request), slots_left[request]
        chance = rate / max(math.ceil(paths), 1)
        variance = 1 - chance if chance <= 1 else 1  # For each pair: binomial, or Poisson.
        spread = math.sqrt(2 * rate * slots * variance) + NEGLIGIBLE
        short = (needs.pairs - 0.5 - rate * slots) / spread
        chances[request] = max(math.erfc(short) / 2, _LEAST_CHANCE)
        promise[request] = chances[request] * needs.value / needs.pairs * _best_per_link(menu)
        needed[request] = min((needs.pairs + math.sqrt(needs.pairs * variance)) / slots, rate)
    for request in sorted(due, key=promise.__getitem__, reverse=True):
        # What it books without reaching its rate stays booked, since it will use those links.
        if _book(due[request], needed[request], left)[0] < needed[request] * (1 - 1e-6):
            chances[request] *= _WITHOUT_ROOM
    return chances


def _book(menu: Menu, rate: float, left: list[float]) -> tuple[float, float]:
    """The pairs a slot, up to `rate`, that it books in `left`, and the paths that they take."""
    booked = paths = 0.0
    for place in (-menu.yields).argsort(kind="stable").tolist():
        if booked >= rate or not (pairs := menu.yields.item(place)):
            break
        copies, claims = (rate - booked) / pairs, menu.paths[place].claims
        for resource, amount in claims:
            if left[resource] < copies * amount:
                copies = max(left[resource], 0) / amount
        for resource, amount in claims if copies else ():
            left[resource] -= copies * amount
        booked, paths = booked + copies * pairs, paths + copies
    return booked, paths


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
    return 1 - math.prod(1 - chance for chance in map(chance_for(slot, request), paths))
