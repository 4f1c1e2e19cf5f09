"""The compiled simulation of one reserved path for one slot, from event to event.

A path is one array, which is quick to pass: a `Setup`, and then a `Node` for each of its nodes.
Times are whole nanoseconds. A pair is kept under its left node. Its state is Bell-diagonal, three
numbers (x, y, z) that swaps and decay multiply. So decay is applied once, at delivery, from the
total time for which the pair and its parts have been stored.

No kernel returns an array, because a Ctrl-C at that moment would surface as a `SystemError`.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from qnexp.causes import (
    CUTOFF,
    LOW_FIDELITY,
    NO_CAUSE,
    OUT_OF_TIME,
    PHOTONS_LOST,
    PURIFICATION_FAILED,
    SWAP_FAILED,
)
from qnexp.compiled import inlined, kernel
from qnexp.network.network import Floats

Records = Any
State = tuple[float, float, float]
Shelf = Floats | None
"""Room for the pairs that wait on a link: row r has x, y, z and the time of one of r rounds.

With None, a kernel is compiled without purification.
"""

NEVER = 2**62
MOST_ROUNDS = 13
MOST_DRAWS = 1200
SLOW = math.log(0.5)
"""A link is slow if it stays silent for a whole slot more often than not."""

_FREE = -1
_variable = cast(type[int], np.int64)  # numba compiles a callee again for a constant argument.
_FEWEST_DRAWS, _DRAWS_PER_CHECK, _STANDARD_ERROR = 100, 50, 0.015


class Setup(NamedTuple):
    """What holds for the whole path."""

    slot_ns: float
    flight_ns: float
    """How long a delivery takes to be confirmed."""
    cutoff_ns: float
    threshold: float
    fresh_weight: float
    """What the swaps, and the links that do not purify, multiply the state by."""
    depolarizing_per_ns: float
    dephasing_per_ns: float
    delays: float
    """1 if classical news takes time, and else 0."""
    purification_weight: float
    has_order: float
    """1 if the repeaters' ranks differ, and else 0."""


class Node(NamedTuple):
    """A node, and the link to its right."""

    depolarizing: float
    """This and the next are multiples of the setup's rates."""
    dephasing: float
    swap_success: float
    rank: float
    in_turn: float
    """Read down the path, these are the repeaters in the order in which they swap."""
    light_ns: float
    """From the source."""
    period_ns: float
    log_failure: float
    """Of one attempt."""
    weight: float
    """Of the link's fresh pairs."""
    rounds: float


_SETUP = np.dtype([(name, np.float64) for name in Setup._fields])
_NODE = np.dtype([(name, np.float64) for name in Node._fields])
_FIRST_NODE = len(Setup._fields)
_PLACE = np.dtype(
    [
        # A node: the far ends of the pairs in its two qubits.
        *((name, np.int64) for name in ("left", "right")),
        # The link to its right: its next pair, and when it may attempt again.
        *((name, np.int64) for name in ("herald", "blocked", "is_silent", "was_set_back")),
        *((name, np.float64) for name in ("next_x", "next_y", "next_z")),
        # The pair to its right: when its oldest link was made, and its state before decay.
        ("born", np.int64),
        *((name, np.float64) for name in ("x", "y", "z")),
        # Its qubits' weighted times in storage, less what they would be if stored from time 0.
        *((name, np.float64) for name in ("depolarized", "dephased")),
        # The source alone has the state of the random numbers.
        ("seed", np.uint64),
    ]
)


@kernel
def draw(path: Floats, shelf: Shelf, uniform: float) -> tuple[float, float, int, float, float]:
    """When the first pair is confirmed (µs), its fidelity, the cause if none, and its errors."""
    setup, (nodes, at) = _setup(path), _nodes(path, uniform)
    outcome = _one_slot(setup, nodes, at, shelf, 1, None)
    pairs, time_us, fidelity, error_x, error_z, _, cause, _, _ = outcome
    if not pairs:
        return math.inf, math.nan, cause, math.nan, math.nan
    return time_us, fidelity, cause, error_x, error_z


@kernel
def stream(
    path: Floats, shelf: Shelf, uniform: float, most: int, rows: Floats | None
) -> tuple[int, float, float, float, float, float, int]:
    """The values of `Streamed`. `rows`, if given, gets a `Pair` in each."""
    setup, (nodes, at) = _setup(path), _nodes(path, uniform)
    return _one_slot(setup, nodes, at, shelf, most, rows)[:7]


