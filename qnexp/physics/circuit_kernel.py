"""The compiled simulation of a circuit, from event to event. docs/repeaters.md has the protocol.

No message is simulated. When a repeater swaps, it works out when the news will reach the two nodes
that hold the longer pair, and writes those times into their qubits. A node acts only at such times.

Each holder of a pair has its own copy of what there is to know of the pair. The state in that copy
lacks the decay of the two qubits that hold it, which is applied when each is used. Times are whole
nanoseconds since the circuit began.

No kernel returns an array, because a Ctrl-C at that moment would surface as a `SystemError`. A
helper is compiled anew wherever it is called, so the large ones are called from few places.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qnexp.causes import CUTOFF, LOW_FIDELITY, PHOTONS_LOST, SWAP_FAILED
from qnexp.compiled import Records, kernel, record_type, shared
from qnexp.network.network import Floats
from qnexp.physics import states
from qnexp.physics.outlook import Link, Node, Setup
from qnexp.physics.states import State

LONGEST_NS = 2.0**51
"""Up to this time, a float has room for the two phases below."""
_SWAPS, _FREES = 0.25, 0.5
"""They are added to an event's time, so that heralds and news come first at each instant."""
MEASURED, GONE = -1, -2
"""In place of a pair's other holder: an end that has measured, or a qubit that was freed."""

SETUP = record_type(" ".join(Setup._fields))
STAGE = record_type(" ".join([*Node._fields, *Link._fields, "light_ns"]))
"""A node, the link to its right, and the flight of news from the source to the node."""
QUBIT = record_type(
    "free_at next_herald herald since ready known far_known lost expires x y z",
    integers="far reach lane place",
    flags="is_held is_ready was_freed has_heralded was_set_back",
)
"""Lane after lane, each from the source on. A link's two qubits differ in their number's last bit.

- `place` is its number within its `lane`, so its node is (place + 1) // 2.
- While it is free, it has been so since `free_at`, and `next_herald` may hold its lane's next one.
  It `was_freed` until `_schedule` has seen that.
- While it is held, `herald` is that of its own link, and it has decayed `since` some time.
- `far` is the pair's other holder, and `reach` that holder's node.
- `known` is when its node has heard of every swap in the pair, and `far_known` when the other has.
- `ready`, `lost` and `expires` are when its node may swap it, or learns that it must free it.
"""
HEARD = record_type("herald heard")
"""With a cutoff, for each qubit and each link of its pair: the herald, and when the node hears."""
SHELVED = record_type("x y z since", flags="is_full")
"""For each lane of a link and each round of purification: the pair that waits for a partner."""
ENTRY = record_type("key", "index")
"""Of a tournament tree. Entry 1 has the least key of the leaves, which are the second half."""
TOTALS = record_type(
    "first_ns fidelity error_x error_z latest_ns sums_until", "summed listed cause seed"
)

_Made = tuple[bool, State, tuple[float, float]]
"""Whether a new pair joins the ends, its state, and when its two holders know all of it."""


class Run(NamedTuple):
    """All that one call of `advance` works on."""

    setup: Records
    stages: Records
    qubits: Records
    heard: Records
    shelves: Records
    events: Records
    """A tree of each qubit's next event, and then of each repeater's next swap."""
    oldest: Records
    """For each place in a lane, a tree of the heralds of the ready qubits there."""
    totals: Records
    pairs: Floats
    """A row has a pair's time, fidelity and error rates, and each end's qubit and `known`."""


