"""The literature's model against its closed forms, under every supply."""

import math
from dataclasses import replace

import pytest

import qnexp
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import fibres

LINE = network_of([(0, 1), (1, 2), (2, 3)])
PHYSICS = qnexp.OneShotPhysics(link_success=0.6)
SLOTS = 3000


@pytest.mark.parametrize(
    "supply", [qnexp.OnDemand(), qnexp.ReservedPairs(), qnexp.StoredPairs(cutoff_slots=0)]
)
@pytest.mark.parametrize(
    "arrivals", [qnexp.Flows(between=[("0", "3")]), Script(pairs=[[(0, 3)]] * SLOTS)]
)
def test_a_path_succeeds_if_all_its_links_and_swaps_do(supply, arrivals):
    summary = qnexp.simulate(
        LINE, qnexp.DynamicFifo(), physics=PHYSICS, arrivals=arrivals, pairs=supply, slots=SLOTS
    ).summary
    exact = 0.6**3 * 0.9**2
    assert summary["pairs_per_slot"] == pytest.approx(exact, abs=4 * math.sqrt(exact / SLOTS))
    assert (summary["mean_fidelity"], summary["qber"]) == (1, 0)


def test_a_links_own_chance_wins_over_the_key_and_the_key_over_the_fibre():
    stated = {"success_probability": [0.5, math.nan]}
    chain = fibres(10, 50, link_attributes=stated, node_attributes={"swap_success": [0, 0.8, 0]})
    assert PHYSICS.law(chain).success_probability == pytest.approx(0.5 * 0.6 * 0.8)
    assert qnexp.OneShotPhysics().law(chain).success_probability == pytest.approx(0.5 * 0.1 * 0.8)


def test_a_path_costs_minus_the_logarithm_of_its_chance():
    network = replace(LINE, node_attributes={"swap_success": [1, 0.5, math.nan, 1]})
    slot = slot_of(network, [(0, 3)], qnexp.OneShotPhysics())
    (path,) = slot.cheapest_paths(slot.queue[0])
    assert path.success_probability == pytest.approx(10**-0.6 * 0.5 * 0.9)
    assert path.cost == pytest.approx(-math.log(path.success_probability), abs=1e-6)
    assert path.expected_pairs == path.expected_key_bits == path.success_probability