@kernel
def tally(
    path: Floats, shelf: Shelf, uniform: float, slots: int, most: int, enough: int, work: int
) -> tuple[float, int, float, float, int]:
    """Run that many slots of up to `most` pairs, or until there are `enough` pairs or `work`.

    Returns the slots, the pairs, the sums of their two error rates, and the work done. A slot that
    stopped at `most` pairs counts with the part of it that they took.
    """
    setup, (nodes, at) = _setup(path), _nodes(path, uniform)
    spent, won, errors_x, errors_z, done = 0.0, 0, 0.0, 0.0, 0
    for _ in range(slots):
        outcome = _one_slot(setup, nodes, at, shelf, most, None)
        pairs, _, _, error_x, error_z, _, _, now, events = outcome
        spent += now / (setup.slot_ns - setup.flight_ns) if pairs == most else 1.0
        won, errors_x, errors_z = won + pairs, errors_x + error_x, errors_z + error_z
        done += events + len(nodes)
        if won >= enough or done >= work:
            break
    return spent, won, errors_x, errors_z, done


@kernel
def sample(path: Floats, shelf: Shelf, groups: Floats) -> int:
    """Draw until the chance of success is known well, and return the number of draws.

    The successes go into `groups` by time, as rows of mean time, count and mean fidelity.
    """
    setup, (nodes, at) = _setup(path), _nodes(path, 0.0)
    times_us, fidelities = np.empty(MOST_DRAWS), np.empty(MOST_DRAWS)
    draws = won = 0
    while draws < MOST_DRAWS:
        outcome = _one_slot(setup, nodes, at, shelf, 1, None)
        pairs, times_us[won], fidelities[won] = outcome[:3]
        draws, won = draws + 1, won + pairs
        if draws >= _FEWEST_DRAWS and draws % _DRAWS_PER_CHECK == 0:
            chance = (won + 2) / (draws + 4)
            if chance * (1 - chance) <= draws * _STANDARD_ERROR**2:
                break
    for rank, each in enumerate(np.argsort(times_us[:won])):
        group = rank * min(groups.shape[1], won) // won
        groups[1, group] += 1
        groups[0, group] += (times_us[each] - groups[0, group]) / groups[1, group]
        groups[2, group] += (fidelities[each] - groups[2, group]) / groups[1, group]
    return draws


