"""The search of `max_success` and `max_utility` for the best packing of candidate paths.

Choosing paths is NP-hard. A greedy pass builds an answer, and moves improve it: force one more
candidate in, evict what is in its way, refill the room that this frees, and keep the result if it
is worth more. With random choices, and some moves kept though they lose, that is simulated
annealing.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qnexp.compiled import Records, kernel, record_type, shared
from qnexp.network.network import Floats, Integers
from qnexp.routing.search import pop, push
from qnexp.schedulers.candidates import Menu, bounds

NEGLIGIBLE = 1e-9
"""Expected successes that are not worth a path or a move."""
_FIRST_PAIR = -1.0
"""In place of an α: U(x) = −exp(−x), for the chance that any of several paths succeeds."""

_FILL = -1
"""In place of a path to force in: the move that only fills the free room."""

_PASSES, _LOOKS_PER_CANDIDATE, _MARKET_ROUNDS = 4, 2000, 30
_HEAT = 0.12
"""At first, a move may lose about this share of what its candidate is worth."""
_LOG_SCALE = 620.0
"""Lifts utilities to the top of the floats' range, since at a large α they fall off steeply."""

_PATH = record_type(
    "size price chance gives luck", "number owner first end most taken kept move next"
)
"""It has the claims `first` to `end`, and had `kept` copies before this move. The paths that a
`move` may take or give back are its pool, linked by `next`."""
_CLAIM = np.dtype([("resource", "u4"), ("amount", "i4"), ("user", "u4")])
"""Unsigned, which spares the kernels their checks for negative indices."""
_RESOURCE = record_type("value had got kept price", "supply free first end")
"""The paths that claim it are in `user` of the claims `first` to `end`. An owner is one too."""
_SEARCH = record_type("alpha scale least", "seed looks widths move pool")

_Tables = tuple[Records, Records, Records, Floats]
"""The search, the resources, the claims, and the rows of yields end to end."""
Choice = dict[tuple[int, int], int]
"""The copies of each path that is taken, by its owner and its place in that owner's menu."""


class Utility(NamedTuple):
    """The sum over owners of value × U(had + what their paths deliver)."""

    value: Floats
    had: Floats
    alpha: float
    """U(x) is x^(1 − α) / (1 − α), or ln x at 1, unless this is `_FIRST_PAIR`."""
    unit: float = 1.0
    """The least that an owner with paths has had."""

    def best_of(self, outcomes: Sequence[tuple[float, ...]]) -> tuple[float, ...]:
        """Each outcome says what each owner gets."""
        # Losses against each owner's best, since at a large α rounding makes all gains equal.
        got = np.array(outcomes)
        losses = _gain(self.alpha, self.scale, self.value, self.had + got, got.max(axis=0) - got)
        return outcomes[int(losses.sum(axis=1).argmin())]

    @property
    def scale(self) -> float:
        return _LOG_SCALE - (1 - self.alpha) * math.log(self.unit)


