"""The compiled simulation of a circuit, from event to event. docs/repeaters.md has the protocol.

No message is simulated. When a repeater swaps, it works out when the news will reach the two nodes
that hold the longer pair, and writes those times into their qubits. A node acts only at such times.

Each holder of a pair has its own copy of what there is to know of the pair. The state in that copy
lacks the decay of the two qubits that hold it, which is applied when each is used. Times are whole
nanoseconds since the circuit began.

No kernel returns an array, because a Ctrl-C at that moment would surface as a `SystemError`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qnexp.causes import CUTOFF, LOW_FIDELITY, PHOTONS_LOST, SWAP_FAILED
from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats
from qnexp.physics.states import (
    State,
    decayed,
    error_rates_of,
    fidelity_of,
    purified,
    shrunk,
    swapped,
)

Records = Any
"""An array of one of the types of record below, or one of its records."""

LONGEST_NS = 2.0**51
"""Up to this time, a float has room for the two phases below."""
_SWAPS, _FREES = 0.25, 0.5
"""They are added to an event's time, so that heralds and news come first at each instant."""
MEASURED, GONE = -1, -2
"""In place of a pair's other holder: an end that has measured, or a qubit that was freed."""


class Setup(NamedTuple):
    """What holds for the whole circuit."""

    swaps_weight: float
    """What all the swaps together multiply the state by."""
    cutoff_ns: float
    threshold: float
    most_rounds: int
    purification_weight: float
    delays: bool
    measures: bool
    confirmation_ns: float
    """What a delivery takes beyond the news of its swaps."""


class Node(NamedTuple):
    xy_rate: float
    """This and the next are a stored qubit's `Decay`, per ns."""
    z_rate: float
    swap_success: float
    swap_ns: float
    swap_weight: float
    rank: float


class Link(NamedTuple):
    period_ns: float
    log_failure: float
    """Of one attempt."""
    x: float
    """This and the next two are the state of a fresh pair."""
    y: float
    z: float
    flight_ns: float
    """Of news from one of its nodes to the other."""
    rounds: int


def _record(reals: str | tuple[str, ...], integers: str = "", flags: str = "") -> np.dtype[Any]:
    names = reals.split() if isinstance(reals, str) else reals
    fields = dict.fromkeys(names, "f8") | dict.fromkeys(integers.split(), "i8")
    return np.dtype(list((fields | dict.fromkeys(flags.split(), "?")).items()), align=True)


SETUP = _record(Setup._fields)
STAGE = _record((*Node._fields, *Link._fields, "light_ns"))
"""A node, the link to its right, and the flight of news from the source to the node."""
QUBIT = _record(
    "free_at next_herald herald since ready known far_known lost expires x y z",
    "far reach lane place",
    "is_held is_ready has_heralded was_set_back",
)
"""Lane after lane, each from the source on. A link's two qubits differ in their number's last bit.

- `place` is its number within its `lane`, so its node is (place + 1) // 2.
- While it is free, it has been so since `free_at`, and `next_herald` may hold its lane's next one.
- While it is held, `herald` is that of its own link, and it has decayed `since` some time.
- `far` is the pair's other holder, and `reach` that holder's node.
- `known` is when its node has heard of every swap in the pair, and `far_known` when the other has.
- `ready`, `lost` and `expires` are when its node may swap it, or learns that it must free it.
"""
HEARD = _record("herald heard")
"""With a cutoff, for each qubit and each link of its pair: the herald, and when the node hears."""
SHELVED = _record("x y z since", flags="is_full")
"""For each lane of a link and each round of purification: the pair that waits for a partner."""
PAIR = _record("time_ns fidelity error_x error_z source_ready end_ready", "source_lane end_lane")
"""A delivery, and the lanes in which the two ends hold it until they are ready."""
_TOTALS = _record(
    "first_ns fidelity error_x error_z latest_ns sums_until", "summed listed cause seed"
)
_ENTRY = _record("key", "index")
"""Of a tournament tree. Entry 1 has the least key of the leaves, which are the second half."""


