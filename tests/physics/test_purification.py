import random
from collections import defaultdict
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnexp import EnsemblePhysics
from qnexp.physics.ensemble import purified
from tests.physics import circuits
from tests.physics.cases import GOOD, chain_of, chains, hardware, within_sampling_error

TWO_HOPS = chain_of((3, 0.2), (2, 0.25))


def schedule(physics, chain, rounds):
    """When each attempt ends, and how much later a pair that it completes is confirmed."""
    step_us, flight_us = circuits.attempt_us(physics, chain), circuits.flight_us(physics, chain)
    turns = range(1, physics.attempts + 1)
    ends_us = [step_us * (turn if physics.attempt_mode == "sequential" else 1) for turn in turns]
    lag_us = flight_us + rounds * (physics.swap_us + flight_us)
    return [end_us for end_us in ends_us if end_us + lag_us <= physics.slot_us + 1e-9], lag_us


def every_history(physics, chain, rounds):
    """The unnormalized density matrix confirmed at each time, by walking the whole tree."""
    ends_us, lag_us = schedule(physics, chain, rounds)
    raw, arrival = circuits.delivered(physics, chain), physics.arrival_probability(chain)
    confirmed = defaultdict(int)

    def attempt(turn, waiting, chance):
        if turn < len(ends_us):
            attempt(turn + 1, waiting, chance * (1 - arrival))
            offer(turn, waiting, chance * arrival, raw, level=0)

    def offer(turn, waiting, chance, rho, level):
        if level == rounds:
            confirmed[ends_us[turn] + lag_us] += chance * rho
        elif level not in waiting:
            attempt(turn + 1, waiting | {level: (rho, ends_us[turn])}, chance)
        else:
            older, since_us = waiting[level]
            older = circuits.stored(physics, older, ends_us[turn] - since_us)
            agree, kept = circuits.dejmps(physics, chain, older, rho)
            rest = {other: pair for other, pair in waiting.items() if other != level}
            attempt(turn + 1, rest, chance * (1 - agree))
            offer(turn, rest, chance * agree, kept, level + 1)

    attempt(0, {}, 1.0)
    return confirmed


def played(physics, chain, rounds, rng):
    """One slot, with each pair's error as an X bit and a Z bit: (time, on target, pairs held)."""
    ends_us, lag_us = schedule(physics, chain, rounds)
    round_us = physics.swap_us + circuits.flight_us(physics, chain)

    def depolarized(pair, time_us):
        hit = rng.random() < circuits.strikes(physics.depolarizing_rate_hz, time_us)
        return rng.randrange(4) if hit else pair

    def dephased(pair, time_us):
        return pair ^ 2 * (rng.random() < circuits.strikes(physics.dephasing_rate_hz, time_us))

    def raw():
        pair, swaps = 0, len(chain.length_km) - 1
        for _ in chain.length_km:
            pair ^= 0 if rng.random() < physics.source_fidelity else rng.randrange(1, 4)
        for time_us in [physics.swap_us] * swaps + [physics.gate_us] * 2 * bool(swaps):
            pair = dephased(pair, time_us)
        return depolarized(pair, circuits.attempt_us(physics, chain))

    waiting, held, arrival = {}, 0, physics.arrival_probability(chain)
    for end_us in ends_us:
        held = max(held, len(waiting) + 1)
        if rng.random() >= arrival:
            continue
        pair = raw()
        for level in range(rounds):
            if level not in waiting:
                waiting[level] = pair, end_us
                break
            older, since_us = waiting.pop(level)
            older = depolarized(depolarized(older, end_us - since_us), end_us - since_us)
            # The rotations exchange Y and Z; the CNOTs compare the X bits and add the Z bits.
            older, pair = older ^ (older >> 1), pair ^ (pair >> 1)
            if (older ^ pair) & 1:
                break
            pair = dephased(dephased(older ^ (pair & 2), physics.swap_us), physics.swap_us)
            pair = depolarized(depolarized(pair, round_us), round_us)
        else:
            return end_us + lag_us, pair == 0, held
    return np.inf, False, held


