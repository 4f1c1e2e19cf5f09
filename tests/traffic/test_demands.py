import networkx as nx
import numpy as np
import pytest
import topohub

from qnexp import Bursty, Demands, Hotspot, InputError, Poisson, TopoHub, from_networkx
from tests.traffic.draws import WS10, assert_drawn_from, batches, pair_counts


def star(demands):
    graph = nx.Graph([("a", "hub"), ("hub", "b"), ("hub", 7), ("b", 7)], demands=demands)
    graph.nodes["hub"]["type"] = "Repeater"
    return from_networkx(graph)


STAR = star({"a": {"b": 3, "hub": 5}, 7: {"a": 1, "b": 0}})


def share_matrix(arrivals, network):
    pairs, chances = arrivals.pair_shares(network)
    matrix = np.zeros((len(network.nodes),) * 2)
    matrix[tuple(pairs.T)] = chances
    assert chances.all()
    assert matrix.sum() == pytest.approx(1)
    return matrix


def test_pairs_are_drawn_by_topohubs_demands():
    network, weights = TopoHub(name="sndlib/polska").build(), np.zeros((12, 12))
    for source, row in topohub.get("sndlib/polska")["graph"]["demands"].items():
        for target, weight in row.items():
            weights[int(source), int(target)] = weight
    assert np.count_nonzero(weights) == 66
    assert_drawn_from(pair_counts(Demands(), network), weights)


@pytest.mark.parametrize(
    "arrivals",
    [
        Poisson(),
        Bursty(),
        Demands(),
        Hotspot(hotspots=1),
        Hotspot(nodes="a", share=1),
        Hotspot(weights=np.arange(16).reshape(4, 4)),
        Hotspot(weights=np.arange(9).reshape(3, 3)),
    ],
)
def test_requests_avoid_relays_and_follow_the_stated_shares(arrivals):
    shares = share_matrix(arrivals, STAR)
    assert not shares[1].any()
    assert not shares[:, 1].any()
    assert_drawn_from(pair_counts(arrivals, STAR), shares)


def test_weights_at_a_relay_are_reported():
    assert share_matrix(Demands(), STAR)[[0, 3], [2, 0]].tolist() == pytest.approx([0.75, 0.25])
    (warning,) = Demands().warnings(STAR, 1)
    assert "left out 1 pair with an end that only relays: 'hub'" in warning
    (warning,) = Hotspot(weights=np.ones((4, 4))).warnings(STAR, 1)
    assert "left out 6 pairs" in warning


@pytest.mark.parametrize(
    ("arrivals", "network", "message"),
    [
        (Demands(), WS10, "this network has no demands"),
        (Demands(), star({"a": {"hub": 1}}), "every pair with a weight starts or ends at a node"),
        (Hotspot(nodes="hub"), STAR, "'hub' only relays"),
        (Hotspot(hotspots=3), STAR, "allows at most 2"),
    ],
)
def test_refusals(arrivals, network, message):
    with pytest.raises(InputError, match=message):
        batches(arrivals, 0, network)
