"""Fibres that a passive node patches act as one link, under every supply."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.physics.chain import Chain
from tests.cases import network_of, slot_of

NAN = math.nan
PATCHED = replace(
    network_of([(2, 1), (0, 1), (2, 3), (3, 4)], km=[6, 10, 4, 15], memories=[9, 0, 0, 9, 9]),
    passive=np.array([False, True, True, False, False]),
    patch_loss_db=0.5,
)
MERGED = network_of([(0, 1), (1, 2)], km=[20, 15], db_km=[0.25, 0.2])


@pytest.mark.parametrize("supply", [qnexp.OnDemand(), qnexp.StoredPairs(), qnexp.ReservedPairs()])
@pytest.mark.parametrize("physics", [qnexp.RepeaterPhysics(), qnexp.OneShotPhysics()])
def test_patched_fibres_deliver_as_one_link_does(physics, supply):
    slots = 100 if physics.has_circuits and supply.name == "on_demand" else 4000
    patched, merged = (
        qnexp.simulate(
            network,
            qnexp.DynamicFifo(),
            physics=physics,
            pairs=supply,
            arrivals=qnexp.Flows(between=[("0", network.nodes[-1])], want="pairs"),
            slots=slots,
        ).summary
        for network in (PATCHED, MERGED)
    )
    pairs = merged["pairs_per_slot"] * slots
    assert patched["pairs_per_slot"] * slots == pytest.approx(pairs, abs=5 * pairs**0.5)
    assert pairs > 40 and patched["mean_fidelity"] == pytest.approx(
        merged["mean_fidelity"], abs=2e-3
    )


@pytest.mark.parametrize("physics", [qnexp.PaperPhysics(), qnexp.RepeaterPhysics()])
def test_a_path_takes_every_fibre_and_no_memory_at_a_passive_node(physics):
    paths = [
        (slot := slot_of(network, [(0, len(network.nodes) - 1)], physics)).cheapest_path(
            slot.queue[0]
        )
        for network in (PATCHED, MERGED)
    ]
    assert (paths[0].links, paths[0].qubits) == ((1, 0, 2, 3), (1, 0, 0, 2, 1))
    assert paths[0].chain[:3] == (("0", "3", "4"), (20, 15), pytest.approx((0.25, 0.2)))
    assert paths[0].success_probability == pytest.approx(paths[1].success_probability)


def test_a_span_has_the_worst_hardware_that_its_fibres_state():
    stated = {
        "modes": [4, 9, NAN, 7],
        "dark_count": [1e-6, NAN, 1e-5, NAN],
        "longer_arm_km": [5, NAN, NAN, 9],
        "success_probability": [NAN, 0.1, NAN, 0.2],
    }
    network = replace(PATCHED, link_attributes=stated, fidelity=np.array([0.9, NAN, 0.95, NAN]))
    chain = Chain.of(network, range(5), [1, 0, 2, 3])
    expected = {"modes": [4, 7], "dark_count": [1e-5, 0], "longer_arm_km": [0, 9]}
    expected |= {"fidelity": [0.9, 0], "success_probability": [0.1 * 10**-0.3, 0.2]}
    for name, values in expected.items():
        assert chain.by_link(name, 0) == pytest.approx(values)


@pytest.mark.parametrize("supply", [qnexp.StoredPairs(), qnexp.ReservedPairs()])
def test_links_that_make_their_own_pairs_refuse_a_passive_fork(supply):
    star = replace(network_of([(0, 1), (0, 2), (0, 3)]), passive=np.arange(4) == 0)
    with pytest.raises(qnexp.InputError, match=r"passive node .0. has 3 links.*pairs=on_demand"):
        qnexp.simulate(star, physics=qnexp.RepeaterPhysics(), pairs=supply)
