"""The paper's physics: fidelity is judged on each sampled trajectory."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import ClassVar

from qnexp.causes import LOW_FIDELITY
from qnexp.network.network import Network
from qnexp.physics.backend import Failures
from qnexp.physics.base import TIME_TOLERANCE_US, Physics
from qnexp.physics.law import Chain, PathLaw
from qnexp.physics.pauli import delivered_state, noise_of_links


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

    def _failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        if type(self).law is not PaperPhysics.law:  # A subclass's model may be any other.
            return super()._failure_causes(chain, law)
        return self._attempt_failures(chain, len(law.times_us), otherwise=LOW_FIDELITY)

    @property
    def _pairs_held(self) -> int | None:
        ours = type(self).law.__module__.startswith("qnexp.")
        return self.attempts_at_once if ours else None


def chances_on(network: Network, physics: PaperPhysics) -> Callable[[Sequence[int]], float]:
    """From a path's links to `law(chain).success_probability`, to the last bit.

    It takes a quarter of the time, for schedulers that weigh many more paths than they use.
    """
    length_km = network.length_km.astype(float)
    km = length_km.data.__getitem__
    loss_db = (length_km * network.attenuation_db_km).data.__getitem__
    noise, at_once = cache(partial(noise_of_links, physics)), physics.attempts_at_once
    most_batches, latest_us = physics.attempts // at_once, physics.slot_us + TIME_TOLERANCE_US
    per_swap = physics.swap_success if physics.swaps_can_fail else 1.0

    def chance(links: Sequence[int]) -> float:
        hops, flight_us = len(links), physics.light_us_per_km * sum(map(km, links))
        attempt_us = flight_us + ((hops - 1) * physics.swap_us + 2 * physics.gate_us) * (hops > 1)
        batches = 0
        while batches < most_batches and (batches + 1) * attempt_us + flight_us <= latest_us:
            batches += 1
        purity, coherence = noise(hops)
        purity *= math.exp(-physics.depolarizing_rate_hz * attempt_us * 1e-6)
        fidelity = (1 - purity) / 4 + purity * (1 + coherence) / 2
        photons = math.pow(10, -sum(map(loss_db, links)) / 10) * (1 - physics.coupling_loss) ** hops
        return 1 - ((1 - photons * per_swap ** (hops - 1) * fidelity) ** at_once) ** batches

    return chance
