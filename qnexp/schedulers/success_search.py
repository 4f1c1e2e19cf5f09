"""The candidates of `max_success`, and its compiled search for those with the most successes.

Choosing them is NP-hard. A greedy pass builds an answer, first from a market's draft and then
from all candidates. Exchanges improve it: force one more candidate in, evict what is in its way,
refill the room that this frees, and keep the result if it is worth more.
"""

import heapq
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain
from operator import truediv
from typing import NamedTuple

import numpy as np

from qnexp.compiled import kernel
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    Measure,
    bounds,
    chance_at_once,
    pairs_for,
    same_network,
    streamed_pairs,
)
from qnexp.simulation.slot import Slot

NEGLIGIBLE = 1e-9
"""Expected successes that are not worth a path or an exchange."""

MOST_PATHS = 1_000
"""For one pair. Long odds on a million channels would otherwise take nearly all of them."""


_MOST_PASSES = 4
_MOST_EFFORT = 2000
_ROUNDS = 30
_MENUS_KEPT = 2**14
_LEAST_CHANCE = 1e-4
_WITHOUT_ROOM = 0.05
"""How much a request counts that cannot finish beside more promising ones."""

_flat = chain.from_iterable


class Problem(NamedTuple):
    """Candidates, grouped by request. Each `first_*` array holds the bounds of the groups.

    A request may take a candidate several times, on different channels.
    """

    first_candidate: Integers
    owner: Integers
    probability: Floats
    hops: Integers
    first_claim: Integers
    claims: Integers
    """Rows of (resource, amount)."""
    at_stake: Floats
    """Per request: its weight, times the chance that the paths it already has all fail."""
    link_price: float


class Menu(NamedTuple):
    """The candidate paths of one node pair, as the arrays that the compiled search reads."""

    paths: list[Path]
    pairs: Floats
    """What each path is expected to deliver. Unless it streams, that is its chance of success."""
    hops: Integers
    claim_counts: Integers
    claims: Integers
    """Rows of (resource, amount), path after path."""
    best_per_link: float
    measure: Measure
    guessed: set[int]
    """The places in `pairs` that hold a guess."""

    def confirm(self, places: Iterable[int]) -> bool:
        """Replace these guesses by the paths' own figures, and say if any was much too high."""
        guessed, pairs, was_wrong = self.guessed, self.pairs, False
        for place in sorted(guessed.intersection(places)):
            guess, truth = pairs.item(place), self.measure(self.paths[place])
            if streams := self.measure is streamed_pairs:  # Its rivals' guesses err alike.
                pairs[list(guessed)] *= max(truth / guess, 0.5 if len(guessed) == len(pairs) else 1)
            guessed.remove(place)
            pairs[place] = truth
            was_wrong |= truth < (0.85 if streams else 0.95) * guess
        return was_wrong


class Menus:
    """Keeps menus for as long as their paths' figures stay the same.

    A circuit's figures take long to work out, and most candidates are never chosen. So its menu
    starts with guesses from its links' rates, and offers the least noisy path too.
    """

    def __init__(self) -> None:
        self._network: Network | None = None
        self._known: dict[Hashable, Menu] = {}
        self._link_rates: list[float] = []

    def of(self, slot: Slot, candidates: int) -> dict[Request, Menu]:
        known, menus = self._known, {}
        if (
            slot.stores_pairs
            or len(known) > _MENUS_KEPT
            or not same_network(slot.network, self._network)
        ):
            known.clear()
            self._link_rates = []
        self._network = slot.network
        for request in slot.queue:
            measure = pairs_for(slot, request)
            key = request.source, request.destination, slot.needs(request).min_fidelity, measure
            if key not in known:
                paths = slot.cheapest_paths(request, candidates)
                if paths and slot.has_circuits and not self._link_rates:
                    rates = paths[0].physics.link_rates(slot.network)
                    self._link_rates = [] if rates is None else rates.clip(1e-9).tolist()
                if self._link_rates:
                    offered = filter(None, (*paths, slot.cleanest_path(request)))
                    known[key] = _menu({p: self._guess(p, measure) for p in offered}, measure)
                    known[key].guessed.update(range(len(known[key].paths)))
                else:
                    known[key] = _menu({p: pairs for p in paths if (pairs := measure(p))}, measure)
            menus[request] = known[key]
        return menus

    def _guess(self, path: Path, measure: Measure) -> float:
        """Above 0. It leaves out failed swaps and low fidelity, so it is seldom much too low."""
        rates = sorted(map(self._link_rates.__getitem__, path.links))
        if measure is chance_at_once:
            return max(0.99 * math.prod(-math.expm1(-rate) for rate in rates if rate < 5), 1e-9)
        # About one over the mean time that the last of its links takes.
        pairs = 1 / sum(1 / (rank * rate) for rank, rate in enumerate(rates, 1))
        return pairs if measure is streamed_pairs else -math.expm1(-pairs)


