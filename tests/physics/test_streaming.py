"""Streaming paths against closed forms and a plain simulation's figures."""

import math

import numpy as np
import pytest

import qnexp
from qnexp.causes import LOW_FIDELITY, PHOTONS_LOST
from qnexp.physics.delivery import Circuit
from tests.cases import network_of
from tests.physics.cases import assert_mean, fibres, streamed, uniforms

HALF = {"swap_success": 0.5}
NOISY = {"source_fidelity": 0.95, "purify": "always"}
UNEVEN = {"depolarizing_rate_hz": [0, 1, 20, 0], "swap_success": [math.nan, 0.9, 0.6, math.nan]}


def long_slots(**keys):
    return qnexp.RepeaterPhysics(**{"slot_us": 1e6, "fidelity_threshold": 0} | keys)


# Of a plain simulation with instant news.
# Rates are good to 1%, fidelities to 0.001 and keys to 1 bit a second.
@pytest.mark.parametrize(
    ("chain", "keys", "rate", "fidelity", "key"),
    [
        (fibres(25, 60), {}, 83.4, 0.9646, 56.5),
        (fibres(*[25] * 4), {}, 518, None, None),
        (fibres(*[25] * 4), HALF, 99.3, 0.9571, 62.1),
        (fibres(*[25] * 4), HALF | {"swap_order": "nested"}, 118.9, 0.9546, 72.3),
        (fibres(*[25] * 4), HALF | {"swap_order": "sequential"}, 79.7, 0.9488, 45.5),
        (fibres(40, 55, 20), {"t2_ms": 100}, 105.3, 0.8605, 32.0),
        (fibres(20, 30, 25), NOISY, 509.7, 0.8569, 46.7),
        (fibres(20, 30, 25), NOISY | {"purification_rounds": 1}, 260.7, 0.8950, 120.3),
        (fibres(20, 30, 25), NOISY | {"purification_rounds": 2}, 128.7, 0.9769, 101.9),
        (fibres(40, 55, 20, node_attributes=UNEVEN), {}, 58.6, 0.8675, 8.1),
    ],
)
def test_rates_fidelities_and_keys(chain, keys, rate, fidelity, key):
    physics = long_slots(**keys, delays=False, error_correction=1)
    pairs, mean_fidelity, key_of_a_pair = streamed(physics, chain, 800)
    assert pairs.mean() == pytest.approx(rate, rel=0.012)
    if fidelity:
        assert mean_fidelity == pytest.approx(fidelity, abs=0.0015)
        assert pairs.mean() * key_of_a_pair == pytest.approx(key, abs=1.2)
    expected = physics.expected_yield(chain)
    assert expected.pairs == pytest.approx(pairs.mean(), rel=0.05)
    assert expected.key_bits == pytest.approx(pairs.mean() * key_of_a_pair, rel=0.07)


@pytest.mark.parametrize("modes", [1, 100])
def test_one_link_streams_its_attempts_times_their_chance(modes):
    physics, chain = qnexp.RepeaterPhysics(modes=modes), fibres(50)
    exact = 50_000 / 251 * (1 - 0.96**modes)
    assert_mean(streamed(physics, chain, 2000)[0], exact)
    assert physics.expected_yield(chain).pairs == pytest.approx(exact)


