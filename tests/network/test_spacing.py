import networkx as nx
import pytest

import qnexp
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


@pytest.mark.parametrize("spacing_km", [0.01, 1e-320])
def test_too_many_repeaters_are_refused(spacing_km):
    with pytest.raises(qnexp.InputError, match=r"topology.repeater_spacing_km=.*limit is 10,000"):
        qnexp.from_networkx(GRAPH, repeater_spacing_km=spacing_km)
