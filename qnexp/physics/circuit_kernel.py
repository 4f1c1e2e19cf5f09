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
from qnexp.physics import states
from qnexp.physics.states import State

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

    def herald_chance(self, time_ns: float) -> float:
        """The chance that one of the attempts that fit that time works."""
        return -math.expm1(max(time_ns, 0) // self.period_ns * max(self.log_failure, -1e3))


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


Arrays = tuple[Records, Records, Records, Records, Records, Records]
"""One `SETUP`, the `STAGE`s, the `QUBIT`s, `HEARD`, `SHELVED`, and room for `PAIR`s."""


class Run(NamedTuple):
    """All that one call of `advance` works on."""

    setup: Records
    stages: Records
    qubits: Records
    heard: Records
    shelves: Records
    pairs: Records
    events: Records
    """A tree of each qubit's next event, and then of each repeater's next swap."""
    oldest: Records
    """For each place in a lane, a tree of the heralds of the ready qubits there."""
    totals: Records


@kernel
def advance(
    arrays: Arrays, now: float, stop: float, enough: int, limits: tuple[int, int], uniform: float
) -> tuple[float, int, int, int, int, float, float, float, float]:
    """Run a circuit from `now` to `stop`, or until its pairs' room or the events are used up.

    It lists its pairs, and stops once `enough` of them are confirmed. With `enough` 0, those that
    are confirmed by `stop` are only added up. `limits` are the most events, and how often it may
    start afresh at time 0 once it has stopped.

    Returns the time reached, the pairs listed, the restarts, and the furthest cause of a loss;
    then the pairs added up, the time of the first, and the sums of their three figures.
    """
    setups, stages, qubits, heard, shelves, pairs = arrays
    count, places, box = len(qubits), 2 * (len(stages) - 1), np.empty(1, _TOTALS)
    events = np.empty(_tree_size(count + places // 2), _ENTRY)
    oldest = np.empty((places, _tree_size(count // places)), _ENTRY)
    totals = box[0]
    run = Run(setups[0], stages, qubits, heard, shelves, pairs, events, oldest, totals)
    totals.seed, totals.sums_until = int(uniform * 2.0**53), -1.0 if enough else stop
    totals.first_ns, totals.cause = math.inf, PHOTONS_LOST
    totals.summed = totals.listed = totals.fidelity = totals.error_x = totals.error_z = 0
    room = len(pairs) - count // 2  # One instant can deliver a pair for each two qubits.
    done = restarts = 0
    while True:
        _resume(run, now)
        until, goal, totals.latest_ns = stop, totals.listed + enough if enough else room + count, 0
        while True:
            key, index = events[1].key, events[1].index
            if key >= now + 1:
                if totals.listed >= goal and totals.latest_ns <= stop:
                    # Only in a wide circuit can a later pair be confirmed sooner.
                    until, goal = now if count == places else totals.latest_ns, room + count
                if key >= until + 1 or done >= limits[0] or totals.listed >= room:
                    break
                now = np.floor(key)
            _step(run, index, key, now)
            done += 1
        now = max(until, now) if key >= until + 1 else now
        if restarts == limits[1] or done >= limits[0] or totals.listed >= room:
            break
        now, restarts, done = 0.0, restarts + 1, done + count
    totals = box[0]  # A record does not keep its array alive, but this last use does.
    sums = totals.summed, totals.first_ns, totals.fidelity, totals.error_x, totals.error_z
    return (now, totals.listed, restarts, totals.cause, *sums)


@shared
def _step(run: Run, index: int, key: float, now: float) -> None:
    """One event: a swap, a herald, a qubit that gets ready, or one that is freed."""
    qubits, oldest, count, places = run.qubits, run.oldest, len(run.qubits), len(run.oldest)
    # A herald or a swap makes a pair, whose holders know all of it at two times.
    joins_ends, used, holders = False, (index, GONE), (GONE, GONE)
    state, known = states.PERFECT, (now, now)
    if index >= count:
        place = 2 * (index - count)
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
        _discard(run, index, now)
    if joins_ends:
        _deliver(run, holders, state, known, now)
    for each in used + holders:
        if each >= 0:
            _schedule(run, each, now)


@shared
def _resume(run: Run, now: float) -> None:
    """Attempts have no memory, so each lane that attempts draws anew, with its present chance.

    At time 0 the circuit is empty, whatever its arrays held.
    """
    totals, places = run.totals, len(run.oldest)
    for index in range(0 if now else len(run.qubits)):
        qubit = run.qubits[index]
        qubit.is_held, qubit.was_set_back, qubit.free_at = False, False, 0.0
        for shelf in run.shelves[index >> 1]:
            shelf.is_full = False
    for entry in run.events:
        entry.key = math.inf
    for place in range(places):
        for entry in run.oldest[place]:
            entry.key = math.inf
    for index in range(len(run.qubits)):
        qubit, twin = run.qubits[index], run.qubits[index ^ 1]
        qubit.lane, qubit.place = divmod(index, places)
        qubit.next_herald, qubit.has_heralded = math.inf, qubit.is_held or twin.is_held
        if not (index & 1 or qubit.has_heralded):
            link, since = run.stages[qubit.place >> 1], max(qubit.free_at, twin.free_at)
            since += np.floor(max(now - since, 0.0) / link.period_ns) * link.period_ns
            qubit.next_herald = _next_herald(link, qubit, since, totals)
        _schedule(run, index, now)


@shared
def _herald(run: Run, left: int, now: float) -> tuple[bool, State, tuple[float, float]]:
    """A lane's attempt has worked. Returns what `_swap` does."""
    setup, stages, qubits = run.setup, run.stages, run.qubits
    link, links = qubits[left].place >> 1, len(stages) - 1
    stage = stages[link]
    state, since = (stage.x, stage.y, stage.z), now - stage.period_ns * setup.delays
    qubits[left].next_herald = qubits[left + 1].next_herald = math.inf
    qubits[left].has_heralded = True
    if stage.rounds:
        is_done, state, now = _purify(run, left, state, now)
        if not is_done:
            _release(run, left, now)
            return False, state, (now, now)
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
            run.heard[left + side, 0].herald = run.heard[left + side, 0].heard = now
    for side in range(2):
        if qubits[left + 1 - side].far == MEASURED:
            _release(run, left + side, now)
    return links == 1, state, (now, now)


@shared
def _purify(run: Run, left: int, state: State, now: float) -> tuple[bool, State, float]:
    """Take a fresh pair through the rounds for which partners wait.

    Returns whether it got through all, its state, and when the link's nodes know that.
    """
    qubit = run.qubits[left]
    link, far = run.stages[qubit.place >> 1], run.stages[(qubit.place >> 1) + 1]
    xy_rate, z_rate = link.xy_rate + far.xy_rate, link.z_rate + far.z_rate
    state = states.decayed(state, xy_rate, z_rate, link.period_ns * run.setup.delays)
    for rounds in range(int(link.rounds)):
        shelf = run.shelves[left >> 1, rounds]
        shelf.is_full = not shelf.is_full
        if shelf.is_full:
            shelf.x, shelf.y, shelf.z = state
            shelf.since = now
            return False, state, now
        older = states.decayed((shelf.x, shelf.y, shelf.z), xy_rate, z_rate, now - shelf.since)
        chance, state = states.purified(older, state, run.setup.purification_weight)
        state, now = states.decayed(state, xy_rate, z_rate, link.flight_ns), now + link.flight_ns
        if not _works(chance, qubit, now, run.totals):
            qubit.was_set_back = True
            return False, state, now
    qubit.was_set_back = False
    return True, state, now


@shared
def _swap(run: Run, near: int, far: int, now: float) -> tuple[bool, State, tuple[float, float]]:
    """Join the pairs in a repeater's left and right qubit.

    Returns whether the new pair joins the ends, its state, and when its holders know all of it.
    """
    stages, qubits, totals = run.stages, run.qubits, run.totals
    left, right = qubits[near], qubits[far]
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
    for side, (own, other, flight_ns) in enumerate(((near, far, to_left), (far, near, to_right))):
        index = qubits[own].far
        if index >= 0:
            # That holder learns what the repeater knows, or will know, of the other pair.
            holder, beyond = qubits[index], qubits[other]
            if run.setup.cutoff_ns < math.inf:
                _tell_heralds(run, index, other, end, flight_ns)
            sent = max(min(beyond.lost, failed), end)
            holder.lost = min(holder.lost, max(holder.known, sent + flight_ns))
            holder.x, holder.y, holder.z = state
            holder.far, holder.reach = beyond.far, beyond.reach
            holder.known, holder.far_known = known[side], known[1 - side]
            rank = stages[qubits[own].reach].rank
            may_swap = rank < math.inf and rank <= stages[beyond.reach].rank
            if may_swap and holder.known < holder.lost:
                holder.ready = min(holder.ready, holder.known)
        _release(run, own, end)
    if min(failed, left.lost, right.lost) < math.inf:
        state = (math.nan, math.nan, math.nan)
    return right.reach - left.reach == len(stages) - 1, state, known


@shared
def _tell_heralds(run: Run, index: int, other: int, sent: float, flight_ns: float) -> None:
    """A holder hears of each link in the pair of `other`, and frees its qubit when one expires."""
    holder, beyond = run.qubits[index], run.qubits[other]
    had = abs(holder.reach - ((holder.place + 1) >> 1))
    for link in range(abs(beyond.reach - holder.reach)):
        old, new = run.heard[other, link], run.heard[index, had + link]
        new.herald, new.heard = old.herald, max(holder.known, max(old.heard, sent) + flight_ns)
        holder.expires = min(holder.expires, max(new.heard, new.herald + run.setup.cutoff_ns))


@shared
def _deliver(
    run: Run, holders: tuple[int, int], state: State, known: tuple[float, float], now: float
) -> None:
    """A pair joins the ends, so its fate is settled. A lost one's state is NaN."""
    setup, qubits, totals = run.setup, run.qubits, run.totals
    left, right = holders
    counts = not math.isnan(state[0]) and left != GONE and right != GONE
    for index in holders:
        if index >= 0:
            end = qubits[index]
            if counts and end.expires < end.known:
                counts, totals.cause = False, max(totals.cause, CUTOFF)
            node = run.stages[(end.place + 1) >> 1]
            state = states.decayed(state, node.xy_rate, node.z_rate, end.known - end.since)
            _release(run, index, min(end.known, end.lost, end.expires))
    if not counts:
        return
    pair, state = (
        run.pairs[totals.listed],
        states.shrunk(state, setup.swaps_weight, setup.swaps_weight),
    )
    pair.fidelity = states.fidelity_of(state)
    pair.error_x, pair.error_z = states.error_rates_of(state)
    pair.time_ns = max(max(known[0], known[1]) + setup.confirmation_ns, now)
    if pair.fidelity < setup.threshold:
        totals.cause = LOW_FIDELITY
    elif pair.time_ns <= totals.sums_until:
        totals.summed += 1
        totals.first_ns = min(totals.first_ns, pair.time_ns)
        totals.fidelity += pair.fidelity
        totals.error_x += pair.error_x
        totals.error_z += pair.error_z
    else:
        pair.source_ready, pair.source_lane = known[0], qubits[left].lane if left >= 0 else -1
        pair.end_ready, pair.end_lane = known[1], qubits[right].lane if right >= 0 else -1
        totals.listed += 1
        totals.latest_ns = max(totals.latest_ns, pair.time_ns)


@shared
def _discard(run: Run, index: int, now: float) -> None:
    """A node frees a qubit that it knows to be lost or expired."""
    qubit = run.qubits[index]
    if qubit.lost > now:
        run.totals.cause = max(run.totals.cause, CUTOFF)
    if qubit.far >= 0:
        run.qubits[qubit.far].far = GONE
    _release(run, index, now)


@shared
def _release(run: Run, index: int, time: float) -> None:
    """The qubit is free from that time on. Its lane attempts once its twin is free too."""
    qubit, twin = run.qubits[index], run.qubits[index ^ 1]
    qubit.is_held, qubit.free_at = False, time
    if not twin.is_held:
        link, since = run.stages[qubit.place >> 1], max(time, twin.free_at)
        qubit.next_herald = _next_herald(link, qubit, since, run.totals)


@shared
def _schedule(run: Run, index: int, now: float) -> None:
    """Enter a qubit's next event, and a swap if its repeater has a ready qubit on each side."""
    qubit, oldest, ready_since = run.qubits[index], run.oldest, math.inf
    key, place = qubit.next_herald, qubit.place
    if qubit.is_held:
        key = min(qubit.lost, qubit.expires) + _FREES
        if qubit.is_ready:
            ready_since = qubit.herald
        else:
            key = min(key, qubit.ready)
    _enter(run.events, index, key)
    if _enter(oldest[place], qubit.lane, ready_since):
        node = (place + 1) >> 1
        can_swap = max(oldest[2 * node - 1, 1].key, oldest[2 * node, 1].key) < math.inf
        _enter(run.events, len(run.qubits) + node, now + _SWAPS if can_swap else math.inf)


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


# The two kinds of chance are told their qubit and time, so that a test can script them.


@shared
def _next_herald(link: Records, qubit: Records, since: float, totals: Records) -> float:
    """A lane's first success comes after a geometric number of attempts."""
    attempts = np.floor(math.log(1 - _uniform(totals)) / link.log_failure) + 1
    return since + attempts * link.period_ns  # type: ignore[no-any-return]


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
