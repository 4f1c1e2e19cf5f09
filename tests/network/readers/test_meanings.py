"""An attribute means the same in every format."""

import json
import logging

import networkx as nx
import numpy as np
import pytest

from qnexp import InputError, TopoHub, from_networkx
from tests.network.readers.samples import SAMPLES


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
        ({"length": 12000, "attenuation": 0.0003}, {"length_unit": "m"}, 12, 0.3),
        ({"length": 12000, "attenuation": 0.3}, {"length_unit": "metres"}, 12, 0.3),
        ({"length": 1, "weight": 25}, {"length_attribute": "Weight"}, 25, 0.2),
        ({"trench_m": 250}, {"length_attribute": "trench_m"}, 0.25, 0.2),
        ({"w": 10}, {"length_attribute": "w", "length_unit": "mi"}, 16.09344, 0.2),
    ],
)
def test_lengths_and_losses(build, values, settings, length_km, db_km):
    network = build(path(values), **settings)
    assert (network.length_km[0], network.attenuation_db_km[0]) == (length_km, db_km)
    assert network.warnings == ()


@pytest.mark.parametrize(
    ("values", "settings", "warning"),
    [
        (
            {"length": 12000, "attenuation": 0.0002},
            {},
            "0.0002 is no fibre's dB/km. These look like metres and dB/m",
        ),
        ({"length": 9000}, {}, "look like metres: if so, set topology.length_unit=m"),
        ({"km": 5, "attenuation": 3.5}, {}, "call it loss_db"),
        ({"km": 5, "loss": 3.5}, {}, "not read as a loss: 'loss'"),
        ({"km": 5, "count": 2}, {}, "call it channels"),
        ({"weight": 25}, {}, "topology.length_attribute=weight"),
        ({"km": 5}, {"length_unit": "m"}, "topology.length_unit=m has no effect"),
        ({"km": 5, "fidelity": 0.4}, {}, "not entangled"),
    ],
)
def test_warnings_name_their_remedy(build, caplog, values, settings, warning):
    network = build(path(values), **settings)
    assert any(warning in line for line in network.warnings)
    assert list(network.warnings) == caplog.messages


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ({"fidelity": 95}, {}, "fidelity is '?95.*from 0 to 1"),
        ({"fidelity": -0.1}, {}, "from 0 to 1"),
        ({"fidelity": "good"}, {}, "must be a number"),
        ({"length": "3 rods"}, {}, "is in 'rods'; use km, m, mi or ft"),
        ({"length": 250_000}, {}, "topology.length_unit=m"),
        ({"km": 0.001, "loss_db": 5}, {}, "'A–B' loses 5,000 dB/km"),
        ({"km": 1}, {"length_attribute": "weight"}, "no link of .* has it; they have 'km'"),
        ({"km": 1}, {"length_unit": "rod"}, "length_unit=rod: must be km, m, mi or ft"),
    ],
)
def test_bad_values_are_refused(build, values, settings, message):
    with pytest.raises(InputError, match=message):
        build(path(values), **settings)


def test_a_links_own_fidelity(build):
    assert build(path({"km": 1})).fidelity is None
    network = build(path({"fidelity": 0.97}, {}, {"fidelity": "95%"}))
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


def test_zeros_do_not_count_towards_the_median(build):
    assert build(path({"km": 0}, {"km": 0}, {"km": 12}, {})).length_km.tolist() == [0, 0, 12, 12]


def test_names_that_differ_in_case_stay_apart(build):
    network = build(nx.Graph([("East", "1-11", {"km": 1}), ("11-1", "east", {"km": 1})]))
    assert "stay apart: 'East' and 'east'" in network.warnings[0]
    assert "1-11" not in network.warnings[0]
    assert "the network is in 2 parts" in network.warnings[1]


def test_a_dead_link_is_named_unless_it_is_rescaled(build):
    graph = path({"km": 5}, {"km": 6}, {"km": 900})
    (warning,) = build(graph).warnings
    assert "C–D (900 km, 180 dB). So 'D' cannot be reached" in warning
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
    assert network.length_km == pytest.approx([0.45, 111.2], abs=0.01)
    assert network.warnings == ()
    del streets.graph["created_with"]
    assert "look like metres" in build(streets).warnings[0]
    streets.graph["crs"] = "+proj=utm +zone=31 +datum=WGS84 +units=m"
    assert build(streets).length_km[1] == pytest.approx(0.001)


def test_nodes_that_only_relay(build):
    graph = path(*[{"km": 1}] * 4)
    roles = {"A": {"type": "City"}, "B": {"role": "Relay"}, "C": {"type": "Seacable Waypoint"}}
    nx.set_node_attributes(graph, roles | {"D": {"role": "core", "type": "quantum_repeater"}})
    network = build(graph)
    assert network.endpoints.tolist() == [0, 4]
    assert "only relays: 'B', 'C', 'D'" in network.notes[1]


def test_roles_in_a_table_and_in_topohub(load):
    text = "source,target,source_role,target_role\nA,R,,repeater\nR,B,repeater,\n"
    assert load("roles.csv", text).endpoints.tolist() == [0, 2]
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
    network = load(name, text)
    assert (network.nodes, network.links.tolist()) == (("a", "b"), [[0, 1]])


def test_declared_nodes_stay_apart_however_they_are_numbered(build):
    graph = nx.Graph([("1", "1.0")])
    graph.nodes["1"]["memories"] = 2
    assert build(graph).nodes == ("1", "1.0")


@pytest.mark.parametrize("name", ["sndlib.txt", "sndlib.xml"])
def test_sndlibs_demands(load, name):
    pairs, weights = load(name, SAMPLES[name]).demands
    assert (pairs.tolist(), weights.tolist()) == ([[0, 2]], [195])
    network = load(name, SAMPLES[name].replace("195", "-195"))
    assert network.demands is None
    assert "none of the demands are read" in network.warnings[0]