@kernel
def advance(
    setups: Records,
    stages: Records,
    qubits: Records,
    heard: Records,
    shelves: Records,
    pairs: Records,
    start: float,
    stop: float,
    enough: int,
    most_events: int,
    uniform: float,
) -> tuple[float, int, int, int, int, float, float, float, float]:
    """Run a circuit from `start` to `stop`, or until `pairs` is nearly full or the events are up.

    Its pairs are listed in `pairs`, and it stops once `enough` of them are confirmed. With
    `enough` 0, those that are confirmed by `stop` are only added up.

    Returns the time reached, the events, the furthest cause of a loss, and the pairs listed; then
    the number added up, the time of the first, and the sums of their fidelities and error rates.
    """
    setup, totals = setups[0], np.empty(1, _TOTALS)[0]
    links, count = len(stages) - 1, len(qubits)
    width = count // (2 * links)
    events = np.empty(_tree_size(count + links), _ENTRY)  # Qubits, and then the repeaters' swaps.
    oldest = np.empty((2 * links, _tree_size(width)), _ENTRY)  # By place, the ready qubits.
    totals.seed, totals.sums_until = int(uniform * 2.0**53), -1.0 if enough else stop
    _resume(stages, qubits, events, oldest, totals, start)
    room = len(pairs) - links * width  # One instant can deliver that many.
    now, places, done = start, 2 * links, 0
    while True:
        key, index = events[1].key, events[1].index
        if key >= now + 1:
            if enough and totals.listed >= enough:
                stop, enough = min(stop, totals.latest_ns), 0
            if key >= stop + 1:
                now = max(stop, now)
                break
            if done >= most_events or totals.listed >= room:
                break
            now = np.floor(key)
        done += 1
        # A herald or a swap makes a pair, whose holders are `left` and `right`.
        made, left, right, used = False, GONE, GONE, (index, GONE)
        state, known_left, known_right = (0.0, 0.0, 0.0), now, now
        if index >= count:
            place = 2 * (index - count)
            near = oldest[place - 1, 1].index * places + place - 1
            far = oldest[place, 1].index * places + place
            used, left, right = (near, far), qubits[near].far, qubits[far].far
            made, state, known_left, known_right = _swap(
                setup, stages, qubits, heard, near, far, totals, now
            )
        elif not qubits[index].is_held:
            used = index & ~1, index | 1
            made, state, known_left = _herald(
                setup, stages, qubits, heard, shelves, used[0], totals, now
            )
            left, right = (MEASURED, MEASURED) if setup.measures else used
            known_right = known_left
            if not made:
                left = right = GONE
        elif key == now:
            qubits[index].is_ready = True
        else:
            _discard(stages, qubits, index, totals, now)
        if made:
            _deliver(
                setup, stages, qubits, pairs, left, right, state,
                known_left, known_right, totals, now,
            )  # fmt: skip
        for each in (used[0], used[1], left, right):
            if each >= 0:
                _schedule(qubits, events, oldest, each, now)
    sums = totals.summed, totals.first_ns, totals.fidelity, totals.error_x, totals.error_z
    return (now, done, totals.cause, totals.listed, *sums)


@kernel
def first_pairs(
    setups: Records,
    stages: Records,
    qubits: Records,
    heard: Records,
    shelves: Records,
    pairs: Records,
    stop: float,
    most_events: int,
    first_trial: int,
    firsts: Floats,
) -> tuple[int, int]:
    """Start the circuit afresh for each row of `firsts`, or until the events are up.

    Returns the trials, and those with a pair by `stop`. Each of these fills a row, with the pair's
    time, fidelity and error rates.
    """
    trials = won = 0
    while trials < len(firsts) and most_events > 0:
        for qubit in qubits:
            qubit.is_held, qubit.was_set_back, qubit.free_at = False, False, 0.0
        for lane in range(len(shelves)):
            for shelf in shelves[lane]:
                shelf.is_full = False
        uniform, enough = (first_trial + trials) * 2.0**-40, np.int64(1)
        _, done, _, listed, _, _, _, _, _ = advance(
            setups, stages, qubits, heard, shelves, pairs, 0.0, stop, enough, most_events, uniform
        )
        trials, most_events, first = trials + 1, most_events - done, pairs[0]
        for pair in pairs[:listed]:
            first = pair if pair.time_ns < first.time_ns else first
        if listed and first.time_ns <= stop:
            firsts[won, 0], firsts[won, 1] = first.time_ns, first.fidelity
            firsts[won, 2], firsts[won, 3] = first.error_x, first.error_z
            won += 1
    return trials, won


