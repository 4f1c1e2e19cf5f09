"""The paper's hardware, judged by its mean state, which the two ends may purify."""

from collections.abc import Iterator
from itertools import compress, count, islice
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from qnexp import causes
from qnexp.errors import InputError
from qnexp.physics.backend import StreamSampler
from qnexp.physics.chain import Chain, Failures, PathLaw
from qnexp.physics.memoryless import Physics, coherence, delivered_state, survival
from qnexp.physics.states import FIDELITY_TOLERANCE, State, dejmps, fidelity_of
from qnexp.settings import Count

_NEGLIGIBLE = 1e-100
"""Smaller weights are dropped: their products underflow, which is very slow."""


class EnsemblePhysics(Physics):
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
        for whole in islice(purified(self, chain), self.purification_rounds):
            if (law := whole.only(self._passes)).success_probability > best.success_probability:
                best = law
            if law is whole:
                break
        return best

    def _passes(self, fidelity: float) -> bool:
        return fidelity >= self.fidelity_threshold - FIDELITY_TOLERANCE

    def attempt_chance(self, chain: Chain, fidelity: float) -> float:
        return self.arrival_probability(chain) * self._passes(fidelity)

    def stream_sampler(self, chain: Chain) -> StreamSampler | None:
        return None if self.purification_rounds else super().stream_sampler(chain)

    compile = Physics.compile

    def check_streaming(self) -> None:
        if self.purification_rounds:
            raise InputError(
                f"physics.purification_rounds={self.purification_rounds}: without memory, a path "
                "that purifies spends its attempts on one pair, so it cannot stream. Set it to 0, "
                "or use physics=repeater, which purifies and streams"
            )
        super().check_streaming()

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        if self._passes(fidelity_of(delivered_state(self, chain))):
            return self._attempt_failures(chain, otherwise=causes.PHOTONS_LOST)
        if law.cumulative or not self.confirmation_times_us(chain):
            return self._attempt_failures(chain, otherwise=causes.PURIFICATION_FAILED)
        return [(causes.LOW_FIDELITY, 1.0)]

    @property
    def fixed_pairs_held(self) -> int | None:  # type: ignore[override]
        varies = self.purification_rounds and self.attempt_mode == "sequential"
        return None if varies else self.attempts_at_once

    def for_min_fidelity(self, min_fidelity: float) -> Self:
        """With a higher threshold too, so that paths are purified up to it."""
        threshold = {"fidelity_threshold": max(self.fidelity_threshold, min_fidelity)}
        return super().for_min_fidelity(min_fidelity).model_copy(update=threshold)


def purified(physics: Physics, chain: Chain) -> Iterator[PathLaw]:
    """The first pair to survive 1, 2, ... rounds, for as long as the attempts and the slot allow.

    A state here is a column of its trace, x, y and z. It is not normalized: its trace is the
    chance of getting it. Every step is linear in each of its inputs, so adding up histories gives
    the exact mean state, whatever each pair's wait was.
    """
    times_us, at_once = physics.confirmation_times_us(chain), physics.attempts_at_once
    arrival, decay_hz = physics.arrival_probability(chain), 2 * physics.depolarizing_rate_hz
    # Parallel attempts are like ones that follow each other in no time.
    wait_us = physics.attempt_us(chain) if at_once == 1 else 0.0
    # Each end's gates dephase like a swap, and both qubits are stored until the results are in.
    round_us = physics.swap_us + physics.flight_us(chain)
    stored = survival(decay_hz, round_us)
    coherent = stored * coherence(physics, physics.swap_us) ** 2
    # Column n is the first pair of the current round, if it takes n attempts.
    chances = arrival * (1 - arrival) ** np.arange(len(times_us) * at_once)
    states = np.outer((1, *delivered_state(physics, chain)), [0, *chances])
    for rounds in count(1):
        times_us = [each + round_us for each in times_us if physics.fits_slot(each + round_us)]
        if (attempts := len(times_us) * at_once) < 2**rounds:
            return
        states = np.where(states[0] > _NEGLIGIBLE, states, 0)[:, : attempts + 1]
        # The older pair waits for as many attempts as the newer one takes. Depolarizing leaves its
        # trace alone, so the state that it decays to has only that.
        intact = survival(decay_hz, wait_us) ** np.arange(attempts + 1)
        older, mixed = states.view(_ByAttempts), (states * [[1], [0], [0], [0]]).view(_ByAttempts)
        kept = np.add(dejmps(older, states * intact), dejmps(mixed, states * (1 - intact)))
        failed = older[0] * states[0] - kept[0]
        states = kept * [[1], [coherent], [coherent], [stored]]
        for spent in range(2**rounds, attempts + 1):  # A failed round starts over.
            states[:, spent] += states[:, :spent] @ failed[spent:0:-1]
        by_time = states[:, 1:].reshape(4, -1, at_once).sum(axis=2)
        chances = by_time[0, (is_possible := by_time[0] > 0)]
        means = tuple(map(tuple, (by_time[1:, is_possible] / chances).T.tolist()))
        times, cumulative = compress(times_us, is_possible), chances.cumsum().clip(max=1).tolist()
        held = max(rounds + 1, at_once)  # One pair waits for each round, and one is attempted.
        yield PathLaw((*times,), (*cumulative,), (*map(fidelity_of, means),), held, means)


class _ByAttempts(np.ndarray[Any, Any]):
    """Weights by the attempts that a step takes. A product is one step after another."""

    def __mul__(self, other: Any) -> Any:
        return np.convolve(self, other)[: len(self)]
