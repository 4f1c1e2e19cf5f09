import copy
import pickle

import pytest

import qnexp
from qnexp.simulation.loop import Simulation

SCENARIOS = [
    {},
    {"requests": qnexp.MixedRequests(), "dynamics": qnexp.Drift(), "retries": 1},
    {
        "physics": qnexp.RepeaterPhysics(slot_us=100),
        "pairs": qnexp.StoredPairs(cutoff_slots=3),
        "dynamics": qnexp.Outages(link_up_slots=9),
    },
    {"physics": qnexp.RepeaterPhysics(slot_us=30), "arrivals": qnexp.Flows(sites=[0, 2, 5])},
    {
        "physics": qnexp.RepeaterPhysics(slot_us=50),
        "arrivals": qnexp.Periodic(rate=0.5, window_us=300),
    },
    {"arrivals": qnexp.Programs(examples=["qft_6"], qubits=2, rate=0.3, gate_us=300)},
]


def rest_of(simulation, slot):
    while True:
        outcome = simulation.close_slot(qnexp.DynamicFifo().schedule(slot))
        yield [(request, path.nodes) for request, path in outcome.winners.items()], outcome.key_bits
        if simulation.index == 30:
            return
        slot = simulation.open_slot()


@pytest.mark.parametrize("parts", SCENARIOS)
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_a_copy_made_in_mid_slot_goes_on_as_the_original(parts, duplicate):
    simulation = Simulation(qnexp.Scenario(network=qnexp.paper_network("ws10"), slots=30, **parts))
    for _ in range(10):
        simulation.close_slot(qnexp.DynamicFifo().schedule(simulation.open_slot()))
    state = simulation, simulation.open_slot()
    copied = duplicate(duplicate(state))
    expected = list(rest_of(*state))
    assert list(rest_of(*copied)) == expected
    assert any(winners for winners, _ in expected)
