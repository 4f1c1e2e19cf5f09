import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnexp import InputError
from tests.network.readers.samples import lengths
from tests.network.readers.shapes import MATRICES, MATRIX, SHAPES, gnpy, lines


def length_matrix(network):
    matrix = np.zeros((len(network.nodes),) * 2)
    rank = np.argsort(np.argsort(network.nodes))
    matrix[tuple(rank[network.links].T)] = network.length_km
    return (matrix + matrix.T).tolist()


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_gives_the_ring_and_no_doubt(load, name):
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
        ("Alice,Bob\nBob,m\n", {("Alice", "Bob"): 10, ("Bob", "m"): 10}),
        ("New York,Los Angeles,5\n", {("New York", "Los Angeles"): 5}),
        ("3 3\n1 2\n2 3\n3 1\n", {("1", "2"): 10, ("2", "3"): 10, ("3", "1"): 10}),
        ("source,target\n0,1\n1,0\n", {("0", "1"): 10}),
        ("u,v,2020\na,b,5\n", {("a", "b"): 10}),
        ("u,v,km\nu,Total,5\n", {("u", "Total"): 5}),
        ("from,to\n1,1.0\n1.0,1.1\n", {("1", "1.0"): 10, ("1.0", "1.1"): 10}),
    ],
)
def test_lists_that_look_like_something_else(load, text, expected):
    assert lengths(load("list.txt", text)) == expected


def test_an_adjacency_matrix_has_no_lengths_and_keeps_an_isolated_node(load):
    network = load("adjacent.txt", "0 1 0\n1 0 0\n0 0 0\n")
    assert (network.nodes, network.length_km.tolist()) == (("0", "1", "2"), [10])
    assert load("adjacent.txt", "0 1\n1 0\n", length_attribute="entries").length_km.tolist() == [1]


def test_further_columns_of_a_list_are_named_and_can_be_chosen(load):
    text = lines("{} {} 100 {}")
    assert "not read: 'column 4'" in load("wide.txt", text).warnings[0]
    assert length_matrix(load("wide.txt", text, length_attribute=4)) == MATRIX.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 5\n2 0 7\n1 2 0\n", "could be a matrix .* or a list .* add the header"),
        ("4 3\n1 2\n2 3\n3 4\n", "line 1: could count 4 nodes and 3 links, or be the link 4–3"),
        ("Site,Peer\nA,B\nB,C\n", "line 1: 'Site' and 'Peer' could be headings or nodes"),
        ("1 1 2 12\n2 2 3 8\n", "could number the rows or name a node"),
        ("4\n5\n" + lines("{} {} {}"), "line 1: .* lists 4 nodes and 4 links; is it cut off"),
        (lines("{} {} {}")[:-3], "line 4: .* cut off"),
        ("A B\n" + lines("{} {} {}"), "no column source"),
        ("0 1 2 3\n1 2\n2 3\n", "no column source|most rows have"),
        (MATRICES["labelled"].replace("D,11,0,9,0\n", ""), "lacks a row or a column for 'D'"),
        ("0 12 0 11\n12 0 8 0\n0 8 0 9\n", "line 3: a matrix of 4 columns has only 3 rows"),
        ("#N/B,12.5,7\n12.5,0,8\n7,8,0\n", "Nor is it a list"),
        (MATRICES["labelled"][:-5], "cut off"),
        (MATRICES["labelled"].replace("C", "B"), "the label 'B' twice"),
        (MATRICES["labelled"].replace(",8,0,9", ",8,0,far"), "line 4: entries is 'far'"),
        ("graph net {\n graph [rankdir=LR]\n A -- B\n}", "is a Graphviz .* GraphML"),
        ("/* a ring */ digraph { A -> B }", "is a Graphviz"),
        ("*Vertices 2\n*Edges\n1 2\n", "is a Pajek file"),
        ("name: ring\nnodes:\n  - A\n", "is YAML"),
        ('{"type": "FeatureCollection"}', "is GeoJSON"),
        (b"PK\x03\x04 xl/workbook.xml", "is a workbook; .* GraphML"),
        (b"\x1f\x8b\x08", "is a compressed archive"),
        (b"links.csv".ljust(257, b"\0") + b"ustar\x0000", "is an archive"),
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
    assert "'Edfa elements'" in network.notes[0]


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
    with pytest.raises(InputError, match="the type 'Cable' is none of Roadm"):
        load("lines.json", SHAPES["gnpy.json"].replace('"Fiber"', '"Cable"'))
