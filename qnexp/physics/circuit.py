"""Circuits: running one from slot to slot, and estimating what one delivers."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np

from qnexp import causes
from qnexp.network.network import Floats
from qnexp.physics import circuit_kernel as kernel
from qnexp.physics.backend import Backend
from qnexp.physics.chain import Failures, PathLaw, Yield
from qnexp.physics.circuit_kernel import Link, Records
from qnexp.physics.outlook import Outlook, Plan, best_state, finished, fits, ways_to_purify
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
from qnexp.physics.states import Decay, error_rates_of, fidelity_of, state_of
from qnexp.randomness import uniforms_from

Purify = Literal["as_needed", "always", "for_key"]

DEAD = -1e-280
"""A link whose attempts fail with a log chance above this never heralds."""
KEY_THRESHOLDS = (0.6, 0.7, 0.75, 0.8, 0.83, 0.86, 0.89, 0.92, 0.95)
"""What a route may choose from, beside no threshold, under `fidelity_threshold=for_key`."""

# These are twice as fast as a named tuple's own constructor.
_delivery, _advanced = partial(tuple.__new__, Delivery), partial(tuple.__new__, Advanced)
_NO_LINK = Link(0, 0, 0, 0, 0, 0, 0)
_AT_ONCE, _PAIRS_AT_ONCE, _ENDLESS = (5_000_000, 0), 4096, 2**60
_KEPT = 2**15
"""Estimates outlive the router's caches, which every outage empties."""
_OUTCOMES_IN_A_LAW, _FEWEST_DRAWS, _MOST_DRAWS, _STANDARD_ERROR = 8, 100, 1200, 0.015
_EVENTS_IN_A_LAW = 2_000_000
_WIDEST_SAMPLED, _FEW_SUCCESSES, _MOST_CHANCE = 64, 10, 0.995
_DOUBTFUL = 0.2
"""Below this worth of a round of pairs, the closed forms are too rough to choose by."""

Packed = tuple[Records, Records]
Limits = tuple[int, int]
"""The most events, and the most restarts."""


def packed(plan: Plan) -> Packed:
    """The plan as the kernels take it."""
    numbers, light_ns = list(plan.setup), 0.0
    for node, link in zip(plan.nodes, (*plan.links, _NO_LINK), strict=True):
        numbers += (*node, *link, light_ns)
        light_ns += link.flight_ns
    flat = np.array(numbers, float)
    return flat[: len(plan.setup)].view(kernel.SETUP), flat[len(plan.setup) :].view(kernel.STAGE)