class Packing:
    """Candidate paths that compete for capacity. Each may be taken several times.

    Args:
        menus: The paths of each owner, which is a flow or a wish.
        yields: A row for each path: what 0, 1, 2, … copies deliver. More add as the last did.
        free: The capacity, as `Residual.counts` gives it.
        most_paths: For each owner, how many it can use.
    """

    def __init__(
        self, menus: Sequence[Menu], yields: Floats, free: Integers, most_paths: list[int]
    ) -> None:
        self._yields, self._free = yields, np.concatenate([free, most_paths])
        sizes = np.array([len(menu.paths) for menu in menus])
        self._first_path, self._owner = bounds(sizes), np.arange(len(menus)).repeat(sizes)
        resources, amounts = np.concatenate([menu.claims for menu in menus]).T.copy()
        self._paths = paths = np.zeros(len(yields), _PATH)
        paths["number"] = np.arange(len(paths))
        paths["end"] = ends = np.flatnonzero(resources < 0) + 1
        paths["first"][1:] = ends[:-1]
        paths["owner"] = resources[ends - 1] = len(free) + self._owner
        supply = self._free[resources]
        paths["size"] = np.add.reduceat(amounts / np.maximum(supply, 1), paths["first"])
        self._room = np.minimum.reduceat(supply // amounts, paths["first"])
        self._claims = claims = np.empty(len(resources), _CLAIM)
        claims["resource"], claims["amount"] = resources, amounts
        claimant = paths["number"].repeat(ends - paths["first"])
        claims["user"] = claimant[resources.argsort(kind="stable")]
        self._resources = rows = np.zeros(len(self._free), _RESOURCE)
        rows["free"], rows["supply"] = self._free, np.maximum(self._free, 1)
        rows["end"] = np.bincount(resources, minlength=len(rows)).cumsum()
        rows["first"][1:] = rows["end"][:-1]

    def descend(self, value: Floats, prices: Floats) -> Choice:
        """For the most expected successes, each of its owner's `value`, less the paths' prices."""
        count, draft = len(self._room), np.zeros_like(self._room)
        self._paths["price"] = prices
        utility = Utility(value, np.zeros_like(value), _FIRST_PAIR)
        if self._room.max() > 1:  # A market cannot share out room for one path.
            tables, paths = self._fresh_tables(utility)
            paths["chance"] = -np.expm1(-self._yields[:, 1])
            gains = value[self._owner] * paths["chance"] / (paths["end"] - paths["first"] - 1)
            tables[1]["price"] = np.where(self._free > 0, gains.mean() / np.e, np.inf)
            _market(tables, paths)
            draft = paths["taken"]
        # The more room there is, the less moves add. A limit on looks keeps the time linear.
        looks = _LOOKS_PER_CANDIDATE * count // max(self._room.mean(), 1)
        return self._search(utility, draft, np.arange(_PASSES * count) % count, 0, looks)

    def anneal(
        self, utility: Utility, start: Choice, moves: int, rng: np.random.Generator
    ) -> Choice:
        """For the most utility, by that many random moves."""
        count, draft = len(self._room), np.zeros_like(self._room)
        for (owner, place), copies in start.items():
            draft[self._first_path[owner] + place] = copies
        newcomers = (rng.random(moves if count else 0) * count).astype(int)
        return self._search(utility, draft, newcomers, 2 * int(rng.random() * 2**52) + 1, 2**62)

    def delivered(self, choice: Choice) -> tuple[float, ...]:
        """What each owner is expected to get."""
        got, yields = [0.0] * (len(self._first_path) - 1), self._yields
        for (owner, place), copies in choice.items():
            path = self._first_path.item(owner) + place
            got[owner] += _yield(yields.ravel(), yields.shape[1], path, copies)
        return tuple(got)

    def _search(
        self, utility: Utility, draft: Integers, newcomers: Integers, seed: int, looks: int
    ) -> Choice:
        """It takes what fits of the `draft`, fills the rest greedily, and then makes moves."""
        tables, paths = self._fresh_tables(utility)
        heap = np.empty(len(paths)), np.empty(len(paths), int)
        for most in (draft, self._room) if draft.any() else (self._room,):
            paths["most"] = most
            _improve(tables, paths, *heap, np.array([_FILL]))
        tables[0]["seed"], tables[0]["looks"] = seed, looks
        _improve(tables, paths, *heap, newcomers)
        held = np.flatnonzero(paths["taken"])
        owner = self._owner[held]
        places = zip(owner.tolist(), (held - self._first_path[owner]).tolist(), strict=True)
        return dict(zip(places, paths["taken"][held].tolist(), strict=True))

    def _fresh_tables(self, utility: Utility) -> tuple[_Tables, Records]:
        """With nothing taken. Records are slow to copy as such, so they are copied as integers."""
        resources = self._resources.view(int).copy().view(_RESOURCE)
        owners = resources[-len(utility.had) :]
        # Where nothing else decides, the first owner goes first.
        owners["value"] = utility.value * (1 - 1e-9 * np.arange(len(owners)))
        owners["had"] = utility.had
        goal = utility.alpha, utility.scale, NEGLIGIBLE if utility.alpha == _FIRST_PAIR else 0.0
        search = np.array([(*goal, 0, 0, self._yields.shape[1], 0, 0)], _SEARCH)
        tables = search, resources, self._claims, self._yields.ravel()
        return tables, self._paths.view(int).copy().view(_PATH)


@partial(kernel, allocates=False)
def _improve(
    given: _Tables, paths: Records, keys: Floats, items: Integers, moves: Integers
) -> None:
    """Force in each path that `moves` lists. Few moves start cool, as they could not recover."""
    search, last_gain = given[0][0], 0
    tables = search, given[1], given[2], given[3]
    for move in range(len(moves)):
        may_lose = _open_move(tables, paths, moves[move])
        _refill(tables, paths, keys, items)
        heat = (len(moves) - move) / (len(moves) + len(paths))
        if _close_move(tables, paths, may_lose * heat):
            last_gain = move
        if search.looks < 0 or (search.seed == 0 and move - last_gain > len(paths)):
            break


@shared
def _open_move(tables: _Tables, paths: Records, number: int) -> float:
    """Take a path, evict the weakest in its way, and pool those that could take their place.

    The move `_FILL` only pools all paths. Returns a random amount that the move may lose.
    """
    search, resources, claims, _ = tables
    search.move, search.pool = search.move + 1, -1
    if number == _FILL:
        for each in range(len(paths)):
            _add_to_pool(search, paths[each])
        return math.inf
    newcomer = paths[number]
    worth = _worth(tables, newcomer, 1)
    if newcomer.taken == newcomer.most or worth + newcomer.price <= search.least:
        return 0.0
    _add_to_pool(search, newcomer)
    _take(tables, newcomer, int((newcomer.most - newcomer.taken + 1.0) ** _draw(search)))
    for claim in range(newcomer.first, newcomer.end):
        resource = resources[claims[claim].resource]
        # A price can make its owner's other paths cost more than they still add.
        while resource.free < 0 or (newcomer.price > 0 and claim + 1 == newcomer.end):
            weakest, least = newcomer, math.inf if resource.free < 0 else 0.0
            for user in range(resource.first, resource.end):
                path = paths[claims[user].user]
                if path.taken > 0 and path.number != number:
                    loss = -_worth(tables, path, -1) * (1 - _draw(search))
                    if loss < least:
                        weakest, least = path, loss
            if weakest.number == number:
                break
            narrows = resource.free + weakest.taken > 0 > resource.free and _draw(search) < 0.5
            _take(tables, weakest, resource.free if narrows else -weakest.taken)
            _add_to_pool(search, weakest)
    evicted = search.pool
    while evicted != number:
        for claim in range(paths[evicted].first, paths[evicted].end):
            resource = resources[claims[claim].resource]
            search.looks -= resource.end - resource.first
            for user in range(resource.first, resource.end if resource.free > 0 else 0):
                path = paths[claims[user].user]
                if path.move != search.move and _room(tables, path) > 0:
                    _add_to_pool(search, path)
                path.move = search.move
        evicted = paths[evicted].next
    return -_HEAT * worth * math.log(1 - _draw(search))


@shared
def _refill(tables: _Tables, paths: Records, keys: Floats, items: Integers) -> None:
    """Take pooled paths until none gains, by their gain over (the share of capacity)^thrift."""
    search, waiting = tables[0], 0
    number, thrift = search.pool, 1 - _draw(search)
    while number >= 0:
        keys[waiting], items[waiting] = -math.inf, number
        number, waiting = paths[number].next, waiting + 1
    while waiting > 0:
        path, waiting = paths[items[0]], waiting - 1
        pop(keys, items, waiting)
        room = _room(tables, path)
        if search.alpha == _FIRST_PAIR and room > 0:  # Only annealing takes several copies at once.
            room = 1
        best, best_rank, copies = room, 0.0, room
        while copies * 16 > room:
            worth = _worth(tables, path, copies)
            size = copies * path.size
            rank = path.luck * worth / (size if thrift == 1 else size**thrift)
            if worth > search.least and rank > best_rank:
                best, best_rank = copies, rank
            copies >>= 1
        if best_rank > 0:
            # Ranks fall as other paths are taken, so one that still leads is the best.
            if waiting == 0 or -best_rank <= keys[0]:
                _take(tables, path, best)
            waiting = push(keys, items, waiting, -best_rank, path.number)


@shared
def _close_move(tables: _Tables, paths: Records, may_lose: float) -> bool:
    """Keep the move or undo it, and say if it is kept."""
    search, resources, _, _ = tables
    number, change = search.pool, 0.0
    while number >= 0:
        path, owner = paths[number], resources[paths[number].owner]
        change -= (path.taken - path.kept) * path.price
        # Owner by owner, so that a poor one's utility does not round a rich one's away.
        if abs(owner.got - owner.kept) > 1e-12 * (owner.had + owner.got):
            change -= _if_given(search, owner, owner.kept - owner.got)
        owner.kept, number = owner.got, path.next
    number, is_kept = search.pool, change > search.least - may_lose
    while number >= 0:
        path, owner = paths[number], resources[paths[number].owner]
        if not is_kept and path.taken != path.kept:
            _take(tables, path, path.kept - path.taken)
        path.kept, owner.kept, number = path.taken, owner.got, path.next
    return bool(is_kept)


@shared
def _worth(tables: _Tables, path: Records, copies: int) -> float:
    """What that many more copies would add to the utility. Their number may be negative."""
    search, resources, _, yields = tables
    more = _yield(yields, search.widths, path.number, path.taken + copies) - path.gives
    return float(_if_given(search, resources[path.owner], more) - copies * path.price)


@shared
def _if_given(search: Records, owner: Records, more: float) -> float:
    """It is 0 only for nothing, so no capacity stays idle where a utility is too small to count."""
    less = owner.got + more if more < 0 else owner.got
    level = owner.had + less if less > 0 else owner.had
    gain = _gain(search.alpha, search.scale, owner.value, level, abs(more))
    return math.copysign(gain, more) + 1e-290 * more


@shared
def _gain(alpha: float, scale: float, value: Any, level: Any, more: Any) -> Any:
    """value × (U(level + more) − U(level)), up to a common factor."""
    if alpha == _FIRST_PAIR:
        return -value * np.exp(-level) * np.expm1(-more)
    if alpha == 0:
        return value * more
    power, growth = 1 - alpha, np.log1p(more / level)
    if power == 0:
        return value * growth
    return value * np.exp(scale + power * np.log(level)) * np.expm1(power * growth) / power


@shared
def _take(tables: _Tables, path: Records, copies: int) -> None:
    """Or give them back, if `copies` is negative."""
    search, resources, claims, yields = tables
    gives = _yield(yields, search.widths, path.number, path.taken + copies)
    resources[path.owner].got += gives - path.gives
    path.taken, path.gives = path.taken + copies, gives
    for claim in range(path.first, path.end):
        resources[claims[claim].resource].free -= copies * claims[claim].amount


@shared
def _yield(yields: Floats, widths: int, path: int, copies: int) -> float:
    if copies < widths:
        return float(yields[path * widths + copies])
    last = (path + 1) * widths - 1
    return float(yields[last] + (copies + 1 - widths) * (yields[last] - yields[last - 1]))


@shared
def _room(tables: _Tables, path: Records) -> int:
    """For how many more copies."""
    _, resources, claims, _ = tables
    room: int = path.most - path.taken
    for claim in range(path.first, path.end):
        free, amount = resources[claims[claim].resource].free, claims[claim].amount
        if free < amount:
            return 0
        if free < room * amount:
            room = free // amount
    return room


@shared
def _add_to_pool(search: Records, path: Records) -> None:
    if path.move != search.move:
        path.move, path.next, path.luck = search.move, search.pool, 1 + 0.3 * _draw(search)
        search.pool = path.number


@shared
def _draw(search: Records) -> float:
    """From 0 to 1, by Lehmer's congruence. A seed of 0 always gives 0, and so a plain descent."""
    search.seed *= 6364136223846793005
    return float((search.seed >> 11 & 2**53 - 1) / 2.0**53)


@partial(kernel, allocates=False)
def _market(given: _Tables, paths: Records) -> None:
    """Take the paths that are wanted once prices have settled. They may not quite fit.

    Owners take turns to trade their paths for those that gain most at the going prices. A price
    rises with each purchase, and from round to round for as long as its resource is overbooked.
    The more channels links have, the nearer this comes to the optimum.
    """
    tables = given[0][0], given[1], given[2], given[3]
    for _ in range(_MARKET_ROUNDS):
        for path in paths:
            if path.taken > 0:
                _trade(tables, path, -1)
                _buy_the_best(tables, paths, path.owner)
            if path.number + 1 == len(paths) or paths[path.number + 1].owner != path.owner:
                _buy_the_best(tables, paths, path.owner)
        for resource in tables[1]:
            resource.price *= math.exp(min(-resource.free / resource.supply, 1.0))


@shared
def _buy_the_best(tables: _Tables, paths: Records, number: int) -> None:
    _, resources, claims, _ = tables
    owner, best, most = resources[number], -1, NEGLIGIBLE
    unmet = owner.value * math.exp(-owner.got)
    for user in range(owner.first, owner.end):
        path = paths[claims[user].user]
        profit, claim = unmet * path.chance - path.price, path.first
        while profit > most and claim < path.end - 1:
            profit -= resources[claims[claim].resource].price * claims[claim].amount
            claim += 1
        if profit > most:
            best, most = path.number, profit
    if best >= 0:
        _trade(tables, paths[best], 1)


@shared
def _trade(tables: _Tables, path: Records, copies: int) -> None:
    """Selling a resource's whole supply multiplies its price by e."""
    _, resources, claims, _ = tables
    _take(tables, path, copies)
    for claim in range(path.first, path.end - 1):
        resource = resources[claims[claim].resource]
        resource.price *= math.exp(copies * claims[claim].amount / resource.supply)
