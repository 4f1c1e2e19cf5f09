"""The sampler against exact values, closed forms, a plain simulation and density matrices."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.physics import circuit
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import assert_mean, chain_of


def draws(physics, chain, count=20_000):
    """Rows of time, fidelity and cause."""
    sampler = physics.outcome_sampler(chain)
    return np.array([sampler(each) for each in np.random.default_rng(0).random(count)])


def in_steps(links, p, q, cutoff, count=10_000, **more):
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
    found = in_steps(2, p, q, c, depolarizing_rate_hz=20_000, delays=False)
    assert_mean(found[:, 0], (1 + 2 * r * (1 - r**c)) / (q * p * (p + 2 * r * (1 - r**c))))
    ages = np.arange(1, c + 1)
    weight = (2.96 / 3) ** 2 * (1 + 2 * ((r * kept) ** ages).sum()) / (1 + 2 * (r**ages).sum())
    assert_mean(found[:, 1], (1 + 3 * weight) / 4)


HARSH = {"swap_success": 0.5, "cutoff_us": 10_000, "swap_error": 0.01}
FOUR = [(40, 0.2), (80, 0.2), (20, 0.25), (55, 0.2)]


@pytest.mark.parametrize("settings", [{}, HARSH, {"purification_rounds": 1, "purify": "always"}])
@pytest.mark.parametrize("links", [[(80, 0.2)], [(25, 0.2), (60, 0.2)], FOUR])
def test_the_estimates_of_a_first_pair_are_near_its_draws(links, settings):
    physics, chain = qnexp.RepeaterPhysics(**settings), chain_of(*links)
    found, sampler = draws(physics, chain, 3000), physics.compile(chain)
    chance, fidelity = (found[:, 2] == 0).mean(), found[found[:, 2] == 0, 1].mean()
    assert sampler.success_probability == pytest.approx(chance, abs=0.05)
    assert sampler.rough_probability == pytest.approx(chance, abs=0.1)
    assert sampler.fidelity == pytest.approx(fidelity, abs=0.01)
    assert chance - 0.03 <= sampler.chance_at_most(20_000) <= chance + 0.04
    assert physics.law(chain) == physics.law(chain_of(*links[::-1]))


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

    def stored(state, qubit, time_us):
        lost, flipped = -math.expm1(-200e-6 * time_us), -math.expm1(-500e-6 * time_us) / 2
        state = noise(state, qubit, [1 - 3 * lost / 4, *[lost / 4] * 3])
        return noise(state, qubit, [1 - flipped, 0, 0, flipped])

    # All four qubits decay from time 0. The swap ends at 531 µs, and its news then travels.
    short, long = stored(werner(0.97), 1, 531), stored(werner(0.93), 0, 531)
    project = qt.tensor(paulis[0], bell.proj(), paulis[0])
    joined = (project @ qt.tensor(short, long) @ project).ptrace([0, 3]).unit()
    joined = noise(joined, 0, [1 - 3 * 0.05 / 4, *[0.05 / 4] * 3])
    joined = stored(stored(joined, 0, 531 + 100), 1, 531 + 500)

    rates = {"depolarizing_rate_hz": 200, "memory_dephasing_rate_hz": 500, "swap_us": 30}
    physics = qnexp.RepeaterPhysics(
        link_efficiency=1, swap_error=0.05, source_fidelity=0.93, fidelity_threshold=0, **rates
    )
    chain = chain_of((20, 0), (100, 0), fidelity=[0.97, math.nan])
    assert physics.outcome_sampler(chain)(0.5) == pytest.approx(
        (531 + 500, qt.expect(joined, bell), 0)
    )


def test_chains_that_state_other_hardware_are_other_keys_of_a_cache():
    line = network_of([(0, 1)])
    networks = [line, *(replace(line, link_attributes={"modes": [n]}) for n in (2, 3, 3))]
    assert len({qnexp.Chain.of(network, [0, 1], [0]) for network in networks}) == 3


@pytest.mark.parametrize("slot_us", [1e3, 1e6])
def test_a_route_costs_its_time_and_its_noise_whatever_the_slot(slot_us):
    physics = qnexp.RepeaterPhysics(swap_success=0.8, swap_error=0.1, modes=3, slot_us=slot_us)
    slot = slot_of(network_of([(0, 1), (1, 2)], km=40), [(0, 2)], physics)
    wait_us = 201 / (1 - (1 - 0.4 * 10**-0.8) ** 3)
    noise = 2 * (2e-6 * wait_us - math.log(2.96 / 3)) - math.log(0.9)
    exact = 2 * wait_us / 50_000 - math.log(0.8) + noise / -math.log(2.8 / 3)
    assert slot.cheapest_path(slot.queue[0]).cost == pytest.approx(exact, abs=1e-8)


def test_a_route_takes_no_more_hops_for_a_little_time():
    """Three links of 14 km are quicker than one of 40 km, but each adds its noise."""
    network = network_of([(0, 1), (1, 2), (2, 3), (0, 3)], km=[14, 14, 14, 40])
    for fidelity, hops in ((0.99, 1), (1, 3)):
        slot = slot_of(network, [(0, 3)], qnexp.RepeaterPhysics(source_fidelity=fidelity))
        assert slot.cheapest_path(slot.queue[0]).hops == hops


def test_a_run_draws_afresh_and_makes_no_estimate(monkeypatch):
    monkeypatch.setattr(circuit, "estimated_law", None)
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
    assert with_memory["mean_fidelity"] == pytest.approx(0.9, abs=1e-4)
    assert not any("own fidelity" in each for each in with_memory["warnings"])
    assert "own fidelity has no effect" in without["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prepare_us": 0}, "physics.prepare_us=0.*no time"),
        ({"prepare_us": 0, "light_us_per_km": 0}, "prepare_us=0.*no time"),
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
        ({"name": "topozoo/Surfnet"}, {}, 0.92),
        ({"name": "sndlib/germany50"}, {"modes": 100}, 0.93),
        ({"name": "sndlib/germany50", "repeater_spacing_km": 60}, {}, 0.75),
    ],
)
def test_real_networks_work_with_memory(topology, physics, least):
    settings = {"physics": qnexp.RepeaterPhysics(**physics), "arrivals": qnexp.Poisson(rate=1)}
    network = qnexp.TopoHub(**topology, detour=1)
    result = qnexp.simulate(network, qnexp.DynamicEfficient(), slots=500, **settings)
    assert result.summary["success_ratio"] >= least
    relays = {name for name in result.network.nodes if "–" in name}
    assert not relays & {*result.requests["source"], *result.requests["destination"]}


@pytest.mark.parametrize(("swap_success", "slot_us"), [(1, 1e4), (0.3, 2e5), (0.3, 2e6), (0, 2e6)])
def test_the_rough_chance_of_a_long_slot_is_near_the_sampled_one(swap_success, slot_us):
    physics = qnexp.RepeaterPhysics(swap_success=swap_success, slot_us=slot_us)
    chain = qnexp.Chain("ABCDEF", [30] * 5, [0.2] * 5)
    sampler, uniforms = physics.outcome_sampler(chain), np.random.default_rng(0).random(2000)
    sampled = np.mean([not sampler(each)[2] for each in uniforms])
    assert physics.compile(chain).rough_probability == pytest.approx(sampled, abs=0.1)
