"""The candidate paths of `max_success`, and what it works out from them before it packs them."""

import math
from collections.abc import Hashable, Mapping
from operator import truediv

import numpy as np

from qnexp.compiled import kernel
from qnexp.network.network import Floats, Integers, Network
from qnexp.routing.graph import remember
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    Measure,
    bounds,
    chance_at_once,
    pairs_for,
    same_network,
    streamed_pairs,
)
from qnexp.schedulers.packing import NEGLIGIBLE, Candidates, Packing, Record, Utility
from qnexp.simulation.slot import Slot

_MENUS_KEPT, _MARKET_ROUNDS, _LEAST_CHANCE = 2**14, 30, 1e-4
_WITHOUT_ROOM = 0.05
"""How much a request counts that cannot finish beside more promising ones."""


class Menu:
    """The candidate paths of one node pair, with what the `measure` gives for each, or a guess."""

    def __init__(self, pairs: Mapping[Path, float], measure: Measure, are_guesses: bool) -> None:
        self.paths, self.measure = list(pairs), measure
        self.pairs = np.fromiter(pairs.values(), float)
        self.candidates = Candidates.of(self.paths, self.pairs)
        self.best_per_link = max(map(truediv, pairs.values(), (p.hops for p in pairs)), default=0.0)
        self._guessed = set(range(len(pairs)) if are_guesses else ())

    def confirm(self, place: int) -> bool:
        """Replace a guess by the path's own figure, and say if the guess was much too high."""
        if place not in (guessed := self._guessed):
            return False
        guess, truth = self.pairs.item(place), self.measure(self.paths[place])
        if streams := self.measure is streamed_pairs:  # Its rivals' guesses err alike.
            least = 0.5 if len(guessed) == len(self.paths) else 1
            self.pairs[list(guessed)] *= max(truth / guess, least)
        guessed.remove(place)
        self.pairs[place] = truth
        return truth < (0.85 if streams else 0.95) * guess

    def can_deliver(self) -> bool:
        """Whether any of its paths can. Afterwards, its best path's figure is not a guess."""
        while self._guessed and (best := int(self.pairs.argmax())) in self._guessed:
            self.confirm(best)
        return bool(self.pairs.any())

    def book(self, rate: float, left: list[float]) -> tuple[float, float]:
        """The pairs a slot, up to `rate`, that it books in `left`, and the paths that they take."""
        booked = paths = 0.0
        for minus_pairs, place in sorted((-y, n) for n, y in enumerate(self.pairs.tolist())):
            if booked >= rate or not minus_pairs:
                break
            copies, claims = (booked - rate) / minus_pairs, self.paths[place].claims
            for resource, amount in claims:
                if left[resource] < copies * amount:
                    copies = max(left[resource], 0) / amount
            for resource, amount in claims if copies else ():
                left[resource] -= copies * amount
            booked, paths = booked - copies * minus_pairs, paths + copies
        return booked, paths


class Menus:
    """Keeps menus for as long as their paths' figures stay the same.

    A circuit's figures take long to work out, and most candidates are never chosen. So its menu
    starts with guesses from its links' rates, and offers the least noisy path too.
    """

    def __init__(self) -> None:
        self._network: Network | None = None
        self._known: dict[Hashable, Menu] = {}
        self._link_rates: list[float] = []

    def of(self, slot: Slot, count: int) -> dict[Request, Menu]:
        """For each request, a menu of its `count` cheapest paths."""
        if slot.stores_pairs or not same_network(slot.network, self._network):
            self._known, self._link_rates = {}, []
        self._network, known, menus = slot.network, self._known, {}
        for request in slot.queue:
            measure = pairs_for(slot, request)
            key = request.source, request.destination, slot.needs(request).min_fidelity, measure
            menus[request] = known.get(key) or remember(
                known, key, self._new(slot, request, count, measure), _MENUS_KEPT
            )
        return menus

    def _new(self, slot: Slot, request: Request, count: int, measure: Measure) -> Menu:
        paths = slot.cheapest_paths(request, count)
        if paths and slot.has_circuits and not self._link_rates:
            rates = paths[0].physics.link_rates(slot.network)
            self._link_rates = [] if rates is None else rates.clip(1e-9).tolist()
        if not self._link_rates:
            return Menu({path: pairs for path in paths if (pairs := measure(path))}, measure, False)
        offered = filter(None, (*paths, slot.cleanest_path(request)))
        return Menu({path: self._guess(path, measure) for path in offered}, measure, True)

    def _guess(self, path: Path, measure: Measure) -> float:
        """Above 0. It leaves out failed swaps and low fidelity, so it is seldom much too low."""
        rates = sorted(map(self._link_rates.__getitem__, path.links))
        if measure is chance_at_once:
            return max(0.99 * math.prod(-math.expm1(-rate) for rate in rates if rate < 5), 1e-9)
        # About one over the mean time that the last of its links takes.
        pairs = 1 / sum(1 / (rank * rate) for rank, rate in enumerate(rates, 1))
        return pairs if measure is streamed_pairs else -math.expm1(-pairs)


