"""The algebra of Bell-diagonal states, for the kernels and for Python.

A state is three numbers (x, y, z): the correlations of its two qubits in the three Pauli bases,
signed so that the wanted Bell state is (1, 1, 1). Swaps and Pauli noise multiply them.
"""

import math
from typing import Any, NamedTuple

from qnexp.compiled import shared

State = tuple[float, float, float]
Figures = tuple[float, float, float]
"""A state's fidelity, and how often its qubits disagree in the X basis and in the Z basis."""
PERFECT: State = (1.0, 1.0, 1.0)

FIDELITY_TOLERANCE = 1e-12
"""Keeps a state that is exactly at a threshold from being lost to rounding."""


class Decay(NamedTuple):
    """The rates at which storage shrinks a state. Those of several qubits add up."""

    xy: float = 0.0
    z: float = 0.0


def werner_weight(fidelity: Any) -> Any:
    """The common value of x, y and z in a Werner state of this fidelity, or of these."""
    return (4 * fidelity - 1) / 3


def state_of(fidelity: float, error_x: float, error_z: float) -> State:
    """The state with this fidelity and these error rates.

    >>> state_of(0.75, 0.25, 0.0)
    (0.5, 0.5, 1.0)
    """
    x, z = 1 - 2 * error_x, 1 - 2 * error_z
    return x, 4 * fidelity - 1 - x - z, z


@shared
def fidelity_of(state: State) -> float:
    return (1 + (state[0] + state[1] + state[2])) / 4


@shared
def figures_of(state: State) -> Figures:
    return fidelity_of(state), (1 - state[0]) / 2, (1 - state[2]) / 2


@shared
def swapped(first: State, second: State) -> State:
    """What a perfect swap makes of two pairs."""
    return first[0] * second[0], first[1] * second[1], first[2] * second[2]


@shared
def shrunk(state: State, xy: float, z: float) -> State:
    """After noise that leaves these shares of x and y, and of z. Equal shares depolarize."""
    return state[0] * xy, state[1] * xy, state[2] * z


@shared
def decayed(state: State, xy_rate: float, z_rate: float, time: float) -> State:
    """After storage at the rates of a `Decay`, in any one unit of time."""
    xy = math.exp(-xy_rate * time)
    return shrunk(state, xy, xy if z_rate == xy_rate else math.exp(-z_rate * time))


def lifetime(state: State, decay: Decay, least_fidelity: float) -> float:
    """How long a stored state keeps this fidelity, in the unit of time of the rates.

    >>> round(lifetime(PERFECT, Decay(1, 1), 0.25 + 0.75 / math.e), 6)
    1.0
    """
    if fidelity_of(state) < least_fidelity - FIDELITY_TOLERANCE:
        return 0.0
    if fidelity_of(shrunk(state, not decay.xy, not decay.z)) >= least_fidelity - FIDELITY_TOLERANCE:
        return math.inf
    time = 0.0
    for _ in range(100):  # Newton's method, which comes from below since fidelity is convex.
        x, y, z = now = decayed(state, *decay, time)
        excess, slope = fidelity_of(now) - least_fidelity, (decay.xy * (x + y) + decay.z * z) / 4
        if excess < FIDELITY_TOLERANCE or slope <= 0:
            break
        time += excess / slope
    return time


@shared
def dejmps(first: Any, second: Any) -> Any:
    """What a round of DEJMPS (Deutsch et al., 1996) keeps when the two measurements agree.

    Each state is (trace, x, y, z) and need not be normalized, so the result's trace is the chance
    of getting it. The values may be of any type that adds and multiplies.
    """
    (t1, x1, y1, z1), (t2, x2, y2, z2) = first, second
    return (
        (t1 * t2 + y1 * y2) / 2,
        (x1 * x2 + z1 * z2) / 2,
        (x1 * z2 + z1 * x2) / 2,
        (t1 * y2 + y1 * t2) / 2,
    )


@shared
def purified(first: State, second: State, weight: float) -> tuple[float, State]:
    """The chance that a round keeps a pair, and its state. Its gates leave `weight` of each."""
    x1, y1, z1 = shrunk(first, weight, weight)
    x2, y2, z2 = shrunk(second, weight, weight)
    chance, x, y, z = dejmps((1.0, x1, y1, z1), (1.0, x2, y2, z2))
    return chance, (x / chance, y / chance, z / chance)
