"""Circuits: running one from slot to slot, and estimating what one delivers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, compress
from random import Random
from typing import Any, Literal

import numpy as np

from qnexp import causes
from qnexp.compiled import Records, lazy
from qnexp.network.network import Floats
from qnexp.physics import circuit_kernel as kernel
from qnexp.physics.backend import Backend, Pair, Sampler, top_of_interval
from qnexp.physics.chain import Failures, PathLaw, Yield, memories_for
from qnexp.physics.delivery import Advanced, Circuit, Delivery, summed
from qnexp.physics.outlook import KeyOfState, Link, Outlook, Spec, fits, ways_to_purify
from qnexp.physics.states import Decay, State, fidelity_of, figures_of, state_of

Purify = Literal["as_needed", "always", "for_key"]
Shape = tuple[int, int, bool]
"""All that the size of a lane depends on: its links, their most rounds, and any cutoff."""
Rate = tuple[float, State]
"""Pairs for each ns, and their mean state."""

DEAD = -1e-280
"""A link whose attempts fail with a log chance above this never heralds."""
KEY_THRESHOLDS = (0.6, 0.7, 0.75, 0.8, 0.83, 0.86, 0.89, 0.92, 0.95)
"""What a route may choose from, beside no threshold, under `fidelity_threshold=for_key`."""

_new = tuple.__new__  # Twice as fast as a named tuple's own constructor.
_AT_ONCE, _PAIRS_AT_ONCE, _ENDLESS = (5_000_000, 0), 4096, 2**60
_NO_LINK = Link(0, 0, 0, 0, 0)
_KEPT = 2**15
"""Estimates outlive the router's caches, which every outage empties."""
_OUTCOMES_IN_A_LAW, _FEWEST_DRAWS = 8, 100
_STANDARD_ERROR, _ROUGH_ERROR = 0.015, 0.03
"""Of a sampled chance. A scheduler that ranks paths by the rough one does as well."""
_EVENTS_IN_A_LAW, _WIDEST_SAMPLED, _FEW_SUCCESSES, _MOST_CHANCE = 2_000_000, 64, 10, 0.995
_DOUBTFUL = 0.2
"""Below this worth of a round of pairs, the closed forms are too rough to choose by."""


def _packed(spec: Spec) -> tuple[Records, Records, Shape]:
    """The setup and the stages as the kernel takes them, and the shape of a lane."""
    setup, nodes, links = spec
    numbers: list[float] = []
    for node, link, light_ns in zip(nodes, (*links, _NO_LINK), spec.light_ns, strict=True):
        numbers += (*node, *link, light_ns)
    shape = len(links), setup.most_rounds, setup.cutoff_ns < math.inf
    return np.array(setup, float).view(kernel.SETUP), np.array(numbers).view(kernel.STAGE), shape


class Lanes:
    """All that a running circuit holds: its qubits, and its pairs whose news is on its way."""

    def __init__(self, shape: Shape, width: int) -> None:
        self.shape, self.width, self.now = shape, width, 0.0
        links, rounds, has_cutoff = shape
        self.qubits = np.zeros(count := 2 * links * width, kernel.QUBIT)
        self.spare_rows = count + 4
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


_SPARE: dict[Shape, Lanes] = {}
"""The lanes of finished circuits of width 1. Making new ones takes as long as a pair does."""