@shared
def _resume(
    stages: Records, qubits: Records, events: Records, oldest: Records, totals: Records, now: float
) -> None:
    """Attempts have no memory, so each lane that attempts draws anew, with its present chance."""
    totals.first_ns, totals.latest_ns, totals.cause = math.inf, 0.0, PHOTONS_LOST
    totals.fidelity = totals.error_x = totals.error_z = 0.0
    totals.summed = totals.listed = 0
    for entry in events:
        entry.key = math.inf
    for place in range(len(oldest)):
        for entry in oldest[place]:
            entry.key = math.inf
    for index in range(len(qubits)):
        qubit, twin = qubits[index], qubits[index ^ 1]
        qubit.lane, qubit.place = divmod(index, len(oldest))
        qubit.next_herald, qubit.has_heralded = math.inf, qubit.is_held or twin.is_held
        if not (index & 1 or qubit.has_heralded):
            link, since = stages[qubit.place >> 1], max(qubit.free_at, twin.free_at)
            since += math.floor(max(now - since, 0.0) / link.period_ns) * link.period_ns
            qubit.next_herald = since + _time_to_herald(link, qubit, since, totals)
        _schedule(qubits, events, oldest, index, now)


@shared
def _herald(
    setup: Records,
    stages: Records,
    qubits: Records,
    heard: Records,
    shelves: Records,
    left: int,
    totals: Records,
    now: float,
) -> tuple[bool, State, float]:
    """A lane's attempt has worked. Returns whether that joins the ends, the state, and the time."""
    link, links = qubits[left].place >> 1, len(stages) - 1
    stage = stages[link]
    state, since = (stage.x, stage.y, stage.z), now - stage.period_ns * setup.delays
    qubits[left].next_herald = qubits[left + 1].next_herald = math.inf
    qubits[left].has_heralded = True
    if stage.rounds:
        is_done, state, now = _purify(
            setup, stage, stages[link + 1], shelves[left >> 1], qubits[left], state, totals, now
        )
        if not is_done:
            _release(stages, qubits, left, now, totals)
            return False, state, now
        since = now
    for side in range(2):
        qubit, node, reach = qubits[left + side], link + side, link + 1 - side
        qubit.is_held, qubit.is_ready = True, False
        qubit.x, qubit.y, qubit.z = state
        qubit.herald, qubit.since, qubit.known, qubit.far_known = now, since, now, now
        qubit.lost, qubit.expires = math.inf, now + setup.cutoff_ns
        qubit.reach, qubit.far, qubit.ready = reach, left + 1 - side, math.inf
        if setup.measures and (reach == 0 or reach == links):
            qubit.far = MEASURED
        if 0 < node < links and stages[reach].rank >= stages[node].rank:
            qubit.ready, qubit.is_ready = now, not stage.rounds
        if setup.cutoff_ns < math.inf:
            heard[left + side, 0].herald = heard[left + side, 0].heard = now
    for side in range(2):
        if qubits[left + 1 - side].far == MEASURED:
            _release(stages, qubits, left + side, now, totals)
    return links == 1, state, now


@shared
def _purify(
    setup: Records,
    link: Records,
    far: Records,
    shelves: Records,
    qubit: Records,
    state: State,
    totals: Records,
    now: float,
) -> tuple[bool, State, float]:
    """Take a fresh pair through the rounds for which partners wait.

    Returns whether it got through all, its state, and when the link's nodes know that.
    """
    xy_rate, z_rate = link.xy_rate + far.xy_rate, link.z_rate + far.z_rate
    state = decayed(state, xy_rate, z_rate, link.period_ns * setup.delays)
    for rounds in range(int(link.rounds)):
        shelf = shelves[rounds]
        shelf.is_full = not shelf.is_full
        if shelf.is_full:
            shelf.x, shelf.y, shelf.z = state
            shelf.since = now
            return False, state, now
        older = decayed((shelf.x, shelf.y, shelf.z), xy_rate, z_rate, now - shelf.since)
        chance, state = purified(older, state, setup.purification_weight)
        state, now = decayed(state, xy_rate, z_rate, link.flight_ns), now + link.flight_ns
        if _uniform(totals) >= chance:
            qubit.was_set_back = True
            return False, state, now
    qubit.was_set_back = False
    return True, state, now


