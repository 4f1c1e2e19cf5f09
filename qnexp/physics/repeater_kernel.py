"""The compiled simulation of one reserved path for one slot, from event to event.

Times are whole nanoseconds. A pair is kept under its left node. Since Werner weights and
coherences multiply, a pair needs only the total time that it and its parts have been stored.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.causes import CUTOFF, LOW_FIDELITY, NO_CAUSE, OUT_OF_TIME, PHOTONS_LOST, SWAP_FAILED
from qnexp.compiled import kernel
from qnexp.network.network import Floats, Integers

Unsigned = NDArray[np.uint64]

NEVER = 2**62

_FREE = -1
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_PER_CHECK = 100, 1200, 50
_STANDARD_ERROR = 0.015


class Setup(NamedTuple):
    """All of a path but its links. The kernels take it as one array, which is quick to pass."""

    slot_ns: float
    flight_ns: float
    """How long a delivery takes to be confirmed."""
    cutoff_ns: float
    swap_success: float
    fresh_weight: float
    """Of an end-to-end pair whose parts never waited."""
    depolarizing_per_ns: float
    dephasing_per_ns: float
    threshold: float


_SLOT, _FLIGHT, _CUTOFF, _SWAP, _WEIGHT, _DEPOLARIZING, _DEPHASING, _THRESHOLD, _LINKS = range(9)
"""Places in that array. After them come each link's period and its log chance to fail."""


def packed(setup: Setup, period_ns: list[float], log_failure: list[float]) -> Floats:
    return np.array([*setup, *period_ns, *log_failure])


@kernel
def draw(path: Floats, uniform: float) -> tuple[float, float, int]:
    """When a pair is confirmed (µs), its fidelity, and the cause if there is none."""
    seed = np.full(1, np.uint64(uniform * 2.0**53))
    return _one_slot(path, seed, np.empty((6, (len(path) - _LINKS) // 2 + 1), np.int64))


@kernel
def sample(path: Floats, outcomes: int) -> tuple[Floats, int]:
    """Rows of mean time, count and mean fidelity for groups of successes, and the draws made.

    It always starts from the same seed, and stops once the chance of success is known well.
    """
    seed = np.zeros(1, np.uint64)
    state = np.empty((6, (len(path) - _LINKS) // 2 + 1), np.int64)
    times_us, fidelities = np.empty(_MOST_DRAWS), np.empty(_MOST_DRAWS)
    draws = won = 0
    while draws < _MOST_DRAWS:
        times_us[won], fidelities[won], cause = _one_slot(path, seed, state)
        draws, won = draws + 1, won + (cause == NO_CAUSE)
        if draws >= _FEWEST_DRAWS and draws % _DRAWS_PER_CHECK == 0:
            chance = (won + 2) / (draws + 4)
            if chance * (1 - chance) <= draws * _STANDARD_ERROR**2:
                break
    groups = np.zeros((3, min(outcomes, won)))
    for rank, each in enumerate(np.argsort(times_us[:won])):
        group = rank * groups.shape[1] // won
        groups[1, group] += 1
        groups[0, group] += (times_us[each] - groups[0, group]) / groups[1, group]
        groups[2, group] += (fidelities[each] - groups[2, group]) / groups[1, group]
    return groups, draws


@kernel
def successes(path: Floats, draws: int) -> int:
    """In that many slots, always from the same seed."""
    seed, won = np.zeros(1, np.uint64), 0
    state = np.empty((6, (len(path) - _LINKS) // 2 + 1), np.int64)
    for _ in range(draws):
        won += _one_slot(path, seed, state)[2] == NO_CAUSE
    return won


@kernel
def _one_slot(path: Floats, seed: Unsigned, state: Integers) -> tuple[float, float, int]:
    links = state.shape[1] - 1
    # By node: the far ends of its two qubits' pairs, and its right link's next herald.
    right, left, herald = state[0], state[1], state[2]
    # By pair: when its oldest link was made, and its time in storage less the present time.
    born, stored, heralded = state[3], state[4], state[5]
    cutoff, cause, now = int(min(path[_CUTOFF], NEVER)), PHOTONS_LOST, 0

    def uniform() -> float:
        """SplitMix64 (Steele, Lea and Flood, 2014), which needs no time to seed."""
        seed[0] += np.uint64(0x9E3779B97F4A7C15)
        bits = seed[0]
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53

    def attempt_if_free(link: int, now: int) -> None:
        """Its first success comes after a geometric number of attempts."""
        if herald[link] == NEVER and right[link] == _FREE and left[link + 1] == _FREE:
            attempts = np.floor(math.log(1 - uniform()) / path[_LINKS + links + link]) + 1
            herald[link] = now + int(min(attempts * path[_LINKS + link], path[_SLOT] + 1))

    def discard(start: int, now: int) -> None:
        end = right[start]
        right[start] = left[end] = _FREE
        attempt_if_free(start, now)
        attempt_if_free(end - 1, now)

    right[:], left[:], herald[:] = _FREE, _FREE, NEVER
    for link in range(links):
        attempt_if_free(link, 0)
    while True:
        now = NEVER
        for link in range(links):
            now = min(now, herald[link])
        for start in range(links if cutoff < NEVER else 0):
            if right[start] != _FREE:
                now = min(now, born[start] + cutoff)
        if now > path[_SLOT]:
            return math.inf, math.nan, cause

        arrivals = 0
        for link in range(links):
            if herald[link] == now:
                right[link], left[link + 1], herald[link] = link + 1, link, NEVER
                born[link], stored[link], heralded[arrivals] = now, -now, link
                arrivals += 1

        for arrival in range(arrivals):
            start = heralded[arrival]
            if right[start] == _FREE:  # It was part of the run of an earlier arrival.
                continue
            while left[start] != _FREE:
                start = left[start]
            works, end = True, right[start]
            while right[end] != _FREE:  # Node `end` holds two pairs, and swaps.
                if path[_SWAP] < 1 and uniform() >= path[_SWAP]:
                    works = False
                born[start] = min(born[start], born[end])
                stored[start] += stored[end] + now
                repeater, end = end, right[end]
                left[repeater] = right[repeater] = _FREE
                right[start], left[end] = end, start
                attempt_if_free(repeater - 1, now)
                attempt_if_free(repeater, now)
            if not works:
                discard(start, now)
                cause = max(cause, SWAP_FAILED)

        if right[0] == links:
            waited = stored[0] + now
            weight = path[_WEIGHT] * math.exp(-2 * path[_DEPOLARIZING] * waited)
            fidelity = (1 + weight * (1 + 2 * math.exp(-2 * path[_DEPHASING] * waited))) / 4
            if fidelity >= path[_THRESHOLD]:
                if now + path[_FLIGHT] > path[_SLOT]:
                    return math.inf, math.nan, OUT_OF_TIME
                return (now + path[_FLIGHT]) / 1000, fidelity, NO_CAUSE
            discard(0, now)
            cause = LOW_FIDELITY

        for start in range(links if cutoff < NEVER else 0):
            if right[start] != _FREE and now - born[start] >= cutoff:
                discard(start, now)
                cause = max(cause, CUTOFF)
