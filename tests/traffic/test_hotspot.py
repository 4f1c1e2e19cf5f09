import networkx as nx
import numpy as np
import pytest

from qnexp import Hotspot, InputError, Poisson, from_networkx
from tests.traffic.draws import assert_drawn_from, batches, counts, pair_counts

STAR = from_networkx(nx.Graph([("a", "hub"), ("hub", "b"), ("hub", "7")]))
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
