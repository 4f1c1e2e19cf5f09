import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import topohub
from polars.testing import assert_frame_equal

import qnexp
from qnexp import DynamicEfficient, FileTopology, InputError, TopoHub, from_networkx, simulate
from qnexp.formats.networks import catalogue
from qnexp.runs.directory import save_run
from tests.commands import refusal


def awkward_network():
    graph = nx.Graph()
    graph.add_nodes_from(["z", "alone", "=1+1", "'-2", "007"])
    graph.add_node('a, "b"', memories=0, pos=(1, 2))
    graph.add_edge("007", "z", length_km=1 / 3, channels=3)
    graph.add_edge("=1+1", "'-2", length_km=0, attenuation_db_km=0.31)
    graph.add_edge("z", "=1+1", length_km=7, fidelity=0.93)
    graph.nodes["z"]["role"] = "relay"
    graph.graph["demands"] = {"007": {"=1+1": 2.5}}
    graph.add_edge("z", 'a, "b"', length_km=7)
    return from_networkx(graph, duplex=True)


def saved(network, directory):
    result = simulate(
        network,
        DynamicEfficient(),
        slots=50,
        seed=3,
        physics=qnexp.PaperPhysics(),
        arrivals=qnexp.Poisson(rate=2),
    )
    save_run(result, directory, figures=False)
    return result


@pytest.mark.parametrize(
    "make",
    [
        awkward_network,
        lambda: qnexp.paper_network("rgg20", channels=2, memories=5),
        lambda: qnexp.paper_network("ws10"),
        lambda: TopoHub(name="sndlib/polska", mean_link_km=10).build(),
        lambda: TopoHub(mean_link_km=10).build(),
    ],
)
def test_a_runs_network_reads_back_exactly(make, tmp_path):
    first = saved(make(), tmp_path)
    network = FileTopology(path=tmp_path / "network.json").build()
    assert set(network.warnings) <= set(first.network.warnings)
    assert "not read" not in network.notes[0]
    unsaid = {"notes": (), "warnings": ()}
    stored, read = (replace(each, **unsaid).node_link_data() for each in (first.network, network))
    assert read == stored
    again = simulate(
        network,
        DynamicEfficient(),
        slots=50,
        seed=3,
        physics=qnexp.PaperPhysics(),
        arrivals=qnexp.Poisson(rate=2),
    )
    assert_frame_equal(again.requests, first.requests)
    assert_frame_equal(again.paths, first.paths)
    links = FileTopology(path=tmp_path / "links.csv").build()
    assert links.link_columns() == first.network.link_columns()
    relays = [
        set(each.nodes) - {each.nodes[n] for n in each.endpoints} for each in (links, network)
    ]
    assert relays[0] == relays[1]


def test_the_links_of_a_generated_network_keep_its_node_order(tmp_path):
    network = saved(qnexp.paper_network("ws20"), tmp_path).network
    assert FileTopology(path=tmp_path / "links.csv").build().digest() == network.digest()


def test_settings_against_a_file_that_states_everything(tmp_path, caplog):
    path = tmp_path / "network.json"
    stated = qnexp.paper_network("ws10", duplex=True, memories=4)
    path.write_text(json.dumps(stated.node_link_data()))
    network = FileTopology(path=path, channels=2, memories=9).build()
    assert network.digest() == stated.digest()
    assert [message.partition(":")[0] for message in caplog.messages] == [
        "topology.channels=2 has no effect",
        "topology.memories=9 has no effect",
    ]
    assert not FileTopology(path=path, duplex=False).build().duplex


