"""The exact state that a repeater chain delivers under Pauli noise."""

import math
from typing import NamedTuple

from qnexp.physics.base import Physics
from qnexp.physics.law import Chain


class BellDiagonal(NamedTuple):
    """A mixture of Bell states: the target, and the target after an X, Y or Z error."""

    fidelity: float
    x: float
    y: float
    z: float


def delivered_state(physics: Physics, chain: Chain) -> BellDiagonal:
    """The mean state of a pair that one attempt delivers.

    Pauli channels commute and multiply, so two numbers carry all the noise: the weight that
    depolarizing leaves on the pure state, and the coherence that Z errors leave.
    """
    purity, coherence = noise_of_links(physics, len(chain.length_km))
    purity *= survival(physics.depolarizing_rate_hz, physics.attempt_us(chain))
    mixed = (1 - purity) / 4
    return BellDiagonal(
        fidelity=mixed + purity * (1 + coherence) / 2,
        x=mixed,
        y=mixed,
        z=mixed + purity * (1 - coherence) / 2,
    )


def noise_of_links(physics: Physics, links: int) -> tuple[float, float]:
    """The purity and coherence that sources, swaps and gates leave, however long the links are."""
    purity = ((4 * physics.source_fidelity - 1) / 3) ** links
    if links == 1:
        return purity, 1.0
    per_swap = 2 * survival(physics.dephasing_rate_hz, physics.swap_us) - 1
    per_gate = 2 * survival(physics.dephasing_rate_hz, physics.gate_us) - 1
    return purity, per_swap ** (links - 1) * per_gate**2


def survival(rate_hz: float, time_us: float) -> float:
    """The chance that noise of this rate does not strike."""
    return math.exp(-rate_hz * time_us * 1e-6)
