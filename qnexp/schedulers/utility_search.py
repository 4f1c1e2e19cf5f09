"""The compiled search of `max_utility` for the best packing of paths.

It forces one candidate in, evicts what is in its way, and refills the room greedily.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from qnexp.compiled import inlined, kernel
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


@kernel
def anneal(
    packing: Packing, utility: Utility, starts: Integers, moves: int, rng: np.random.Generator
) -> Integers:
    """The copies of each candidate, from the best of a greedy packing and the rows of `starts`."""
    flow, yields, first_claim, claims, capacity = packing
    count = len(flow)
    size = np.zeros(count)
    for path in range(count):
        for claim in range(first_claim[path], first_claim[path + 1]):
            size[path] += claims[claim, 1] / capacity[claims[claim, 0]]

    taken, free, got = np.zeros(count, np.int64), capacity.copy(), np.zeros(len(utility.had))
    _refill(packing, utility, size, taken, free, got, 0.7, 0.0, rng)
    for start in starts:
        if _change(utility, got, delivered(packing, start, len(got))) > 0:
            for path in range(count):
                _take(packing, taken, free, got, path, start[path] - taken[path])
    held = np.flatnonzero(taken)
    if not len(held):
        return taken
    typical = 0.0
    for turn in range(len(held)):
        path = held[turn]
        last = _yield(yields, path, taken[path]) - _yield(yields, path, taken[path] - 1)
        worth = _gain(utility, flow[path], got[flow[path]], last)
        typical += math.log(worth) / len(held)

    best, best_got = taken.copy(), got.copy()
    trial, trial_free, trial_got = taken.copy(), free.copy(), got.copy()
    for move in range(moves):
        newcomer = int(rng.random() * count)
        most = _room(packing, capacity, newcomer) - taken[newcomer]
        if most < 1 or not yields[newcomer, 1]:
            continue
        _take(packing, trial, trial_free, trial_got, newcomer, int((most + 1) ** rng.random()))
        _evict(packing, trial, trial_free, trial_got, held, newcomer, rng)
        _refill(packing, utility, size, trial, trial_free, trial_got, rng.random(), 0.3, rng)
        heat = _HEAT * math.exp(typical) * (1 - move / moves)
        if _change(utility, got, trial_got) >= heat * math.log(1 - rng.random()):
            _copy(trial, trial_free, trial_got, taken, free, got)
            held = np.flatnonzero(taken)
            if _change(utility, best_got, got) > 0:
                best, best_got = taken.copy(), got.copy()
        else:
            _copy(taken, free, got, trial, trial_free, trial_got)
    return best


@kernel
def delivered(packing: Packing, taken: Integers, flows: int) -> Floats:
    """What each flow is expected to get."""
    got = np.zeros(flows)
    for path in range(len(taken)):
        if taken[path]:
            got[packing.flow[path]] += _yield(packing.yields, path, taken[path])
    return got


@kernel
def _evict(
    packing: Packing,
    taken: Integers,
    free: Integers,
    got: Floats,
    held: Integers,
    newcomer: int,
    rng: np.random.Generator,
) -> None:
    """Make room for the newcomer, by narrowing or dropping the paths that are in its way."""
    first_claim, claims = packing.first_claim, packing.claims
    first = int(rng.random() * len(held))
    for turn in range(len(held)):
        path = held[(first + turn) % len(held)]
        excess = 0
        for claim in range(first_claim[path], first_claim[path + 1]):
            if free[claims[claim, 0]] < 0:
                excess = max(excess, -(free[claims[claim, 0]] // claims[claim, 1]))
        if excess and path != newcomer:
            copies = min(excess, taken[path]) if rng.random() < 0.5 else taken[path]
            _take(packing, taken, free, got, path, -copies)


@kernel
def _refill(
    packing: Packing,
    utility: Utility,
    size: Floats,
    taken: Integers,
    free: Integers,
    got: Floats,
    thrift: float,
    noise: float,
    rng: np.random.Generator,
) -> None:
    """Add paths until none fits, by their gain over (the share of capacity taken)^`thrift`."""
    first_claim, claims, ranking = packing.first_claim, packing.claims, [(0.0, 0, 0.0)][:0]
    for path in range(len(taken)):
        for claim in range(first_claim[path], first_claim[path + 1]):
            if free[claims[claim, 0]] < claims[claim, 1]:
                break
        else:
            if packing.yields[path, 1]:
                ranking.append((-np.inf, path, 0.0))
    while ranking:
        _, path, luck = heapq.heappop(ranking)
        room = _room(packing, free, path)
        if not room:
            continue
        luck = luck if luck else 1 + noise * rng.random()
        flow, before = packing.flow[path], _yield(packing.yields, path, taken[path])
        best, best_rank, copies = room, 0.0, room
        while copies * 16 > room:
            more = _yield(packing.yields, path, taken[path] + copies) - before
            rank = luck * _gain(utility, flow, got[flow], more) / (copies * size[path]) ** thrift
            if rank > best_rank:
                best, best_rank = copies, rank
            copies //= 2
        # Ranks fall as other paths are taken, so one that still leads is the best.
        if not ranking or -best_rank <= ranking[0][0]:
            _take(packing, taken, free, got, path, best)
            best_rank = np.inf
        heapq.heappush(ranking, (-best_rank, path, luck))


@kernel
def _gain(utility: Utility, flow: int, got: float, more: float) -> float:
    """Always above 0, so that no capacity stays idle where a utility is too small to count."""
    gain = more
    if utility.alpha:
        level, power = utility.had[flow] + got / utility.unit, 1 - utility.alpha
        gain = math.log1p(more / utility.unit / level)
        if power:
            gain = math.exp(_LOG_SCALE + power * math.log(level)) * math.expm1(power * gain) / power
    return float(max(utility.value[flow] * gain, 1e-290 * more, 1e-305))


@kernel
def _change(utility: Utility, before: Floats, after: Floats) -> float:
    """Flow by flow, so that a poor flow's utility does not round a rich flow's away."""
    change = 0.0
    for flow in range(len(before)):
        more = after[flow] - before[flow]
        if abs(more) > 1e-9 * max(before[flow], after[flow]):
            gain = _gain(utility, flow, min(before[flow], after[flow]), abs(more))
            change += math.copysign(gain, more)
    return change


@kernel
def _yield(yields: Floats, path: int, copies: int) -> float:
    last = yields.shape[1] - 1
    if copies <= last:
        return float(yields[path, copies])
    return float(
        yields[path, last] + (copies - last) * (yields[path, last] - yields[path, last - 1])
    )


@kernel
def _room(packing: Packing, free: Integers, path: int) -> int:
    claims, room = packing.claims, 2**62
    for claim in range(packing.first_claim[path], packing.first_claim[path + 1]):
        room = min(room, free[claims[claim, 0]] // claims[claim, 1])
    return room


@kernel
def _take(
    packing: Packing, taken: Integers, free: Integers, got: Floats, path: int, copies: int
) -> None:
    """Or give them back, if `copies` is negative."""
    flow, before = packing.flow[path], _yield(packing.yields, path, taken[path])
    taken[path] += copies
    rest = got[flow] - before
    got[flow] = (rest if rest > 1e-12 * before else 0.0) + _yield(packing.yields, path, taken[path])
    for claim in range(packing.first_claim[path], packing.first_claim[path + 1]):
        free[packing.claims[claim, 0]] -= copies * packing.claims[claim, 1]


@inlined
def _copy(
    taken: Integers,
    free: Integers,
    got: Floats,
    to_taken: Integers,
    to_free: Integers,
    to_got: Floats,
) -> None:
    for path in range(len(taken)):
        to_taken[path] = taken[path]
    for resource in range(len(free)):
        to_free[resource] = free[resource]
    for flow in range(len(got)):
        to_got[flow] = got[flow]
