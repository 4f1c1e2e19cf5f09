"""The compiled search of `max_utility` for the best packing of paths.

It forces one candidate in, evicts what is in its way, and refills the room greedily.
"""

import math
from typing import NamedTuple

import numpy as np

from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats, Integers

_HEAT = 0.25
"""At first, a move may lose about this share of what a typical path is worth."""
_LOG_SCALE = 500.0
"""Lifts utilities to the top of the floats' range, since at a large α they fall off steeply."""


class Packing(NamedTuple):
    """Candidate paths, each of which its flow may take several times."""

    flow: Integers
    yields: Floats
    """A row for each candidate: what 0, 1, 2, … copies deliver. More add as the last did."""
    first_claim: Integers
    claims: Integers
    """Rows of (resource, amount), candidate after candidate."""
    free: Integers
    """By resource."""


class Utility(NamedTuple):
    """The sum over flows of value × U(had + what the packing delivers)."""

    value: Floats
    had: Floats
    """Above 0. The least is 1."""
    unit: float
    """What 1 stands for in `had`."""
    alpha: float


class _Tally(NamedTuple):
    """A packing under way. The other three are the parts of `values`."""

    values: Floats
    taken: Floats
    free: Floats
    got: Floats


class _Scratch(NamedTuple):
    """What the compiled search needs by candidate, since it allocates nothing."""

    size: Floats
    """The share of its resources that one copy takes."""
    minus_rank: Floats
    luck: Floats
    heap: Integers
    place: Integers
    held: Integers
    seed: Integers


def anneal(
    packing: Packing, utility: Utility, starts: Integers, moves: int, rng: np.random.Generator
) -> Integers:
    """The copies of each candidate, from the best of a greedy packing and the rows of `starts`."""
    count, (resources, amounts) = len(packing.flow), packing.claims.T
    if not count:
        return packing.flow
    size = np.add.reduceat(amounts / packing.free[resources], packing.first_claim[:-1])
    seed = rng.integers(2**62, size=1)
    (minus_rank, luck), (heap, place, held) = np.empty((2, count)), np.empty((3, count), np.int64)
    scratch = _Scratch(size, minus_rank, luck, heap, place, held, seed)
    rows = np.zeros((3, (first_flow := count + len(packing.free)) + len(utility.had)))
    rows[:, count:first_flow] = packing.free
    best, *others = (_Tally(r, r[:count], r[count:first_flow], r[first_flow:]) for r in rows)
    _anneal(packing, utility, starts, moves, scratch, best, *others)
    return best.taken.astype(np.int64)


def delivered(packing: Packing, taken: Integers, flows: int) -> list[float]:
    """What each flow is expected to get."""
    got = [0.0] * flows
    for path in np.flatnonzero(taken).tolist():
        got[packing.flow[path]] += _yield(packing.yields, path, taken.item(path))
    return got


@kernel
def _anneal(
    packing: Packing,
    utility: Utility,
    starts: Integers,
    moves: int,
    scratch: _Scratch,
    best: _Tally,
    now: _Tally,
    trial: _Tally,
) -> None:
    count, log_worth = len(packing.flow), 0.0
    _refill(packing, utility, scratch, now, 0.7, 0.0)
    for start in range(len(starts)):
        for path in range(count):
            if starts[start, path] != trial.taken[path]:
                _take(packing, trial, path, starts[start, path] - trial.taken[path])
        if _change(utility, now, trial) > 0:
            _copy(trial, now)
    _copy(now, best)
    held = _list_held(now, scratch.held)
    for turn in range(held):
        path, yields = scratch.held[turn], packing.yields
        last = _yield(yields, path, now.taken[path]) - _yield(yields, path, now.taken[path] - 1)
        log_worth += math.log(_gain(utility, now, packing.flow[path], last)) / held
    for move in range(moves):
        newcomer = int(_random(scratch.seed) * count)
        most = _room(packing, packing.free, newcomer) - now.taken[newcomer]
        if most < 1 or not packing.yields[newcomer, 1]:
            continue
        _copy(now, trial)
        _take(packing, trial, newcomer, np.floor((most + 1) ** _random(scratch.seed)))
        _evict(packing, scratch, trial, held, newcomer)
        _refill(packing, utility, scratch, trial, _random(scratch.seed), 0.3)
        heat = _HEAT * math.exp(log_worth) * (1 - move / moves)
        if _change(utility, now, trial) >= heat * math.log(1 - _random(scratch.seed)):
            _copy(trial, now)
            held = _list_held(now, scratch.held)
            if _change(utility, best, now) > 0:
                _copy(now, best)


@shared
def _evict(packing: Packing, scratch: _Scratch, tally: _Tally, held: int, newcomer: int) -> None:
    """Make room for the newcomer, by narrowing or dropping the paths that are in its way."""
    first = int(_random(scratch.seed) * held)
    for turn in range(held):
        path = scratch.held[(first + turn) % held]
        excess = -_room(packing, tally.free, path)
        if excess > 0 and path != newcomer:
            narrows = excess < tally.taken[path] and _random(scratch.seed) < 0.5
            _take(packing, tally, path, -excess if narrows else -tally.taken[path])


