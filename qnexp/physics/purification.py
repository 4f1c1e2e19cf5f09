"""The exact outcomes of DEJMPS recurrence between the two ends of a chain.

Round k takes two pairs that survived round k - 1 and keeps at most one. Attempts go on
meanwhile, so a pair is ready a fixed time after the last attempt that went into it.

A state here is an array whose rows weigh the target and its X, Y and Z errors. It is not
normalized: its trace is the chance of getting it. Every step is linear in each of its inputs,
so adding up histories gives the exact mean state, whatever each pair's wait was.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats
from qnexp.physics.backend import Chain
from qnexp.physics.memoryless import Physics, delivered_state, survival

_AFTER_Z = [3, 2, 1, 0]
"""Where a Z error sends each weight."""

_NEGLIGIBLE = 1e-100
"""Smaller weights are dropped: their products underflow, which is very slow."""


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
    return _round_noise(physics, _dejmps(state, state, np.multiply), flight_us)


def _in_sequence(physics: Physics, chain: Chain) -> Iterator[Purified]:
    """Column n of `states` is the first pair of the current round, if it takes n attempts."""
    flight_us, attempt_us = physics.flight_us(chain), physics.attempt_us(chain)
    times_us = physics.confirmation_times_us(chain)
    arrival, spent = physics.arrival_probability(chain), np.arange(len(times_us))
    states = np.outer(delivered_state(physics, chain), [0, *arrival * (1 - arrival) ** spent])
    for rounds in range(1, len(times_us).bit_length()):
        times_us = _one_round_later(physics, times_us, flight_us)
        if len(times_us) < 2**rounds:
            return
        states = states[:, : len(times_us) + 1]
        states = np.where(states > _NEGLIGIBLE, states, 0)
        chances = states.sum(axis=0)
        # The older pair waits for as many attempts as the newer one takes.
        intact = survival(2 * physics.depolarizing_rate_hz, attempt_us) ** np.arange(len(chances))
        kept = _dejmps(states, states * intact, _one_after_another)
        kept += _dejmps(_mixed(states), states * (1 - intact), _one_after_another)
        failed = _one_after_another(chances, chances) - kept.sum(axis=0)
        states = _round_noise(physics, kept, flight_us)
        for attempts in range(2**rounds, len(chances)):  # A failed round starts over.
            states[:, attempts] += states[:, :attempts] @ failed[attempts:0:-1]
        # One pair waits for each round, and one is being attempted.
        yield Purified(times_us, states[:, 1:], pairs_held=rounds + 1)


def _in_parallel(physics: Physics, chain: Chain) -> Iterator[Purified]:
    """Entry n of `counts` is the chance that n pairs are left. They are all alike."""
    flight_us, times_us = physics.flight_us(chain), physics.confirmation_times_us(chain)
    state = np.array(delivered_state(physics, chain))
    counts = _thinned(np.append(np.zeros(physics.attempts), 1), physics.arrival_probability(chain))
    while len(counts) > 2 and (times_us := _one_round_later(physics, times_us, flight_us)):
        state = after_round(physics, state, flight_us)
        couples = np.add.reduceat(counts, np.arange(0, len(counts), 2))  # An odd pair is dropped.
        counts, state = _thinned(couples, state.sum()), state / state.sum()
        yield Purified(times_us, np.outer(state, counts[1:].sum()), physics.attempts)


def _dejmps(first: Floats, second: Floats, product: Callable[[Floats, Floats], Floats]) -> Floats:
    """The kept pair, when the two measurements agree (Deutsch et al., 1996)."""
    (i1, x1, y1, z1), (i2, x2, y2, z2) = first, second
    return np.array(
        [
            product(i1, i2) + product(y1, y2),
            product(x1, x2) + product(z1, z2),
            product(x1, z2) + product(z1, x2),
            product(i1, y2) + product(y1, i2),
        ]
    )


def _round_noise(physics: Physics, state: Floats, flight_us: float) -> Floats:
    """Each end's gates dephase like a swap, and both qubits are stored until the results are in."""
    coherence = (2 * survival(physics.dephasing_rate_hz, physics.swap_us) - 1) ** 2
    state = (1 + coherence) / 2 * state + (1 - coherence) / 2 * state[_AFTER_Z]
    intact = survival(2 * physics.depolarizing_rate_hz, physics.swap_us + flight_us)
    return intact * state + (1 - intact) * _mixed(state)


def _one_round_later(physics: Physics, times_us: list[float], flight_us: float) -> list[float]:
    later_us = (time_us + physics.swap_us + flight_us for time_us in times_us)
    return list(filter(physics.fits_slot, later_us))


def _mixed(state: Floats) -> Floats:
    return np.broadcast_to(state.mean(axis=0), state.shape)


def _one_after_another(first: Floats, second: Floats) -> Floats:
    """Weights by the attempts that two steps take together."""
    return np.convolve(first, second)[: len(first)]


def _thinned(counts: Floats, chance: float) -> Floats:
    """The law of a count after each item survives with this chance, by Horner's rule."""
    survivors = counts[-1:]
    for weight in counts[-2::-1]:
        survivors = np.convolve(survivors, [1 - chance, chance])
        survivors[0] += weight
    return survivors
