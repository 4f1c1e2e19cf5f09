"""An attribute means the same in every format."""

import json
import logging

import networkx as nx
import numpy as np
import pytest

from qnexp import InputError, Network, TopoHub, from_networkx
from tests.formats.samples import SAMPLES


def as_table(graph):
    headings = list(dict.fromkeys(key for *_, values in graph.edges(data=True) for key in values))
    rows = [
        [a, b, *(values.get(key, "") for key in headings)]
        for a, b, values in graph.edges(data=True)
    ]
    return "".join(
        ",".join(map(str, row)) + "\n" for row in [["source", "target", *headings], *rows]
    )


WRITERS = {
    "links.csv": as_table,
    "links.gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "links.graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "links.json": lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
}


@pytest.fixture(params=[*WRITERS, "networkx"])
def build(request, load):
    """The network of a graph, by way of each format."""

    def build(graph, **settings):
        if request.param == "networkx":
            return from_networkx(graph, **settings)
        if request.param == "links.csv" and (graph.graph or any(dict(graph.nodes).values())):
            pytest.skip("a table has no attributes of nodes or of the graph")
        return load(request.param, WRITERS[request.param](graph), **settings)

    return build


def path(*links, **graph_values):
    return nx.MultiGraph(
        [("ABCDE"[n], "ABCDE"[n + 1], v) for n, v in enumerate(links)], **graph_values
    )


@pytest.mark.parametrize(
    ("values", "settings", "length_km", "db_km"),
    [
        ({"length_km": 10, "FiberAttenuation": 0.35}, {}, 10, 0.35),
        ({"cable_length_m": 500, "loss_per_km": 0.3}, {}, 0.5, 0.3),
        ({"km": 10, "attenuation_1550nm_db_km": 0.3}, {}, 10, 0.3),
        ({"km": 10, "loss_db": 3.5}, {}, 10, 0.35),
        ({"km": 10, "total_loss": 3.5, "attenuation": 0.3}, {}, 10, 0.3),
        ({"length": "10 km", "attenuation": "2.5 dB"}, {}, 10, 0.25),
        ({"length": "500m", "loss": "0.0003 dB/m"}, {}, 0.5, 0.3),
        ({"length": 12000, "attenuation_db_m": 0.0003}, {"length_unit": "m"}, 12, 0.3),
        ({"length": 12000, "attenuation": 0.3}, {"length_unit": "metres"}, 12, 0.3),
        ({"length": 2500, "loss_db_km": 0.01}, {"length_unit": "km"}, 2500, 0.01),
        ({"km": 10, "packet_loss": 0.01, "osnr_db": 20}, {}, 10, 0.2),
        ({"length": 1, "weight": 25}, {"length_attribute": "Weight"}, 25, 0.2),
        ({"trench_m": 250}, {"length_attribute": "trench_m"}, 0.25, 0.2),
        ({"w": 10}, {"length_attribute": "w", "length_unit": "mi"}, 16.09344, 0.2),
    ],
)
def test_lengths_and_losses(build, values, settings, length_km, db_km):
    network = build(path(values), **settings)
    assert (network.length_km[0], network.attenuation_db_km[0]) == (length_km, db_km)
    assert network.warnings == ()


def test_a_rescaled_network_warns_of_what_may_be_its_lengths(build, caplog):
    network = build(path({"weight": 25}), mean_link_km=5)
    assert "topology.length_attribute=weight" in network.warnings[0]
    assert list(network.warnings) == caplog.messages


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ({"length": 12000, "attenuation": 0.0002}, {}, "topology.length_unit=m"),
        ({"length": 9000}, {}, "topology.length_unit=m, or topology.length_unit=km"),
        ({"length_m": 9000, "attenuation": 0.0002}, {}, "attenuation_db_m"),
        ({"length": 9000, "attenuation": 0.0002}, {"length_unit": "m"}, "attenuation_db_m"),
        ({"km": 5, "attenuation": 3.5}, {}, "its unit is in doubt.*loss_db"),
        ({"km": 5, "loss": 3.5}, {}, "'loss' may be the links' loss.*loss_db.*attenuation_db_km"),
        ({"km": 5, "transmittance": 0.5}, {}, "'transmittance' may be the links' loss"),
        ({"km": 5, "perdida_db": 3.5}, {}, "'perdida_db' may be the links' loss"),
        ({"weight": 25}, {}, "topology.length_attribute=weight"),
        ({"fidelity": 95}, {}, "fidelity is '?95.*at most 1"),
        ({"fidelity": -0.1}, {}, "at least 0"),
        ({"fidelity": "good"}, {}, "must be a number"),
        ({"length": "3 rods"}, {}, "is in 'rods'; use km, m, mi, ft"),
        ({"length": 250_000}, {}, "topology.length_unit=m"),
        ({"km": 0.001, "loss_db": 5}, {}, "loses 5,000 dB/km"),
        ({"km": 1}, {"length_attribute": "weight"}, "no link of .* has it; they have 'km'"),
        ({"km": 1}, {"length_unit": "rod"}, "length_unit=rod: must be km, m, mi or ft"),
    ],
)
def test_bad_values_are_refused(build, values, settings, message):
    with pytest.raises(InputError, match=message):
        build(path(values), **settings)


