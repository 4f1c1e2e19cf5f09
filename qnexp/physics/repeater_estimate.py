"""What samples of a repeater chain say about its law."""

import math
from functools import lru_cache
from itertools import accumulate

import numpy as np

from qnexp.network.network import Floats
from qnexp.physics.backend import PathLaw
from qnexp.physics.repeater_kernel import Setup, sample, successes

_OUTCOMES_IN_A_LAW = 8
_Z_99 = 2.576


@lru_cache(2**15)  # Outlives the router's caches, which every outage empties.
def estimated_law(path: bytes) -> PathLaw:
    """Never 0 or 1, which a sample cannot show."""
    values = np.frombuffer(path).copy()
    groups, draws = sample(values, _OUTCOMES_IN_A_LAW)
    times_us, counts, fidelities = groups.tolist()
    if not counts:
        setup = Setup(*values[: len(Setup._fields)].tolist())
        return PathLaw((setup.slot_ns / 1000,), (0.5 / draws,), ((1 + 3 * setup.fresh_weight) / 4,))
    cumulative = (min(won, draws - 0.5) / draws for won in accumulate(counts))
    return PathLaw(tuple(times_us), tuple(cumulative), tuple(fidelities))


def top_of_interval(path: Floats, draws: int) -> float:
    """Of Wilson's 99% interval for the chance of success."""
    won, z = successes(path, draws), _Z_99
    spread = z * math.sqrt(won * (1 - won / draws) + z**2 / 4)
    return min((won + z**2 / 2 + spread) / (draws + z**2), 1.0)
