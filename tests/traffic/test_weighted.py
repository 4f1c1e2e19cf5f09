import networkx as nx
import numpy as np
import pytest
import topohub

from qnexp import Bursty, Demands, Hotspot, InputError, Poisson, TopoHub, from_networkx
from tests.traffic.draws import WS10, assert_drawn_from, batches, counts, pair_counts

STAR = from_networkx(nx.Graph([("a", "hub"), ("hub", "b"), ("hub", "7")]), mean_link_km=10)
WEIGHTS = np.array([[0, 3, 0, 0], [0, 0, 0, 0.5], [1, 0, 0, 0], [0, 0, 0, 0]])


@pytest.mark.parametrize(
    ("arrivals", "destinations"),
    [
        (Hotspot(hotspots=1, share=0.7), [0.1, 0.7, 0.1, 0.1]),
        (Hotspot(nodes=["a", 7]), [0.4, 0.1, 0.1, 0.4]),
        (Hotspot(nodes="b", share=1), [0, 0, 1, 0]),
    ],
)
def test_hot_nodes_draw_their_share_from_uniform_sources(arrivals, destinations):
    assert_drawn_from(pair_counts(arrivals, STAR), (1 - np.eye(4)) * destinations)


def test_a_matrix_of_weights_with_its_diagonal_ignored():
    assert_drawn_from(pair_counts(Hotspot(weights=WEIGHTS + np.eye(4)), STAR), WEIGHTS)


def test_a_table_of_weights(tmp_path):
    path = tmp_path / "demand.csv"
    path.write_text("From;To;Demand\nb;7;0\na;hub;3\nhub;7;0,5\nb;a;1\na;a;0\n")
    assert_drawn_from(pair_counts(Hotspot(path=path), STAR), WEIGHTS)


def test_a_seed_gives_the_same_counts_as_poisson():
    assert np.array_equal(counts(Hotspot(), slots=5000), counts(Poisson(), slots=5000))


def test_unused_settings_are_no_part_of_the_identity():
    assert Hotspot(nodes=["a"], hotspots=3).describe() == Hotspot(nodes=["a"]).describe()
    assert Hotspot(weights=WEIGHTS, share=0.1).describe() == Hotspot(weights=WEIGHTS).describe()
    assert Hotspot(share=0.1).describe() != Hotspot().describe()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nodes": ["Hub"]}, "no node 'Hub'; did you mean 'hub'"),
        ({"nodes": 3}, "must be a list of node names"),
        ({"hotspots": 4}, "allows at most 3"),
        ({"nodes": ["a"], "weights": WEIGHTS}, "cannot be combined"),
        ({"weights": [[0, 1], [1, 0]]}, "must have 4 rows of 4"),
        ({"weights": np.eye(4)}, "a positive weight off the diagonal"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        batches(Hotspot(**settings), 0, STAR)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,b,1\na,b,2", "line 3: a second weight from 'a' to 'b'"),
        ("a,a,1", "line 2: the weight from 'a' to itself"),
        ("a,b,-1", "line 2: weight is '-1'"),
        ("a,b,0", "all weights are 0"),
    ],
)
def test_bad_tables(tmp_path, rows, message):
    path = tmp_path / "demand.csv"
    path.write_text(f"source,destination,weight\n{rows}\n")
    with pytest.raises(InputError, match=message):
        batches(Hotspot(path=path), 0, STAR)


def star(demands):
    graph = nx.Graph([("a", "hub"), ("hub", "b"), ("hub", 7), ("b", 7)], demands=demands)
    graph.nodes["hub"]["type"] = "Repeater"
    return from_networkx(graph, mean_link_km=10)


RELAYED = star({"a": {"b": 3, "hub": 5}, 7: {"a": 1, "b": 0}})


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
    shares = share_matrix(arrivals, RELAYED)
    assert not shares[1].any()
    assert not shares[:, 1].any()
    assert_drawn_from(pair_counts(arrivals, RELAYED), shares)


def test_weights_at_a_relay_are_reported():
    assert share_matrix(Demands(), RELAYED)[[0, 3], [2, 0]].tolist() == pytest.approx([0.75, 0.25])
    (warning,) = Demands().warnings(RELAYED, 1)
    assert "left out 1 pair with an end that only relays: 'hub'" in warning
    (warning,) = Hotspot(weights=np.ones((4, 4))).warnings(RELAYED, 1)
    assert "left out 6 pairs" in warning


@pytest.mark.parametrize(
    ("arrivals", "network", "message"),
    [
        (Demands(), WS10, "this network has no demands"),
        (Demands(), star({"a": {"hub": 1}}), "every pair with a weight starts or ends at a node"),
        (Hotspot(nodes="hub"), RELAYED, "'hub' only relays"),
        (Hotspot(hotspots=3), RELAYED, "allows at most 2"),
    ],
)
def test_refusals(arrivals, network, message):
    with pytest.raises(InputError, match=message):
        batches(arrivals, 0, network)


def sndlib_file(tmp_path, *demands):
    rows = "\n".join(
        f"<demand><source>{a}</source><target>{b}</target><demandValue>{value}</demandValue></demand>"
        for a, b, value in demands
    )
    path = tmp_path / "demands.xml"
    path.write_text(f"<network><networkStructure/><demands>\n{rows}\n</demands></network>")
    return Hotspot(path=path)


def test_sndlibs_demands_are_a_traffic_matrix(tmp_path):
    arrivals = sndlib_file(tmp_path, (0, 3, 4), (2, 1, 2), (0, 3, 2), (4, 5, 0))
    pairs, shares = arrivals.pair_shares(WS10)
    assert (pairs.tolist(), shares.tolist()) == ([[0, 3], [2, 1]], [0.75, 0.25])


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        ((0, 99, 1), "no node '99'"),
        ((0, 1, -1), "a demand is '-1'"),
        ((0, 1, 0), "no demand above"),
    ],
)
def test_bad_demands_are_named(tmp_path, demand, message):
    with pytest.raises(InputError, match=message):
        sndlib_file(tmp_path, demand).pair_shares(WS10)
