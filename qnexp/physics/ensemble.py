"""What an application gets: fidelity is judged on the mean state."""

from itertools import islice
from typing import Annotated

import numpy as np
from pydantic import Field

from qnexp.causes import LOW_FIDELITY, OUT_OF_TIME, PHOTONS_LOST, PURIFICATION_FAILED
from qnexp.errors import InputError
from qnexp.physics.backend import FIDELITY_TOLERANCE, Backend
from qnexp.physics.chain import Chain, Failures, PathLaw
from qnexp.physics.memoryless import AttemptPhysics, BellDiagonal, delivered_state
from qnexp.physics.purification import after_round, purified
from qnexp.settings import Count

_TYPICAL_KM = 10


class EnsemblePhysics(AttemptPhysics):
    """An attempt succeeds if its photons arrive and the mean state reaches the threshold.

    Args:
        purification_rounds: The most rounds of DEJMPS for a path below the threshold. Passing r
            of them takes at least 2**r attempts. The other arguments are those of `Physics`.

    >>> chain = Chain("ABC", [8, 6], [0.2, 0.25])
    >>> EnsemblePhysics().law(chain).success_probability
    0.0
    >>> round(EnsemblePhysics(fidelity_threshold=0.7).law(chain).success_probability, 4)
    0.9654
    """

    purification_rounds: Annotated[Count, Field(le=13)] = 0

    def _law_given(self, chain: Chain, fidelity: float) -> PathLaw:
        if self._meets_threshold(fidelity):
            return super()._law_given(chain, fidelity)
        return self._purified_law(chain)

    def _meets_threshold(self, fidelity: float) -> bool:
        return fidelity >= self.fidelity_threshold - FIDELITY_TOLERANCE

    def _attempt_chance(self, chain: Chain, fidelity: float) -> float:
        return self.arrival_probability(chain) * self._meets_threshold(fidelity)

    def error_rates(self, chain: Chain, fidelity: float) -> tuple[float, float]:
        state = delivered_state(self, chain)
        if self.purification_rounds and fidelity != state.fidelity:
            state = _purified_states(self, chain).get(fidelity, state)
        return state.error_rates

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
        if self._meets_threshold(delivered_state(self, chain).fidelity):
            return self._attempt_failures(chain, batches, otherwise=PHOTONS_LOST)
        if law.cumulative:
            return self._attempt_failures(chain, batches, otherwise=PURIFICATION_FAILED)
        return [(LOW_FIDELITY if batches else OUT_OF_TIME, 1.0)]

    @property
    def fixed_pairs_held(self) -> int | None:
        varies = self.purification_rounds and self.attempt_mode == "sequential"
        return None if varies else self.attempts_at_once

    @property
    def offers_spoilt_paths(self) -> bool:
        return True

    def for_min_fidelity(self, min_fidelity: float) -> Backend:
        """A higher threshold, so that paths are purified up to it."""
        threshold = max(self.fidelity_threshold, min_fidelity)
        return self.model_copy(update={"fidelity_threshold": threshold})

    def _purified_law(self, chain: Chain) -> PathLaw:
        """The fewest rounds that pass. If they pass only at some times, more may do better."""
        best = PathLaw(pairs_held=self.attempts_at_once)
        for times_us, states, pairs_held in islice(purified(self, chain), self.purification_rounds):
            chances = states.sum(axis=0)
            possible = np.flatnonzero(chances > 0)
            fidelities = states[0, possible] / chances[possible]
            passes = fidelities >= self.fidelity_threshold - FIDELITY_TOLERANCE
            law = PathLaw(
                times_us=tuple(times_us[outcome] for outcome in possible[passes]),
                cumulative=tuple(chances[possible[passes]].cumsum().clip(max=1).tolist()),
                fidelities=tuple(fidelities[passes].tolist()),
                pairs_held=pairs_held,
            )
            if law.success_probability > best.success_probability:
                best = law
            if passes.all():
                break
        return best

    def warnings(self) -> list[str]:
        rounds, warnings = self.purification_rounds, super().warnings()
        if rounds > (usable := self.attempts.bit_length() - 1):
            warnings.append(
                f"physics.purification_rounds={rounds}: physics.attempts={self.attempts} allows "
                f"at most {usable}, because r rounds take 2^r pairs"
            )
        if rounds and not self._a_round_gains():
            warnings.append(
                f"purification will hardly help on paths of {_TYPICAL_KM} km or more: near "
                f"physics.fidelity_threshold={self.fidelity_threshold:g}, a round's own noise "
                "takes more than the round gains. It needs a lower physics.depolarizing_rate_hz "
                "or physics.dephasing_rate_hz; see physics=better_hardware"
            )
        return warnings

    def _a_round_gains(self) -> bool:
        """Whether rounds improve a Werner pair at the threshold, over a typical distance."""
        error = (1 - self.fidelity_threshold) / 3
        state = np.array([self.fidelity_threshold, error, error, error])
        for _ in range(self.purification_rounds):
            state = after_round(self, state / state.sum(), _TYPICAL_KM * self.light_us_per_km)
            if state[0] / state.sum() > self.fidelity_threshold:
                return True
        return False


def _purified_states(physics: EnsemblePhysics, chain: Chain) -> dict[float, BellDiagonal]:
    """Every state that purification can deliver, under its fidelity."""
    found = {}
    for _, states, _ in islice(purified(physics, chain), physics.purification_rounds):
        chances = states.sum(axis=0)
        for state in (states[:, chances > 0] / chances[chances > 0]).T.tolist():
            found[state[0]] = BellDiagonal(*state)
    return found