@shared
def _swap(
    setup: Records,
    stages: Records,
    qubits: Records,
    heard: Records,
    near: int,
    far: int,
    totals: Records,
    now: float,
) -> tuple[bool, State, float, float]:
    """Join the pairs in a repeater's left and right qubit.

    Returns whether the new pair joins the ends, its state, and when its holders know all of it.
    """
    left, right = qubits[near], qubits[far]
    node = right.place >> 1
    repeater = stages[node]
    end = now + repeater.swap_ns
    state = swapped((left.x, left.y, left.z), (right.x, right.y, right.z))
    state = decayed(state, repeater.xy_rate, repeater.z_rate, 2 * end - left.since - right.since)
    failed = math.inf
    if repeater.swap_success < 1 and not _swap_works(repeater, node, end, totals):
        failed, totals.cause = end, max(totals.cause, SWAP_FAILED)
    to_left = repeater.light_ns - stages[left.reach].light_ns
    to_right = stages[right.reach].light_ns - repeater.light_ns
    known_left = max(left.far_known, max(right.known, end) + to_left)
    known_right = max(right.far_known, max(left.known, end) + to_right)
    sides = (
        (near, far, to_left, known_left, known_right),
        (far, near, to_right, known_right, known_left),
    )
    for own, other, flight_ns, known, far_known in sides:
        # The holder beyond `own` learns what the repeater knows, or will know, of `other`.
        index, beyond = qubits[own].far, qubits[other]
        if index >= 0:
            holder, sent = qubits[index], max(min(beyond.lost, failed), end)
            holder.lost = min(holder.lost, max(holder.known, sent + flight_ns))
            had = abs(qubits[own].reach - node)
            for link in range(abs(beyond.reach - node) if setup.cutoff_ns < math.inf else 0):
                old, new = heard[other, link], heard[index, had + link]
                new.herald = old.herald
                new.heard = max(holder.known, max(old.heard, end) + flight_ns)
                holder.expires = min(holder.expires, max(new.heard, new.herald + setup.cutoff_ns))
            holder.x, holder.y, holder.z = state
            holder.far, holder.reach = beyond.far, beyond.reach
            holder.known, holder.far_known = known, far_known
            rank = stages[qubits[own].reach].rank
            if known < holder.lost and stages[beyond.reach].rank >= rank and rank < math.inf:
                holder.ready = min(holder.ready, known)
        _release(stages, qubits, own, end, totals)
    if min(failed, left.lost, right.lost) < math.inf:
        state = (math.nan, math.nan, math.nan)
    return right.reach - left.reach == len(stages) - 1, state, known_left, known_right


