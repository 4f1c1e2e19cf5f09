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
    nx.set_edge_attributes(graph, 10, "km")
    assert from_networkx(graph, parallel_links="channels").channels.tolist() == [1, 2]


def test_nodes_with_one_label_stay_apart(load, caplog):
    labels = ["None", "None", "None (2)", "None", ""]
    nodes = "".join(f'node [ id {n} label "{label}" ]' for n, label in enumerate(labels))
    network = load("labels.gml", f"graph [ {nodes} edge [ source 1 target 3 km 1 ] ]")
    assert network.nodes == ("None", "None (3)", "None (2)", "None (4)", "4")
    assert network.links.tolist() == [[1, 3]]
    assert "a repeated label are kept apart as 'None (3)', 'None (4)'" in caplog.text


def test_a_length_is_stated_or_else_measured():
    graph = placed(
        [("pole", "equator"), ("pole", "far", {"length_km": 3})],
        pole={"Latitude": 90, "Longitude": 0},
        equator={"lat": 0, "lng": 77},
        far={"lat": -40, "lon": 10},
    )
    graph.add_edge("equator", "far", length_m=5000)
    assert lengths(from_networkx(graph, detour=1)) == {
        ("pole", "equator"): pytest.approx(10_000, rel=1e-3),  # The metre's first definition.
        ("pole", "far"): 3,
        ("equator", "far"): 5,
    }


def test_only_a_few_unplaced_nodes_as_in_the_zoo_get_the_median(load):
    def gml(*ends):
        sites = {name: {"lat": n * n, "lon": 0} for n, name in enumerate("abcd")}
        return "\n".join(nx.generate_gml(placed(ends, **sites)))

    network = load("zoo.gml", gml("ab", "bc", "cd", "dx"), detour=1)
    assert network.length_km / 111.195 == pytest.approx([1, 3, 5, 3], rel=1e-5)
    assert "gave the median length, 333.6 km, to 1 link with neither" in network.warnings[0]
    with pytest.raises(InputError, match=r"link 'b–x': the network has 2 links with neither"):
        load("zoo.gml", gml("ab", "bx", "xy"))


def test_a_node_table_that_leaves_out_a_node_is_refused(load, tmp_path):
    (tmp_path / "sites.csv").write_text("name,lat,lon\na,0,0\nb,0,1\nc,0,2\n")
    with pytest.raises(InputError, match=r"links.csv, line 4: .* neither a length"):
        load("links.csv", "from,to\na,b\nb,c\nc,d\n", node_table=tmp_path / "sites.csv")


def test_plane_coordinates_give_lengths_only_with_a_unit_or_a_scale():
    plane = placed([("a", "b")], a={"x": 0, "y": 0}, b={"pos": np.array([3000, 4000])})
    with pytest.raises(InputError, match="coordinates have no unit"):
        from_networkx(plane)
    assert from_networkx(plane, detour=1, length_unit="m").length_km.tolist() == [5]
    assert from_networkx(plane, mean_link_km=250).length_km == pytest.approx([250])
    plane.nodes["b"]["pos"] = (0, 250_000)
    with pytest.raises(InputError, match="375,000 km is over the limit"):
        from_networkx(plane, length_unit="km")


def test_a_graph_without_lengths_needs_a_scale_even_with_a_layout():
    drawn = placed([("a", "b")], a={"layout": (0, 0)}, b={"layout": (3, 4)})
    with pytest.raises(InputError, match=r"link 'a–b'.*neither a length.*mean_link_km=10"):
        from_networkx(drawn)
    network = from_networkx(drawn, mean_link_km=12)
    assert (network.length_km.tolist(), network.warnings) == ([12], ())


def test_a_map_keeps_its_shape_across_the_date_line_and_places_every_node():
    graph = placed(
        [("west", "east"), ("east", "north"), ("north", "unplaced")],
        west={"lat": 60, "lon": 179},
        east={"lat": 60, "lon": -179},
        north={"lat": 61, "lon": -179},
        unplaced={},
        isolated={},
    )
    network = from_networkx(graph, mean_link_km=10)
    west, east, north, unplaced, _ = network.positions
    assert east - west == pytest.approx([1, 0], abs=0.02)
    assert north - east == pytest.approx([0, 1])
    assert 0 < np.linalg.norm(unplaced - north) < 0.1
    assert np.isfinite(network.positions).all()


def test_a_nodes_own_memories_win():
    graph = placed([("a", "b", {"km": 1})], a={"memories": 0}, b={}, c={"memories": "unlimited"})
    assert from_networkx(graph, memories=6).memories.tolist() == [0, 6, UNLIMITED]
    assert from_networkx(graph).memories.tolist() == [0, UNLIMITED, UNLIMITED]


def test_a_network_without_links_is_refused(load):
    with pytest.raises(InputError, match=r"loops\.csv: the network has 0 links"):
        load("loops.csv", "source,target\na,a\nb,b\n")