def test_two_links_stream_at_one_over_their_time_to_a_first_pair():
    time_us = np.arange(100_000)  # The mean of the later herald is the sum of its tail.
    done = [(1 - (1 - 0.4 * 10 ** (-km / 50)) ** (time_us // (1 + 5 * km))) for km in (32, 18)]
    mean_us = (1 - done[0] * done[1]).sum() / 0.5
    assert_mean(
        streamed(long_slots(**HALF, delays=False), fibres(32, 18), 1000)[0],
        1e6 / mean_us,
        slack=0.001,
    )


def test_the_hooks_and_the_sampler_tell_one_story():
    physics, chain = qnexp.RepeaterPhysics(t2_ms=30, **HALF), fibres(30, 45, 10)
    first, each, counts = physics.pair_sampler(chain), physics.stream_sampler(chain), set()
    for uniform in np.random.default_rng(0).random(200).tolist():
        pairs, cause = each(uniform, 10**9)
        flow = physics.compile(chain).advance(Circuit(), math.inf, False, iter([uniform]))
        counts.add(len(pairs))
        assert cause == flow.cause == first(uniform)[2]
        assert each(uniform, 2)[0] == pairs[:2]
        if pairs:
            times_us, *states = zip(*pairs, strict=True)
            assert pairs[0] == first(uniform)[:2] + first(uniform)[3:]
            assert list(times_us) == sorted(times_us) and times_us[-1] <= physics.slot_us
            assert min(states[0]) >= physics.fidelity_threshold
            means = (times_us[0], len(pairs), *map(np.mean, states))
            assert flow.deliveries[0][:5] == pytest.approx(means)
    assert {0, 1, 3} <= counts


def test_dephasing_makes_errors_in_one_basis_only():
    physics = long_slots(source_fidelity=1, depolarizing_rate_hz=0, t2_ms=20)
    _, fidelity, _, error_x, error_z = physics.pair_sampler(fibres(10, 50))(0.3)
    assert (error_x, error_z) == (pytest.approx(1 - fidelity), 0) and error_x > 0


@pytest.mark.parametrize(
    ("chain", "keys"),
    [
        (fibres(100, 90, 20), {}),
        (fibres(30, 30), {"slot_us": 1500}),
        (fibres(40, 40, 40), {"fidelity_threshold": 0.965}),
        (fibres(2, 3), {"slot_us": 3e6, "depolarizing_rate_hz": 100}),
    ],
)
def test_yields_of_poor_paths_and_very_long_slots(chain, keys):
    physics = qnexp.RepeaterPhysics(**keys)
    slots = 3 if physics.slot_us > 1e6 else 20_000
    pairs = streamed(physics, chain, slots)[0].mean()
    assert physics.expected_yield(chain).pairs == pytest.approx(pairs, rel=0.06)
    assert physics.expected_yield(chain) == physics.expected_yield(fibres(*chain.length_km[::-1]))


def test_a_path_that_can_barely_pass_looks_poor():
    physics = qnexp.RepeaterPhysics(fidelity_threshold=0.980133, delays=False)  # No pair may wait.
    barely, good = fibres(20, 21), fibres(45)
    assert physics.compile(barely).can_deliver
    assert physics.law(barely).success_probability < 0.2 < physics.law(good).success_probability
    assert physics.expected_yield(barely).pairs < 0.02 * physics.expected_yield(good).pairs


@pytest.mark.parametrize("mode", ["sequential", "parallel"])
@pytest.mark.parametrize("kind", [qnexp.PaperPhysics, qnexp.EnsemblePhysics])
def test_without_memory_each_attempt_that_fits_can_deliver(kind, mode):
    physics, chain = kind(attempts=40, attempt_mode=mode), fibres(10)
    fidelity = 0.25 + (2.6 / 3) * 0.75 * math.exp(-0.05)
    chance = 10**-0.2 * (fidelity if kind is qnexp.PaperPhysics else 1)
    attempts = 40 if mode == "parallel" else 15
    pairs, mean_fidelity, _ = streamed(physics, chain, 2000)
    assert_mean(pairs, attempts * chance)
    assert pairs.var() == pytest.approx(attempts * chance * (1 - chance), rel=0.15)
    assert mean_fidelity == pytest.approx(fidelity)
    assert physics.expected_yield(chain).pairs == pytest.approx(attempts * chance)
    assert physics.for_min_fidelity(0.95).expected_yield(chain).pairs == 0


def test_a_stream_without_a_pair_names_its_cause():
    for physics, chain, cause in [
        (qnexp.PaperPhysics(), fibres(70), PHOTONS_LOST),
        (qnexp.EnsemblePhysics(), fibres(5, 5), LOW_FIDELITY),
        (qnexp.PaperPhysics().for_min_fidelity(0.99), fibres(1), LOW_FIDELITY),
    ]:
        assert physics.compile(chain).advance(Circuit(), math.inf, False, uniforms()).cause == cause


@pytest.mark.parametrize("keys", [{}, {"purification_rounds": 1, "fidelity_threshold": 0.93}])
def test_error_rates_without_memory_are_those_of_the_state(keys):
    """Only dephasing acts here. A round of DEJMPS turns what is left of it into X errors."""
    ideal = {"source_fidelity": 1, "depolarizing_rate_hz": 0, "dephasing_rate_hz": 1.6e5}
    physics, chain = qnexp.EnsemblePhysics(**ideal), fibres(1, 1)
    (fidelity,) = set(physics.law(chain).fidelities)
    assert physics.compile(chain).pair_at(0)[2:] == pytest.approx((1 - fidelity, 0))
    if keys:
        physics = qnexp.EnsemblePhysics(**ideal | keys | {"swap_us": 0, "gate_us": 0.25})
        fidelity = physics.law(chain).fidelities[0]
        assert physics.compile(chain).pair_at(0)[2:] == pytest.approx((0, 1 - fidelity))


def test_a_physics_that_purifies_without_memory_is_refused_under_flows():
    physics, flows = qnexp.EnsemblePhysics(purification_rounds=1), qnexp.Flows(sites=["0", "1"])
    with pytest.raises(qnexp.InputError, match=r"purification_rounds=1.*cannot stream"):
        qnexp.simulate(network_of([(0, 1)]), qnexp.DynamicFifo(), physics=physics, arrivals=flows)
