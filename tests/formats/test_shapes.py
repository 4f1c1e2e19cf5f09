import json
import lzma
import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnexp import InputError
from tests.formats.samples import lengths
from tests.formats.shapes import MATRICES, MATRIX, SHAPES, gnpy, lines


def length_matrix(network):
    matrix = np.zeros((len(network.nodes),) * 2)
    rank = np.argsort(np.argsort(network.nodes))
    matrix[tuple(rank[network.links].T)] = network.length_km
    return (matrix + matrix.T).tolist()


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_gives_the_ring_and_no_warning(load, name):
    network = load(name, SHAPES[name])
    assert length_matrix(network) == MATRIX.tolist()
    assert network.warnings == ()
    assert sum("read 4 nodes and 4 links" in note for note in network.notes) == 1


@settings(max_examples=60)
@given(
    cells=st.lists(st.sampled_from([0, 0, 2, 3, 4, 5]), min_size=10, max_size=10).filter(
        lambda cells: cells[0]
    ),
    size=st.integers(2, 5),
    delimiter=st.sampled_from(",;\t "),
    labelled=st.booleans(),
)
def test_a_symmetric_table_with_a_zero_diagonal_is_a_matrix(load, cells, size, delimiter, labelled):
    matrix = np.zeros((5, 5), int)
    matrix[np.triu_indices(5, 1)] = cells
    matrix = (matrix + matrix.T)[:size, :size].tolist()
    rows = (
        [["", *range(size)], *([n, *row] for n, row in enumerate(matrix))] if labelled else matrix
    )
    text = "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
    if not labelled or delimiter != " ":
        assert length_matrix(load("matrix.txt", text)) == matrix


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1 5\n1 2 6\n2 0 7\n", {("0", "1"): 5, ("1", "2"): 6, ("2", "0"): 7}),
        ("A B 5\n", {("A", "B"): 5}),
        ("2\n1\n0 1 5\n", {("0", "1"): 5}),
        ("New York,Los Angeles,5\n", {("New York", "Los Angeles"): 5}),
        ("source,target,km\n0,1,4\n1,0,4\n", {("0", "1"): 4}),
        ("u,v,km\nu,Total,5\n", {("u", "Total"): 5}),
        ("from,to,km\n1,1.0,2\n1.0,1.1,3\n", {("1", "1.0"): 2, ("1.0", "1.1"): 3}),
    ],
)
def test_lists_that_look_like_something_else(load, text, expected):
    assert lengths(load("list.txt", text)) == expected


def test_a_list_names_the_title_that_it_leaves_out(load):
    assert "read 'Campus ring' as a title" in load("l.txt", "Campus ring\nA B 5\nB C 6\n").notes[0]


def test_networkxs_list_keeps_its_order_and_its_directions(load):
    text = "c d {'km': 1, 'colour': '#f00'}\n  \na b {'km': np.float64(2.0)}\na c {'km': 3}\n"
    links = lengths(load("list.txt", text))
    assert list(links.items()) == [(("c", "d"), 1), (("a", "b"), 2), (("a", "c"), 3)]


def test_an_adjacency_matrix_has_no_lengths_and_keeps_an_isolated_node(load):
    network = load("adjacent.txt", "0 1 0\n1 0 0\n0 0 0\n", mean_link_km=10)
    assert (network.nodes, network.length_km.tolist()) == (("0", "1", "2"), [10])
    assert load("adjacent.txt", "0 1\n1 0\n", length_attribute="entries").length_km.tolist() == [1]


