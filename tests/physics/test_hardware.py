"""Hardware that single nodes and links state."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.physics.chain import Chain
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import chain_of, fibres

NAN = math.nan
LINE = network_of([(0, 1), (1, 2)], km=30)
OF_NODES = {
    "depolarizing_rate_hz": 7,
    "memory_dephasing_rate_hz": 9,
    "t1_ms": 30,
    "swap_us": 200,
    "swap_success": 0.6,
    "swap_error": 0.03,
}
OF_LINKS = {
    "link_efficiency": 0.1,
    "modes": 5,
    "prepare_us": 400,
    "detection_efficiency": 0.3,
    "dark_count": 0.001,
    "visibility": 0.9,
    "bright_state": 0.05,
}


@pytest.mark.parametrize(("name", "value"), [*OF_NODES.items(), *OF_LINKS.items()])
def test_a_value_that_all_state_acts_as_the_key_does(name, value):
    part, size = ("node", 3) if name in OF_NODES else ("link", 2)
    stated = replace(LINE, **{f"{part}_attributes": {name: [value] * size}})

    def figures(physics, network):
        chain = Chain.of(network, [0, 1, 2], [0, 1])
        swapping = physics.swapping(chain)
        return [
            *physics.expected_yield(chain),
            *(swapping.chance, *swapping.state([1, 2])),
            *physics.pair_chances(network),
            *physics.pair_lifetimes(network, 10**6),
            *physics.swap_chances(network),
            *physics.routing_costs(network).links,
        ]

    usual = qnexp.RepeaterPhysics(slot_us=5000, depolarizing_rate_hz=1)
    by_key = figures(usual.model_copy(update={name: value}), LINE)
    assert figures(usual, stated) == pytest.approx(by_key)
    assert figures(usual, LINE) != pytest.approx(by_key)


def test_each_qubit_decays_at_its_own_nodes_rates():
    """Without delays, the first link's pair waits 400 µs in nodes 0 and 1."""
    rates = {"depolarizing_rate_hz": [100, NAN, 9e9], "memory_dephasing_rate_hz": [NAN, 300, 9e9]}
    chain = chain_of((20, 0), (100, 0), node_attributes=rates)
    keys = {"link_efficiency": 1, "source_fidelity": 1, "fidelity_threshold": 0}
    physics = qnexp.RepeaterPhysics(**keys, depolarizing_rate_hz=50, delays=False)
    z = math.exp(-150 * 400e-6)
    x = z * math.exp(-300 * 400e-6)
    fidelity, *errors = (1 + 2 * x + z) / 4, (1 - x) / 2, (1 - z) / 2
    assert physics.pair_sampler(chain)(0.5) == pytest.approx((501, fidelity, 0, *errors))


def test_a_links_own_chance_and_longer_arm():
    stated = {"success_probability": [0.25], "longer_arm_km": [40]}
    network = replace(network_of([(0, 1)], km=50), link_attributes=stated)
    physics, attempts = qnexp.RepeaterPhysics(modes=10, slot_us=2100), 2100 // (1 + 5 * 80)
    chain = Chain.of(network, [0, 1], [0])
    assert physics.expected_yield(chain).pairs == pytest.approx(2100 / 401 * 0.25)
    assert physics.pair_chances(network) == pytest.approx([1 - 0.75**attempts])
    dead = fibres(5, 5, link_attributes={"success_probability": [0, NAN]})
    assert physics.law(dead).success_probability == 0


def test_a_repeater_costs_its_own_losses_and_decay():
    stated = {"memory_dephasing_rate_hz": [NAN, 40, NAN], "swap_success": [0.1, 0.5, 0.1]}
    slot = slot_of(replace(LINE, node_attributes=stated), [(0, 2)], qnexp.RepeaterPhysics())
    wait_s = 151e-6 / (0.4 * 10**-0.6)
    noise = 2 * ((40 * 2 / 3 + 1) * wait_s - math.log(2.96 / 3))
    exact = 2 * wait_s / 0.05 - math.log(0.5) + noise / -math.log(2.8 / 3)
    assert slot.cheapest_paths(slot.queue[0])[0].cost == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("supply", [qnexp.OnDemand(), qnexp.StoredPairs()])
@pytest.mark.parametrize("poor", [{"memory_dephasing_rate_hz": 1e4}, {"swap_success": 0.3}])
def test_requests_go_by_the_good_repeater(supply, poor):
    stated = {name: [NAN, value, NAN, NAN] for name, value in poor.items()}
    network = network_of([(0, 1), (1, 3), (0, 2), (2, 3)], km=[20, 20, 21, 21])
    result = qnexp.simulate(
        replace(network, node_attributes=stated),
        qnexp.DynamicFifo(),
        physics=qnexp.RepeaterPhysics(slot_us=50_000),
        arrivals=Script(pairs=[[(0, 3)]] * 20),
        pairs=supply,
        slots=20,
    )
    assert result.paths["nodes"].to_list() == [["0", "2", "3"]] * 20


