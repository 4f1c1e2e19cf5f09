"""What an application gets: fidelity is judged on the mean state, which may be purified.

DEJMPS recurrence between a chain's two ends is computed exactly. Round k takes two pairs that
survived round k - 1 and keeps at most one. Attempts go on meanwhile, so a pair is ready a fixed
time after the last attempt that went into it.

A state here is an array whose rows are its trace, x, y and z. It is not normalized:
its trace is the chance of getting it. Every step is linear in each of its inputs,
so adding up histories gives the exact mean state, whatever each pair's wait was.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from qnexp.causes import LOW_FIDELITY, OUT_OF_TIME, PHOTONS_LOST, PURIFICATION_FAILED
from qnexp.errors import InputError
from qnexp.network.network import Floats
from qnexp.physics.backend import StreamSampler
from qnexp.physics.chain import Chain, Failures, PathLaw
from qnexp.physics.memoryless import AttemptPhysics, Physics, coherence, delivered_state, survival
from qnexp.physics.states import FIDELITY_TOLERANCE, State, dejmps, fidelity_of, shrunk
from qnexp.settings import Count

_NEGLIGIBLE = 1e-100
"""Smaller weights are dropped: their products underflow, which is very slow."""


class EnsemblePhysics(AttemptPhysics):
    """An attempt succeeds if its photons arrive and the mean state reaches the threshold.

    Args:
        purification_rounds: The most rounds of DEJMPS for a path below the threshold. Passing r
            of them takes at least 2**r attempts. The other arguments are those of `Physics`.

    Purification runs between the path's two ends:

    - Round k takes two pairs that survived round k − 1, in their order of arrival. It keeps one if
      the two ends measure the same, and otherwise loses both. Attempts go on meanwhile, and the
      first pair to survive the last round ends the protocol.
    - With T and f as in `Physics`, a pair that attempt j completes is confirmed at
      j · T + f + r · (`swap_us` + f). In parallel mode j is 1.
    - At each end, a round's gates dephase the kept qubit as a swap does. Both qubits of a pair
      depolarize while it waits for a partner, and during each round.
    - The threshold applies to the mean state of the pairs that are confirmed at each time, so late
      pairs can fail where early ones pass. A path uses the fewest rounds that pass, or more if
      those pass only at some times and more rounds raise its chance.
    - The path holds r + 1 pairs, or `attempts` pairs in parallel mode. Repeaters reserve as many,
      although only the ends store them.

    The law is exact. Its cost grows with the square of the attempts that fit the slot.

    >>> chain = Chain("ABC", [8, 6], [0.2, 0.25])
    >>> EnsemblePhysics().law(chain).success_probability
    0.0
    >>> round(EnsemblePhysics(fidelity_threshold=0.7).law(chain).success_probability, 4)
    0.9654
    """

    purification_rounds: Annotated[Count, Field(le=13)] = 0

    def _law_given(self, chain: Chain, state: State) -> PathLaw:
        if self._meets_threshold(fidelity_of(state)):
            return super()._law_given(chain, state)
        return self._purified_law(chain)

    def _meets_threshold(self, fidelity: float) -> bool:
        return fidelity >= self.fidelity_threshold - FIDELITY_TOLERANCE

    def attempt_chance(self, chain: Chain, fidelity: float) -> float:
        return self.arrival_probability(chain) * self._meets_threshold(fidelity)

    def stream_sampler(self, chain: Chain) -> StreamSampler | None:
        return None if self.purification_rounds else super().stream_sampler(chain)

    compile = AttemptPhysics.compile

    def check_streaming(self) -> None:
        if self.purification_rounds:
            raise InputError(
                f"physics.purification_rounds={self.purification_rounds}: without memory, a path "
                "that purifies spends its attempts on one pair, so it cannot stream. Set it to 0, "
                "or use physics=repeater, which purifies and streams"
            )
        super().check_streaming()

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        batches = len(self.confirmation_times_us(chain))
        if self._meets_threshold(fidelity_of(delivered_state(self, chain))):
            return self._attempt_failures(chain, batches, otherwise=PHOTONS_LOST)
        if law.cumulative:
            return self._attempt_failures(chain, batches, otherwise=PURIFICATION_FAILED)
        return [(LOW_FIDELITY if batches else OUT_OF_TIME, 1.0)]

    @property
    def fixed_pairs_held(self) -> int | None:
        varies = self.purification_rounds and self.attempt_mode == "sequential"
        return None if varies or not self.holds("fixed_pairs_held") else self.attempts_at_once

    def for_min_fidelity(self, min_fidelity: float) -> Self:
        """With a higher threshold too, so that paths are purified up to it."""
        threshold = {"fidelity_threshold": max(self.fidelity_threshold, min_fidelity)}
        return super().for_min_fidelity(min_fidelity).model_copy(update=threshold)

    def _purified_law(self, chain: Chain) -> PathLaw:
        """The fewest rounds that pass. If they pass only at some times, more may do better."""
        best = PathLaw(pairs_held=self.attempts_at_once)
        for times_us, states, pairs_held in islice(purified(self, chain), self.purification_rounds):
            chances = states[0]
            possible = np.flatnonzero(chances > 0)
            normalized = states[1:, possible] / chances[possible]
            fidelities = np.asarray(fidelity_of(tuple(normalized)))
            passes = fidelities >= self.fidelity_threshold - FIDELITY_TOLERANCE
            law = PathLaw(
                times_us=tuple(times_us[outcome] for outcome in possible[passes]),
                cumulative=tuple(chances[possible[passes]].cumsum().clip(max=1).tolist()),
                fidelities=tuple(fidelities[passes].tolist()),
                pairs_held=pairs_held,
                states=tuple(map(tuple, normalized.T[passes].tolist())),
            )
            if law.success_probability > best.success_probability:
                best = law
            if passes.all():
                break
        return best


class Purified(NamedTuple):
    """The first pair to survive some number of rounds, by the time at which it is confirmed."""

    times_us: list[float]
    states: Floats
    """One column per time."""
    pairs_held: int


def purified(physics: Physics, chain: Chain) -> Iterator[Purified]:
    """The outcomes of 1, 2, ... rounds, for as long as the attempts and the slot allow them."""
    protocol = _in_parallel if physics.attempt_mode == "parallel" else _in_sequence
    return protocol(physics, chain)


def after_round(physics: Physics, state: Floats, flight_us: float) -> Floats:
    """What is left of two like pairs when both ends have heard that the round succeeded."""
    return _round_noise(physics, np.array(dejmps(state, state)), flight_us)


def _in_sequence(physics: Physics, chain: Chain) -> Iterator[Purified]:
    """Column n of `states` is the first pair of the current round, if it takes n attempts."""
    flight_us, attempt_us = physics.flight_us(chain), physics.attempt_us(chain)
    times_us = physics.confirmation_times_us(chain)
    arrival, spent = physics.arrival_probability(chain), np.arange(len(times_us))
    states = np.outer((1, *delivered_state(physics, chain)), [0, *arrival * (1 - arrival) ** spent])
    for rounds in range(1, len(times_us).bit_length()):
        times_us = _one_round_later(physics, times_us, flight_us)
        if len(times_us) < 2**rounds:
            return
        states = states[:, : len(times_us) + 1]
        states = np.where(states[0] > _NEGLIGIBLE, states, 0)
        chances = states[0]
        # The older pair waits for as many attempts as the newer one takes. Depolarizing leaves its
        # trace alone, so the state that it decays to has only that.
        intact = survival(2 * physics.depolarizing_rate_hz, attempt_us) ** np.arange(len(chances))
        mixed = states * [[1], [0], [0], [0]]
        kept = _in_turn(states, states * intact) + _in_turn(mixed, states * (1 - intact))
        failed = (_ByAttempts(chances) * _ByAttempts(chances)).weights - kept[0]
        states = _round_noise(physics, kept, flight_us)
        for attempts in range(2**rounds, len(chances)):  # A failed round starts over.
            states[:, attempts] += states[:, :attempts] @ failed[attempts:0:-1]
        # One pair waits for each round, and one is being attempted.
        yield Purified(times_us, states[:, 1:], pairs_held=rounds + 1)


def _in_parallel(physics: Physics, chain: Chain) -> Iterator[Purified]:
    """Entry n of `counts` is the chance that n pairs are left. They are all alike."""
    flight_us, times_us = physics.flight_us(chain), physics.confirmation_times_us(chain)
    state = np.array((1, *delivered_state(physics, chain)))
    counts = _thinned(np.append(np.zeros(physics.attempts), 1), physics.arrival_probability(chain))
    while len(counts) > 2 and (times_us := _one_round_later(physics, times_us, flight_us)):
        state = after_round(physics, state, flight_us)
        couples = np.add.reduceat(counts, np.arange(0, len(counts), 2))  # An odd pair is dropped.
        counts, state = _thinned(couples, state[0]), state / state[0]
        yield Purified(times_us, np.outer(state, counts[1:].sum()), physics.attempts)


class _ByAttempts:
    """Weights by the attempts that a step takes. A product is one step after another."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def __mul__(self, other: "_ByAttempts") -> "_ByAttempts":
        return _ByAttempts(np.convolve(self.weights, other.weights)[: len(self.weights)])

    def __add__(self, other: "_ByAttempts") -> "_ByAttempts":
        return _ByAttempts(self.weights + other.weights)

    def __truediv__(self, divisor: float) -> "_ByAttempts":
        return _ByAttempts(self.weights / divisor)


def _in_turn(first: Floats, second: Floats) -> Floats:
    """A round on two pairs that are made one after the other."""
    kept = dejmps(map(_ByAttempts, first), map(_ByAttempts, second))
    return np.array([each.weights for each in kept])


def _round_noise(physics: Physics, state: Floats, flight_us: float) -> Floats:
    """Each end's gates dephase like a swap, and both qubits are stored until the results are in."""
    intact = survival(2 * physics.depolarizing_rate_hz, physics.swap_us + flight_us)
    coherent = intact * coherence(physics, physics.swap_us) ** 2
    return np.array([state[0], *shrunk(tuple(state[1:]), coherent, intact)])


def _one_round_later(physics: Physics, times_us: list[float], flight_us: float) -> list[float]:
    later_us = (time_us + physics.swap_us + flight_us for time_us in times_us)
    return list(filter(physics.fits_slot, later_us))


def _thinned(counts: Floats, chance: float) -> Floats:
    """The law of a count after each item survives with this chance, by Horner's rule."""
    survivors = counts[-1:]
    for weight in counts[-2::-1]:
        survivors = np.convolve(survivors, [1 - chance, chance])
        survivors[0] += weight
    return survivors