@settings(max_examples=25)
@given(hardware, chains(3), st.integers(1, 2), st.integers(4, 6))
def test_the_outcomes_are_those_of_density_matrices(values, chain, rounds, attempts):
    physics = EnsemblePhysics(**values | {"attempts": attempts})
    expected = every_history(physics, chain, rounds)
    ours = defaultdict(int)
    for law in islice(purified(physics, chain), rounds - 1, rounds):
        for time_us, chance, state in zip(law.times_us, law.chances, law.states, strict=True):
            ours[time_us] += chance * np.array([1, *state])
    for until_us in [*ours, *expected]:
        state = sum((s for at, s in ours.items() if at <= until_us + 1e-9), np.zeros(4))
        rhos = [rho for at, rho in expected.items() if at <= until_us + 1e-9]
        assert state[0] == pytest.approx(sum(rho.tr() for rho in rhos), abs=1e-9)
        if state[0] > 1e-6:
            assert state.mean() / state[0] == pytest.approx(circuits.fidelity(sum(rhos)), abs=1e-9)


@pytest.mark.parametrize("mode", ["sequential", "parallel"])
@pytest.mark.parametrize(("threshold", "rounds"), [(0.885, 1), (0.92, 2), (0.972, 3)])
def test_the_law_is_that_of_the_played_protocol(mode, threshold, rounds):
    physics = EnsemblePhysics(
        **GOOD, attempts=16, attempt_mode=mode, fidelity_threshold=threshold, purification_rounds=4
    )
    law, rng, slots = physics.law(TWO_HOPS), random.Random(0), 15_000
    plays = [played(physics, TWO_HOPS, rounds, rng) for _ in range(slots)]
    times_us, on_target, held = map(np.array, zip(*plays, strict=True))
    assert law.success_probability > 0.1
    assert law.times_us[0] == pytest.approx(times_us.min())
    for time_us, chance in zip(law.times_us, law.cumulative, strict=True):
        assert within_sampling_error((times_us < time_us + 1e-6).mean(), chance, slots)
    won = times_us < law.times_us[-1] + 1e-6
    fidelity = np.average(law.fidelities, weights=np.diff(law.cumulative, prepend=0))
    assert within_sampling_error(on_target[won].mean(), fidelity, won.sum())
    assert law.pairs_held == (held.max() if mode == "sequential" else 16)


def test_a_round_on_noiseless_hardware_gives_the_textbook_werner_result():
    noiseless = {"depolarizing_rate_hz": 0, "dephasing_rate_hz": 0, "attempts": 2}
    physics = EnsemblePhysics(
        **noiseless, source_fidelity=0.7, fidelity_threshold=0.72, purification_rounds=1
    )
    law = physics.law(chain_of((10, 0)))
    assert law.cumulative == pytest.approx([0.8**2 + 0.2**2])
    assert law.fidelities == pytest.approx([(0.7**2 + 0.1**2) / 0.68])
    assert law.times_us == pytest.approx([2 * 50 + 50 + 0.5 + 50])


def test_a_pair_that_passes_is_not_purified_and_the_limit_holds():
    def law(threshold, rounds):
        values = {"fidelity_threshold": threshold, "purification_rounds": rounds}
        return EnsemblePhysics(**GOOD, **values, attempts=16).law(TWO_HOPS)

    assert law(0.8, 3) == law(0.8, 0)
    assert law(0.92, 1).success_probability == 0
    assert 0 < law(0.92, 2).success_probability < law(0.8, 0).success_probability


def test_more_rounds_are_taken_when_fewer_pass_only_for_the_luckiest_arrivals():
    values = GOOD | {"attempts": 30, "slot_us": 2000, "coupling_loss": 0.25}
    values["fidelity_threshold"] = (
        next(purified(EnsemblePhysics(**values), TWO_HOPS)).fidelities[0] - 1e-9
    )
    one, two = (EnsemblePhysics(**values, purification_rounds=r).law(TWO_HOPS) for r in (1, 2))
    assert len(one.times_us) == 1
    assert two.pairs_held == 3
    assert two.success_probability > 3 * one.success_probability
