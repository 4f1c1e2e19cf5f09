"""What an application gets: fidelity is judged on the mean state, which may be purified.

DEJMPS recurrence between a chain's two ends is computed exactly. Round k takes two pairs that
survived round k - 1 and keeps at most one. Attempts go on meanwhile, so a pair is ready a fixed
time after the last attempt that went into it.

A state here is an array whose rows are its trace, x, y and z. It is not normalized:
its trace is the chance of getting it. Every step is linear in each of its inputs,
so adding up histories gives the exact mean state, whatever each pair's wait was.
"""

from collections.abc import Iterator
from itertools import count, islice
from typing import Annotated, Any, Self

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

Purified = tuple[list[float], Floats, int]
"""When the first pair to survive some rounds can be confirmed, its state for each of those times,
and the pairs that the path holds."""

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
        """The fewest rounds that pass. If they pass only at some times, more may do better."""
        if self._passes(fidelity_of(state)):
            return super()._law_given(chain, state)
        best = PathLaw(pairs_held=self.attempts_at_once)
        for times_us, states, held in islice(purified(self, chain), self.purification_rounds):
            chances, *unnormalized = states[:, (is_possible := states[0] > 0)]
            x, y, z = np.array(unnormalized) / chances
            fidelities: Any = fidelity_of((x, y, z))
            table = np.array([np.compress(is_possible, times_us), fidelities, x, y, z])
            times, means, *good = table[:, (passes := self._passes(fidelities))].tolist()
            cumulative = tuple(chances[passes].cumsum().clip(max=1).tolist())
            law = PathLaw(tuple(times), cumulative, tuple(means), held, (*zip(*good, strict=True),))
            best = max(best, law, key=lambda each: each.success_probability)
            if passes.all():
                break
        return best

    def _passes(self, fidelity: Any) -> Any:
        return fidelity >= self.fidelity_threshold - FIDELITY_TOLERANCE

    def attempt_chance(self, chain: Chain, fidelity: float) -> float:
        return self.arrival_probability(chain) * self._passes(fidelity)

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
        if self._passes(fidelity_of(delivered_state(self, chain))):
            return self._attempt_failures(chain, batches, otherwise=PHOTONS_LOST)
        if law.cumulative:
            return self._attempt_failures(chain, batches, otherwise=PURIFICATION_FAILED)
        return [(LOW_FIDELITY if batches else OUT_OF_TIME, 1.0)]

    @property
    def fixed_pairs_held(self) -> int | None:  # type: ignore[override]
        varies = self.purification_rounds and self.attempt_mode == "sequential"
        return None if varies else self.attempts_at_once

    def for_min_fidelity(self, min_fidelity: float) -> Self:
        """With a higher threshold too, so that paths are purified up to it."""
        threshold = {"fidelity_threshold": max(self.fidelity_threshold, min_fidelity)}
        return super().for_min_fidelity(min_fidelity).model_copy(update=threshold)


def purified(physics: Physics, chain: Chain) -> Iterator[Purified]:
    """The outcomes of 1, 2, ... rounds, for as long as the attempts and the slot allow them."""
    state = np.array((1, *delivered_state(physics, chain)))
    protocol = _in_parallel if physics.attempt_mode == "parallel" else _in_sequence
    return protocol(physics, chain, state, physics.confirmation_times_us(chain))


def _in_sequence(
    physics: Physics, chain: Chain, state: Floats, times_us: list[float]
) -> Iterator[Purified]:
    """Column n of `states` is the first pair of the current round, if it takes n attempts."""
    arrival, attempt_us = physics.arrival_probability(chain), physics.attempt_us(chain)
    states = np.outer(state, [0, *arrival * (1 - arrival) ** np.arange(len(times_us))])
    for rounds in count(1):
        if len(times_us := _one_round_later(physics, chain, times_us)) < 2**rounds:
            return
        states = np.where(states[0] > _NEGLIGIBLE, states, 0)[:, : len(times_us) + 1]
        chances = states[0]
        # The older pair waits for as many attempts as the newer one takes. Depolarizing leaves its
        # trace alone, so the state that it decays to has only that.
        intact = survival(2 * physics.depolarizing_rate_hz, attempt_us) ** np.arange(len(chances))
        mixed = states * [[1], [0], [0], [0]]
        kept = np.add(
            dejmps(states.view(_ByAttempts), states * intact),
            dejmps(mixed.view(_ByAttempts), states * (1 - intact)),
        )
        failed = chances.view(_ByAttempts) * chances - kept[0]
        states = _round_noise(physics, chain, kept)
        for attempts in range(2**rounds, len(chances)):  # A failed round starts over.
            states[:, attempts] += states[:, :attempts] @ failed[attempts:0:-1]
        yield times_us, states[:, 1:], rounds + 1  # One waits for each round, and one is attempted.


def _in_parallel(
    physics: Physics, chain: Chain, state: Floats, times_us: list[float]
) -> Iterator[Purified]:
    """Entry n of `counts` is the chance that n pairs are left. They are all alike."""
    counts = _thinned(np.append(np.zeros(physics.attempts), 1), physics.arrival_probability(chain))
    while len(counts) > 2 and (times_us := _one_round_later(physics, chain, times_us)):
        state = _round_noise(physics, chain, dejmps(state, state))
        couples = np.add.reduceat(counts, np.arange(0, len(counts), 2))  # An odd pair is dropped.
        counts, state = _thinned(couples, state[0]), state / state[0]
        yield times_us, np.outer(state, counts[1:].sum()), physics.attempts


class _ByAttempts(np.ndarray[Any, Any]):
    """Weights by the attempts that a step takes. A product is one step after another."""

    def __mul__(self, other: Any) -> Any:
        return np.convolve(self, other)[: len(self)]


def _round_noise(physics: Physics, chain: Chain, state: Floats) -> Floats:
    """Each end's gates dephase like a swap, and both qubits are stored until the results are in."""
    intact = survival(2 * physics.depolarizing_rate_hz, physics.swap_us + physics.flight_us(chain))
    coherent = intact * coherence(physics, physics.swap_us) ** 2
    return np.array([state[0], *shrunk(tuple(state[1:]), coherent, intact)])


def _one_round_later(physics: Physics, chain: Chain, times_us: list[float]) -> list[float]:
    round_us = physics.swap_us + physics.flight_us(chain)
    return [time_us + round_us for time_us in times_us if physics.fits_slot(time_us + round_us)]


def _thinned(counts: Floats, chance: float) -> Floats:
    """The law of a count after each item survives with this chance, by Horner's rule."""
    survivors = counts[-1:]
    for weight in counts[-2::-1]:
        survivors = np.convolve(survivors, [1 - chance, chance])
        survivors[0] += weight
    return survivors
