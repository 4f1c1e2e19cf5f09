import json

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp.errors import InputError


@pytest.fixture
def write(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return written


def stated(network, name):
    """By node, or by link, where there is a value."""
    values = (network.node_attributes.as_lists() | network.link_columns())[name]
    links = ["-".join(network.nodes[end] for end in link) for link in network.links]
    keys = network.nodes if name in network.node_attributes else links
    return {key: value for key, value in zip(keys, values, strict=True) if value is not None}


def test_a_network_that_is_kept_in_two_files_loads(write, caplog):
    links = write("links.csv", "source,target\nP,Q\nQ,R\n")
    nodes = write(
        "nodes.csv",
        "name,lat,lon,role,label,memories\nP,0,10,,Port,\nQ,0,11,repeater,,4\nR,2,11,,Reef,2\n",
    )
    network = qnexp.FileTopology(path=links, node_table=nodes, memories=9, detour=1).build()
    assert network.nodes == ("Port", "Q", "Reef")
    assert network.length_km == pytest.approx(np.radians([1, 2]) * 6371.0088)
    assert (network.memories.tolist(), network.endpoints.tolist()) == ([9, 4, 2], [0, 2])
    assert not [line for line in caplog.messages if "length" in line]


def test_tables_add_to_a_generated_network_and_change_nothing_else(write):
    settings = {"channels": (1, 4), "memories": (2, 8), "duplex": True, "load_rate": 3}
    network = qnexp.WattsStrogatz(
        node_table=write("nodes.csv", "node;T2 (ms);swap_success\n3;2,5;\n7;;90%\n"),
        link_table=write("links.csv", "from,to,modes,prepare_ms,fidelity\n1,0,8,0.5,0.9\n"),
        **settings,
    ).build()
    plain = qnexp.WattsStrogatz(**settings).build()
    assert (network.digest(), network.load) == (plain.digest(), plain.load)
    assert np.array_equal(network.positions, plain.positions)
    assert stated(network, "memory_dephasing_rate_hz") == {"3": 400}
    assert stated(network, "swap_success") == {"7": 0.9}
    assert [stated(network, name) for name in ("modes", "prepare_us", "fidelity")] == [
        {"0-1": 8},
        {"0-1": 500},
        {"0-1": 0.9},
    ]


def test_hardware_wins_over_the_table_and_the_table_over_the_file(write):
    graph = nx.path_graph("abc")
    nx.set_node_attributes(graph, 0.1, "swap_success")
    nx.set_node_attributes(graph, 0.5, "t2")
    table = write("nodes.csv", "id,swap_success,label\nb,0.2,B\nc,0.2,C\n")
    hardware = {"C": {"swap_success": 0.3}, "b": {"memory_dephasing_rate_hz": 7, "t2_ms": None}}
    network = qnexp.from_networkx(graph, node_table=table, hardware=hardware, mean_link_km=1)
    assert stated(network, "swap_success") == {"a": 0.1, "B": 0.2, "C": 0.3}
    assert stated(network, "memory_dephasing_rate_hz") == {"a": 2, "B": 7, "C": 2}


def test_a_table_may_name_nodes_by_id_or_by_label(write):
    nodes = [{"id": 1, "label": "2"}, {"id": 2, "label": "Cove"}, {"id": 3, "label": "Cove"}]
    edges = [{"source": 1, "target": 2, "km": 1}, {"source": 2, "target": 3, "km": 1}]
    path = write("net.json", json.dumps({"nodes": nodes, "edges": edges}))

    def read(rows):
        network = qnexp.FileTopology(path=path, node_table=write("nodes.csv", rows)).build()
        return stated(network, "swap_error")

    assert read("id,swap_error\n1,0.1\n2,0.2\n") == {"2": 0.1, "Cove": 0.2}
    assert read("name,swap_error\n2,0.1\nCove (2),0.3\n") == {"2": 0.1, "Cove (2)": 0.3}


def test_a_graphs_nodes_go_by_name_and_never_by_place(write):
    table = write("nodes.csv", "id,swap_error\n0,0.1\n")
    network = qnexp.from_networkx(nx.path_graph([2, 1, 0]), node_table=table, mean_link_km=1)
    assert stated(network, "swap_error") == {"0": 0.1}


def test_tables_name_fibres_before_they_are_split(write):
    table = write("links.csv", "source,target,length_km,loss_db,channels\n0,1,40,12,3\n1,0,40,12,3")
    network = qnexp.Line(nodes=3, lengths_km=9, link_table=table, repeater_spacing_km=20).build()
    assert network.length_km.tolist() == [20, 20, 9]
    assert network.attenuation_db_km[:2] == pytest.approx([0.3, 0.3])
    assert network.channels.tolist() == [3, 3, 1]


def test_the_values_are_part_of_the_identity(write):
    def origin(**settings):
        return dict(qnexp.Line(**settings).build().origin)

    assert origin(hardware={}) == origin()
    assert origin(hardware={1: {"t2_ms": 10}}) == origin(hardware={"1": {"t2_ms": 10.0}})
    assert origin(hardware={1: {"t2_ms": 10}})["topology.hardware.1.t2_ms"] == 10
    first = origin(node_table=write("nodes.csv", "id,t2\n1,1\n"))
    assert first != origin(node_table=write("nodes.csv", "id,t2\n1,2\n"))


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("node_table", "id,t2\n0,1\n9,1", "line 3: the network has no node '9'"),
        ("node_table", "id,t2\n1,1\n1,2", "line 3: '1' comes twice"),
        ("node_table", "id,swap_success\n1,1.5", "line 2: swap_success is '1.5'"),
        ("node_table", "id,t2_ms\n1,0", "line 2: t2_ms is '0'"),
        ("node_table", "id,t2,memory_dephasing_rate_hz\n1,1,5", "line 2: .*contradicts"),
        ("node_table", "id,label\n1,2", "two nodes would have the label '2'"),
        ("node_table", "place,t2\n1,2", r"no column id \(or node, name"),
        ("node_table", "id,role\n0,end\n1,trusted relay", "line 3: '1' is a trusted node"),
        ("link_table", "source,target,longer_arm_km\n0,1,99", "line 2: longer_arm_km is 99"),
        ("link_table", "source,target,loss\n0,1,3", "'loss' may be the links' loss"),
        ("node_table", "id,lat,lon\n1,2,3 rad", "line 2: lon is in 'rad'; use degrees"),
        ("link_table", "source,target,modes\n0,2,1", "line 2: the network has no link 0–2"),
        ("link_table", "source,target,modes\n0,9,1", "line 2: the network has no node '9'"),
        ("link_table", "source,target,modes\n0,1,2.5", "line 2: modes is '2.5'"),
        (
            "link_table",
            "source,target,modes\n0,1,2\n1,0,3",
            "line 3: an earlier row gives the link",
        ),
    ],
)
def test_a_bad_table_is_refused_with_its_line(write, key, text, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        qnexp.Line(**{key: write("table.csv", text)}).build()


@pytest.mark.parametrize(
    ("hardware", "message"),
    [
        ({"Delf": {"t2_ms": 1}}, "hardware.Delf: .*did you mean 'Delft'"),
        ({"Delft": {"t2_msec": 1}}, "hardware.Delft.t2_msec: unknown .*did you mean t2_ms"),
        ({"Delft": {"modes": 1}}, "hardware.Delft.modes: unknown .*a node has"),
        ({"Delft": {"swap_success": 2}}, "hardware.Delft: swap_success is 2"),
        ({"Delft": {"t2_ms": "long"}}, "hardware.Delft: t2_ms is 'long'"),
        ({"Delft": {"t2_ms": 1, "t2": 1}}, "unknown or repeated"),
        ({"Delft–Leiden 1": {"t2": 1}}, "take the physics"),
        ({"Delft": {"t2": 1, "memory_dephasing_rate_hz": 4}}, "hardware.Delft: a T2 of 1 s"),
        ({"Delft": 1}, "hardware=.*must map nodes to their attributes"),
    ],
)
def test_bad_hardware_is_refused_with_its_key(hardware, message):
    with pytest.raises(InputError, match=message):
        qnexp.from_networkx(nx.path_graph(["Delft", "Leiden"]), hardware=hardware)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,t2,swap_sucess\n1,1,0.5", "'swap_sucess' are not read; did you mean swap_success"),
        ("id,t2,modes\n1,1,5", "'modes' are not read; did you mean memories? a node has"),
        ("id,t2,gate_error\n1,1,5", "'gate_error' are not read"),
        ("id,latitude,longitude\n1,5,5\n2,6,", "'latitude' are not read"),
    ],
)
def test_a_column_that_does_not_count_gets_a_warning(write, caplog, text, message):
    qnexp.Line(node_table=write("nodes.csv", text)).build()
    assert message in caplog.text


@pytest.mark.parametrize(
    ("text", "length_km"),
    [
        ("City,x (m),y (m)\nP,0,0\nQ,3000,4000\nTotal,3000,4000", 5),
        ("name,lat,lon\nP,0.5° N,3 W\nQ,0.5° S,-3", np.radians(1) * 6371.0088),
        ("node_id,latitude (°),longitude (deg)\nP,0,10\nQ,0,11", np.radians(1) * 6371.0088),
    ],
)
def test_coordinates_may_state_their_unit(write, text, length_km):
    links, nodes = write("links.csv", "source,target\nP,Q\n"), write("nodes.csv", text)
    network = qnexp.FileTopology(path=links, node_table=nodes, detour=1).build()
    assert network.length_km == pytest.approx([length_km])
    assert not network.warnings


def test_a_heading_in_percent_holds_for_values_below_one(write):
    table = write("nodes.csv", "id,swap_error (%)\n1,0.5\n2,2\n")
    assert stated(qnexp.Line(node_table=table).build(), "swap_error") == {"1": 0.005, "2": 0.02}
