from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp.network.origin import topology_of
from qnexp.runs.directory import save_run

GRAPH = nx.Graph([("A", "B", {"km": 121, "fidelity": 0.9, "channels": 2}), ("B", "C", {"km": 60})])


def test_a_link_is_split_into_the_fewest_equal_parts(tmp_path):
    network = qnexp.from_networkx(GRAPH, repeater_spacing_km=60, memories=4)
    assert network.nodes == ("A", "B", "C", "A–B 1", "A–B 2")
    assert network.links.tolist() == [[0, 3], [3, 4], [4, 1], [1, 2]]
    assert network.length_km == pytest.approx([121 / 3] * 3 + [60])
    assert (network.channels.tolist(), network.memories.tolist()) == ([2, 2, 2, 1], [4] * 5)
    assert network.fidelity[:3].tolist() == [0.9] * 3
    save_run(qnexp.simulate(network, qnexp.DynamicFifo(), slots=2), tmp_path, figures=False)
    files = (qnexp.FileTopology(path=tmp_path / name) for name in ("network.json", "links.csv"))
    for stored in (qnexp.load_run(tmp_path).network, *(file.build() for file in files)):
        assert {stored.nodes[node] for node in stored.endpoints} == {"A", "B", "C"}
        assert stored.fibres.tolist() == [0, 0, 0, 1]
        assert [stored.nodes[end] for end in stored.fibre_ends(1)] == ["A", "B"]


@pytest.mark.parametrize("spacing_km", [0.01, 1e-320])
def test_too_many_repeaters_are_refused(spacing_km):
    with pytest.raises(qnexp.InputError, match=r"topology.repeater_spacing_km=.*limit is 10,000"):
        qnexp.from_networkx(GRAPH, repeater_spacing_km=spacing_km)


def test_parts_keep_their_links_hardware_and_added_repeaters_state_none():
    graph = GRAPH.copy()
    graph.nodes["B"]["swap_success"] = 0.5
    whole_chance = 0.4 * 10 ** (-121 * 0.2 / 10)
    graph.edges["A", "B"].update(modes=7, success_probability=whole_chance, longer_arm_km=100)
    graph.edges["B", "C"].update(longer_arm_km=45)
    network = qnexp.from_networkx(graph, repeater_spacing_km=60)
    assert network.node_attributes.as_lists() == {"swap_success": [None, 0.5, None, None, None]}
    links = network.link_attributes.as_lists()
    assert links["modes"] == [7, 7, 7, None]
    assert links["longer_arm_km"] == [None, None, None, 45]
    assert links["success_probability"][:3] == pytest.approx([0.4 * 10 ** (-121 / 3 * 0.02)] * 3)


def test_a_chance_above_the_fibres_transmission_is_shared_among_the_parts():
    graph = nx.Graph([("A", "B", {"km": 200, "success_probability": 0.25})])
    network = qnexp.from_networkx(graph, repeater_spacing_km=100)
    assert network.link_attributes["success_probability"] == pytest.approx([0.5, 0.5])


def test_rescaling_moves_the_station_and_keeps_a_stated_chance():
    graph = nx.Graph([("A", "B", {"km": 30, "longer_arm_km": 27, "success_probability": 0.1})])
    stated = qnexp.from_networkx(graph, mean_link_km=10).link_attributes
    assert (stated["longer_arm_km"], stated["success_probability"]) == pytest.approx((9, 0.1))


def test_a_sources_own_attenuation_wins_over_the_mean_link_success(caplog):
    graph = nx.Graph([("A", "B", {"km": 30, "attenuation_db_km": 0.3})])
    assert qnexp.from_networkx(graph, mean_link_success=0.6).attenuation_db_km.tolist() == [0.3]
    assert "mean_link_success=0.6 has no effect" in caplog.text


def test_a_split_network_may_lose_links():
    network = qnexp.from_networkx(GRAPH, repeater_spacing_km=60)
    fields = ("links", "length_km", "attenuation_db_km", "channels", "fidelity")
    shorter = replace(network, **{name: getattr(network, name)[:3] for name in fields})
    assert shorter.fibres.tolist() == [0, 0, 0]


class Given(qnexp.Topology):
    given: Any

    def describe(self):
        return {}

    def base_network(self):
        return self.given


def test_a_users_graph_gets_every_setting():
    settings = {"channels": 3, "memories": 4, "duplex": True, "repeater_spacing_km": 60}
    settings |= {"hardware": {"C": {"t2_ms": 10}}, "mean_link_km": 80}
    network = Given(given=GRAPH, **settings).build()
    assert network.fingerprint() == qnexp.from_networkx(GRAPH, **settings).fingerprint()
    assert network.channels.tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("a", "b")], "Given.base_network returned .*must return a networkx graph"),
        (nx.empty_graph(3), "0 links"),
        (nx.Graph([(0, 1, {"length_km": -1})]), "length_km is -1"),
        (replace(qnexp.Line().build(), channels=np.ones(3, int)), "channels must be .* 4 integers"),
        (replace(qnexp.Line().build(), links=np.array([[0, 9]] * 4)), "links must be"),
    ],
)
def test_a_users_topology_that_gives_no_network_is_named(given, message):
    with pytest.raises(qnexp.InputError, match=message):
        Given(given=given).build()


def test_a_network_knows_its_topology_until_it_is_edited():
    network = qnexp.paper_network("ws10", seed=4)
    assert topology_of(network).build().fingerprint() == network.fingerprint()
    assert topology_of(replace(network, duplex=True)) is None
    assert topology_of(qnexp.from_networkx(GRAPH)) is None