@shared
def _deliver(
    setup: Records,
    stages: Records,
    qubits: Records,
    pairs: Records,
    left: int,
    right: int,
    state: State,
    known_left: float,
    known_right: float,
    totals: Records,
    now: float,
) -> None:
    """A pair joins the ends, so its fate is settled. A lost one's state is NaN."""
    counts, pair = not math.isnan(state[0]), pairs[totals.listed]
    for index, stage in ((left, stages[0]), (right, stages[len(stages) - 1])):
        if index >= 0:
            end = qubits[index]
            if counts and end.expires < end.known:
                counts, totals.cause = False, max(totals.cause, CUTOFF)
            state = decayed(state, stage.xy_rate, stage.z_rate, end.known - end.since)
            _release(stages, qubits, index, min(end.known, end.lost, end.expires), totals)
    if not counts or left == GONE or right == GONE:
        return
    state = shrunk(state, setup.swaps_weight, setup.swaps_weight)
    pair.fidelity = fidelity_of(state)
    pair.error_x, pair.error_z = error_rates_of(state)
    pair.time_ns = max(max(known_left, known_right) + setup.confirmation_ns, now)
    if pair.fidelity < setup.threshold:
        totals.cause = LOW_FIDELITY
    elif pair.time_ns <= totals.sums_until:
        totals.summed += 1
        totals.first_ns = min(totals.first_ns, pair.time_ns)
        totals.fidelity += pair.fidelity
        totals.error_x += pair.error_x
        totals.error_z += pair.error_z
    else:
        pair.source_ready, pair.source_lane = known_left, qubits[left].lane if left >= 0 else -1
        pair.end_ready, pair.end_lane = known_right, qubits[right].lane if right >= 0 else -1
        totals.listed += 1
        totals.latest_ns = max(totals.latest_ns, pair.time_ns)


@shared
def _discard(stages: Records, qubits: Records, index: int, totals: Records, now: float) -> None:
    """A node frees a qubit that it knows to be lost or expired."""
    qubit = qubits[index]
    if qubit.lost > now:
        totals.cause = max(totals.cause, CUTOFF)
    if qubit.far >= 0:
        qubits[qubit.far].far = GONE
    _release(stages, qubits, index, now, totals)


@shared
def _release(stages: Records, qubits: Records, index: int, time: float, totals: Records) -> None:
    """The qubit is free from that time on. Its lane attempts once its twin is free too."""
    qubit, twin = qubits[index], qubits[index ^ 1]
    qubit.is_held, qubit.free_at = False, time
    if not twin.is_held:
        link, since = stages[qubit.place >> 1], max(time, twin.free_at)
        qubit.next_herald = since + _time_to_herald(link, qubit, since, totals)


@shared
def _schedule(qubits: Records, events: Records, oldest: Records, index: int, now: float) -> None:
    """Enter a qubit's next event, and a swap if its repeater has a ready qubit on each side."""
    qubit, ready_since = qubits[index], math.inf
    key, place = qubit.next_herald, qubit.place
    if qubit.is_held:
        key = min(qubit.lost, qubit.expires) + _FREES
        if qubit.is_ready:
            ready_since = qubit.herald
        else:
            key = min(key, qubit.ready)
    _enter(events, index, key)
    if _enter(oldest[place], qubit.lane, ready_since):
        node = (place + 1) >> 1
        can_swap = max(oldest[2 * node - 1, 1].key, oldest[2 * node, 1].key) < math.inf
        _enter(events, len(qubits) + node, now + _SWAPS if can_swap else math.inf)


@shared
def _enter(tree: Records, index: int, key: float) -> bool:
    """Set a leaf of a tournament tree, and say whether that changed it. Low indices win ties."""
    place = np.uint64(len(tree) // 2 + index)  # An unsigned index needs no check of its sign.
    if tree[place].key == key:
        return False
    one = np.uint64(1)
    tree[place].key, tree[place].index = key, index
    while place > one:
        left, right = tree[place & ~one], tree[place | one]
        place >>= one
        tree[place].index = right.index if right.key < left.key else left.index
        tree[place].key = right.key if right.key < left.key else left.key
    return True


@shared
def _tree_size(leaves: int) -> int:
    size = 2
    while size < 2 * leaves:
        size *= 2
    return size


@shared
def _time_to_herald(link: Records, qubit: Records, since: float, totals: Records) -> float:
    """A lane's first success comes after a geometric number of attempts."""
    attempts = np.floor(math.log(1 - _uniform(totals)) / link.log_failure) + 1
    return attempts * link.period_ns  # type: ignore[no-any-return]


@shared
def _swap_works(repeater: Records, node: int, end: float, totals: Records) -> bool:
    """Like the function above, it is told the place and time, so that a test can script it."""
    return _uniform(totals) < repeater.swap_success  # type: ignore[no-any-return]


@shared
def _uniform(totals: Records) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014), which needs no time to seed."""
    totals.seed += -0x61C8864680B583EB
    bits = np.uint64(totals.seed)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]
