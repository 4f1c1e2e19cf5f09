"""The sampler against exact values, closed forms, a plain simulation and density matrices."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.physics import repeater
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import assert_mean, chain_of


def draws(physics, chain, count=20_000):
    """Rows of time, fidelity and cause."""
    sampler = physics.outcome_sampler(chain)
    return np.array([sampler(each) for each in np.random.default_rng(0).random(count)])


def in_steps(links, p, q, cutoff, count=20_000, **more):
    settings = {"link_efficiency": p, "swap_success": q, "cutoff_us": cutoff} | more
    physics = qnexp.RepeaterPhysics(slot_us=1e6, fidelity_threshold=0, **settings)
    return draws(physics, chain_of(*[(0, 0)] * links), count)


# Of Iñesta, Vardoyan, Scavuzzo and Wehner's solver, and for the last, the closed form.
@pytest.mark.parametrize(
    ("nodes", "p", "q", "cutoff", "steps"),
    [
        (3, 0.5, 1, 2, 2.8),
        (3, 0.1, 0.5, 5, 41.502345),
        (4, 0.3, 1, 2, 9.041978),
        (4, 0.5, 0.5, 2, 12.775768),
        (5, 0.9, 0.5, 2, 9.346905),
        (5, 0.5, 0.5, 2, 28.193056),
        (5, 0.3, 1, 6, 7.397968),
        (6, 0.3, 0.5, 2, 316.905054),
        (5, 0.1, 1, None, 20.273378),
    ],
)
def test_mean_steps_to_deliver(nodes, p, q, cutoff, steps):
    assert_mean(in_steps(nodes - 1, p, q, cutoff)[:, 0], steps)


@pytest.mark.parametrize(("p", "q", "c"), [(0.2, 0.7, 0), (0.35, 1, 3), (0.05, 0.9, 12)])
def test_two_links_against_closed_forms(p, q, c):
    r, kept = 1 - p, math.exp(-2 * 20_000e-6)
    found = in_steps(2, p, q, c, depolarizing_rate_hz=20_000)
    assert_mean(found[:, 0], (1 + 2 * r * (1 - r**c)) / (q * p * (p + 2 * r * (1 - r**c))))
    ages = np.arange(1, c + 1)
    weight = (2.96 / 3) ** 2 * (1 + 2 * ((r * kept) ** ages).sum()) / (1 + 2 * (r**ages).sum())
    assert_mean(found[:, 1], (1 + 3 * weight) / 4)


HARSH = {"swap_success": 0.5, "cutoff_us": 10_000, "swap_error": 0.01}
FOUR = [(40, 0.2), (80, 0.2), (20, 0.25), (55, 0.2)]


@pytest.mark.parametrize(
    ("links", "settings", "expected"),
    [
        ([(80, 0.2)], HARSH, (0.714, 19_980, 0.99)),
        ([(25, 0.2), (60, 0.2)], {}, (0.985, 11_670, 0.9654)),
        ([(25, 0.2), (60, 0.2)], HARSH, (0.873, 17_390, 0.9673)),
        (FOUR, {}, (0.706, 22_850, 0.9096)),
        (FOUR, HARSH, (0.108, 25_740, 0.9272)),
    ],
)
def test_uneven_links_and_their_estimates(links, settings, expected):
    physics, chain = qnexp.RepeaterPhysics(**settings), chain_of(*links)
    found = draws(physics, chain, 40_000)
    won = found[found[:, 2] == 0]
    assert_mean(found[:, 2] == 0, expected[0], slack=0.005)
    assert_mean(won[:, 0], expected[1], slack=0.005)
    assert_mean(won[:, 1], expected[2], slack=0.0005)
    law = physics.law(chain)
    assert law.success_probability == pytest.approx(expected[0], abs=0.05)
    assert law == physics.law(chain_of(*links[::-1]))
    assert expected[0] - 0.002 <= physics.chance_at_most(chain, 20_000) <= expected[0] + 0.02


def test_fidelity_against_density_matrices():
    """Both links are certain, and the short one's pair waits 400 µs for the long one's."""
    qt = pytest.importorskip("qutip")
    paulis = [qt.qeye(2), qt.sigmax(), qt.sigmay(), qt.sigmaz()]
    bell = qt.bell_state("00")

    def werner(fidelity):
        weight = (4 * fidelity - 1) / 3
        return weight * bell.proj() + (1 - weight) * qt.qeye([2, 2]) / 4

    def noise(state, qubit, chances):
        gates = (qt.expand_operator(each, dims=[2, 2], targets=qubit) for each in paulis)
        return sum(
            chance * gate @ state @ gate for chance, gate in zip(chances, gates, strict=True)
        )

    waiting, lost, flipped = werner(0.97), 1 - math.exp(-0.08), (1 - math.exp(-0.2)) / 2
    for qubit in (0, 1):
        waiting = noise(waiting, qubit, [1 - 3 * lost / 4, *[lost / 4] * 3])
        waiting = noise(waiting, qubit, [1 - flipped, 0, 0, flipped])
    project = qt.tensor(paulis[0], bell.proj(), paulis[0])
    joined = (project @ qt.tensor(waiting, werner(0.93)) @ project).ptrace([0, 3]).unit()
    joined = noise(joined, 0, [1 - 3 * 0.05 / 4, *[0.05 / 4] * 3])

    rates = {"depolarizing_rate_hz": 200, "memory_dephasing_rate_hz": 500}
    physics = qnexp.RepeaterPhysics(
        link_efficiency=1, swap_error=0.05, source_fidelity=0.93, fidelity_threshold=0, **rates
    )
    chain = chain_of((20, 0), (100, 0), fidelity=[0.97, math.nan])
    assert physics.outcome_sampler(chain)(0.5) == pytest.approx(
        (501 + 600, qt.expect(joined, bell), 0)
    )


def test_a_chain_still_has_three_values():
    chain = chain_of((1, 2), fidelity=[0.9])
    assert tuple(chain) == (["0", "1"], (1,), (2,))
    assert chain._replace(nodes="ab").fidelity == [0.9]


def test_routing_cost_is_the_share_of_a_slot():
    physics = qnexp.RepeaterPhysics(swap_success=0.8, swap_error=0.1, modes=3)
    (path,) = slot_of(network_of([(0, 1), (1, 2)], km=40), [(0, 2)], physics).cheapest_paths(
        qnexp.Request(0, 0, 2, 0)
    )
    link = 201 / (1 - (1 - 0.4 * 10**-0.8) ** 3) / 50_000
    assert path.cost == pytest.approx(2 * link - math.log(0.72), abs=1e-8)


def test_a_run_draws_afresh_and_makes_no_estimate(monkeypatch):
    monkeypatch.setattr(repeater, "estimated_law", None)
    network, one = network_of([(0, 1), (1, 2)], km=60, memories=2), Script(pairs=[[(0, 2)]] * 3000)
    settings = {"physics": qnexp.RepeaterPhysics(), "arrivals": one, "slots": 3000}
    first, second = (
        qnexp.simulate(network, qnexp.DynamicFifo(), seed=s, **settings) for s in (0, 1)
    )
    assert first.requests["fidelity"].n_unique() > 100
    assert not first.requests.equals(second.requests)


def test_only_this_physics_uses_a_links_own_fidelity():
    network = replace(network_of([(0, 1)], km=1), fidelity=np.array([0.9]))
    with_memory, without = (
        qnexp.simulate(network, qnexp.DynamicFifo(), physics=physics, slots=3).summary
        for physics in (qnexp.RepeaterPhysics(), qnexp.PaperPhysics())
    )
    assert with_memory["mean_fidelity"] == pytest.approx(0.9)
    assert not any("own fidelity" in each for each in with_memory["warnings"])
    assert "own fidelity has no effect" in without["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prepare_us": 0}, "physics.prepare_us=0.*no time"),
        ({"prepare_us": 0, "light_us_per_km": 0}, "prepare_us=0.*light_us_per_km=0"),
        ({"slot_us": 1e12}, r"physics.slot_us=1e\+12 with physics.prepare_us=1.*limit"),
    ],
)
def test_unbounded_work_is_refused(settings, message):
    with pytest.raises(qnexp.InputError, match=message):
        physics = qnexp.RepeaterPhysics(**settings)
        qnexp.simulate(network_of([(0, 1)], km=0), qnexp.DynamicFifo(), physics=physics)


@pytest.mark.parametrize(
    ("topology", "physics", "least"),
    [
        ({"name": "topozoo/Surfnet"}, {}, 0.93),
        ({"name": "sndlib/germany50"}, {"modes": 100}, 0.95),
        ({"name": "sndlib/germany50", "repeater_spacing_km": 60}, {}, 0.75),
    ],
)
def test_real_networks_work_at_their_true_lengths(topology, physics, least):
    settings = {"physics": qnexp.RepeaterPhysics(**physics), "arrivals": qnexp.Poisson(rate=1)}
    result = qnexp.simulate(qnexp.TopoHub(**topology), qnexp.DynamicEfficient(), **settings)
    assert result.summary["success_ratio"] >= least
    relays = {name for name in result.network.nodes if "–" in name}
    assert not relays & {*result.requests["source"], *result.requests["destination"]}


@pytest.mark.parametrize(("swap_success", "slot_us"), [(1, 1e4), (0.3, 2e5), (0.3, 2e6), (0, 2e6)])
def test_the_rough_chance_of_a_long_slot_is_near_the_sampled_one(swap_success, slot_us):
    physics = qnexp.RepeaterPhysics(swap_success=swap_success, slot_us=slot_us)
    chain = qnexp.Chain("ABCDEF", [30] * 5, [0.2] * 5)
    sampler, uniforms = physics.outcome_sampler(chain), np.random.default_rng(0).random(2000)
    sampled = np.mean([not sampler(each)[2] for each in uniforms])
    assert physics.rough_chance(chain) == pytest.approx(sampled, abs=0.1)