@partial(kernel, allocates=False)
def advance(
    arrays: Any, now: float, stop: float, enough: int, limits: tuple[int, int], uniform: float
) -> tuple[float, int, int, int, int, float, float, float, float]:
    """Run a circuit from `now` to `stop`, or until its pairs' room or the events are used up.

    `arrays` are those of a `Run`. It lists its pairs, and stops once `enough` of them are
    confirmed. With `enough` 0, those that are confirmed by `stop` are only added up. `limits` are
    the most events, and how often it may start afresh at time 0 once it has stopped.

    Returns the time reached, the pairs listed, the restarts, and the furthest cause of a loss;
    then the pairs added up, the time of the first, and the sums of their three figures.
    """
    setups, stages, qubits, heard, shelves, events, oldest, all_totals, pairs = arrays
    totals, count = all_totals[0], len(qubits)
    run = Run(setups[0], stages, qubits, heard, shelves, events, oldest, totals, pairs)
    totals.seed, totals.sums_until = uniform * 2.0**53, -1.0 if enough else stop
    totals.first_ns, totals.cause = math.inf, PHOTONS_LOST
    totals.summed = totals.listed = totals.fidelity = totals.error_x = totals.error_z = 0
    room = len(pairs) - count // 2  # One instant can deliver a pair for each two qubits.
    done = restarts = 0
    while True:
        _resume(run, now)
        until, goal, totals.latest_ns = stop, totals.listed + enough if enough else room + count, 0
        while True:
            event = events[1]
            if event.key >= now + 1:
                if totals.listed >= goal and totals.latest_ns <= stop:
                    # Only in a wide circuit can a later pair be confirmed sooner.
                    until, goal = now if count == len(oldest) else totals.latest_ns, room + count
                if event.key >= until + 1:
                    now = max(until, now)
                    break
                if done >= limits[0] or totals.listed >= room:
                    break
                now = np.floor(event.key)
            _step(run, event.index, event.key, now)
            done += 1
        if restarts == limits[1] or done >= limits[0] or totals.listed >= room:
            break
        now, restarts, done = 0.0, restarts + 1, done + count
    sums = totals.summed, totals.first_ns, totals.fidelity, totals.error_x, totals.error_z
    return (now, totals.listed, restarts, totals.cause, *sums)


@shared
def _resume(run: Run, now: float) -> None:
    """Attempts have no memory, so each lane that attempts draws anew, with its present chance.

    At time 0 the circuit is empty, whatever its arrays held.
    """
    qubits, places = run.qubits, len(run.oldest)
    for entry in run.events:
        entry.key = math.inf
    for entry in run.oldest.flat:
        entry.key = math.inf
    if not now:
        for qubit in qubits:
            qubit.is_held, qubit.was_set_back, qubit.free_at = False, False, 0.0
        for shelf in run.shelves.flat:
            shelf.is_full = False
    for index in range(len(qubits)):
        qubit = qubits[index]
        qubit.lane, qubit.place = index // places, index % places
        qubit.next_herald, qubit.has_heralded = math.inf, qubit.is_held or qubits[index ^ 1].is_held
        qubit.was_freed = not (index & 1 or qubit.is_held)
        _schedule(run, index, now)


@shared
def _step(run: Run, index: int, key: float, now: float) -> None:
    """One event: a swap, a herald, a qubit that gets ready, or one that is lost or expired."""
    qubits, oldest, places = run.qubits, run.oldest, len(run.oldest)
    used, holders = (index, GONE), (GONE, GONE)
    joins_ends, state, known = False, states.PERFECT, (now, now)
    if index >= len(qubits):
        place = 2 * (index - len(qubits))
        near = oldest[place - 1, 1].index * places + place - 1
        far = oldest[place, 1].index * places + place
        used, holders = (near, far), (qubits[near].far, qubits[far].far)
        joins_ends, state, known = _swap(run, near, far, now)
    elif not qubits[index].is_held:
        used = index & ~1, index | 1
        joins_ends, state, known = _herald(run, used[0], now)
        if joins_ends:
            holders = (MEASURED, MEASURED) if run.setup.measures else used
    elif key == now:
        qubits[index].is_ready = True
    else:
        qubit = qubits[index]
        if qubit.lost > now:
            run.totals.cause = max(run.totals.cause, CUTOFF)
        if qubit.far >= 0:
            qubits[qubit.far].far = GONE
        _release(qubit, now)
    if joins_ends:
        _deliver(run, holders, state, known, now)
    for each in used + holders:
        if each >= 0:
            _schedule(run, each, now)