@dataclass(eq=False)
class CircuitSampler(Sampler):
    """A path of repeaters. Its figures are estimates from fixed seeds, made when first read."""

    physics: Backend
    """It gives the slot's length and the key of a pair."""
    plain: Spec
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
        return pairs * 0.97 ** max(outlook.spec.rounds), fidelity_of(outlook.best)

    def _sampled_worth(self, outlook: Outlook) -> tuple[float, ...]:
        found = replace(self, plain=outlook.spec, purify=None).rate(1, 0.1)
        return found.key_bits if self.purify == "for_key" else 0, found.pairs, *outlook.spec.rounds

    @lazy
    def spec(self) -> Spec:
        """With its rounds of purification and its threshold."""
        outlook, spec, key_of, most = self._outlook, self._outlook.spec, self.key_of, 0.0
        # Mostly, hardly a pair waits so long that it costs key.
        if key_of and not self._obstacle and key_of(outlook.best) > 1.25 * key_of(outlook.mean):
            for threshold, (pairs, state) in rates_by_threshold(spec.either_way()).items():
                if (bits := pairs * key_of(state)) > 1.01 * most:
                    spec, most = spec.with_setup(threshold=threshold), bits
        return spec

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
    def failures(self) -> Failures:
        cause = self._obstacle or (causes.OUT_OF_TIME if self._is_too_slow else causes.UNKNOWN)
        return [(cause, 1.0)]

    @lazy
    def memories(self) -> tuple[int, ...]:
        return memories_for([link.rounds + 1 for link in self._outlook.spec.links])

    @lazy
    def decay(self) -> Decay:
        source, *_, end = self.plain.nodes
        return Decay(1000 * (source.xy_rate + end.xy_rate), 1000 * (source.z_rate + end.z_rate))

    @lazy
    def keeping(self) -> Sampler:
        kept = self.plain.with_setup(measures=False)
        return self if kept == self.plain else replace(self, plain=kept)

    # Running it.

    def draw(self, uniform: float, most: int = 1) -> Advanced:
        later = iter(Random(uniform).random, None)
        return self.advance(Circuit(), most, True, chain([uniform], later))

    def pairs(self, uniform: float, most: int) -> tuple[list[Pair], int]:
        """One slot from a cold start, as a `StreamSampler`."""
        got, cause, _ = self.draw(uniform, most)
        return [(each.time_us, each.fidelity, each.error_x, each.error_z) for each in got], cause

    def first_pair(self, uniform: float) -> tuple[float, float, int, float, float]:
        """The same as a `PairSampler`."""
        pairs, cause = self.pairs(uniform, 1)
        time_us, fidelity, error_x, error_z = pairs[0] if pairs else (math.inf, *[math.nan] * 3)
        return time_us, fidelity, cause, error_x, error_z

    @lazy
    def _for_kernel(self) -> tuple[Records, Records, Shape]:
        return _packed(self.spec)

    def advance(
        self, circuit: Circuit, most: float, singly: bool, uniforms: Iterator[float]
    ) -> Advanced:
        width, lanes = circuit.width, circuit.state
        if self._obstacle:
            circuit.state = None
            return Advanced((), self._obstacle, (False,) * width)
        setup, stages, shape = self._for_kernel
        # A circuit starts afresh before its clock would lose precision, once in 26 days.
        if not lanes or lanes.shape != shape or lanes.now + self._slot_ns > kernel.LONGEST_NS:
            lanes = (width == 1 and _SPARE.pop(shape, None)) or Lanes(shape, width)
        elif lanes.width != width:
            lanes = lanes.resized(self.spec.light_ns, width)
        start = now = lanes.now
        stop, cause, route, waiting = now + self._slot_ns, 0, self.route, lanes.unconfirmed
        got: list[Delivery] = []
        while now < stop and len(got) < most:
            enough = int(min(most - len(got), _PAIRS_AT_ONCE)) if singly else 0
            pairs = np.empty((enough + lanes.spare_rows, 8))
            now, listed, _, lost, count, first_ns, fidelity, error_x, error_z = kernel.advance(
                (setup, stages, *lanes.arrays, pairs), now, stop, enough, _AT_ONCE, next(uniforms)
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
        silent = compress(self.plain.links, np.ravel(~by_lane["has_heralded"].any(axis=0)))
        if any(link.herald_chance(self._slot_ns) < 0.5 for link in silent):
            return causes.PHOTONS_LOST
        was_set_back = by_lane["was_set_back"].any()
        return max(furthest, causes.PURIFICATION_FAILED) if was_set_back else furthest

    # Estimates.

    @lazy
    def law(self) -> PathLaw:
        """Its chance is 0 only where no pair can come in time, and never 1."""
        if self._obstacle or self._is_too_slow:
            return PathLaw(pairs_held=max(self._outlook.spec.rounds) + 1)
        return estimated_law(self.spec.either_way(), self._slot_ns)

    @lazy
    def fidelity(self) -> float | None:
        """Where a pair takes longer than a slot, it is that of the long run."""
        if self._obstacle or not self._is_too_slow:
            return super().fidelity
        return fidelity_of(estimated_rate(self.spec.either_way(), 1, 0.05, math.inf)[1])

    @lazy
    def _good_share(self) -> float:
        """Of the rounds of its outlook, or 0 where that does not know what matters."""
        if self._obstacle or self.plain.setup.cutoff_ns < 4 * self._outlook.round_ns:
            return 0.0
        return self._outlook.swaps_work * self._outlook.passing[0]

    @lazy
    def rough_probability(self) -> float:
        """The closed form is good if nearly every round succeeds, or nearly every slot."""
        if self._obstacle or self._is_too_slow:
            return 0.0
        if self._good_share > 0.3:
            chance = self._outlook.first_chance(self._slot_ns)
            if max(chance, self._good_share) > 0.95 and chance:
                return min(chance, _MOST_CHANCE)
        law = estimated_law(self.spec.either_way(), self._slot_ns, _ROUGH_ERROR)
        return law.success_probability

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
        pairs, state = estimated_rate(self.spec.either_way(), sampled, precision, restart_us * 1000)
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
        if self._outlook.spec.rounds == (0,) or bound < 0.01 / draws:
            return bound
        won = len(_first_pairs(self.spec, time_ns, draws, _ENDLESS)[0])
        return min(top_of_interval(won, draws), bound if won < _FEW_SUCCESSES else 1.0)


def _from_cold(
    spec: Spec, width: int, stop: float, enough: int, room: int, limits: Any, seed: float = 0.0
) -> tuple[Floats, int, float]:
    """`kernel.advance` on an empty circuit, with room for about that many pairs.

    Returns the time and figures of each pair that is confirmed by `stop`, how often the circuit
    started, and the time that was simulated in all.
    """
    setup, stages, shape = _packed(spec)
    lanes = Lanes(shape, width)
    pairs = np.empty((room + lanes.spare_rows, 8))
    arrays = setup, stages, *lanes.arrays, pairs
    now, listed, restarts, *_ = kernel.advance(arrays, 0.0, stop, enough, limits, seed)
    confirmed = pairs[:listed][pairs[:listed, 0] <= stop, :4]
    return confirmed, restarts + 1, max(restarts * stop + now, 1.0)


def _first_pairs(spec: Spec, time_ns: float, draws: int, events: int, seed: float = 0.0) -> Any:
    """`_from_cold` for that many draws of a first pair, or as many as those events allow."""
    return _from_cold(spec, 1, time_ns, 1, draws * len(spec.nodes), (events, draws - 1), seed)


def _long_run(spec: Spec, width: int, precision: float, restart_ns: float) -> Any:
    """`_from_cold` for enough pairs for that precision, or all that bounded work gives."""
    wanted, events = max(round(4 / precision**2), 50 * width), round(600 / precision**2) * width
    limits = events, 0 if restart_ns == math.inf else _ENDLESS
    stop = float(round(min(restart_ns, kernel.LONGEST_NS)))
    return _from_cold(spec, width, stop, _ENDLESS, wanted, limits)


@lru_cache(_KEPT)
def estimated_law(spec: Spec, slot_ns: float, error: float = _STANDARD_ERROR) -> PathLaw:
    """Draws until the chance of success has that standard error, and groups successes by time."""
    firsts, draws, _ = _first_pairs(spec, slot_ns, _FEWEST_DRAWS, _EVENTS_IN_A_LAW)
    chance = (len(firsts) + 2) / (draws + 4)
    needed = int(chance * (1 - chance) / error**2)
    if draws == _FEWEST_DRAWS < needed:
        others, more, _ = _first_pairs(spec, slot_ns, needed - draws, _EVENTS_IN_A_LAW, seed=0.5)
        firsts, draws = np.vstack([firsts, others]), draws + more
    held = max(spec.rounds) + 1
    if not (won := len(firsts)):
        best = Outlook(spec).best
        return PathLaw((slot_ns / 1000,), (0.5 / draws,), (fidelity_of(best),), held, (best,))
    groups = min(won, _OUTCOMES_IN_A_LAW)
    edges = np.arange(groups + 1) * won // groups
    sums = np.add.reduceat(firsts[firsts[:, 0].argsort()], edges[:-1])
    times_ns, *figures = (sums.T / (edges[1:] - edges[:-1])).tolist()
    times_us = tuple([time_ns / 1000 for time_ns in times_ns])
    cumulative = tuple([min(edge, draws - 0.5) / draws for edge in edges[1:].tolist()])
    return PathLaw(times_us, cumulative, tuple(figures[0]), held, tuple(map(state_of, *figures)))


@lru_cache(_KEPT)
def estimated_rate(spec: Spec, width: int, precision: float, restart_ns: float) -> Rate:
    """The work is bounded, however seldom the circuit delivers."""
    if spec.rounds == (0,) and restart_ns == math.inf:
        return width / (outlook := Outlook(spec)).links[0].mean_ns, outlook.best
    pairs, _, time_ns = _long_run(spec, width, precision, restart_ns)
    if not len(pairs):
        return min(0.5 / time_ns, width * (outlook := Outlook(spec)).rate()[0]), outlook.best
    return _rate_of(pairs, time_ns)


@lru_cache(_KEPT)
def rates_by_threshold(spec: Spec) -> dict[float, Rate]:
    """A threshold changes nothing but which pairs count, so one sample serves them all."""
    (pairs, _, time_ns), least = _long_run(spec, 1, 0.06, math.inf), spec.setup.threshold
    passing = {max(each, least): pairs[pairs[:, 1] >= each] for each in (least, *KEY_THRESHOLDS)}
    return {each: _rate_of(good, time_ns) for each, good in passing.items() if len(good)}


def _rate_of(pairs: Floats, time_ns: float) -> Rate:
    return len(pairs) / time_ns, state_of(*pairs.mean(axis=0).tolist()[1:])