@kernel
def _one_slot(
    setup: Records, nodes: Records, at: Records, shelf: Shelf, most: int, rows: Floats | None
) -> tuple[int, float, float, float, float, float, int, int, int]:
    """The values of `Streamed`, the time at which it stopped, and the pairs that links made."""
    links, cutoff = len(nodes) - 1, int(min(setup.cutoff_ns, NEVER))
    pairs, first_us, fidelities, errors_x, errors_z, secret_bits = 0, math.inf, 0.0, 0.0, 0.0, 0.0
    cause, events, dice = _variable(PHOTONS_LOST), 0, at[0]

    def attempt_if_free(link: int, now: int) -> None:
        place = at[link]
        if place.herald == NEVER and place.right == _FREE and at[link + 1].left == _FREE:
            start = max(now, place.blocked)
            if shelf is not None and nodes[link].rounds:
                place.herald = _purify(setup, nodes[link : link + 2], place, shelf, dice, start)
            else:
                place.herald = start + _time_to_herald(setup, nodes[link], _uniform(dice))

    def discard(start: int, now: int) -> None:
        end = at[start].right
        at[start].right = at[end].left = _FREE
        attempt_if_free(start, now)
        attempt_if_free(end - 1, now)

    for node in range(links + 1):
        place = at[node]
        place.left, place.right, place.herald = _FREE, _FREE, NEVER
        place.blocked, place.is_silent, place.was_set_back = 0, True, False
        place.next_x = place.next_y = place.next_z = 1.0
    for link in range(links):
        attempt_if_free(link, 0)
    while True:
        now, first, last = _variable(NEVER), 0, 0  # The next heralds are on links first to last.
        for link in range(links):
            herald = at[link].herald
            first, last = link if herald < now else first, link if herald <= now else last
            now = min(now, herald)
        for start in range(links if cutoff < NEVER else 0):
            if at[start].right != _FREE:
                now = min(now, at[start].born + cutoff)
        if now > setup.slot_ns:
            cause = cause if pairs else _cause_at_the_end(setup, nodes, at, cause)
            break

        for link in range(first, last + 1):
            if at[link].herald == now:
                _herald(setup, nodes[link], nodes[link + 1], at[link])
                at[link].right, at[link + 1].left = link + 1, link
                events += 1 << int(nodes[link].rounds)

        if setup.has_order:  # Else no repeater waits, so only those beside a herald can swap.
            first, last = 0, links
        for turn in range(max(first, 1), min(last + 2, links)):
            end = int(nodes[turn].in_turn)
            if min(at[end].left, at[end].right) == _FREE:
                continue
            start, rank, first_failed, last_failed = at[end].left, nodes[end].rank, _FREE, _FREE
            if nodes[start].rank < rank:
                continue
            # A run of repeaters of equal rank swaps as one.
            while at[end].right != _FREE and nodes[end].rank == rank <= nodes[at[end].right].rank:
                repeater, end = end, at[end].right
                chance = nodes[repeater].swap_success
                if chance < 1 and _uniform(dice) >= chance:
                    first_failed = repeater if first_failed == _FREE else first_failed
                    last_failed = repeater
                _swap(at[start], at[repeater], nodes[repeater], now)
                at[start].right, at[end].left = end, start
                attempt_if_free(repeater - 1, now)
                attempt_if_free(repeater, now)
            if first_failed != _FREE:
                if setup.delays:
                    _block(at[start], now + nodes[first_failed].light_ns - nodes[start].light_ns)
                    _block(at[end - 1], now + nodes[end].light_ns - nodes[last_failed].light_ns)
                discard(start, now)
                cause = max(cause, SWAP_FAILED)

        if at[0].right == links:
            fidelity, error_x, error_z = _delivered(setup, nodes[0], nodes[links], at[0], now)
            if fidelity < setup.threshold:
                cause = LOW_FIDELITY
            elif now + setup.flight_ns > setup.slot_ns:
                cause = OUT_OF_TIME
                break
            else:
                time_us = (now + setup.flight_ns) / 1000
                if rows is not None:
                    rows[pairs, 0], rows[pairs, 1] = time_us, fidelity
                    rows[pairs, 2], rows[pairs, 3] = error_x, error_z
                pairs, first_us = pairs + 1, min(first_us, time_us)
                fidelities += fidelity
                errors_x, errors_z = errors_x + error_x, errors_z + error_z
                if pairs == most:
                    break
                secret_bits += _secret_bits(fidelity)
            discard(0, now)

        for start in range(links if cutoff < NEVER else 0):
            if at[start].right != _FREE and now - at[start].born >= cutoff:
                discard(start, now)
                cause = max(cause, CUTOFF)
    cause = NO_CAUSE if pairs else cause
    return pairs, first_us, fidelities, errors_x, errors_z, secret_bits, cause, now, events


@kernel
def _purify(
    setup: Records, ends: Records, place: Records, shelf: Floats, dice: Records, start: int
) -> int:
    """When a link finishes a pair of all its rounds, whose state `place` gets."""
    node, far, now = ends[0], ends[1], start
    depolarizing = setup.depolarizing_per_ns * (node.depolarizing + far.depolarizing)
    dephasing = setup.dephasing_per_ns * (node.dephasing + far.dephasing)
    raw = (node.weight, node.weight, node.weight)
    raw = decayed(raw, depolarizing, dephasing, node.period_ns * setup.delays)
    round_ns = int((far.light_ns - node.light_ns) * setup.delays)
    for done in range(len(shelf)):
        shelf[done, 3] = _FREE
    place.was_set_back = False
    while True:
        now += _time_to_herald(setup, node, _uniform(dice))
        if now > setup.slot_ns:
            return now
        state, place.is_silent = raw, False
        for done in range(int(node.rounds)):
            x, y, z, since = shelf[done, 0], shelf[done, 1], shelf[done, 2], shelf[done, 3]
            if since == _FREE:
                shelf[done, 0], shelf[done, 1], shelf[done, 2] = state
                shelf[done, 3] = now
                break
            older = decayed((x, y, z), depolarizing, dephasing, now - since)
            chance, state = dejmps(older, state, setup.purification_weight)
            shelf[done, 3], now = _FREE, now + round_ns
            if _uniform(dice) >= chance:
                place.was_set_back = True
                break
            state = decayed(state, depolarizing, dephasing, float(round_ns))
        else:
            place.next_x, place.next_y, place.next_z = state
            return now