def test_a_links_own_fidelity(build):
    assert build(path({"km": 1})).fidelity is None
    network = build(path({"fidelity": 0.97}, {}, {"fidelity": "95%"}), mean_link_km=1)
    np.testing.assert_array_equal(network.fidelity, [0.97, np.nan, 0.95])


def test_one_line_says_what_was_read(build, caplog):
    caplog.set_level(logging.INFO, "qnexp")
    network = build(path({"length_m": 5, "owner": "x"}, {"length_m": 6, "attenuation": 0.3}))
    (line,) = caplog.messages
    assert network.notes == (line,)
    for part in ("3 nodes and 2 links", "'length_m' in m", "=0.2 for 1 link", "not read: 'owner'"):
        assert part in line


def test_the_cable_with_less_loss_stays(build):
    graph = path({"km": 10, "attenuation": 0.5})
    graph.add_edge("A", "B", km=11, attenuation=0.17)
    assert build(graph).length_km.tolist() == [11]


def test_a_gap_among_stated_lengths_is_refused_unless_the_network_is_rescaled(build):
    graph = path({"km": 0}, {"km": 0}, {"km": 12}, {})
    with pytest.raises(InputError, match=r"(line 5|'D–E'): .*1 link with neither a length"):
        build(graph)
    # The gap gets the median, towards which zeros do not count.
    assert build(graph, mean_link_km=6).length_km.tolist() == [0, 0, 12, 12]


def test_names_that_differ_in_case_stay_apart(build):
    network = build(nx.Graph([("East", "1-11", {"km": 1}), ("11-1", "east", {"km": 1})]))
    assert "stay apart: 'East', 'east'" in network.warnings[0]
    assert "1-11" not in network.warnings[0]
    assert "the network is in several parts" in network.warnings[1]


def test_a_dead_link_is_named_unless_it_is_rescaled(build):
    graph = path({"km": 5}, {"km": 6}, {"km": 900})
    (warning,) = build(graph).warnings
    assert "such as C–D (900 km)" in warning
    assert build(graph, mean_link_km=10).warnings == ()


def test_the_graphs_unit(build):
    assert build(path({"length": 12000}, length_unit="m")).length_km.tolist() == [12]
    assert build(path({"length": 12}, units="Gbps")).length_km.tolist() == [12]


def test_osmnxs_streets(build):
    streets = nx.MultiDiGraph(created_with="OSMnx 2.0.1", crs="epsg:4326")
    streets.add_nodes_from(
        [("a", {"x": 4, "y": 52}), ("b", {"x": 4, "y": 52.004}), ("c", {"x": 4, "y": 53.004})]
    )
    streets.add_edges_from([("a", "b", {"length": 450}), ("b", "a", {"length": 450}), ("b", "c")])
    network = build(streets)
    assert network.length_km == pytest.approx([0.45, 1.5 * 111.195], abs=0.01)
    assert network.warnings == ()
    del streets.graph["created_with"]
    with pytest.raises(InputError, match="too long for km"):
        build(streets)
    streets.graph["crs"] = "+proj=utm +zone=31 +datum=WGS84 +units=m"
    assert build(streets, length_unit="m", detour=1).length_km[1] == pytest.approx(0.001)


def test_nodes_that_only_relay(build):
    graph = path(*[{"km": 1}] * 4)
    roles = {"A": {"type": "City"}, "B": {"role": "Relay"}, "C": {"type": "Seacable Waypoint"}}
    nx.set_node_attributes(graph, roles | {"D": {"type": "quantum_repeater"}})
    network = build(graph)
    assert network.endpoints.tolist() == [0, 4]
    assert "3 nodes that can only relay" in network.notes[0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"role": "core"}, "the role 'core' is unknown"),
        ({"role": "Trusted relay"}, "'B' is a trusted node.*give it the role repeater"),
        ({"role": "repeater", "type": "TrustedNode"}, "'B' is a trusted node"),
    ],
)
def test_unknown_and_trusted_roles_are_refused_until_they_are_replaced(values, message):
    graph = path({"km": 1}, {"km": 1})
    graph.nodes["B"].update(values)
    with pytest.raises(InputError, match=message):
        from_networkx(graph)
    assert from_networkx(graph, hardware={"B": {"role": "repeater"}}).endpoints.tolist() == [0, 2]


