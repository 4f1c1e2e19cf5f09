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
    "swap_success": 0.6,
    "swap_error": 0.03,
}
OF_LINKS = {"link_efficiency": 0.1, "modes": 5, "prepare_us": 400}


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

    usual = qnexp.RepeaterPhysics(slot_us=5000)
    by_key = figures(usual.model_copy(update={name: value}), LINE)
    assert figures(usual, stated) == pytest.approx(by_key)
    assert figures(usual, LINE) != pytest.approx(by_key)


def test_each_qubit_decays_at_its_own_nodes_rates():
    """The first link's pair waits 400 µs, or one slot, in nodes 0 and 1."""
    rates = {"depolarizing_rate_hz": [100, NAN, 9e9], "memory_dephasing_rate_hz": [NAN, 300, 9e9]}
    chain = chain_of((20, 0), (100, 0), node_attributes=rates)
    keys = {"link_efficiency": 1, "source_fidelity": 1, "fidelity_threshold": 0}
    physics = qnexp.RepeaterPhysics(**keys, depolarizing_rate_hz=50)
    z = math.exp(-150 * 400e-6)
    x = z * math.exp(-300 * 400e-6)
    fidelity, *errors = (1 + 2 * x + z) / 4, (1 - x) / 2, (1 - z) / 2
    assert physics.pair_sampler(chain)(0.5) == pytest.approx((1101, fidelity, 0, *errors))
    stored = physics.model_copy(update={"slot_us": 400}).swapping(chain)
    assert stored.state([1, 0]) == pytest.approx((fidelity, *errors))


def test_a_links_own_chance_and_longer_arm():
    stated = {"success_probability": [0.25], "longer_arm_km": [40]}
    network = replace(network_of([(0, 1)], km=50), link_attributes=stated)
    physics, attempts = qnexp.RepeaterPhysics(modes=10, slot_us=2100), 2100 // (1 + 5 * 80)
    chain = Chain.of(network, [0, 1], [0])
    assert physics.expected_yield(chain).pairs == pytest.approx(attempts * 0.25)
    assert physics.pair_chances(network) == pytest.approx([1 - 0.75**attempts])
    dead = fibres(5, 5, link_attributes={"success_probability": [0, NAN]})
    assert physics.law(dead).success_probability == 0


def test_a_repeater_costs_its_own_losses_and_decay():
    stated = {"memory_dephasing_rate_hz": [NAN, 40, NAN], "swap_success": [0.1, 0.5, 0.1]}
    slot = slot_of(replace(LINE, node_attributes=stated), [(0, 2)], qnexp.RepeaterPhysics())
    wait_s = 151e-6 / (0.4 * 10**-0.6)
    exact = 2 * wait_s / 0.05 - math.log(0.5) + (40 + 1) * wait_s
    assert slot.cheapest_paths(slot.queue[0])[0].cost == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("supply", [qnexp.OnDemand(), qnexp.StoredPairs()])
@pytest.mark.parametrize("poor", [{"memory_dephasing_rate_hz": 1e4}, {"swap_success": 0.3}])
def test_requests_go_by_the_good_repeater(supply, poor):
    stated = {name: [NAN, value, NAN, NAN] for name, value in poor.items()}
    network = network_of([(0, 1), (1, 3), (0, 2), (2, 3)], km=[20, 20, 21, 21])
    result = qnexp.simulate(
        replace(network, node_attributes=stated),
        qnexp.DynamicFifo(),
        physics=qnexp.RepeaterPhysics(),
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


def test_paths_are_filtered_only_where_one_could_miss_the_threshold():
    star = network_of([(0, leaf) for leaf in range(1, 30)])
    line = network_of([(node, node + 1) for node in range(20)])
    physics = qnexp.RepeaterPhysics()
    assert not physics.filters_paths(star) and physics.filters_paths(line)
    assert physics.filters_paths(replace(star, fidelity=np.array([0.8] + [NAN] * 28)))
    assert physics.filters_paths(replace(star, node_attributes={"swap_error": [0.3] + [NAN] * 29}))
