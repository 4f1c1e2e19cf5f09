"""Circuits: running one from slot to slot, and estimating what one delivers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any, Literal

import numpy as np

from qnexp import causes
from qnexp.compiled import Records
from qnexp.network.network import Floats
from qnexp.physics import circuit_kernel as kernel
from qnexp.physics.backend import Backend
from qnexp.physics.chain import Failures, PathLaw, Yield
from qnexp.physics.plan import KeyOfState, Link, Outlook, Plan, fits, ways_to_purify
from qnexp.physics.sampler import (
    Advanced,
    Circuit,
    Delivery,
    Sampler,
    lazy,
    memories_for,
    summed,
    top_of_interval,
)
from qnexp.physics.states import Decay, State, fidelity_of, figures_of, state_of
from qnexp.randomness import uniforms_from

Purify = Literal["as_needed", "always", "for_key"]
Rate = tuple[float, State]
"""Pairs for each ns, and their mean state."""

DEAD = -1e-280
"""A link whose attempts fail with a log chance above this never heralds."""
KEY_THRESHOLDS = (0.6, 0.7, 0.75, 0.8, 0.83, 0.86, 0.89, 0.92, 0.95)
"""What a route may choose from, beside no threshold, under `fidelity_threshold=for_key`."""

_new = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_AT_ONCE, _PAIRS_AT_ONCE, _ENDLESS = (5_000_000, 0), 4096, 2**60
_KEPT = 2**15
"""Estimates outlive the router's caches, which every outage empties."""
_OUTCOMES_IN_A_LAW, _FEWEST_DRAWS, _MOST_DRAWS, _STANDARD_ERROR = 8, 100, 1200, 0.015
_EVENTS_IN_A_LAW, _WIDEST_SAMPLED, _FEW_SUCCESSES, _MOST_CHANCE = 2_000_000, 64, 10, 0.995
_DOUBTFUL = 0.2
"""Below this worth of a round of pairs, the closed forms are too rough to choose by."""


def _packed(plan: Plan) -> tuple[Records, Records]:
    """The plan as the kernel takes it."""
    numbers, links = [], (*plan.links, Link(0, 0, 0, 0, 0))
    for node, link, light_ns in zip(plan.nodes, links, plan.light_ns, strict=True):
        numbers += (*node, *link, light_ns)
    return np.array(plan.setup, float).view(kernel.SETUP), np.array(numbers).view(kernel.STAGE)


def _shape(plan: Plan) -> tuple[int, int, bool]:
    """All that the size of a lane depends on."""
    return len(plan.links), plan.setup.most_rounds, plan.setup.cutoff_ns < math.inf