@shared
def _herald(run: Run, left: int, now: float) -> _Made:
    """A lane's attempt has worked, and its pair goes through the rounds for which partners wait."""
    setup, qubits, first = run.setup, run.qubits, run.qubits[left]
    link, links = first.place >> 1, len(run.stages) - 1
    stage, beyond = run.stages[link], run.stages[link + 1]
    state, since = (stage.x, stage.y, stage.z), now - stage.period_ns * setup.delays
    first.next_herald = qubits[left + 1].next_herald = math.inf
    first.has_heralded = True
    xy_rate, z_rate = stage.xy_rate + beyond.xy_rate, stage.z_rate + beyond.z_rate
    for rounds in range(np.int64(stage.rounds)):
        shelf = run.shelves[left >> 1, rounds]
        shelf.is_full = has_to_wait = not shelf.is_full
        if shelf.is_full:
            shelf.x, shelf.y, shelf.z = state
            shelf.since = since
        else:
            older = states.decayed((shelf.x, shelf.y, shelf.z), xy_rate, z_rate, now - shelf.since)
            newer = states.decayed(state, xy_rate, z_rate, now - since)
            chance, state = states.purified(older, newer, setup.purification_weight)
            since, now = now, now + stage.flight_ns
            if not _works(chance, first, now, run.totals):
                first.was_set_back = has_to_wait = True
        if has_to_wait:
            _release(first, now)
            return False, state, (now, now)
    if stage.rounds:  # Even an end that measures has kept its qubit until now.
        state, since = states.decayed(state, xy_rate, z_rate, now - since), now
        first.was_set_back = False
    for side in range(2):
        qubit, node, reach = qubits[left + side], link + side, link + 1 - side
        qubit.is_held, qubit.is_ready = True, False
        qubit.x, qubit.y, qubit.z = state
        qubit.herald, qubit.since, qubit.known, qubit.far_known = now, since, now, now
        qubit.lost, qubit.expires = math.inf, now + setup.cutoff_ns
        qubit.reach, qubit.far, qubit.ready = reach, left + 1 - side, math.inf
        if setup.measures and (reach == 0 or reach == links):
            qubit.far = MEASURED
        if 0 < node < links and run.stages[reach].rank >= run.stages[node].rank:
            qubit.ready, qubit.is_ready = now, not stage.rounds
        elif setup.measures and (node == 0 or node == links):
            _release(qubit, now)
        if setup.cutoff_ns < math.inf:
            heard = run.heard[left + side, 0]
            heard.herald = heard.heard = now
    return links == 1, state, (now, now)


@shared
def _swap(run: Run, near: int, far: int, now: float) -> _Made:
    """Join the pairs in a repeater's left and right qubit."""
    stages, totals, left, right = run.stages, run.totals, run.qubits[near], run.qubits[far]
    repeater = stages[right.place >> 1]
    end, failed = now + repeater.swap_ns, math.inf
    state = states.swapped((left.x, left.y, left.z), (right.x, right.y, right.z))
    stored_ns = 2 * end - left.since - right.since
    state = states.decayed(state, repeater.xy_rate, repeater.z_rate, stored_ns)
    if repeater.swap_success < 1 and not _works(repeater.swap_success, right, end, totals):
        failed, totals.cause = end, max(totals.cause, SWAP_FAILED)
    to_left = repeater.light_ns - stages[left.reach].light_ns
    to_right = stages[right.reach].light_ns - repeater.light_ns
    known = (
        max(left.far_known, max(right.known, end) + to_left),
        max(right.far_known, max(left.known, end) + to_right),
    )
    for side, own in enumerate((left, right)):
        beyond, other, flight_ns = (left, near, to_right) if side else (right, far, to_left)
        if own.far >= 0:
            # That holder learns what the repeater knows, or will know, of the other pair.
            holder = run.qubits[own.far]
            if run.setup.cutoff_ns < math.inf:
                had = abs(holder.reach - ((holder.place + 1) >> 1))
                for link in range(abs(beyond.reach - holder.reach)):
                    old, new = run.heard[other, link], run.heard[own.far, had + link]
                    new.herald = old.herald
                    new.heard = max(holder.known, max(old.heard, end) + flight_ns)
                    expires = max(new.heard, new.herald + run.setup.cutoff_ns)
                    holder.expires = min(holder.expires, expires)
            sent = max(min(beyond.lost, failed), end)
            holder.lost = min(holder.lost, max(holder.known, sent + flight_ns))
            holder.x, holder.y, holder.z = state
            holder.far, holder.reach = beyond.far, beyond.reach
            holder.known, holder.far_known = known[side], known[1 - side]
            rank = stages[own.reach].rank
            if rank < math.inf and rank <= stages[beyond.reach].rank and holder.known < holder.lost:
                holder.ready = min(holder.ready, holder.known)
        _release(own, end)
    if min(failed, left.lost, right.lost) < math.inf:
        state = (math.nan, math.nan, math.nan)
    return right.reach - left.reach == len(stages) - 1, state, known