def test_further_columns_of_a_list_are_named_and_can_be_chosen(load):
    text = lines("{} {} 100 {}")
    with pytest.raises(InputError, match="nothing says what 'column 3', 'column 4' hold"):
        load("wide.txt", text)
    assert length_matrix(load("wide.txt", text, length_attribute=4)) == MATRIX.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 5\n2 0 7\n1 2 0\n", "could be a matrix.* or a list.* add the header"),
        ("0,0,1,2\n0,0,7,0\n1,7,0,9\n2,0,9,0\n", "with labels or without.* an empty corner"),
        ("4 3\n1 2\n2 3\n3 4\n", "line 1: '4 3' could be a pair, a title, or counts"),
        ("Site,Peer\nA,B\nB,C\n", r"topology.ends=\[Site,Peer\]"),
        ("1 1 2 12\n2 2 3 8\n", "Add a header"),
        ("4\n5\n" + lines("{} {} {}"), "line 2: '5' could be .* cut off"),
        (lines("{} {} {}")[:-3], "line 4: .* cut off"),
        ("A B\n" + lines("{} {} {}"), "line 1: 'A B' could be a pair"),
        ("from,to,km\n" + lines("{},{},{}") + "A,,40\n", "line 6: to is empty"),
        ("from,to,km\n1,2,5\n2,NaN,6\n", "ends at 'NaN', but its other nodes are numbers"),
        ("from,to,km\n1,2,5\n2,#REF!,6\n", "ends at '#REF!', but"),
        ("#N/B,12.5,7\n12.5,0,8\n7,8,0\n", "a matrix needs the nodes' names"),
        ("a b {'km': 1}\nb c {'km': \n", "line 2: expected A B"),
        ("12 0 11\n8 0\n9\n", "a matrix needs the nodes' names above and before it"),
        ("0\n12 0\n0 8 0\n11 0 9 0\n", "a matrix needs the nodes' names"),
        ("A B C\nA 0 5 6\nB 0 7\nC 0\n", "a matrix needs the nodes' names"),
        (MATRICES["labelled"].replace("D,11,0,9,0\n", ""), "needs one row and one column for 'D'"),
        ("0 12 0 11\n12 0 8 0\n0 8 0 9\n", "Add a header"),
        (MATRICES["labelled"][:-5], "cut off"),
        (MATRICES["labelled"].replace("C", "B"), "needs one row and one column for 'B'"),
        (MATRICES["labelled"].replace(",8,0,9", ",8,0,far"), "line 4: entries is 'far'"),
        ("graph net {\n graph [rankdir=LR]\n A -- B\n}", "is a Graphviz .* gv2gml"),
        ("*Vertices 2\n*Edges\n1 2\n", "is a Pajek, .* Write"),
        ("name: ring\nnodes:\n  - A\n", 'needs "nodes", and either'),
        ("nodes:\n- name: A\nlinks:\n- node_name1: A\n", "lacks an end"),
        ('{"type": "Topology", "arcs": [[[0, 0], [1, 1]]]}', "is a map in TopoJSON.* ogr2ogr"),
        ('{"a": {"nodes": [], "channels": [{"slug": "a-b"}]}}', 'needs "nodes"'),
        (
            "package a.b;\n// A ring\nimport c.*;\nnetwork Ring\n{\n}",
            r"OMNeT\+\+ .* BSANode is no node.* longer_arm_km",
        ),
        ("Topology: ( 2 Nodes, 1 Edges )\n", "is a BRITE topology. Convert"),
        ("c A path\np sp 3 2\na 1 2 5\na 2 3 7\n", "DIMACS.* Write"),
        ('{"type": "Feature"}\n{"type": "Feature"}', "sequence of features.* ogr2ogr"),
        ("<kml><Document/></kml>", "has no lines"),
        ("<network><nodes/><links/></network>", "neither GraphML, KML nor SNDlib"),
        (b"PK\x03\x04\x14\0 opendocument.spreadsheet", "is not text.* .xlsx or GeoJSON"),
        (lzma.compress(b"A B 5"), "is not text.* Unpack it"),
        (b"links.csv".ljust(257, b"\0") + b"ustar\x0000", "is not text.* Unpack it"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_ambiguous_broken_or_foreign_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load("network.txt", text)


def test_gnpys_spans_add_up_to_their_length_and_loss(load):
    network = load("gnpy.json", SHAPES["gnpy.json"])
    assert network.nodes == tuple("ABCD")
    loss_db = (network.length_km - 2) * 0.2 + 2 * 0.3
    assert network.attenuation_db_km == pytest.approx(loss_db / network.length_km)


def test_a_gnpy_line_between_transceivers_and_a_broken_one(load):
    tree = gnpy()
    del tree["elements"][4], tree["connections"][:2]
    for element in tree["elements"][:4]:
        element["type"] = "Transceiver"
    assert length_matrix(load("lines.json", json.dumps(tree))) == MATRIX.tolist()
    cut = tree["connections"].pop()
    assert "left out 2 fibres" in load("lines.json", json.dumps(tree)).warnings[0]
    tree["connections"] += [cut, cut | {"to_node": "B"}]
    with pytest.raises(InputError, match="splits or joins at 'AD 2'"):
        load("lines.json", json.dumps(tree))
    with pytest.raises(InputError, match="the type 'Cable' is not one of GNPy's"):
        load("lines.json", SHAPES["gnpy.json"].replace('"Fiber"', '"Cable"'))


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("from_node  to_node  km\n\t1 \t\t 2\t 12.5\n\t2 \t\t 3\t 15\n", "1|2|3"),
        ("source\ttarget\tlength_km\nA B\t12.5\nB\t\tC 15\n", "A|B|C"),
        ("A\t\tB\t12.5\nB\tC\t\t15\n", "A|B|C"),
        ("A\tB 12.5\nB C\t15\n", "A|B|C"),
        ("New York\tBoston\t12.5\nBoston\tSan Jose\t15\n", "New York|Boston|San Jose"),
        ("Hub,+N East,+N 12.5\nHub,+N West,+N 15\n", "Hub,+N|East,+N|West,+N"),
        ("Site 1,Site 2,12.5\nSite 2,Site 3,15\n", "Site 1|Site 2|Site 3"),
        (",0.0,1.0,2.0\n0,0,12.5,0\n1,12.5,0,15\n2,0,15,0\n", "0|1|2"),
        (";0,0;1,0;2,0\n0;0;12,5;0\n1;12,5;0;15\n2;0;15;0\n", "0|1|2"),
        ("Title,,,\n,,,\n,0.0,1.0,2.0\n0,0,12.5,0\n1,12.5,0,15\n2,0,15,0\n", "0|1|2"),
        ("nan 1.0 2.0 3.0\n1.0 0 12.5 0\n2.0 12.5 0 15\n3.0 0 15 0\n", "1|2|3"),
        ("0.0,1.0,2.0\n0,12.5,0\n12.5,0,15\n0,15,0\n", "0|1|2"),
        (",0.0,1.0,2.0\n0.0,0,12.5,0\n1.0,12.5,0,15\n2.0,0,15,0\n", "0|1|2"),
    ],
)
def test_blanks_commas_in_names_and_labels_with_points(load, text, nodes):
    network = load("network.txt", text)
    assert ("|".join(network.nodes), network.length_km.tolist()) == (nodes, [12.5, 15])
    assert not network.warnings