@kernel
def dejmps(first: State, second: State, weight: float) -> tuple[float, State]:
    """The chance that a round keeps a pair, and its state. `weight` multiplies both inputs."""
    x1, y1, z1 = first[0] * weight, first[1] * weight, first[2] * weight
    x2, y2, z2 = second[0] * weight, second[1] * weight, second[2] * weight
    twice = 1 + y1 * y2
    return twice / 2, ((x1 * x2 + z1 * z2) / twice, (x1 * z2 + z1 * x2) / twice, (y1 + y2) / twice)


@kernel
def decayed(state: State, depolarizing: float, dephasing: float, time_ns: float) -> State:
    """A stored pair. The rates are the sums of its two qubits', per ns."""
    if not time_ns:
        return state
    weight = math.exp(-depolarizing * time_ns)
    coherent = weight * math.exp(-dephasing * time_ns)
    return state[0] * coherent, state[1] * coherent, state[2] * weight


@kernel
def _herald(setup: Records, node: Records, far: Records, place: Records) -> None:
    """A link's next pair becomes the pair to its node's right."""
    place.born, place.herald, place.is_silent = place.herald, NEVER, False
    place.x, place.y, place.z = place.next_x, place.next_y, place.next_z
    since = place.born - (0.0 if node.rounds else node.period_ns * setup.delays)
    place.depolarized = -since * (node.depolarizing + far.depolarizing)
    place.dephased = -since * (node.dephasing + far.dephasing)


@kernel
def _swap(pair: Records, other: Records, repeater: Records, now: int) -> None:
    """The pair to a repeater's left takes in the one to its right, which frees the repeater."""
    pair.born = min(pair.born, other.born)
    pair.x, pair.y, pair.z = pair.x * other.x, pair.y * other.y, pair.z * other.z
    pair.depolarized += other.depolarized + 2 * now * repeater.depolarizing
    pair.dephased += other.dephased + 2 * now * repeater.dephasing
    other.left = other.right = _FREE


@kernel
def _delivered(setup: Records, source: Records, end: Records, pair: Records, now: int) -> State:
    """The fidelity and the two error rates of an end-to-end pair."""
    depolarized = pair.depolarized + now * (source.depolarizing + end.depolarizing)
    dephased = pair.dephased + now * (source.dephasing + end.dephasing)
    weight = setup.fresh_weight * math.exp(-setup.depolarizing_per_ns * depolarized)
    coherence = math.exp(-setup.dephasing_per_ns * dephased)
    fidelity = (1 + weight * (pair.z + (pair.x + pair.y) * coherence)) / 4
    return fidelity, (1 - weight * pair.x * coherence) / 2, (1 - weight * pair.z) / 2


@kernel
def _cause_at_the_end(setup: Records, nodes: Records, at: Records, furthest: int) -> int:
    """A slow link that never heralded is to blame, whatever became of the other links' pairs."""
    for link in range(len(nodes) - 1):
        node, place = nodes[link], at[link]
        if place.is_silent and setup.slot_ns // node.period_ns * node.log_failure > SLOW:
            return PHOTONS_LOST
        if place.was_set_back and place.herald != NEVER:
            furthest = max(furthest, PURIFICATION_FAILED)
    return furthest


@inlined
def _block(place: Records, until: float) -> None:
    place.blocked = max(place.blocked, int(until))


@kernel
def _time_to_herald(setup: Records, node: Records, uniform: float) -> int:
    """A link's first success comes after a geometric number of attempts."""
    attempts = np.floor(math.log(1 - uniform) / node.log_failure) + 1
    return int(min(attempts * node.period_ns, setup.slot_ns + 1))


@kernel
def _secret_bits(fidelity: float) -> float:
    """As `key.key_fraction`."""
    error = 2 * (1 - fidelity) / 3
    if error >= 0.5 or error <= 0:
        return 1.0 if error <= 0 else 0.0
    return max(1 + 2 * (error * math.log2(error) + (1 - error) * math.log2(1 - error)), 0.0)


@kernel
def _uniform(dice: Records) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014), which needs no time to seed."""
    dice.seed += np.uint64(0x9E3779B97F4A7C15)
    bits = dice.seed
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inlined
def _setup(path: Floats) -> Records:
    return path[:_FIRST_NODE].view(_SETUP)[0]


@kernel
def _nodes(path: Floats, uniform: float) -> tuple[Records, Records]:
    """The path's nodes, and a `_PLACE` for each."""
    nodes = path[_FIRST_NODE:].view(_NODE)
    at = np.empty(len(nodes), _PLACE)
    at[0].seed = np.uint64(uniform * 2.0**53)
    return nodes, at
