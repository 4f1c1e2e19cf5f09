import numpy as np
import pytest
import qutip
from hypothesis import given, settings

from qnexp import EnsemblePhysics, PaperPhysics
from qnexp.physics.memoryless import delivered_state
from tests.physics import circuits
from tests.physics.cases import chain_of, chains, hardware, within_sampling_error

LINKS = [(8, 0.2), (6, 0.25), (5, 0.15), (7, 0.2)]


@settings(max_examples=100)
@given(hardware, chains())
def test_the_state_is_that_of_the_circuit(values, chain):
    physics = PaperPhysics(**values)
    rho = circuits.delivered(physics, chain)
    target = qutip.ket2dm(qutip.bell_state("00"))
    signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    weights = zip("IXYZ", (1 + signs @ delivered_state(physics, chain)) / 4, strict=True)
    ours = sum(weight * circuits.apply(target, error, 0) for error, weight in weights)
    assert np.abs((ours - rho).full()).max() < 1e-9
    for back_end in (physics, EnsemblePhysics(**values, fidelity_threshold=0)):
        for fidelity in back_end.law(chain).fidelities:
            assert fidelity == pytest.approx(circuits.fidelity(rho), abs=1e-9)


@pytest.mark.parametrize("links", [1, 2, 3, 4])
@pytest.mark.parametrize("back_end", [PaperPhysics, EnsemblePhysics])
@pytest.mark.parametrize(
    "values",
    [
        {},
        {"attempt_mode": "parallel", "source_fidelity": 0.97, "gate_us": 0.3},
        {"coupling_loss": 0.1, "swaps_can_fail": True, "slot_us": 400},
    ],
)
def test_success_rates_are_those_of_the_sampled_circuit(links, back_end, values):
    physics, chain = back_end(**values, fidelity_threshold=0.4), chain_of(*LINKS[:links])
    slots = 100_000
    arrived, on_target = circuits.sampled_attempts(physics, chain, slots * physics.attempts)
    won = (arrived & on_target if back_end is PaperPhysics else arrived).reshape(slots, -1)
    turns = np.arange(1, physics.attempts + 1) if physics.attempt_mode == "sequential" else 1
    ends_us = turns * circuits.attempt_us(physics, chain) + circuits.flight_us(physics, chain)
    earliest_us = np.where(won, ends_us, np.inf).min(axis=1)

    law = physics.law(chain)
    in_time = earliest_us <= physics.slot_us
    assert within_sampling_error(in_time.mean(), law.success_probability, slots)
    assert law.times_us == pytest.approx(np.unique(earliest_us[in_time]))
    for time_us, chance in zip(law.times_us, law.cumulative, strict=True):
        assert within_sampling_error((earliest_us < time_us + 1e-6).mean(), chance, slots)
    assert within_sampling_error(on_target[arrived].mean(), law.fidelities[0], arrived.sum())
