import networkx as nx
import numpy as np
import pytest

from qnexp import InputError, from_networkx
from qnexp.network.network import UNLIMITED
from tests.formats.samples import lengths

PARALLEL = """source,target,length_km,attenuation_db_km,channels
a,b,9,0.2,
b,a,4,0.3,2
a,b,,0.5,
b,b,1,,
b,c,7,,
"""


def placed(edges, **nodes):
    graph = nx.Graph()
    graph.add_nodes_from(nodes.items())
    graph.add_edges_from(edges)
    return graph


def test_the_parallel_link_with_least_loss_stays_and_each_step_is_one_line(load, caplog):
    network = load("parallel.csv", PARALLEL, attenuation_db_km=0.17, parallel_links="merge")
    assert lengths(network) == {("b", "a"): 4, ("b", "c"): 7}
    assert network.attenuation_db_km.tolist() == [0.3, 0.17]
    assert network.channels.tolist() == [2, 1]
    loops, merged, unlike = caplog.messages
    assert "dropped 1 self-loop" in loops
    assert "merged 2 parallel links" in merged
    assert "the links of 1 pair differ" in unlike


def test_parallel_links_as_channels(load):
    network = load("parallel.csv", PARALLEL, parallel_links="channels", channels=3)
    assert network.channels.tolist() == [3 + 2 + 3, 3]
    assert network.length_km.tolist() == [4, 7]


@pytest.mark.parametrize(
    ("rows", "channels"),
    [
        ("a,b,5 a,b,5 a,b,5", 3),
        ("a,b,5 b,a,5", 1),
        ("a,b,5 b,a,5 b,a,5 a,b,5", 2),
        ("a,b,5 b,a,9", 2),
    ],
)
def test_repeated_rows_add_channels_and_a_mirror_image_does_not(load, rows, channels):
    network = load("rows.csv", "from,to,km\n" + rows.replace(" ", "\n"))
    assert network.channels.tolist() == [channels]


def test_other_formats_merge_parallel_links():
    assert from_networkx(nx.MultiGraph([(0, 1, {"km": 5})] * 3)).channels.tolist() == [1]


def test_a_directed_link_and_its_reverse_are_one_channel():
    graph = nx.MultiDiGraph([(0, 1), (1, 0), (1, 2), (2, 1), (2, 1)])
    assert from_networkx(graph, parallel_links="channels").channels.tolist() == [1, 2]


def test_nodes_with_one_label_stay_apart(load, caplog):
    labels = ["None", "None", "None (2)", "None", ""]
    nodes = "".join(f'node [ id {n} label "{label}" ]' for n, label in enumerate(labels))
    network = load("labels.gml", f"graph [ {nodes} edge [ source 1 target 3 km 1 ] ]")
    assert network.nodes == ("None", "None (3)", "None (2)", "None (4)", "4")
    assert network.links.tolist() == [[1, 3]]
    assert "kept 2 nodes with a repeated label apart" in caplog.text


def test_a_length_is_stated_or_else_measured_or_else_the_median(caplog):
    graph = placed(
        [("pole", "equator"), ("pole", "far", {"length_km": 3}), ("far", "lost")],
        pole={"Latitude": 90, "Longitude": 0},
        equator={"lat": 0, "lng": 77},
        far={"lat": -40, "lon": 10},
    )
    graph.add_edge("equator", "far", length_m=5000)
    assert lengths(from_networkx(graph, detour=1)) == {
        ("pole", "equator"): pytest.approx(10_000, rel=1e-3),  # The metre's first definition.
        ("pole", "far"): 3,
        ("equator", "far"): 5,
        ("far", "lost"): 5,
    }
    assert "the median length, 5.0 km, to 1 link with neither" in caplog.text


def test_plane_coordinates_give_lengths_and_a_layout_does_not(caplog):
    plane = placed([("a", "b")], a={"x": 0, "y": 0}, b={"pos": np.array([3, 4])})
    assert from_networkx(plane, detour=1).length_km.tolist() == [5]
    drawn = placed([("a", "b")], a={"layout": (0, 0)}, b={"layout": (3, 4)})
    assert from_networkx(drawn).length_km.tolist() == [10]
    assert ["no unit" in caplog.messages[0], "gave 10 km" in caplog.messages[1]] == [True, True]


def test_coordinates_in_metres_need_rescaling():
    graph = placed([("a", "b")], a={"pos": (0, 0)}, b={"pos": (0, 250_000)})
    with pytest.raises(InputError, match=r"375,000 km.*mean_link_km"):
        from_networkx(graph)
    assert from_networkx(graph, mean_link_km=250).length_km.tolist() == [250]


def test_a_map_keeps_its_shape_across_the_date_line_and_places_every_node():
    graph = placed(
        [("west", "east"), ("east", "north"), ("north", "unplaced")],
        west={"lat": 60, "lon": 179},
        east={"lat": 60, "lon": -179},
        north={"lat": 61, "lon": -179},
        unplaced={},
        isolated={},
    )
    network = from_networkx(graph)
    west, east, north, unplaced, _ = network.positions
    assert east - west == pytest.approx([1, 0], abs=0.02)
    assert north - east == pytest.approx([0, 1])
    assert 0 < np.linalg.norm(unplaced - north) < 0.1
    assert np.isfinite(network.positions).all()


def test_a_nodes_own_memories_win():
    graph = placed([("a", "b")], a={"memories": 0}, b={}, c={"memories": "unlimited"})
    assert from_networkx(graph, memories=6).memories.tolist() == [0, 6, UNLIMITED]
    assert from_networkx(graph).memories.tolist() == [0, UNLIMITED, UNLIMITED]


def test_a_network_without_links_is_refused(load):
    with pytest.raises(InputError, match=r"loops\.csv: the network has 0 links"):
        load("loops.csv", "source,target\na,a\nb,b\n")
