"""Scheduling for the most expected successes."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from math import expm1, inf, prod
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, PrivateAttr

from qnexp.network.network import Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    CandidateCount,
    doomed_paths,
    is_flow,
    link_capacity,
    node_pair,
    pairs_of,
    still_possible,
)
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
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_URGENCY = 4.0
"""A request in its last slot counts this much more than one that can wait for ever."""
_BARELY = 0.05
"""A path barely passes if the pairs that it delivers are within this of the least fidelity."""
_GOOD_ENOUGH, _PATIENCE_SLOTS = 0.8, 20
"""A last try takes such paths at this share of its best path's chance, and other paths at half
that share. The share falls to 0 over that many slots of waiting."""
_MOST_SURPRISES = 16
"""How often a slot is searched again because a path was worse than guessed."""
_MOST_LOSSES_PER_SUCCESS = 10.0
_SHORTLIST_PER_CHANNEL = 2
_MOST_EXTRA_WISHES = 10_000


class _Rules(NamedTuple):
    """What the scenario says about waiting and failing."""

    retries: int = 0
    max_wait_slots: int | None = None
    paths_can_barely_pass: bool = False
    fidelity_threshold: float = 0.0

    @classmethod
    def of(cls, scenario: Scenario) -> "_Rules":
        # A stored or reserved pair's fidelity is known, so it passes or it does not.
        barely = scenario.physics.uses_link_fidelity and scenario.pairs.name == "on_demand"
        threshold = getattr(scenario.physics, "fidelity_threshold", 0.0)
        return cls(scenario.retries, scenario.max_wait_slots, barely, threshold)

    def slots_left(self, request: Request, slot: Slot) -> float:
        """This one included."""
        stated = slot.needs(request).deadline_slots
        wait = self.max_wait_slots if stated is None else stated
        return inf if wait is None else request.arrival_slot + wait - slot.index + 1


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
            needs = slot.needs(request)
            pairs = 1 if is_flow(needs) else needs.pairs
            self._expected[node_pair(request)] += _chance_of_any(paths) / pairs


class MaxSuccess(Settings):
    """Maximize the slot's expected successes, less `link_price` for each link used.

    Each request counts by its value, and more as its deadline nears. A flow's path counts by its
    value times the pairs that it is expected to deliver. The chances come from the run's physics.
    Sampled outcomes and future arrivals are never seen.

    It packs the candidates greedily by gain per link, improves that by exchanges, and routes more
    paths over what is still free. One pair gets at most 1,000 paths, and a slot plans for one pair
    of each request and at most 10,000 more. A request takes a path without a chance only if none
    could succeed on the intact network either, so that it fails and ends.

    Under `RepeaterPhysics` on demand, chances take milliseconds to sample. So they are guessed from
    a path's links, and sampled only once the path is chosen. The least noisy path is a candidate
    too. A request that would end if it failed, and that can wait, does not take paths whose chance
    is under 40% of its best path's, or 80% if their pairs are within 0.05 of the least fidelity
    allowed. That bar falls to 0 over 20 slots, so a good path that stays busy idles no others.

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
    _rules: _Rules = PrivateAttr(_Rules())

    def start(self, scenario: Scenario | None) -> None:
        self._ledger, self._menus = Ledger(), Menus()
        self._rules = _Rules.of(scenario) if isinstance(scenario, Scenario) else _Rules()

    def schedule(self, slot: Slot) -> Allocation:
        ledger, rules, fairness = self._ledger, self._rules, self.fairness
        weights = {request: _worth_of_a_pair(request, slot) for request in slot.queue}
        if fairness:
            for request in weights:
                weights[request] *= 1 + fairness * ledger.grievance(request, slot)
        menus = self._menus.guessed if rules.paths_can_barely_pass else self._menus.of
        plan = _Plan(slot, weights, menus(slot, self.candidates), self.link_price, rules)
        if fairness:
            plan.serve_oldest()
        plan.pack()
        if rules.paths_can_barely_pass:
            plan.wait_for_better_paths()
        plan.top_up()
        plan.end_hopeless(self.candidates)
        allocation = still_possible(slot, plan.allocation)
        if fairness:
            ledger.enter(slot, allocation)
        return allocation