@shared
def _refill(
    packing: Packing,
    utility: Utility,
    scratch: _Scratch,
    tally: _Tally,
    thrift: float,
    noise: float,
) -> None:
    """Add paths until none fits, by their gain over (the share of capacity taken)^`thrift`."""
    size, minus_rank, luck, heap, place, _, seed = scratch
    waiting, claims = 0, packing.claims
    for each in range(len(size)):
        for claim in range(packing.first_claim[each], packing.first_claim[each + 1]):
            if tally.free[claims[claim, 0]] < claims[claim, 1]:
                break
        else:
            if packing.yields[each, 1]:
                heap[waiting], minus_rank[each] = each, -np.inf
                luck[each], waiting = 1 + noise * _random(seed), waiting + 1
    while waiting:
        path, waiting = heap[0], waiting - 1
        sink(heap, place, minus_rank, waiting)
        room = _room(packing, tally.free, path)
        if room < 1:
            continue
        before = _yield(packing.yields, path, tally.taken[path])
        best, best_rank, copies = room, 0.0, room
        while copies * 16 > room:
            more = _yield(packing.yields, path, tally.taken[path] + copies) - before
            gain = _gain(utility, tally, packing.flow[path], more)
            rank = luck[path] * gain / (copies * size[path]) ** thrift
            if rank > best_rank:
                best, best_rank = copies, rank
            copies = np.floor(copies / 2)
        # Ranks fall as other paths are taken, so one that still leads is the best.
        if not waiting or -best_rank <= minus_rank[heap[0]]:
            _take(packing, tally, path, best)
            best_rank = np.inf
        place[path], minus_rank[path], waiting = waiting, -best_rank, waiting + 1
        lift(heap, place, minus_rank, path)


@shared
def _gain(utility: Utility, tally: _Tally, flow: int, more: float) -> float:
    """Always above 0, so that no capacity stays idle where a utility is too small to count."""
    gain = more
    if utility.alpha:
        level, power = utility.had[flow] + tally.got[flow] / utility.unit, 1 - utility.alpha
        gain = math.log1p(more / utility.unit / level)
        if power:
            gain = math.exp(_LOG_SCALE + power * math.log(level)) * math.expm1(power * gain) / power
    return float(max(utility.value[flow] * gain, 1e-290 * more, 1e-305))


@shared
def _change(utility: Utility, before: _Tally, after: _Tally) -> float:
    """Flow by flow, so that a poor flow's utility does not round a rich flow's away."""
    change = 0.0
    for flow in range(len(before.got)):
        more = after.got[flow] - before.got[flow]
        if more > 1e-9 * after.got[flow]:
            change += _gain(utility, before, flow, more)
        elif -more > 1e-9 * before.got[flow]:
            change -= _gain(utility, after, flow, -more)
    return change


@shared
def _yield(yields: Floats, path: int, copies: float) -> float:
    known = min(int(copies), yields.shape[1] - 1)
    last = yields[path, -1] - yields[path, -2]
    return float(yields[path, known] + (copies - known) * last)


@shared
def _room(packing: Packing, free: Floats | Integers, path: int) -> float:
    """For how many more copies. It is below 0 where a resource is overbooked."""
    claims, room = packing.claims, np.inf
    for claim in range(packing.first_claim[path], packing.first_claim[path + 1]):
        room = min(room, free[claims[claim, 0]] / claims[claim, 1])
    return float(np.floor(room))


@shared
def _take(packing: Packing, tally: _Tally, path: int, copies: float) -> None:
    """Or give them back, if `copies` is negative."""
    flow, before = packing.flow[path], _yield(packing.yields, path, tally.taken[path])
    tally.taken[path] += copies
    rest = tally.got[flow] - before
    tally.got[flow] = rest * (rest > 1e-12 * before) + _yield(
        packing.yields, path, tally.taken[path]
    )
    for claim in range(packing.first_claim[path], packing.first_claim[path + 1]):
        tally.free[packing.claims[claim, 0]] -= copies * packing.claims[claim, 1]


@shared
def _list_held(tally: _Tally, held: Integers) -> int:
    """Write the candidates that are taken into `held`, and return their number."""
    count = 0
    for path in range(len(held)):
        if tally.taken[path]:
            held[count], count = path, count + 1
    return count


@shared
def _copy(tally: _Tally, to: _Tally) -> None:
    for place in range(len(to.values)):
        to.values[place] = tally.values[place]


@shared
def _random(seed: Integers) -> float:
    """From 0 to 1, by Knuth's linear congruence. NumPy's generators are slow to compile."""
    seed[0] = seed[0] * 6364136223846793005 + 1442695040888963407
    return float((seed[0] >> 11) / 2.0**53 + 0.5)


@shared
def lift(heap: Integers, place: Integers, keys: Integers | Floats, item: int) -> None:
    """Move an item whose key fell towards the top of the heap."""
    at = place[item]
    while at and keys[heap[(at - 1) // 2]] > keys[item]:
        heap[at] = heap[(at - 1) // 2]
        place[heap[at]] = at
        at = (at - 1) // 2
    heap[at], place[item] = item, at


@shared
def sink(heap: Integers, place: Integers, keys: Integers | Floats, size: int) -> None:
    """Replace the top of the heap, which now has `size` items, by its last one."""
    item, at = heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and keys[heap[child + 1]] < keys[heap[child]]:
            child += 1
        if keys[heap[child]] >= keys[item]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[item] = item, at