@pytest.mark.parametrize("key", ["fibre", "properties"])
def test_a_dotted_name_reaches_into_an_object(load, key):
    link = {"source": "a", "target": "b", "cchannel": {"span": 7}, key: {"span": 1500}}
    settings = {"length_attribute": f"{key}.span", "length_unit": "m"}
    network = load("nested.json", json.dumps({"links": [link]}), **settings)
    assert (network.length_km.tolist(), network.warnings) == ([1.5], ())


def test_the_trivial_graph_format_is_no_list_of_links(load):
    with pytest.raises(InputError, match="or TGF file"):
        load("network.tgf", "1 A\n2 B\n#\n1 2\n")


@pytest.mark.parametrize("key", ["distance", "km"])
@pytest.mark.parametrize("name", ["nested.json", "nested.gml"])
def test_the_refusal_of_a_nested_length_names_the_key_that_reads_it(load, name, key):
    graph = nx.Graph([("a", "b", {"cchannel": {key: 9}, "qchannel": {key: 12.5}})])
    graph.add_nodes_from([("a", {"lat": 1, "lon": 1}), ("b", {"lat": 1, "lon": 1.1})])
    as_json = json.dumps(nx.node_link_data(graph, edges="edges"))
    text = as_json if name.endswith("json") else "\n".join(nx.generate_gml(graph))
    with pytest.raises(InputError) as refusal:
        load(name, text)
    network = load(
        name, text, length_attribute=re.search("attribute=(.*?),", str(refusal.value))[1]
    )
    assert (network.length_km.tolist(), network.warnings) == ([12.5], ())


def test_gnpys_newer_json_gives_the_same_network(load):
    tree = json.loads(SHAPES["gnpy.json"], parse_float=str, parse_int=str)
    for element in tree["elements"]:
        element["type"] = f"gnpy-network-topology:{element['type']}"
        if isinstance(element.get("params", {}).get("loss_coef"), dict):
            curve = element["params"].pop("loss_coef")
            element["params"]["loss_coef_per_frequency"] = [
                {"frequency": at, "loss_coef_value": value}
                for at, value in zip(curve["frequency"], curve["value"], strict=True)
            ]
    older = load("older.json", SHAPES["gnpy.json"])
    newer = load("newer.json", json.dumps({"gnpy-network-topology:topology": tree}))
    assert newer.fingerprint() == older.fingerprint()
    with pytest.raises(InputError, match="more than one network"):
        load("two.json", json.dumps({"before": tree, "after": tree}))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("links.csv", "red;source;sede_1;sede_2;km\nnorte;survey;a;b;21,5\n"),
        ("links.json", '{"tramos": [{"sede_1": "a", "sede_2": "b", "km": 21.5}]}'),
    ],
)
def test_a_key_names_the_ends(load, name, text):
    assert lengths(load(name, text, ends=["sede_1", "sede_2"])) == {("a", "b"): 21.5}


def test_misspelt_ends_are_refused_even_beside_the_usual_names(load):
    with pytest.raises(InputError, match="no column sedex"):
        load("links.csv", "source,sede_1,sede_2,km\nsurvey,a,b,5\n", ends=["sede_x", "sede_2"])


def test_only_the_columns_that_are_read_settle_the_decimal_mark(load):
    network = load("links.csv", "segment;from;to;km\n1.1;a;b;12,500\n")
    assert network.length_km.tolist() == [12.5]


def test_a_row_of_units_holds_where_the_first_link_states_nothing(load):
    network = load("links.csv", "from,to,length,loss\n,,m,dB\na,b,500,\nb,c,2000,1\n")
    assert (network.length_km.tolist(), network.attenuation_db_km.tolist()) == (
        [0.5, 2],
        [0.2, 0.5],
    )