def test_identity_follows_the_content_and_not_the_seed(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("source,target,km\na,b,1\n")
    origin = FileTopology(path=path).build().origin
    assert FileTopology(path=path, seed=1, duplex=False).build().origin == origin
    path.write_text("source,target,km\na,b,2\n")
    assert FileTopology(path=path).build().origin != origin
    drawn = [FileTopology(path=path, memories=(1, 99), seed=seed).build() for seed in (0, 1)]
    assert drawn[0].origin != drawn[1].origin
    assert drawn[0].memories.tolist() != drawn[1].memories.tolist()
    ring = from_networkx(nx.cycle_graph(4), mean_link_km=10).origin
    assert from_networkx(nx.cycle_graph(4), mean_link_km=10, seed=1).origin == ring
    assert from_networkx(nx.path_graph(4), mean_link_km=10).origin != ring
    assert TopoHub(name="TOPOZOO/surfnet", seed=1).build().origin == TopoHub().build().origin


@pytest.mark.parametrize("spacing_km", [None, 3])
def test_a_network_comes_back_whole_from_networkx(spacing_km):
    graph = awkward_network().to_networkx()
    graph.nodes["z"]["t2_ms"] = 20
    graph.edges["007", "z"].update(modes=4, longer_arm_km=0.25)
    generated = qnexp.paper_network("ws10", repeater_spacing_km=spacing_km)
    for network in (from_networkx(graph, repeater_spacing_km=spacing_km), generated):
        again = from_networkx(network.to_networkx())
        assert again.fingerprint() == network.fingerprint()
        assert np.array_equal(again.positions, network.positions)
        assert "not read" not in again.notes[0]


def test_a_graphs_nodes_are_named_by_their_keys():
    graph = nx.Graph([(1, (0, 1), {"km": 1})])
    graph.nodes[1].update(label="other", name="other")
    assert from_networkx(graph).nodes == ("1", "(0, 1)")
    graph.add_node("1")
    with pytest.raises(InputError, match="a second node has the id '1'"):
        from_networkx(graph)


def test_a_disconnected_graph_runs():
    graph = nx.Graph([("a", "b", {"km": 10}), ("c", "d", {"km": 10})])
    result = simulate(graph, DynamicEfficient(), slots=50)
    assert result.summary["succeeded"] > 0
    assert result.summary["unroutable"] > 0


def test_mistakes_in_graphs():
    with pytest.raises(InputError, match="'ws20' is not a network"):
        simulate("ws20", DynamicEfficient())
    with pytest.raises(InputError, match=r"link 'a–b': length is -1"):
        from_networkx(nx.Graph([("a", "b", {"length": -1})]))
    with pytest.raises(InputError, match="did you mean channels"):
        from_networkx(nx.path_graph(2), channel=2)


def test_every_topology_zoo_and_sndlib_network_loads():
    names = [name for name in catalogue() if name.startswith(("topozoo/", "sndlib/"))]
    assert len(names) > 200
    redrawn = set()
    for name in names:
        network = TopoHub(name=name, detour=1, length_unit="km").build()
        stored = topohub.get(name)
        graph = nx.Graph(nx.node_link_graph(stored, edges="edges"))
        assert (len(network.nodes), len(network.links)) == (len(graph), graph.number_of_edges())
        if network.length_km.tolist() != [link["dist"] for link in stored["edges"]]:
            redrawn.add(name.removeprefix("sndlib/"))
            spans = np.diff(network.positions[network.links], axis=1)
            assert network.length_km == pytest.approx(np.linalg.norm(spans, axis=2).ravel())
    assert redrawn == {
        *("atlanta", "di-yuan", "france", "giul39", "india35", "newyork", "norway", "pioro40"),
        *("sun", "ta1", "ta2", "zib54"),
    }
    with pytest.raises(InputError, match=r"may be a drawing's.*topology.mean_link_km=10"):
        TopoHub(name="sndlib/atlanta").build()


def test_lengths_from_degrees_agree_with_topohubs():
    graph = nx.node_link_graph(topohub.get("sndlib/geant"), edges="edges")
    for _, values in graph.nodes(data=True):
        values["longitude"], values["latitude"] = values.pop("pos")
    theirs = [values.pop("dist") for *_, values in graph.edges(data=True)]
    # TopoHub stores positions to 0.01°, about a kilometre, and its Earth is 0.03% larger.
    assert from_networkx(graph, detour=1).length_km == pytest.approx(theirs, abs=1.5, rel=5e-4)


def test_topohubs_straight_lines_get_a_detour_and_a_tables_lengths_do_not(tmp_path):
    (tmp_path / "links.csv").write_text("from,to,km\nGdansk,Warsaw,300\n")
    straight = TopoHub(name="sndlib/polska", detour=1).build()
    network = TopoHub(name="sndlib/polska", link_table=tmp_path / "links.csv").build()
    assert network.length_km == pytest.approx([300, *1.5 * straight.length_km[1:]])


def test_an_unknown_topohub_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean topozoo/Surfnet"):
        TopoHub(name="surfnett")


def test_a_backbone_points_to_repeaters():
    (warning,) = TopoHub(name="topozoo/Abilene").build().warnings
    assert "topology.repeater_spacing_km=50" in warning
    assert TopoHub(name="topozoo/Abilene", repeater_spacing_km=50).build().warnings == ()


def test_a_bad_file_ends_the_command_with_its_line(tmp_path):
    (tmp_path / "edges.csv").write_text("From;To;Distance\na;b;1,5\nb;c;-2\n")
    said = refusal("topology=file", "topology.path=edges.csv", cwd=tmp_path)
    assert "edges.csv, line 3: Distance is '-2'" in said
