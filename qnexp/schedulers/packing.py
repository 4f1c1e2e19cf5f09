"""The search of `max_success` and `max_utility` for the best packing of candidate paths.

Choosing paths is NP-hard. A greedy pass builds an answer, and moves improve it: force one more
candidate in, evict what is in its way, refill the room that this frees, and keep the result if it
is worth more. With random choices, and some moves kept though they lose, that is simulated
annealing.
"""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path
from qnexp.routing.search import pop, push

NEGLIGIBLE = 1e-9
"""Expected successes that are not worth a path or a move."""
FIRST_PAIR = -1.0
"""In place of an α: U(x) = −exp(−x), for the chance that any of several paths succeeds."""

_PASSES, _LOOKS_PER_CANDIDATE = 4, 2000
_HEAT = 0.25
"""At first, a move may lose about this share of what its candidate is worth."""
_LOG_SCALE = 500.0
"""Lifts utilities to the top of the floats' range, since at a large α they fall off steeply."""
_OWNER = (-1, 1)
"""Each path's last claim is on the number of paths that its owner can use."""

Record = Any
"""One of the following, or an array of them. Kernels that use records compile quickly."""


def _record(integers: str, floats: str) -> np.dtype[np.void]:
    return np.dtype([(n, int) for n in integers.split()] + [(n, float) for n in floats.split()])


_PATH = _record(
    "number owner first end row most taken kept best move next", "size price gives luck"
)
"""It has the claims `first` to `end`, and its yields from `row` on. It had `kept` copies before
this move. The paths that a `move` may take or give back are its pool, linked by `next`."""
_CLAIM = _record("resource amount user", "")
_RESOURCE = _record("free first end", "value had got kept")
"""The paths that claim it are in `user` of the claims `first` to `end`. An owner is one too."""
_SEARCH = _record("seed looks widest move pool", "alpha scale least")


class Candidates(NamedTuple):
    """Paths, each of which may be taken several times, with the arrays that the search reads."""

    paths: list[Path]
    yields: Floats
    """A row for each path: what 0, 1, 2, … copies deliver. More add as the last did."""
    hops: Integers
    claim_counts: Integers
    claims: Integers
    """Rows of (resource, amount), path after path."""

    @classmethod
    def of(cls, paths: Sequence[Path], yields: Floats) -> Self:
        claims = [(*path.claims, _OWNER) for path in paths]
        rows = np.fromiter(chain.from_iterable(chain.from_iterable(claims)), int).reshape(-1, 2)
        hops = np.array([path.hops for path in paths], int)
        return cls(list(paths), yields, hops, np.fromiter(map(len, claims), int), rows)

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> Self:
        paths, *arrays = zip(*parts, strict=True)
        return cls(list(chain.from_iterable(paths)), *map(np.concatenate, arrays))


class Utility(NamedTuple):
    """The sum over owners of value × U(had + what their paths deliver), less the links' price."""

    value: Floats
    had: Floats
    alpha: float
    """U(x) is x^(1 − α) / (1 − α), or ln x at 1, unless this is `FIRST_PAIR`."""
    unit: float = 1.0
    """The least that an owner with paths has had."""
    link_price: float = 0.0

    def gains(self, more: Floats) -> Floats:
        """What it adds if each owner gets that much more. There may be several rows."""
        return np.asarray(_gain(self.alpha, self.scale, self.value, self.had, more))

    @property
    def scale(self) -> float:
        return _LOG_SCALE - (1 - self.alpha) * math.log(self.unit)


class _Tables(NamedTuple):
    search: Record
    resources: Record
    claims: Record
    yields: Floats


