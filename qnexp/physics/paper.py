"""The paper's physics: fidelity is judged on each sampled trajectory."""

from typing import ClassVar

from qnexp.causes import LOW_FIDELITY
from qnexp.physics.backend import Failures
from qnexp.physics.base import Physics
from qnexp.physics.law import Chain, PathLaw
from qnexp.physics.pauli import delivered_state


class PaperPhysics(Physics):
    """An attempt delivers one Bell state, and succeeds if it is the target.

    That state has fidelity 1 or 0, so it passes with probability equal to the mean fidelity,
    whatever `fidelity_threshold` is.

    >>> law = PaperPhysics().law(Chain("AB", [10], [0.2]))
    >>> round(law.success_probability, 4)
    0.9811
    """

    _unused: ClassVar[dict[str, str]] = {
        "fidelity_threshold": "this back end judges single trajectories, whose fidelity is 1 or 0. "
        "physics=ensemble applies the threshold to the mean state"
    }

    def law(self, chain: Chain) -> PathLaw:
        fidelity = delivered_state(self, chain).fidelity
        per_attempt = self.arrival_probability(chain) * fidelity
        return self.repeat_until_success(chain, per_attempt, fidelity)

    def _failures(self, chain: Chain) -> Failures:
        if type(self).law is not PaperPhysics.law:  # A subclass's model may be any other.
            return super()._failures(chain)
        return self._attempt_failures(chain, otherwise=LOW_FIDELITY)

    @property
    def _pairs_held(self) -> int | None:
        ours = type(self).law.__module__.startswith("qnexp.")
        return self.attempts_at_once if ours else None