def _menu(yields: Mapping[Path, float], measure: Measure) -> Menu:
    hops, claims = [path.hops for path in yields], [path.claims for path in yields]
    return Menu(
        paths=list(yields),
        pairs=np.fromiter(yields.values(), np.float64),
        hops=np.array(hops, np.int64),
        claim_counts=np.fromiter(map(len, claims), np.int64),
        claims=np.fromiter(_flat(_flat(claims)), np.int64).reshape(-1, 2),
        best_per_link=max(map(truediv, yields.values(), hops), default=0.0),
        measure=measure,
        guessed=set(),
    )


def problem_of(menus: Sequence[Menu], at_stake: Sequence[float], link_price: float) -> Problem:
    paths, pairs, hops, claim_counts, claims, *_ = zip(*menus, strict=True)
    sizes = np.array([len(each) for each in paths])
    return Problem(
        first_candidate=bounds(sizes),
        owner=np.arange(len(menus)).repeat(sizes),
        probability=np.concatenate(pairs),
        hops=np.concatenate(hops),
        first_claim=bounds(np.concatenate(claim_counts)),
        claims=np.concatenate(claims),
        at_stake=np.array(at_stake, np.float64),
        link_price=float(link_price),
    )


def solve(problem: Problem, free: Integers) -> Integers:
    """How often to take each candidate within the `free` capacity, which is used up."""
    resources, amounts = problem.claims.T
    room = np.minimum.reduceat(free[resources] // amounts, problem.first_claim[:-1])
    # Prices cannot share out room for one path. The more room there is, the less exchanges add.
    draft = _demand(problem, free) if room.max() > 1 else np.zeros_like(room)
    first_user = bounds(np.bincount(resources, minlength=len(free)))
    claimant = np.arange(len(room)).repeat(np.diff(problem.first_claim))
    users = claimant[resources.argsort(kind="stable")]
    effort = _MOST_EFFORT / max(float(room.mean()), 1.0)
    return _choose(problem, free, draft, first_user, users, effort)


@kernel
def _choose(
    problem: Problem,
    free: Integers,
    draft: Integers,
    first_user: Integers,
    users: Integers,
    effort: float,
) -> Integers:
    """Exchanges end after `effort` looks per candidate, which keeps the time linear.

    `users` lists the candidates that claim each resource, from its `first_user` on.
    """
    first_candidate, owner, probability, hops, first_claim, claims, at_stake, price = problem
    count = len(owner)
    taken, unmet = np.zeros(count, np.int64), at_stake.copy()
    held = np.zeros(len(at_stake), np.int64)
    pool, pooled_in = np.empty(count, np.int64), np.full(count, -1)
    steps = [(0, 0)][:0]  # Of the exchange under way, to undo it. Typed for numba.

    def gain(path: int) -> float:
        return float(unmet[owner[path]] * probability[path] - price * hops[path])

    def fits(path: int) -> bool:
        for claim in range(first_claim[path], first_claim[path + 1]):
            if free[claims[claim, 0]] < claims[claim, 1]:
                return False
        return bool(held[owner[path]] < MOST_PATHS)

    def unmet_without(request: int, left_out: int) -> float:
        product = at_stake[request]
        for path in range(first_candidate[request], first_candidate[request + 1]):
            if taken[path]:
                product *= (1 - probability[path]) ** (taken[path] - (path == left_out))
        return float(product)

    def take(path: int, sign: int) -> float:
        """Take a path, or with a sign of -1 give it back; returns the change in the objective."""
        request = owner[path]
        taken[path] += sign
        held[request] += sign
        for claim in range(first_claim[path], first_claim[path + 1]):
            free[claims[claim, 0]] -= sign * claims[claim, 1]
        before = unmet[request]
        unmet[request] = (
            before * (1 - probability[path]) if sign > 0 else unmet_without(request, -1)
        )
        return float(before - unmet[request] - sign * price * hops[path])

    def step(path: int, sign: int) -> float:
        steps.append((path, sign))
        return take(path, sign)

    def weakest_holder(resource: int, newcomer: int) -> int:
        weakest, least = -1, np.inf
        for user in range(first_user[resource], first_user[resource + 1]):
            path = users[user]
            if taken[path] and path != newcomer:
                loss = unmet_without(owner[path], path) * probability[path]
                if loss < least:
                    weakest, least = path, loss
        return weakest

    def add_to_pool(path: int, pooled: int, move: int) -> int:
        if pooled_in[path] == move or not fits(path):
            return pooled
        pooled_in[path], pool[pooled] = move, path
        return pooled + 1

    viable = np.array([gain(path) > NEGLIGIBLE and fits(path) for path in range(count)])
    for most in (draft, np.full(count, MOST_PATHS)):
        # Gains only fall as paths are taken, so a stale entry is ranked again when it comes up.
        allowed = [path for path in range(count) if viable[path] and most[path]]
        ranking = [(-gain(path) / hops[path], path) for path in allowed]
        heapq.heapify(ranking)
        while ranking:
            rank, path = heapq.heappop(ranking)
            if taken[path] < most[path] and gain(path) > NEGLIGIBLE and fits(path):
                if rank == -gain(path) / hops[path]:
                    take(path, 1)
                heapq.heappush(ranking, (-gain(path) / hops[path], path))

    last_improved, looks_left = 0, effort * count
    for move in range(_MOST_PASSES * count):
        if move - last_improved > count or looks_left < 0:
            break
        newcomer = move % count
        request = owner[newcomer]
        if taken[newcomer] or not viable[newcomer] or held[request] == MOST_PATHS:
            continue
        steps.clear()
        change = step(newcomer, 1)
        for claim in range(first_claim[newcomer], first_claim[newcomer + 1]):
            while free[claims[claim, 0]] < 0:
                change += step(weakest_holder(claims[claim, 0], newcomer), -1)
        for path in range(first_candidate[request], first_candidate[request + 1]):
            outdone = price > 0 and taken[path] > 0 and path != newcomer
            if outdone and unmet_without(request, path) * probability[path] < price * hops[path]:
                change += step(path, -1)

        pooled = 0
        for place in range(1, len(steps)):
            evicted = steps[place][0]
            for claim in range(first_claim[evicted], first_claim[evicted + 1]):
                resource = claims[claim, 0]
                looks_left -= first_user[resource + 1] - first_user[resource]
                if free[resource]:
                    for user in range(first_user[resource], first_user[resource + 1]):
                        pooled = add_to_pool(users[user], pooled, move)
            for path in range(first_candidate[owner[evicted]], first_candidate[owner[evicted] + 1]):
                pooled = add_to_pool(path, pooled, move)
        while True:
            best, best_rank = -1, NEGLIGIBLE
            for place in range(pooled):
                path = pool[place]
                if gain(path) / hops[path] > best_rank and fits(path):
                    best, best_rank = path, gain(path) / hops[path]
            if best < 0:
                break
            change += step(best, 1)

        if change > NEGLIGIBLE:
            last_improved = move
        else:
            for path, sign in steps[::-1]:
                take(path, -sign)
    return taken


@kernel
def _demand(problem: Problem, free: Integers) -> Integers:
    """How often each candidate is wanted once prices have settled. It may not quite fit.

    Requests take turns to trade their paths for those that gain most at the going prices. A price
    rises with each purchase, and from round to round for as long as its resource is overbooked.
    The more channels links have, the nearer this comes to the optimum.
    """
    first_candidate, _, probability, hops, first_claim, claims, at_stake, link_price = problem
    wanted = np.zeros(len(hops), np.int64)
    supply, load = np.maximum(free, 1), np.zeros(len(free))
    # Selling a whole supply multiplies its price by e, which at first makes it the mean gain.
    rise = np.exp(1 / supply)
    price = np.where(free > 0, (at_stake[problem.owner] * probability / hops).mean() / np.e, np.inf)

    def trade(path: int, copies: int) -> None:
        wanted[path] += copies
        for claim in range(first_claim[path], first_claim[path + 1]):
            resource, amount = claims[claim, 0], copies * claims[claim, 1]
            load[resource] += amount
            price[resource] *= rise[resource] ** amount

    def buy_the_best(request: int) -> None:
        paths = range(first_candidate[request], first_candidate[request + 1])
        unmet = at_stake[request]
        for path in paths:
            if wanted[path]:
                unmet *= (1 - probability[path]) ** wanted[path]
        best, most = -1, NEGLIGIBLE
        for path in paths:
            profit = unmet * probability[path] - link_price * hops[path]
            for claim in range(first_claim[path], first_claim[path + 1]):
                if profit <= most:
                    break
                profit -= price[claims[claim, 0]] * claims[claim, 1]
            if profit > most:
                best, most = path, profit
        if best >= 0:
            trade(best, 1)

    for _ in range(_ROUNDS):
        for request in range(len(at_stake)):
            for path in range(first_candidate[request], first_candidate[request + 1]):
                if wanted[path]:
                    trade(path, -1)
                    buy_the_best(request)
            buy_the_best(request)
        price *= np.exp(np.minimum(load / supply - 1, 1))
    return wanted


@kernel
def prospects(
    menus: Problem,
    each_slot: Floats,
    menu_of: Integers,
    pairs: Floats,
    slots_left: Floats,
    worth: Floats,
) -> Floats:
    """For requests that need several pairs by a deadline, how much each is worth serving, up to 1.

    That is its chance to finish if it had the network to itself. The most promising requests then
    book the rates that they need, with a margin, out of the capacity of `each_slot`. Those that
    find no room count far less, so that links are not spread so thinly that none finishes.
    """
    first_candidate, _, yields, _, first_claim, claims, _, _ = menus

    def book(menu: int, rate: float, left: Floats) -> tuple[float, float]:
        """The pairs a slot, up to `rate`, that it books in `left`, and the paths they take."""
        first, booked, paths = first_candidate[menu], 0.0, 0.0
        for path in first + np.argsort(
            -yields[first : first_candidate[menu + 1]], kind="mergesort"
        ):
            if not yields[path]:
                break
            copies = (rate - booked) / yields[path]
            for claim in range(first_claim[path], first_claim[path + 1]):
                copies = min(copies, max(left[claims[claim, 0]], 0.0) / claims[claim, 1])
            for claim in range(first_claim[path], first_claim[path + 1]):
                left[claims[claim, 0]] -= copies * claims[claim, 1]
            booked, paths = booked + copies * yields[path], paths + copies
        return booked, paths

    alone = [book(menu, np.inf, each_slot.copy()) for menu in range(len(first_candidate) - 1)]
    chances, needed = np.empty(len(pairs)), np.empty(len(pairs))
    for request, menu in enumerate(menu_of):
        rate, paths = alone[menu]
        mean, chance = rate * slots_left[request], rate / max(np.ceil(paths), 1.0)
        variance = 1 - chance if chance <= 1 else 1  # For each pair: binomial, or Poisson.
        short = (pairs[request] - 0.5 - mean) / (math.sqrt(2 * mean * variance) + NEGLIGIBLE)
        chances[request] = max(math.erfc(short) / 2, _LEAST_CHANCE)
        with_margin = pairs[request] + math.sqrt(pairs[request] * variance)
        needed[request] = min(with_margin / slots_left[request], rate)
    left = each_slot.copy()
    for request in np.argsort(-worth * chances, kind="mergesort"):
        # What it books without reaching its rate stays booked, since it will use those links.
        if book(menu_of[request], needed[request], left)[0] < needed[request] * (1 - 1e-6):
            chances[request] *= _WITHOUT_ROOM
    return chances