class Lanes:
    """All that a running circuit holds: its qubits, and its pairs whose news is on its way."""

    def __init__(self, shape: tuple[int, int, bool], width: int) -> None:
        self.shape, self.width, self.now = shape, width, 0.0
        links, rounds, has_cutoff = shape
        self.qubits = np.zeros(count := 2 * links * width, kernel.QUBIT)
        self.arrays = (
            self.qubits,
            np.zeros((count, links * has_cutoff), kernel.HEARD),
            np.zeros((count // 2, rounds), kernel.SHELVED),
            np.zeros(2 << (count + links - 1).bit_length(), kernel.ENTRY),
            np.zeros((2 * links, 2 << (width - 1).bit_length()), kernel.ENTRY),
            np.zeros(1, kernel.TOTALS),
        )
        """The middle ones of a `kernel.Run`."""
        self.unconfirmed: list[list[float]] = []
        """Rows of `kernel.Run.pairs`."""

    def resized(self, light_ns: Sequence[float], width: int) -> "Lanes":
        """New lanes start empty. Pairs in lanes that go are lost, and the news of it travels."""
        new = Lanes(self.shape, width)
        new.now = new.qubits["free_at"] = now = self.now
        for ours, theirs in zip(self.arrays[:3], new.arrays, strict=False):
            theirs[: len(ours)] = ours[: len(theirs)]
        gone = self.qubits[(count := len(new.qubits)) :]
        for qubit in gone[gone["is_held"] & (gone["far"] >= 0) & (gone["far"] < count)]:
            flight_ns = abs(light_ns[(qubit["place"] + 1) // 2] - light_ns[qubit["reach"]])
            holder = new.qubits[qubit["far"]]
            heard = max(now + flight_ns, holder["known"])
            holder["far"], holder["lost"] = kernel.GONE, min(holder["lost"], heard)
        for pair in self.unconfirmed:
            if all(qubit < count or known <= now for qubit, known in (pair[4:6], pair[6:])):
                new.unconfirmed.append(pair)
        return new


_SPARE: dict[tuple[int, int, bool], Lanes] = {}
"""The lanes of finished circuits of width 1. Making new ones takes as long as a pair does."""


@dataclass(eq=False)
class CircuitSampler(Sampler):
    """A path of repeaters. Its figures are estimates from fixed seeds, made when first read."""

    physics: Backend
    """It gives the slot's length and the key of a pair."""
    plain: Plan
    """The path with no purification, and with the least threshold that it may have."""
    purify: Purify | None
    """How the links' rounds are chosen. None leaves them be."""
    key_of: KeyOfState | None
    """With it, the threshold is raised to whatever gives the most key."""
    room: Sequence[int] | None
    """The memories that each node has, if any has a limit."""
    route: tuple[int, ...] = ()

    # What it runs.

    @lazy
    def _slot_ns(self) -> float:
        return float(max(round(self.physics.slot_us * 1000), 1))

    @lazy
    def _outlook(self) -> Outlook:
        """With the rounds that closed forms favour. Where few pairs are good, samples decide."""
        plain, most = self.plain, self.plain.setup.most_rounds
        if most and self.purify == "always":
            return Outlook(plain.with_rounds([most] * len(plain.links)))
        best = Outlook(plain)
        if not (most and self.purify) or (self.purify == "as_needed" and best.passing[0] > 0.9):
            return best  # Purifying only ever takes time.
        *_, best = ranked = sorted(map(Outlook, ways_to_purify(plain, self.room)), key=self._worth)
        if 0 < self._worth(best)[0] < _DOUBTFUL * best.swaps_work / best.round_ns:
            return max(Outlook(plain), *ranked[-2:], key=self._sampled_worth)
        return best

    def _worth(self, outlook: Outlook) -> tuple[float, float]:
        """Its pairs or key for each ns, less a little for the memories; and then its fidelity."""
        pairs, state = outlook.rate(self.key_of)
        if self.purify == "for_key":
            pairs *= self.physics.key_of(state) + 1e-9
        return pairs * 0.97 ** max(outlook.plan.rounds), fidelity_of(outlook.best)

    def _sampled_worth(self, outlook: Outlook) -> tuple[float, ...]:
        found = replace(self, plain=outlook.plan, purify=None).rate(1, 0.1)
        return found.key_bits if self.purify == "for_key" else 0, found.pairs, *outlook.plan.rounds

    @lazy
    def plan(self) -> Plan:
        """With its rounds of purification and its threshold."""
        outlook, plan, key_of, most = self._outlook, self._outlook.plan, self.key_of, 0.0
        # Mostly, hardly a pair waits so long that it costs key.
        if key_of and not self._obstacle and key_of(outlook.best) > 1.25 * key_of(outlook.mean):
            for threshold, (pairs, state) in rates_by_threshold(plan.either_way()).items():
                if (bits := pairs * key_of(state)) > 1.01 * most:
                    plan, most = plan.with_setup(threshold=threshold), bits
        return plan

    @lazy
    def can_deliver(self) -> bool:
        """Two cheap tries often spare the choice of rounds."""
        plain, most = self.plain, self.plain.setup.most_rounds
        for rounds in (0, most) if most and self.purify in ("as_needed", "for_key") else ():
            equal = [rounds] * len(plain.links)
            if fits(equal, self.room) and Outlook(plain.with_rounds(equal)).can_pass:
                return True
        return self._outlook.can_pass

    @lazy
    def _obstacle(self) -> int:
        """The cause for which it can never deliver, if there is one."""
        if not self.can_deliver:
            return causes.LOW_FIDELITY
        if max([link.log_failure for link in self.plain.links]) > DEAD:
            return causes.PHOTONS_LOST
        return causes.NO_CAUSE if self._outlook.swaps_work else causes.SWAP_FAILED

    @lazy
    def _is_too_slow(self) -> bool:
        """Whether no pair can be confirmed in the slot in which the circuit starts."""
        return self._outlook.soonest_ns > self._slot_ns

    @lazy
    def failures(self) -> Failures:  # type: ignore[override]
        cause = self._obstacle or (causes.OUT_OF_TIME if self._is_too_slow else causes.UNKNOWN)
        return [(cause, 1.0)]

    @lazy
    def memories(self) -> tuple[int, ...]:  # type: ignore[override]
        return memories_for([link.rounds + 1 for link in self._outlook.plan.links])

    @lazy
    def decay(self) -> Decay:  # type: ignore[override]
        source, *_, end = self.plain.nodes
        return Decay(1000 * (source.xy_rate + end.xy_rate), 1000 * (source.z_rate + end.z_rate))

    @lazy
    def keeping(self) -> Sampler:
        kept = self.plain.with_setup(measures=False)
        return self if kept == self.plain else replace(self, plain=kept)

    # Running it.

    def draw(self, uniform: float) -> Advanced:
        return self.advance(Circuit(), 1, True, uniforms_from(uniform))

    @lazy
    def _for_kernel(self) -> tuple[tuple[Records, Records], tuple[int, int, bool]]:
        return _packed(self.plan), _shape(self.plan)

    def advance(
        self, circuit: Circuit, most: float, singly: bool, uniforms: Iterator[float]
    ) -> Advanced:
        width, lanes = circuit.width, circuit.state
        if self._obstacle:
            circuit.state = None
            return Advanced((), self._obstacle, (False,) * width)
        packed, shape = self._for_kernel
        # A circuit starts afresh before its clock would lose precision, once in 26 days.
        if not lanes or lanes.shape != shape or lanes.now + self._slot_ns > kernel.LONGEST_NS:
            lanes = (width == 1 and _SPARE.pop(shape, None)) or Lanes(shape, width)
        elif lanes.width != width:
            lanes = lanes.resized(self.plan.light_ns, width)
        start = now = lanes.now
        stop, cause, route, waiting = now + self._slot_ns, 0, self.route, lanes.unconfirmed
        got: list[Delivery] = []
        while now < stop and len(got) < most:
            enough = int(min(most - len(got), _ENDLESS)) if singly else 0
            pairs = np.empty((min(enough, _PAIRS_AT_ONCE) + 4 + len(lanes.qubits), 8))
            now, listed, _, lost, count, first_ns, fidelity, error_x, error_z = kernel.advance(
                (*packed, *lanes.arrays, pairs), now, stop, enough, _AT_ONCE, next(uniforms)
            )
            if count:
                means = fidelity / count, error_x / count, error_z / count
                got.append(_new(Delivery, ((first_ns - start) / 1000, count, *means, route)))
            rows, waiting, cause = waiting + pairs[:listed].tolist(), [], max(cause, lost)
            for row in rows:
                if row[0] > stop:
                    waiting.append(row)
                else:
                    got.append(_new(Delivery, ((row[0] - start) / 1000, 1, *row[1:4], route)))
        got.sort()
        if len(got) < most:
            circuit.state, lanes.now, lanes.unconfirmed = lanes, now, waiting
        else:
            del got[int(most) :]
            circuit.state, lanes.now, lanes.unconfirmed = None, 0.0, []
            if width == 1:
                _SPARE[shape] = lanes
        if not got:
            return Advanced((), self._blame(lanes, cause), (False,) * width)
        return _new(Advanced, (got if singly else summed(got), causes.NO_CAUSE, (True,) * width))

    def _blame(self, lanes: Lanes, furthest: int) -> int:
        """A slow link that never heralded is to blame, whatever became of other links' pairs."""
        if lanes.unconfirmed or self._is_too_slow:
            return causes.OUT_OF_TIME
        if furthest == causes.PHOTONS_LOST and not self.plain.setup.most_rounds:
            return furthest
        by_lane = lanes.qubits[::2].reshape(lanes.width, -1)
        silent = compress(self.plain.links, ~by_lane["has_heralded"].any(axis=0))
        if any(link.herald_chance(self._slot_ns) < 0.5 for link in silent):
            return causes.PHOTONS_LOST
        was_set_back = by_lane["was_set_back"].any()
        return max(furthest, causes.PURIFICATION_FAILED) if was_set_back else furthest

    # Estimates.

    @lazy
    def law(self) -> PathLaw:  # type: ignore[override]
        """Its chance is 0 only where no pair can come in time, and never 1."""
        if self._obstacle or self._is_too_slow:
            return PathLaw(pairs_held=max(self._outlook.plan.rounds) + 1)
        return estimated_law(self.plan.either_way(), self._slot_ns)

    @lazy
    def fidelity(self) -> float | None:
        """Where a pair takes longer than a slot, it is that of the long run."""
        if self._obstacle or not self._is_too_slow:
            return super().fidelity
        return fidelity_of(estimated_rate(self.plan.either_way(), 1, 0.05, math.inf)[1])

    @lazy
    def _good_share(self) -> float:
        """Of the rounds of its outlook, or 0 where that does not know what matters."""
        if self._obstacle or self.plain.setup.cutoff_ns < 4 * self._outlook.round_ns:
            return 0.0
        return self._outlook.swaps_work * self._outlook.passing[0]

    @lazy
    def rough_probability(self) -> float:
        """The closed form is good if nearly every round succeeds, or nearly every slot."""
        if self._good_share > 0.3 and not self._is_too_slow:
            chance = self._outlook.first_chance(self._slot_ns)
            if max(chance, self._good_share) > 0.95 and chance:
                return min(chance, _MOST_CHANCE)
        return self.success_probability

    @lazy
    def rough_yield(self) -> Yield:
        return self.guessed_yield if self._good_share > 0.6 else self.rate(1, 0.2)

    @lazy
    def guessed_yield(self) -> Yield:
        if not self._good_share or self._outlook.swaps_work < 0.7:
            return self.rate(1, 0.2)
        return self._yield(*self._outlook.rate(self.key_of))

    def _yield(self, pairs_per_ns: float, state: State) -> Yield:
        return self.physics.yield_of(pairs_per_ns * self._slot_ns, *figures_of(state)[1:])

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        if self._obstacle:
            return Yield()
        sampled = min(width, _WIDEST_SAMPLED)
        pairs, state = estimated_rate(self.plan.either_way(), sampled, precision, restart_us * 1000)
        return self._yield(pairs * width / sampled, state)

    def lane_bound(self, widest: int, precision: float = 0.05) -> Yield:
        """Lanes gain from pooling. However many there are, none outdoes its slowest link."""
        if self._obstacle or len(self.plain.links) == 1:
            return self.rate(1, precision)
        if widest > _WIDEST_SAMPLED:
            links, chances = self._outlook.links, [node.swap_success for node in self.plain.nodes]
            pairs = min(chances[n] * chances[n + 1] / link.mean_ns for n, link in enumerate(links))
            return self._yield(pairs, self._outlook.best)
        lanes = [self.rate(width, precision).times(1 / width) for width in {1, max(widest, 1)}]
        for_key = max(lanes, key=lambda lane: lane.key_bits)
        return for_key._replace(pairs=max(lane.pairs for lane in lanes))

    def chance_at_most(self, draws: int, slots: int = 1) -> float:
        """Exact on one link. Where draws show next to nothing, the links' chances prove more."""
        if self._obstacle or self._outlook.soonest_ns > (time_ns := slots * self._slot_ns):
            return 0.0
        bound = math.prod(link.herald_chance(time_ns) for link in self.plain.links)
        if self._outlook.plan.rounds == (0,) or bound < 0.01 / draws:
            return bound
        won = len(_first_pairs(self.plan, time_ns, draws, _ENDLESS)[0])
        return min(top_of_interval(won, draws), bound if won < _FEW_SUCCESSES else 1.0)


def _from_cold(
    plan: Plan, width: int, room: int, stop: float, *arguments: Any
) -> tuple[Floats, int, float]:
    """`kernel.advance` on an empty circuit, with room for about that many pairs.

    Returns the time and figures of each pair that is confirmed by `stop`, the restarts, and the
    time that was simulated in all.
    """
    lanes = Lanes(_shape(plan), width)
    pairs = np.empty((room + 4 + len(lanes.qubits), 8))
    arrays = *_packed(plan), *lanes.arrays, pairs
    now, listed, restarts, *_ = kernel.advance(arrays, 0.0, stop, *arguments)
    return pairs[:listed][pairs[:listed, 0] <= stop, :4], restarts, max(restarts * stop + now, 1.0)


def _first_pairs(
    plan: Plan, slot_ns: float, draws: int, events: int, seed: float = 0.0
) -> tuple[Floats, int]:
    """The successes among draws from a cold start, and the draws that those events allowed."""
    room, limits = draws * len(plan.nodes), (events, draws - 1)
    firsts, restarts, _ = _from_cold(plan, 1, room, slot_ns, 1, limits, seed)
    return firsts, restarts + 1


def _long_run(plan: Plan, width: int, precision: float, restart_ns: float) -> tuple[Floats, float]:
    """Enough pairs for that precision, or all that bounded work gives, and the time they took."""
    wanted, events = max(round(4 / precision**2), 50 * width), round(600 / precision**2) * width
    stop = float(round(min(restart_ns, kernel.LONGEST_NS)))
    limits = events, 0 if restart_ns == math.inf else _ENDLESS
    pairs, _, time_ns = _from_cold(plan, width, wanted, stop, _ENDLESS, limits, 0.0)
    return pairs, time_ns


@lru_cache(_KEPT)
def estimated_law(plan: Plan, slot_ns: float) -> PathLaw:
    """Draws until the chance of success is known well, and groups the successes by time."""
    firsts, draws = _first_pairs(plan, slot_ns, _FEWEST_DRAWS, _EVENTS_IN_A_LAW)
    chance = (len(firsts) + 2) / (draws + 4)
    needed = min(int(chance * (1 - chance) / _STANDARD_ERROR**2), _MOST_DRAWS)
    if draws == _FEWEST_DRAWS < needed:
        others, more = _first_pairs(plan, slot_ns, needed - draws, _EVENTS_IN_A_LAW, seed=0.5)
        firsts, draws = np.vstack([firsts, others]), draws + more
    held = max(plan.rounds) + 1
    if not (won := len(firsts)):
        best = Outlook(plan).best
        return PathLaw((slot_ns / 1000,), (0.5 / draws,), (fidelity_of(best),), held, (best,))
    groups = min(won, _OUTCOMES_IN_A_LAW)
    edges = np.arange(groups + 1) * won // groups
    sums = np.add.reduceat(firsts[firsts[:, 0].argsort()], edges[:-1])
    times_ns, *figures = (sums.T / (edges[1:] - edges[:-1])).tolist()
    times_us = tuple([time_ns / 1000 for time_ns in times_ns])
    cumulative = tuple([min(edge, draws - 0.5) / draws for edge in edges[1:].tolist()])
    return PathLaw(times_us, cumulative, tuple(figures[0]), held, tuple(map(state_of, *figures)))


@lru_cache(_KEPT)
def estimated_rate(plan: Plan, width: int, precision: float, restart_ns: float) -> Rate:
    """The work is bounded, however seldom the circuit delivers."""
    if plan.rounds == (0,) and restart_ns == math.inf:
        return width / (outlook := Outlook(plan)).links[0].mean_ns, outlook.best
    pairs, time_ns = _long_run(plan, width, precision, restart_ns)
    if not len(pairs):
        return min(0.5 / time_ns, width * (outlook := Outlook(plan)).rate()[0]), outlook.best
    return _rate_of(pairs, time_ns)


@lru_cache(_KEPT)
def rates_by_threshold(plan: Plan) -> dict[float, Rate]:
    """A threshold changes nothing but which pairs count, so one sample serves them all."""
    (pairs, time_ns), least = _long_run(plan, 1, 0.06, math.inf), plan.setup.threshold
    passing = {max(each, least): pairs[pairs[:, 1] >= each] for each in (least, *KEY_THRESHOLDS)}
    return {each: _rate_of(good, time_ns) for each, good in passing.items() if len(good)}


def _rate_of(pairs: Floats, time_ns: float) -> Rate:
    return len(pairs) / time_ns, state_of(*pairs.mean(axis=0).tolist()[1:])