@shared
def _deliver(
    run: Run, holders: tuple[int, int], state: State, known: tuple[float, float], now: float
) -> None:
    """A pair joins the ends, so its fate is settled. A lost one's state is NaN."""
    setup, totals = run.setup, run.totals
    counts = not math.isnan(state[0]) and holders[0] != GONE and holders[1] != GONE
    for index in holders:
        if index >= 0:
            end = run.qubits[index]
            if counts and end.expires < end.known:
                counts, totals.cause = False, max(totals.cause, CUTOFF)
            node = run.stages[(end.place + 1) >> 1]
            state = states.decayed(state, node.xy_rate, node.z_rate, end.known - end.since)
            _release(end, min(end.known, end.lost, end.expires))
    if not counts:
        return
    state = states.shrunk(state, setup.swaps_weight, setup.swaps_weight)
    fidelity, error_x, error_z = states.figures_of(state)
    time_ns = max(max(known[0], known[1]) + setup.confirmation_ns, now)
    if fidelity < setup.threshold:
        totals.cause = LOW_FIDELITY
    elif time_ns <= totals.sums_until:
        totals.summed += 1
        totals.first_ns = min(totals.first_ns, time_ns)
        totals.fidelity += fidelity
        totals.error_x += error_x
        totals.error_z += error_z
    else:
        ends = np.float64(holders[0]), known[0], np.float64(holders[1]), known[1]
        for column, value in enumerate((time_ns, fidelity, error_x, error_z, *ends)):
            run.pairs[totals.listed, column] = value
        totals.listed += 1
        totals.latest_ns = max(totals.latest_ns, time_ns)


@shared
def _release(qubit: Records, time: float) -> None:
    qubit.is_held, qubit.was_freed, qubit.free_at = False, True, time


@shared
def _schedule(run: Run, index: int, now: float) -> None:
    """Enter a qubit's next event, and a swap if its repeater has a ready qubit on each side."""
    qubit, twin, oldest = run.qubits[index], run.qubits[index ^ 1], run.oldest
    if qubit.was_freed and not (twin.is_held or twin.was_freed):  # Its lane attempts again.
        link, since = run.stages[qubit.place >> 1], max(qubit.free_at, twin.free_at)
        if since < now:  # The attempts of earlier slots have failed.
            since += np.floor((now - since) / link.period_ns) * link.period_ns
        qubit.next_herald = _next_herald(link, qubit, since, run.totals)
    key, ready_since, qubit.was_freed = qubit.next_herald, math.inf, False
    if qubit.is_held:
        key = min(qubit.lost, qubit.expires) + _FREES
        if qubit.is_ready:
            ready_since = qubit.herald
        else:
            key = min(key, qubit.ready)
    _enter(run.events, index, key)
    if _enter(oldest[qubit.place], qubit.lane, ready_since):
        node = (qubit.place + 1) >> 1
        can_swap = max(oldest[2 * node - 1, 1].key, oldest[2 * node, 1].key) < math.inf
        _enter(run.events, len(run.qubits) + node, now + _SWAPS if can_swap else math.inf)


@shared
def _enter(tree: Records, index: int, key: float) -> bool:
    """Set a leaf of a tournament tree, and say whether that changed it. Low indices win ties."""
    place, one = np.uint64(len(tree) // 2 + index), np.uint64(1)  # Unsigned indices are quicker.
    if tree[place].key == key:
        return False
    tree[place].key, tree[place].index = key, index
    while place > one:  # It has no branch, which would be mispredicted half of the time.
        other = tree[place ^ one]
        loses = (other.key < key) | ((other.key == key) & (other.index < index))
        key, index = min(key, other.key), index + loses * (other.index - index)
        place >>= one
        tree[place].key, tree[place].index = key, index
    return True


# The two kinds of chance are told their qubit and time, so that a test can script them.


@shared
def _next_herald(link: Records, qubit: Records, since: float, totals: Records) -> Any:
    """A lane's first success comes after a geometric number of attempts."""
    attempts = np.floor(math.log(1 - _uniform(totals)) / link.log_failure) + 1
    return since + attempts * link.period_ns


@shared
def _works(chance: float, qubit: Records, time: float, totals: Records) -> bool:
    return _uniform(totals) < chance


@shared
def _uniform(totals: Records) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014), which needs no time to seed."""
    totals.seed += -0x61C8864680B583EB
    bits = np.uint64(totals.seed)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