class Packing:
    """Candidates that compete for capacity.

    Args:
        candidates: The paths. Their yields may be changed between searches.
        owner: For each path, the number of the flow or wish that it serves.
        free: The capacity as `Residual.counts` gives it, and then each owner's most paths.
        owners: How many owners there are.
    """

    def __init__(
        self, candidates: Candidates, owner: Integers, free: Integers, owners: int
    ) -> None:
        self.candidates, self.owner, self.free, self._owners = candidates, owner, free, owners
        self.paths = paths = np.zeros(len(owner), _PATH)
        self.claims = claims = np.empty(len(candidates.claims), _CLAIM)
        (resources, amounts), ends = candidates.claims.T.copy(), candidates.claim_counts.cumsum()
        paths["number"], paths["end"] = np.arange(len(owner)), ends
        paths["first"] = firsts = ends - candidates.claim_counts
        paths["owner"] = resources[ends - 1] = len(free) - owners + owner
        paths["row"] = paths["number"] * candidates.yields.shape[1]
        paths["size"] = np.add.reduceat(amounts / np.maximum(free[resources], 1), firsts)
        self.room = np.minimum.reduceat(free[resources] // amounts, firsts)
        """For how many copies of each path, if it is alone."""
        self._claimant = paths["number"].repeat(candidates.claim_counts)
        claims["resource"], claims["amount"] = resources, amounts
        claims["user"] = self._claimant[resources.argsort(kind="stable")]
        self._resources, users = (
            np.zeros(len(free), _RESOURCE),
            np.bincount(resources, None, len(free)),
        )
        self._resources["free"], self._resources["end"] = free, users.cumsum()
        self._resources["first"] = self._resources["end"] - users

    def descend(self, utility: Utility, start: Integers | None) -> Integers:
        """The copies of each path, once no move gains. `start` is a draft, which need not fit."""
        # The more room there is, the less moves add. A limit on looks keeps the time linear.
        looks = _LOOKS_PER_CANDIDATE * len(self.room) ** 2 // max(self.room.sum(), len(self.room))
        newcomers = np.arange(_PASSES * len(self.room)) % len(self.room)
        return self._search(utility, start, newcomers, seed=0, looks=looks)

    def anneal(
        self, utility: Utility, start: Integers | None, moves: int, rng: np.random.Generator
    ) -> Integers:
        """The copies of each path in the best packing that was met in that many random moves."""
        newcomers = (rng.random(moves if len(self.room) else 0) * len(self.room)).astype(int)
        return self._search(utility, start, newcomers, 2 * int(rng.random() * 2**52) + 1, 2**62)

    def delivered(self, taken: Integers) -> Floats:
        """What each owner is expected to get."""
        got, yields = np.zeros(self._owners), self.candidates.yields
        for path in np.flatnonzero(taken).tolist():
            got[self.owner[path]] += _yield(yields[path], 0, yields.shape[1] - 1, taken.item(path))
        return got

    def use(self, copies: Integers | Floats) -> Floats:
        """By resource, what these copies of each path take."""
        amounts = self.claims["amount"] * copies[self._claimant]
        return np.bincount(self.claims["resource"], amounts, len(self.free)).astype(float)

    def _search(
        self, utility: Utility, start: Integers | None, newcomers: Integers, seed: int, looks: int
    ) -> Integers:
        paths, resources = (a.view(int).copy().view(a.dtype) for a in (self.paths, self._resources))
        paths["price"], yields = utility.link_price * self.candidates.hops, self.candidates.yields
        # Where nothing else decides, the first owner goes first.
        resources["value"][-self._owners :] = utility.value * (1 - 1e-9 * np.arange(self._owners))
        resources["had"][-self._owners :] = utility.had
        goal = utility.alpha, utility.scale, NEGLIGIBLE if utility.alpha == FIRST_PAIR else 0.0
        search = np.array([(seed, looks, yields.shape[1] - 1, 0, 0, *goal)], _SEARCH)
        heap = np.empty(len(paths)), np.empty(len(paths), int)
        tables = search, paths, resources, self.claims, yields.ravel(), *heap
        if start is not None:
            paths["most"][: len(start)] = start
            _improve(*tables, newcomers[:0])
        paths["most"] = self.room
        return np.array(paths["best" if _improve(*tables, newcomers) < 0 else "taken"])


@kernel
def _improve(
    searches: Record,
    paths: Record,
    resources: Record,
    claims: Record,
    yields: Floats,
    keys: Floats,
    items: Integers,
    newcomers: Integers,
) -> float:
    """Fill the room that is free, and make a move for each newcomer. The heap is scratch space.

    Returns what the packing is worth over the best that was met. Below 0, `best` has that one.
    """
    search, lead, last_gain, move = searches[0], 0.0, 0, -1
    tables = _Tables(search, resources, claims, yields)
    while move < len(newcomers) and search.looks >= 0:
        may_lose = _open_move(tables, paths, newcomers[move] if move >= 0 else -1)
        _refill(tables, paths, keys, items)
        if move >= 0:
            may_lose *= _HEAT * (1 - move / len(newcomers))
        change = _close_move(tables, paths, may_lose, lead == 0)
        lead, move = lead + change, move + 1
        if lead >= 0 and change != 0:
            lead, last_gain = 0.0, move
        if search.seed == 0 and move - last_gain > len(paths):
            break
    return lead


@shared
def _open_move(tables: _Tables, paths: Record, number: int) -> float:
    """Take a path, evict the weakest in its way, and pool those that could take their place.

    With a `number` of -1 it only pools all paths. Returns a random amount that the move may lose.
    """
    search, resources, claims, _ = tables
    search.move, search.pool = search.move + 1, -1
    if number < 0:
        for each in range(len(paths)):
            _add_to_pool(search, paths[each])
        return math.inf
    newcomer = paths[number]
    worth = _worth(tables, newcomer, 1)
    if newcomer.taken == newcomer.most or worth + newcomer.price <= search.least:
        return 0.0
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
    while evicted >= 0:
        for claim in range(paths[evicted].first, paths[evicted].end):
            resource = resources[claims[claim].resource]
            search.looks -= resource.end - resource.first
            for user in range(resource.first, resource.end if resource.free > 0 else 0):
                if _room(tables, paths[claims[user].user]) > 0:
                    _add_to_pool(search, paths[claims[user].user])
        evicted = paths[evicted].next
    _add_to_pool(search, newcomer)
    return -worth * math.log(1 - _draw(search))


@shared
def _refill(tables: _Tables, paths: Record, keys: Floats, items: Integers) -> None:
    """Take pooled paths until none gains, by their gain over (the share of capacity)^thrift."""
    search, waiting = tables.search, 0
    number, thrift = search.pool, 1 - _draw(search)
    while number >= 0:
        keys[waiting], items[waiting] = -math.inf, number
        number, waiting = paths[number].next, waiting + 1
    while waiting > 0:
        path, waiting = paths[items[0]], waiting - 1
        pop(keys, items, waiting)
        room = _room(tables, path)
        if search.seed == 0 and room > 0:  # Only annealing takes several copies at once.
            room = 1
        best, best_rank, copies = room, 0.0, room
        while copies * 16 > room:
            worth = _worth(tables, path, copies)
            rank = path.luck * worth / (copies * path.size) ** thrift
            if worth > search.least and rank > best_rank:
                best, best_rank = copies, rank
            copies >>= 1
        if best_rank > 0:
            # Ranks fall as other paths are taken, so one that still leads is the best.
            if waiting == 0 or -best_rank <= keys[0]:
                _take(tables, path, best)
            waiting = push(keys, items, waiting, -best_rank, path.number)


@shared
def _close_move(tables: _Tables, paths: Record, may_lose: float, was_best: bool) -> float:
    """Keep the move and return what it gained, or else undo it."""
    search, number, change = tables.search, tables.search.pool, 0.0
    while number >= 0:
        path, owner = paths[number], tables.resources[paths[number].owner]
        change -= (path.taken - path.kept) * path.price
        # Owner by owner, so that a poor one's utility does not round a rich one's away.
        if abs(owner.got - owner.kept) > 1e-12 * (owner.had + owner.got):
            change -= _if_given(search, owner, owner.kept - owner.got)
        owner.kept, number = owner.got, path.next
    number, is_kept = search.pool, change > search.least - may_lose
    for each in range(len(paths) if is_kept and was_best and change < 0 else 0):
        paths[each].best = paths[each].kept
    while number >= 0:
        path, owner = paths[number], tables.resources[paths[number].owner]
        if not is_kept and path.taken != path.kept:
            _take(tables, path, path.kept - path.taken)
        path.kept, owner.kept, number = path.taken, owner.got, path.next
    return change if is_kept else 0.0


@shared
def _worth(tables: _Tables, path: Record, copies: int) -> float:
    """What that many more copies would add to the utility. Their number may be negative."""
    search, resources, _, yields = tables
    more = _yield(yields, path.row, search.widest, path.taken + copies) - path.gives
    return float(_if_given(search, resources[path.owner], more) - copies * path.price)


@shared
def _if_given(search: Record, owner: Record, more: float) -> float:
    """It is 0 only for nothing, so no capacity stays idle where a utility is too small to count."""
    less = owner.got + more if more < 0 else owner.got
    level = owner.had + less if less > 0 else owner.had
    gain = _gain(search.alpha, search.scale, owner.value, level, abs(more))
    return math.copysign(gain, more) + 1e-280 * more


@shared
def _gain(alpha: float, scale: float, value: Any, level: Any, more: Any) -> Any:
    """value × (U(level + more) − U(level)), up to a common factor."""
    if alpha == FIRST_PAIR:
        return -value * np.exp(-level) * np.expm1(-more)
    if alpha == 0:
        return value * more
    power, growth = 1 - alpha, np.log1p(more / level)
    if power == 0:
        return value * growth
    return value * np.exp(scale + power * np.log(level)) * np.expm1(power * growth) / power


@shared
def _take(tables: _Tables, path: Record, copies: int) -> None:
    """Or give them back, if `copies` is negative."""
    search, resources, claims, yields = tables
    gives = _yield(yields, path.row, search.widest, path.taken + copies)
    resources[path.owner].got += gives - path.gives
    path.taken, path.gives = path.taken + copies, gives
    for claim in range(path.first, path.end):
        resources[claims[claim].resource].free -= copies * claims[claim].amount


@shared
def _yield(yields: Floats, row: int, widest: int, copies: int) -> float:
    if copies <= widest:
        return float(yields[row + copies])
    last = yields[row + widest]
    return float(last + (copies - widest) * (last - yields[row + widest - 1]))


@shared
def _room(tables: _Tables, path: Record) -> int:
    """For how many more copies."""
    room: int = path.most - path.taken
    for number in range(path.first, path.end):
        claim = tables.claims[number]
        free = tables.resources[claim.resource].free
        if free < claim.amount:
            return 0
        if free < room * claim.amount:
            room = free // claim.amount
    return room


@shared
def _add_to_pool(search: Record, path: Record) -> None:
    if path.move != search.move:
        path.move, path.next, path.luck = search.move, search.pool, 1 + 0.3 * _draw(search)
        search.pool = path.number


@shared
def _draw(search: Record) -> float:
    """From 0 to 1, by Lehmer's congruence. A seed of 0 always gives 0, and so a plain descent."""
    search.seed *= 6364136223846793005
    return float((search.seed >> 11 & 2**53 - 1) / 2.0**53)