class _Plan:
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
        rules: _Rules,
    ) -> None:
        self.allocation: dict[Request, list[Path]] = {}
        self._slot, self._menus, self._link_price, self._rules = slot, menus, link_price, rules
        self._free = slot.residual()
        self._capacity = link_capacity(slot, self._free)
        self._streamed: dict[Request, int] = {}
        """The pairs that each flow or streaming request still wants."""
        self._wishes = list(slot.queue)
        if several := {r: pairs for r in slot.queue if (pairs := slot.needs(r).pairs) > 1}:
            self._wish_for_several(several, weights)
        self._weights = weights
        self._at_stake = [weights[request] for request in self._wishes]
        """Each wish's weight, times the part of it that its paths so far leave unmet."""
        self._held = [0] * len(self._wishes)

    def serve_oldest(self) -> None:
        """Serve the longest-waiting request whatever it costs, so that none waits for ever."""
        for wish, request in enumerate(self._wishes):
            if request.arrival_slot == self._slot.index:
                return
            if (menu := self._confirmed(request)).pairs.any():
                best = menu.pairs.argmax() if self._rules.paths_can_barely_pass else 0
                self._give(wish, menu.paths[best])
                return

    def pack(self) -> None:
        """Add the best set of candidate paths that the search finds."""
        channels = int(self._capacity.sum()) * (2 if self._slot.network.duplex else 1)
        if not (wishes := self._shortlist(_SHORTLIST_PER_CHANNEL * channels)):
            return
        requests = [self._wishes[wish] for wish in wishes]
        menus = [self._menus[request] for request in requests]
        for _ in range(_MOST_SURPRISES):
            chosen, surprised = self._search(wishes, menus), False
            for owner, place in chosen if self._rules.paths_can_barely_pass else ():
                surprised |= menus[owner].confirm([place], self._slot.streams(requests[owner]))
            if not surprised:
                break
        for owner, place in chosen:
            if not surprised or menus[owner].pairs[place]:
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

    def wait_for_better_paths(self) -> None:
        """Take poor paths back from requests that would end on them, and can wait."""
        waiting = [r for r, paths in self.allocation.items() if self._should_wait(r, paths)]
        for path in chain.from_iterable(map(self.allocation.pop, waiting)):
            self._free.release(path)
        for wish, request in enumerate(self._wishes if waiting else ()):
            if request not in self.allocation:
                self._at_stake[wish], self._held[wish] = self._weights[request], 0

    def end_hopeless(self, candidates: int) -> None:
        """With what is left. Other requests wait rather than fail on a path without a chance."""
        without = (
            request
            for request, menu in self._menus.items()
            if request not in self.allocation
            and (not menu.paths or (menu.guessed == set() and not menu.pairs.any()))
        )
        for request, path in doomed_paths(self._slot, without, candidates, self._free):
            self.allocation[request] = [path]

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
        menu = self._menus[request]
        menu.confirm(range(len(menu.paths)), self._slot.streams(request))
        return menu

    def _should_wait(self, request: Request, paths: Sequence[Path]) -> bool:
        slot, rules, menu = self._slot, self._rules, self._menus[request]
        if rules.slots_left(request, slot) <= 1 or request.tries < rules.retries:
            return False
        patience = 1 - (slot.index - request.arrival_slot) / _PATIENCE_SLOTS
        chance, enough = _chance_of_any(paths), _GOOD_ENOUGH * patience
        least = max(rules.fidelity_threshold, slot.needs(request).min_fidelity or 0.0)

        def falls_short_of(best: float) -> bool:
            if chance >= enough * best or chance < enough / 2 * best:
                return chance < enough * best
            return any((path.fidelity or 0.0) <= least + _BARELY for path in paths)

        if not falls_short_of(min(menu.pairs.max(initial=0), 1)):
            return False
        best = menu.paths[(self._confirmed(request).pairs - self._link_price * menu.hops).argmax()]
        return falls_short_of(best.rough_probability)

    def _wish_for_several(self, wanted: dict[Request, int], weights: dict[Request, float]) -> None:
        """List the wishes where some requests want several pairs, and weigh them."""
        slot, network, due = self._slot, self._slot.network, {}
        # No more paths than this can leave a node, so its requests cannot use more between them.
        room = _at_nodes(network, self._capacity)
        intact = _at_nodes(network, np.maximum(self._capacity, slot.intact().network.channels))
        for request, pairs in wanted.items():
            slots_left = self._rules.slots_left(request, slot)
            flow = is_flow(slot.needs(request))
            if flow or slot.streams(request):
                self._streamed[request] = pairs
            elif pairs > slots_left * min(intact[request.source], intact[request.destination]):
                del weights[request]  # It cannot finish.
                continue
            if slots_left < inf and not flow and self._confirmed(request).pairs.any():
                due[request] = pairs, slots_left
        if due:
            for request, prospect in zip(due, self._prospects(due), strict=True):
                weights[request] *= prospect
        spare, left = [_SHORTLIST_PER_CHANNEL * each for each in room], _MOST_EXTRA_WISHES
        self._wishes = []
        for request in weights:
            weights[request] *= self._streamed.get(request, 1)
            pairs = 1 if request in self._streamed else wanted.get(request, 1)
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
        if self._rules.paths_can_barely_pass and not served and self._should_wait(request, [path]):
            return None
        part = self._part_granted(request, path)
        gain = at_stake * part / path.hops - self._link_price
        return (-gain, wish, path) if part and gain >= served * NEGLIGIBLE else None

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
            per_pair = self._at_stake[wish] / self._streamed.get(request, 1)
            promise[wish] = per_pair * self._menus[request].best_per_link / rivals[ends]
        return sorted(heapq.nlargest(most, wishes, key=promise.__getitem__))

    def _part_granted(self, request: Request, path: Path) -> float:
        if request in self._streamed:
            return -expm1(-pairs_of(path, self._slot.streams(request)) / self._streamed[request])
        return path.rough_probability

    def _give(self, wish: int, path: Path) -> None:
        """If it fits."""
        if self._free.take(path):
            request = self._wishes[wish]
            self.allocation.setdefault(request, []).append(path)
            self._at_stake[wish] *= 1 - self._part_granted(request, path)
            self._held[wish] += 1


def _worth_of_a_pair(request: Request, slot: Slot) -> float:
    needs = slot.needs(request)
    deadline_slots, value, pairs = needs.deadline_slots, needs.value, needs.pairs
    if deadline_slots is None:
        return value / pairs
    if is_flow(needs):
        return value
    slots_left = request.arrival_slot + deadline_slots - slot.index + 1
    return value / pairs * (1 + _URGENCY * min(pairs / slots_left, 1))


def _chance_of_any(paths: Iterable[Path]) -> float:
    return 1 - prod(1 - path.rough_probability for path in paths)


def _at_nodes(network: Network, by_link: Integers) -> list[int]:
    sums = np.bincount(network.links.ravel(), by_link.repeat(2), len(network.nodes))
    return list(sums.astype(int).tolist())