def prospects(slot: Slot, due: Mapping[Request, Menu]) -> dict[Request, float]:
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
    alone = {menu: menu.book(math.inf, left.copy()) for menu in set(due.values())}
    for request, menu in due.items():
        (rate, paths), needs, slots = alone[menu], slot.needs(request), slots_left[request]
        chance = rate / max(math.ceil(paths), 1)
        variance = 1 - chance if chance <= 1 else 1  # For each pair: binomial, or Poisson.
        spread = math.sqrt(2 * rate * slots * variance) + NEGLIGIBLE
        short = (needs.pairs - 0.5 - rate * slots) / spread
        chances[request] = max(math.erfc(short) / 2, _LEAST_CHANCE)
        promise[request] = chances[request] * needs.value / needs.pairs * menu.best_per_link
        needed[request] = min((needs.pairs + math.sqrt(needs.pairs * variance)) / slots, rate)
    for request in sorted(due, key=promise.__getitem__, reverse=True):
        # What it books without reaching its rate stays booked, since it will use those links.
        if due[request].book(needed[request], left)[0] < needed[request] * (1 - 1e-6):
            chances[request] *= _WITHOUT_ROOM
    return chances


def market_draft(packing: Packing, utility: Utility) -> Integers:
    """How often each candidate is wanted once prices have settled. It may not quite fit.

    Wishes take turns to trade their paths for those that gain most at the going prices. A price
    rises with each purchase, and from round to round for as long as its resource is overbooked.
    The more channels links have, the nearer this comes to the optimum.
    """
    hops, supply = packing.candidates.hops, np.maximum(packing.free, 1)
    chances, wanted = -np.expm1(-packing.candidates.yields[:, 1]), np.zeros_like(hops)
    # Selling a whole supply multiplies its price by e, which at first makes it the mean gain.
    mean = (utility.value[packing.owner] * chances / hops).mean()
    price, rise = np.where(packing.free, mean / np.e, np.inf), np.exp(1 / supply)
    offers = bounds(np.bincount(packing.owner)), chances, utility.link_price * hops
    for _ in range(_MARKET_ROUNDS):
        _trade(*offers, packing.paths, packing.claims, utility.value, rise, price, wanted)
        price *= np.exp(np.minimum(packing.use(wanted) / supply - 1, 1))
    return wanted


@kernel
def _trade(
    first_path: Integers,
    chances: Floats,
    costs: Floats,
    paths: Record,
    claims: Record,
    at_stake: Floats,
    rise: Floats,
    price: Floats,
    wanted: Integers,
) -> None:
    """One round of the market. A path's last claim, on its own wish, has no price."""

    def trade(path: int, copies: int) -> None:
        wanted[path] += copies
        for claim in claims[paths[path].first : paths[path].end - 1]:
            price[claim.resource] *= rise[claim.resource] ** (copies * claim.amount)

    for wish in range(len(at_stake)):
        own = range(first_path[wish], first_path[wish + 1])
        for sold in range(own.start, own.stop + 1):  # In the last turn it only buys.
            if sold < own.stop:
                if not wanted[sold]:
                    continue
                trade(sold, -1)
            unmet, best, most = at_stake[wish], -1, NEGLIGIBLE
            for path in own:
                if wanted[path]:
                    unmet *= (1 - chances[path]) ** wanted[path]
            for path in own:
                profit, claim = unmet * chances[path] - costs[path], paths[path].first
                while profit > most and claim < paths[path].end - 1:
                    profit -= price[claims[claim].resource] * claims[claim].amount
                    claim += 1
                if profit > most:
                    best, most = path, profit
            if best >= 0:
                trade(best, 1)