@pytest.mark.parametrize(
    ("physics", "unused"),
    [
        (qnexp.RepeaterPhysics(), []),
        (qnexp.OneShotPhysics(), ["the links' own modes"]),
        (qnexp.PaperPhysics(), ["the nodes' own swap_success", "the links' own modes"]),
    ],
)
def test_a_physics_says_what_it_cannot_use(physics, unused):
    network = replace(
        LINE, node_attributes={"swap_success": [1, 0.5, 1]}, link_attributes={"modes": [2, NAN]}
    )
    summary = qnexp.simulate(network, qnexp.DynamicFifo(), physics=physics, slots=1).summary
    said = [each.partition(" has no effect")[0] for each in summary["warnings"] if "own" in each]
    assert [each for each in said if each.startswith("the ")] == unused


@pytest.mark.parametrize(
    ("keys", "stated", "xy_hz", "z_hz"),
    [
        ({}, {}, 1, 1),
        ({"t2_ms": 100}, {}, 10, 0),
        ({"t1_ms": 100}, {}, 5, 10),
        ({"t1_ms": 100, "t2_ms": 50}, {}, 20, 10),
        ({"t2_ms": 100, "depolarizing_rate_hz": 1}, {}, 11, 1),
        ({"memory_dephasing_rate_hz": 10}, {}, 11, 1),
        ({}, {"memory_dephasing_rate_hz": 10}, 10, 0),
        ({}, {"t1_ms": 100}, 5, 10),
        ({"depolarizing_rate_hz": 1}, {"t1_ms": 100}, 6, 11),
        ({"t2_ms": 100}, {"depolarizing_rate_hz": 3}, 13, 3),
    ],
)
def test_a_memory_that_states_a_time_has_no_other_decay_by_default(keys, stated, xy_hz, z_hz):
    """Both qubits decay for the one attempt, of 10 ms."""
    physics = qnexp.RepeaterPhysics(
        **keys, prepare_us=1e4, link_efficiency=1, source_fidelity=1, fidelity_threshold=0
    )
    chain = fibres(0, node_attributes={name: [each, each] for name, each in stated.items()})
    exact = [-math.expm1(-0.02 * hz) / 2 for hz in (xy_hz, z_hz)]
    assert physics.pair_sampler(chain)(0.5)[3:] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"t1_ms": 10, "t2_ms": 21}, "t2_ms=21: T2 cannot be above 2·T1"),
        ({"t1_ms": 10, "memory_dephasing_rate_hz": 1}, "memory_dephasing_rate_hz=1: T2 cannot"),
        ({"t2_ms": 50, "memory_dephasing_rate_hz": 20}, "t2_ms=50.*memory_dephasing_rate_hz"),
        ({"detection_efficiency": 0.5, "link_efficiency": 0.4}, "detection_eff.*link_efficiency"),
        ({"link_efficiency": 0.6, "dark_count": 1e-6}, "link_efficiency=0.6.*at most 0.5"),
        ({"link_efficiency": 0.6, "bright_state": 0.1}, "link_efficiency=0.6.*at most 0.5"),
        *(({key: 1.5}, key) for key in ("visibility", "dark_count", "detection_efficiency")),
        *(({key: 0}, key) for key in ("bright_state", "t1_ms", "key_block_pairs")),
        ({"error_correction": 0.9}, "error_correction=0.9"),
        ({"swap_us": -1}, "swap_us=-1"),
        ({"ends": "drop"}, "ends=drop"),
        ({"fidelity_threshold": "best"}, "^fidelity_threshold=best: must be .* or for_key$"),
    ],
)
def test_bad_keys_are_refused_by_name(keys, message):
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.RepeaterPhysics(**keys)


@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        ({"t2_ms": 30}, {"node_attributes": {"t1_ms": [NAN, 10, NAN]}}, "t2_ms.*T1 that node 1"),
        ({"dark_count": 1e-6}, {"link_attributes": {"link_efficiency": [NAN, 0.6]}}, "=0.6.*0.5"),
        ({}, {"channels": np.array([1, 10_001])}, "topology.channels.*at most 10,000 wide"),
    ],
)
def test_keys_that_do_not_fit_the_network_are_refused(keys, changes, message):
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.RepeaterPhysics(**keys).check_network(replace(LINE, **changes))