def test_passive_nodes_their_loss_and_costs(build):
    graph = path(*[{"km": 30}] * 3, patch_loss_db=0.5)
    stated = {"A": {"role": "end"}, "B": {"role": "Passive", "cost": "inf"}, "C": {"cost": 0}}
    nx.set_node_attributes(graph, stated)
    network = build(graph, repeater_spacing_km=20)
    assert (np.flatnonzero(network.passive).tolist(), network.endpoints.tolist()) == (
        [1],
        [0, 2, 3],
    )
    assert network.cost.tolist() == [1, np.inf, 0, 1, 1, 1, 1]
    assert (network.patch_loss_db, build(graph, patch_loss_db=0).patch_loss_db) == (0.5, 0)
    stored = json.loads(json.dumps(network.node_link_data(), allow_nan=False))
    for again in (Network.from_node_link_data(stored, {}), from_networkx(network.to_networkx())):
        assert again.fingerprint() == network.fingerprint()


def test_only_lengths_from_coordinates_get_a_detour(build):
    graph = path({"km": 10}, {"weight": 1})
    nx.set_node_attributes(graph, {name: {"lat": n, "lon": 0} for n, name in enumerate("ABC")})
    network = build(graph)
    assert network.length_km == pytest.approx([10, 1.5 * 111.195], abs=0.01)
    assert "topology.detour=1.5 for 1 link" in network.notes[0]
    assert from_networkx(network.to_networkx()).length_km.tolist() == network.length_km.tolist()


def test_a_weight_beside_coordinates_is_asked_about(build):
    graph = path({"weight": 140})
    nx.set_node_attributes(graph, {name: {"lat": n, "lon": 0} for n, name in enumerate("AB")})
    with pytest.raises(InputError, match=r"length_attribute=weight.*length_attribute=coordinates"):
        build(graph)
    assert build(graph, length_attribute="coordinates", detour=1).length_km == pytest.approx(
        [111.195], abs=0.01
    )


def test_a_file_without_lengths_runs_only_with_a_mean(load):
    with pytest.raises(InputError, match=r"neither a length nor coordinates.*mean_link_km"):
        load("bare.csv", "source,target\na,b\n")
    network = load("bare.csv", "source,target\na,b\n", mean_link_km=7)
    assert (network.length_km.tolist(), network.warnings) == ([7], ())


def test_roles_in_a_table_and_in_topohub(load):
    text = "source,target,source_role,target_role\nA,R,,repeater\nR,B,repeater,\n"
    assert load("roles.csv", text, mean_link_km=1).endpoints.tolist() == [0, 2]
    assert TopoHub(name="backbone/africa").build().relay_only.any()
    assert TopoHub().build().relay_only is None


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "groups.graphml",
            '<graphml><graph><node id="g"><graph><node id="a"/></graph></node>'
            '<node id="b"><graph/></node><edge source="a" target="b"/></graph></graphml>',
        ),
        (
            "groups.gml",
            'graph [ node [ id "g" isGroup 1 ] node [ id "a" ] node [ id "b" isGroup 1 ] '
            'edge [ source "a" target "b" ] ]',
        ),
    ],
)
def test_a_group_is_a_node_only_if_a_link_ends_at_it(load, name, text):
    network = load(name, text, mean_link_km=1)
    assert (network.nodes, network.links.tolist()) == (("a", "b"), [[0, 1]])


def test_declared_nodes_stay_apart_however_they_are_numbered(build):
    graph = nx.Graph([("1", "1.0")])
    graph.nodes["1"]["memories"] = 2
    assert build(graph, mean_link_km=1).nodes == ("1", "1.0")


@pytest.mark.parametrize("name", ["sndlib.txt", "sndlib.xml"])
def test_sndlibs_demands(load, name):
    pairs, weights = load(name, SAMPLES[name]).demands
    assert (pairs.tolist(), weights.tolist()) == ([[0, 2]], [195])
    network = load(name, SAMPLES[name].replace("195", "-195"))
    assert network.demands is None
    assert "none of the demands are read" in network.warnings[0]