class Lanes:
    """All that a running circuit holds: its qubits, and its pairs whose news is on its way."""

    def __init__(self, plan: Plan, width: int) -> None:
        self.links, self.width, self.now = len(plan.links), width, 0.0
        qubits, has_cutoff = 2 * self.links * width, plan.setup.cutoff_ns < math.inf
        self.qubits = np.zeros(qubits, kernel.QUBIT)
        self.heard = np.zeros((qubits, self.links * has_cutoff), kernel.HEARD)
        self.shelves = np.zeros((qubits // 2, plan.setup.most_rounds), kernel.SHELVED)
        self.unconfirmed: list[Any] = []
        """Rows of `kernel.PAIR`."""

    def resize(self, stages: Records, width: int) -> None:
        """New lanes start empty. Pairs in lanes that go are lost, and the news of it travels."""
        count, had, now = 2 * self.links * width, len(self.qubits), self.now
        gone = self.qubits[count:]
        for qubit in gone[gone["is_held"] & (gone["far"] >= 0) & (gone["far"] < count)]:
            light_ns = stages["light_ns"][[(qubit["place"] + 1) // 2, qubit["reach"]]]
            holder = self.qubits[qubit["far"]]
            heard = max(now + np.ptp(light_ns), holder["known"])
            holder["far"], holder["lost"] = kernel.GONE, min(holder["lost"], heard)
        self.unconfirmed = [
            pair
            for pair in self.unconfirmed
            if not any(ns > now and lane >= width for ns, lane in (pair[4::2], pair[5::2]))
        ]
        self.qubits, self.heard = _with_rows(self.qubits, count), _with_rows(self.heard, count)
        self.shelves, self.width = _with_rows(self.shelves, count // 2), width
        self.qubits["free_at"][had:] = now

    def run(
        self, plan: Packed, stop: float, enough: int, room: int, limits: Limits, uniform: float
    ) -> tuple[Records, Sequence[Any]]:
        """`kernel.advance`, with room for about that many pairs. Returns those, and its counts."""
        pairs = np.empty(room + 4 + len(self.qubits), kernel.PAIR)
        arrays = *plan, self.qubits, self.heard, self.shelves, pairs
        found = kernel.advance(arrays, self.now, stop, enough, limits, uniform)
        self.now = found[0]
        return pairs[: found[1]], found[2:]


_SPARE: dict[tuple[int, ...], Lanes] = {}
"""The lanes of finished circuits of width 1. Making new ones takes as long as a pair does."""


def _with_rows(records: Records, rows: int) -> Records:
    resized = np.zeros((rows, *records.shape[1:]), records.dtype)
    resized[: len(records)] = records[:rows]
    return resized


class CircuitSampler(Sampler):
    """A path of repeaters. Its figures are estimates from fixed seeds, made when first read.

    Args:
        physics: It gives the slot's length and the key of a pair.
        plan: The path with no purification, and with the least threshold that it may have.
        purify: How the links' rounds are chosen, up to `most_rounds`. None leaves them be.
        for_key: Whether the threshold is raised to whatever gives the most key.
        room: The memories that each node has, if any has a limit.
    """

    def __init__(
        self,
        physics: Backend,
        plan: Plan,
        purify: Purify | None,
        for_key: bool,
        room: Sequence[int] | None,
    ) -> None:
        self._physics, self._plain, self._purify, self._room = physics, plan, purify, room
        self._key_fraction = physics.key_fraction if for_key else None
        self._slot_ns = float(max(round(physics.slot_us * 1000), 1))

    @lazy
    def decay(self) -> Decay:  # type: ignore[override]
        source, *_, end = self._plain.nodes
        return Decay(1000 * (source.xy_rate + end.xy_rate), 1000 * (source.z_rate + end.z_rate))

    # What it runs.

    @lazy
    def _purified(self) -> Plan:
        """With the rounds that closed forms favour. Where few pairs are good, samples decide."""
        plan, most = self._plain, self._plain.setup.most_rounds
        if not (most and self._purify):
            return plan
        if self._purify == "always":
            return plan.with_rounds((most,) * len(plan.links))
        if self._purify == "as_needed" and Outlook(plan).passing(plan.setup.threshold)[0] > 0.9:
            return plan  # Purifying only ever takes time.
        ranked = sorted(map(Outlook, ways_to_purify(plan, most, self._room)), key=self._worth)
        best = ranked[-1]
        if not 0 < self._worth(best)[0] < _DOUBTFUL * best.swaps_work / best.round_ns:
            return best.plan
        return max({plan, *(each.plan for each in ranked[-2:])}, key=self._sampled_worth)

    def _worth(self, outlook: Outlook) -> tuple[float, float]:
        """Its pairs or key for each ns, less a little for the memories; and then its fidelity."""
        pairs, state = outlook.rate(self._key_fraction)
        if self._purify == "for_key":
            pairs *= self._physics.key_fraction(*error_rates_of(state)) + 1e-9
        return pairs * 0.97 ** max(outlook.plan.rounds), fidelity_of(outlook.best)

    def _sampled_worth(self, plan: Plan) -> tuple[float, ...]:
        found = CircuitSampler(self._physics, plan, None, bool(self._key_fraction), None).rate(
            1, 0.1
        )
        return found.key_bits * (self._purify == "for_key"), found.pairs, *plan.rounds

    @lazy
    def _outlook(self) -> Outlook:
        return Outlook(self._purified)

    @lazy
    def plan(self) -> Plan:
        """With its rounds of purification and its threshold."""
        plan, key_fraction = self._purified, self._key_fraction
        if not key_fraction or self._obstacle:
            return plan
        outlook = self._outlook
        best, mean = (key_fraction(*error_rates_of(each)) for each in (outlook.best, outlook.mean))
        if best <= 1.25 * mean:  # Then hardly a pair waits so long that it costs key.
            return plan
        thresholds = [each for each in KEY_THRESHOLDS if each > plan.setup.threshold]
        sample = rates_by_threshold(plan.either_way(), (plan.setup.threshold, *thresholds))
        most = 0.0
        for threshold, (pairs, _, error_x, error_z) in sample.items():
            if (bits := pairs * key_fraction(error_x, error_z)) > 1.01 * most:
                plan, most = plan.with_setup(threshold=threshold), bits
        return plan

    @lazy
    def _packed(self) -> Packed:
        return packed(self.plan)

    @lazy
    def can_deliver(self) -> bool:
        plain, most = self._plain, self._plain.setup.most_rounds

        def passes(plan: Plan) -> bool:
            return fidelity_of(best_state(plan)) >= plan.setup.threshold

        if most and self._purify in (
            "as_needed",
            "for_key",
        ):  # Two cheap tries often spare the choice of rounds.
            rounds = (most,) * len(plain.links)
            if passes(plain) or (fits(rounds, self._room) and passes(plain.with_rounds(rounds))):
                return True
        return passes(self._purified)

    @lazy
    def _obstacle(self) -> int:
        """The cause for which it can never deliver, if there is one."""
        if not self.can_deliver:
            return causes.LOW_FIDELITY
        if any(link.log_failure > DEAD for link in self._plain.links):
            return causes.PHOTONS_LOST
        return (
            causes.NO_CAUSE
            if all(node.swap_success for node in self._plain.nodes[1:-1])
            else causes.SWAP_FAILED
        )

    @lazy
    def _is_too_slow(self) -> bool:
        """Whether no pair can be confirmed in the slot in which the circuit starts."""
        plan = self._purified
        soonest = (each.soonest_ns for each in finished(plan))
        before = list(accumulate([link.flight_ns for link in plan.links], initial=0.0))
        # News of a link's pair leaves from each of its repeaters for the end beyond that link.
        last = len(plan.links) - 1
        confirmed = (
            ns + max(before[link + 1] * (link < last), (before[-1] - before[link]) * (link > 0))
            for link, ns in enumerate(soonest)
        )
        return max(confirmed) + plan.setup.confirmation_ns > self._slot_ns

    @property
    def failures(self) -> Failures:
        return [
            (self._obstacle or (causes.OUT_OF_TIME if self._is_too_slow else causes.UNKNOWN), 1.0)
        ]

    @property
    def memories(self) -> tuple[int, ...]:
        return memories_for([rounds + 1 for rounds in self._purified.rounds])

    @lazy
    def keeping(self) -> Sampler:
        if not self._plain.setup.measures:
            return self
        plan, for_key = self._plain.with_setup(measures=False), bool(self._key_fraction)
        other = CircuitSampler(self._physics, plan, self._purify, for_key, self._room)
        other.route = self.route
        return other

    # Running it.

    def draw(self, uniform: float) -> Advanced:
        return self.advance(Circuit(), 1, True, uniforms_from(uniform))

    def advance(
        self, circuit: Circuit, most: float, singly: bool, uniforms: Iterator[float]
    ) -> Advanced:
        if self._obstacle:
            circuit.state = None
            return Advanced((), self._obstacle, (False,) * circuit.width)
        lanes = circuit.state = self._lanes_of(circuit)
        start, route, cause = lanes.now, self.route, causes.NO_CAUSE
        stop, listed, lanes.unconfirmed = start + self._slot_ns, lanes.unconfirmed, []
        deliveries: list[Delivery] = []
        while lanes.now < stop and len(deliveries) < most:
            enough = int(min(most - len(deliveries), _ENDLESS)) if singly else 0
            pairs, (_, lost, count, first_ns, fidelity, error_x, error_z) = lanes.run(
                self._packed, stop, enough, min(enough, _PAIRS_AT_ONCE), _AT_ONCE, next(uniforms)
            )
            if count:
                means = fidelity / count, error_x / count, error_z / count
                deliveries.append(_delivery(((first_ns - start) / 1000, count, *means, route)))
            for pair in listed + pairs.tolist():
                if pair[0] > stop:
                    lanes.unconfirmed.append(pair)
                else:
                    deliveries.append(_delivery(((pair[0] - start) / 1000, 1, *pair[1:4], route)))
            cause, listed = max(cause, lost), []
        if not deliveries:
            return Advanced((), self._blame(lanes, cause), (False,) * circuit.width)
        deliveries.sort()
        if len(deliveries) >= most:
            del deliveries[int(most) :]
            lanes.now, lanes.unconfirmed, circuit.state = 0.0, [], None
            if circuit.width == 1:
                _SPARE[self._shape] = lanes
        got = deliveries if singly else summed(deliveries)
        return _advanced((got, causes.NO_CAUSE, (True,) * circuit.width))

    @lazy
    def _shape(self) -> tuple[int, ...]:
        setup = self._plain.setup
        return len(self._plain.links), setup.most_rounds, setup.cutoff_ns < math.inf

    def _lanes_of(self, circuit: Circuit) -> Lanes:
        """A circuit starts afresh before its clock would lose precision, once in 26 days."""
        lanes: Lanes | None = circuit.state
        if (
            not lanes
            or lanes.links != self._shape[0]
            or lanes.now + self._slot_ns > kernel.LONGEST_NS
        ):
            spare = _SPARE.pop(self._shape, None) if circuit.width == 1 else None
            return spare or Lanes(self._plain, circuit.width)
        if lanes.width != circuit.width:
            lanes.resize(self._packed[1], circuit.width)
        return lanes

    @lazy
    def _slow_links(self) -> list[int]:
        """Those that stay silent for a whole slot more often than not."""
        links = enumerate(self._plain.links)
        return [number for number, link in links if link.herald_chance(self._slot_ns) < 0.5]

    def _blame(self, lanes: Lanes, furthest: int) -> int:
        """A slow link that never heralded is to blame, whatever became of other links' pairs."""
        if lanes.unconfirmed or self._is_too_slow:
            return causes.OUT_OF_TIME
        if furthest == causes.PHOTONS_LOST and not self._plain.setup.most_rounds:
            return furthest
        by_link = lanes.qubits[::2].reshape(lanes.width, lanes.links)
        if not by_link["has_heralded"][:, self._slow_links].any(axis=0).all():
            return causes.PHOTONS_LOST
        return max(furthest, causes.PURIFICATION_FAILED * bool(by_link["was_set_back"].any()))

    # Estimates.

    @lazy
    def law(self) -> PathLaw:
        """Its chance is 0 only where no pair can come in time, and never 1."""
        if self._obstacle or self._is_too_slow:
            return PathLaw(pairs_held=max(self._purified.rounds) + 1)
        return estimated_law(self.plan.either_way(), self._slot_ns)

    @lazy
    def fidelity(self) -> float | None:
        """Where a pair takes longer than a slot, it is that of the long run."""
        if self._obstacle or not self._is_too_slow:
            return super().fidelity
        return estimated_rate(self.plan.either_way(), 1, 0.05, math.inf).fidelity

    @lazy
    def _good_share(self) -> float:
        """Of the rounds of its outlook, or 0 where that does not know what matters."""
        if self._obstacle or self._plain.setup.cutoff_ns < 4 * self._outlook.round_ns:
            return 0.0
        return self._outlook.swaps_work * self._outlook.passing(self._plain.setup.threshold)[0]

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
        pairs, state = self._outlook.rate(self._key_fraction)
        return self._physics.yield_of(pairs * self._slot_ns, *error_rates_of(state))

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        if self._obstacle:
            return Yield()
        sampled = min(width, _WIDEST_SAMPLED)
        pairs, _, *errors = estimated_rate(
            self.plan.either_way(), sampled, precision, restart_us * 1000
        )
        return self._physics.yield_of(pairs * self._slot_ns * width / sampled, *errors)

    def lane_bound(self, widest: int, precision: float = 0.05) -> Yield:
        """Lanes gain from pooling. However many there are, none outdoes its slowest link."""
        if self._obstacle or len(self._plain.links) == 1:
            return self.rate(1, precision)
        if widest > _WIDEST_SAMPLED:
            chances = [1.0, *(node.swap_success for node in self._plain.nodes[1:-1]), 1.0]
            pairs = min(
                chances[link] * chances[link + 1] * self._slot_ns / each.mean_ns
                for link, each in enumerate(self._outlook.links)
            )
            return self._physics.yield_of(pairs, *error_rates_of(self._outlook.best))
        lanes = [self.rate(width, precision).times(1 / width) for width in {1, max(widest, 1)}]
        for_key = max(lanes, key=lambda lane: lane.key_bits)
        return for_key._replace(pairs=max(lane.pairs for lane in lanes))

    def chance_at_most(self, draws: int) -> float:
        """Exact on one link. Where draws show next to nothing, the links' chances prove more."""
        if self._obstacle or self._is_too_slow:
            return 0.0
        bound = math.prod(link.herald_chance(self._slot_ns) for link in self._plain.links)
        if self._purified.rounds == (0,) or bound < 0.01 / draws:
            return bound
        _, firsts = _first_pairs(self.plan, self._slot_ns, draws, _ENDLESS)
        won = len(firsts)
        return min(top_of_interval(won, draws), bound if won < _FEW_SUCCESSES else 1.0)


def _first_pairs(
    plan: Plan, slot_ns: float, draws: int, events: int, seed: float = 0.0
) -> tuple[int, Floats]:
    """The draws that were made from a cold start, and the successes among them as `_rows`."""
    room, limits = draws * len(plan.nodes), (events, draws - 1)
    pairs, (restarts, *_) = Lanes(plan, 1).run(packed(plan), slot_ns, 1, room, limits, seed)
    return restarts + 1, _rows(pairs, slot_ns)


def _rows(pairs: Records, stop: float) -> Floats:
    """The time, fidelity and error rates of each pair that is confirmed by `stop`."""
    rows: Floats = pairs.view(float).reshape(-1, kernel.PAIR.itemsize // 8)
    return rows[rows[:, 0] <= stop, :4]


@lru_cache(_KEPT)
def estimated_law(plan: Plan, slot_ns: float) -> PathLaw:
    """Draws until the chance of success is known well, and groups the successes by time."""
    draws, firsts = _first_pairs(plan, slot_ns, _FEWEST_DRAWS, _EVENTS_IN_A_LAW)
    chance = (len(firsts) + 2) / (draws + 4)
    needed = min(int(chance * (1 - chance) / _STANDARD_ERROR**2), _MOST_DRAWS)
    if draws == _FEWEST_DRAWS < needed:
        more, others = _first_pairs(plan, slot_ns, needed - draws, _EVENTS_IN_A_LAW, seed=0.5)
        draws, firsts = draws + more, np.vstack([firsts, others])
    held = max(plan.rounds) + 1
    if not (won := len(firsts)):
        best = best_state(plan)
        return PathLaw((slot_ns / 1000,), (0.5 / draws,), (fidelity_of(best),), held, (best,))
    groups = min(won, _OUTCOMES_IN_A_LAW)
    edges = np.arange(groups + 1) * won // groups
    sums = np.add.reduceat(firsts[firsts[:, 0].argsort()], edges[:-1])
    means = (sums / (edges[1:] - edges[:-1])[:, None]).tolist()
    return PathLaw(
        times_us=tuple([row[0] / 1000 for row in means]),
        cumulative=tuple([min(each, draws - 0.5) / draws for each in edges[1:].tolist()]),
        fidelities=tuple([row[1] for row in means]),
        pairs_held=held,
        states=tuple([state_of(*row[1:]) for row in means]),
    )


class Rate(NamedTuple):
    """Pairs for each ns, and their mean figures."""

    pairs: float
    fidelity: float
    error_x: float
    error_z: float


@lru_cache(_KEPT)
def estimated_rate(plan: Plan, width: int, precision: float, restart_ns: float) -> Rate:
    """The work is bounded, however seldom the circuit delivers."""
    best = best_state(plan)
    at_best = fidelity_of(best), *error_rates_of(best)
    if plan.rounds == (0,) and restart_ns == math.inf:
        return Rate(width / finished(plan)[0].mean_ns, *at_best)
    pairs, time_ns = _long_run(plan, width, precision, restart_ns)
    if not len(pairs):
        return Rate(min(0.5 / time_ns, width * Outlook(plan).rate()[0]), *at_best)
    return _rate_of(pairs, time_ns)


@lru_cache(_KEPT)
def rates_by_threshold(plan: Plan, thresholds: tuple[float, ...]) -> dict[float, Rate]:
    """A threshold changes nothing but which pairs count, so one sample serves them all."""
    pairs, time_ns = _long_run(plan, 1, 0.06, math.inf)
    passing = {each: pairs[pairs[:, 1] >= each] for each in thresholds}
    return {each: _rate_of(good, time_ns) for each, good in passing.items() if len(good)}


def _rate_of(pairs: Floats, time_ns: float) -> Rate:
    return Rate(len(pairs) / time_ns, *pairs.mean(axis=0).tolist()[1:])


def _long_run(plan: Plan, width: int, precision: float, restart_ns: float) -> tuple[Floats, float]:
    """Enough pairs for that precision, or all that bounded work gives, and the time they took."""
    wanted, events = max(round(4 / precision**2), 50 * width), round(600 / precision**2) * width
    stop = float(round(min(restart_ns, kernel.LONGEST_NS)))
    lanes, limits = Lanes(plan, width), (events, 0 if restart_ns == math.inf else _ENDLESS)
    pairs, (restarts, *_) = lanes.run(packed(plan), stop, _ENDLESS, wanted, limits, 0.0)
    return _rows(pairs, stop), max(restarts * stop + lanes.now, 1.0)
