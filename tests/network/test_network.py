import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.runs.directory import save_run

NAN = np.nan
PLAIN = qnexp.Line(nodes=3, lengths_km=30).build()
STATED = replace(
    PLAIN,
    node_attributes={"swap_success": [NAN, 0.5, NAN], "swap_error": [NAN] * 3},
    link_attributes={"modes": [4, NAN], "longer_arm_km": [NAN, 20]},
    fidelity=np.array([NAN, 0.9]),
)
SPLIT = qnexp.Grid(rows=2, columns=2, repeater_spacing_km=4, duplex=True, memories=(2, 9)).build()
RENAMED = replace(SPLIT, nodes=tuple(f"n{number}" for number in range(len(SPLIT.nodes))))


def test_attributes_are_read_only_and_hold_only_what_is_stated():
    assert not PLAIN.node_attributes
    for network in (STATED, pickle.loads(pickle.dumps(STATED)), copy.deepcopy(STATED)):
        assert list(network.node_attributes) == ["swap_success"]
        with pytest.raises(ValueError, match="read-only"):
            network.link_attributes["modes"][0] = 1
        with pytest.raises(TypeError):
            network.link_attributes["modes"] = np.ones(2)
        with pytest.raises(TypeError):
            network.link_attributes.update(modes=np.ones(2))


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"modes": [1, 1, 1]}, "unknown attribute; a node has depolarizing_rate_hz"),
        ({"swap_success": [1, 1]}, "needs 3 values"),
        ({"swap_success": [1, 1, 1.5]}, "from 0 to 1"),
        (STATED.link_attributes, "unknown attribute"),
    ],
)
def test_bad_attributes_are_refused(attributes, message):
    with pytest.raises(qnexp.InputError, match=message):
        replace(PLAIN, node_attributes=attributes)


def test_each_attribute_and_unnamed_fibres_are_part_of_a_runs_identity():
    other = replace(STATED, node_attributes={"swap_success": [NAN, 0.6, NAN]})
    networks = [PLAIN, STATED, other, RENAMED, replace(RENAMED, fibres=None)]
    for edit in (lambda network: network, lambda network: replace(network, origin={})):
        described = {str(qnexp.Scenario(network=edit(each)).describe()) for each in networks}
        assert len(described) == len(networks)


@pytest.mark.parametrize(
    "network",
    [STATED, SPLIT, RENAMED, qnexp.TopoHub(name="sndlib/polska", mean_link_km=9).build()],
    ids=["hardware", "split", "renamed", "demands"],
)
def test_networkx_and_a_runs_files_give_the_network_back(network, tmp_path):
    save_run(qnexp.simulate(network, qnexp.DynamicFifo(), slots=1), tmp_path, figures=False)
    for again in (
        qnexp.from_networkx(network.to_networkx()),
        qnexp.load_run(tmp_path).network,
        qnexp.FileTopology(path=tmp_path / "network.json").build(),
    ):
        assert again.fingerprint() == network.fingerprint()
        assert np.array_equal(again.fibres, network.fibres)
        assert np.array_equal(again.positions, network.positions)
    from_table = qnexp.FileTopology(path=tmp_path / "links.csv").build()
    assert from_table.link_columns() == network.link_columns()


def test_a_graph_may_be_edited_before_it_is_read_back():
    graph = STATED.to_networkx()
    assert graph.nodes["1"]["swap_success"] == 0.5
    graph.remove_edge("0", "1")
    graph.add_edge("0", "2", length_km=5)
    assert qnexp.from_networkx(graph).length_km.tolist() == [30, 5]


def test_names_that_merely_look_like_repeaters_make_no_fibre():
    assert replace(PLAIN, nodes=("A", "A–B 1", "B")).fibres_by_name().tolist() == [0, 0]
    assert replace(PLAIN, nodes=("A", "A–B 1", "C")).fibres_by_name() is None
    assert replace(PLAIN, nodes=("A", "A–B 2", "B")).fibres_by_name() is None
