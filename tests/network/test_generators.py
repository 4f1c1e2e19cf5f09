from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

import qnexp


@pytest.mark.parametrize(
    ("name", "nodes", "links", "load"),
    [
        ("ws10", 10, 30, (2, 4)),
        ("ws20", 20, 100, (6, 8)),
        ("ws30", 30, 210, (8, 14)),
        ("rgg20", 20, 132, (6, 8)),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_papers_networks(name, nodes, links, load, seed):
    network = qnexp.paper_network(name, seed=seed)
    assert (len(network.nodes), len(network.links), network.load) == (nodes, links, load)
    assert nx.is_connected(nx.Graph(network.links.tolist()))
    assert set(network.length_km) <= set(range(5, 16))
    assert set(network.attenuation_db_km) <= {0.15, 0.2, 0.25, 0.3, 0.35}


def test_a_seed_redraws_only_the_lengths_of_rgg20_but_all_of_other_networks():
    for name, same_links in [("rgg20", True), ("ws20", False)]:
        first, again, other = (qnexp.paper_network(name, seed=seed) for seed in (0, 0, 1))
        assert first.digest() == again.digest()
        assert np.array_equal(first.links, other.links) == same_links
        assert not np.array_equal(first.length_km, other.length_km)


def test_a_grid_is_numbered_row_by_row():
    links = qnexp.Grid(rows=2, columns=3).build().links.tolist()
    assert links == [[0, 1], [0, 3], [1, 2], [1, 4], [2, 5], [3, 4], [4, 5]]


def test_the_inner_nodes_of_a_line_and_the_hub_of_a_star_only_relay():
    line, star = qnexp.Line(nodes=4).build(), qnexp.Star(leaves=3).build()
    assert line.nodes == star.nodes == ("0", "1", "2", "3")
    assert (line.links.tolist(), line.endpoints.tolist()) == ([[0, 1], [1, 2], [2, 3]], [0, 3])
    assert (star.links.tolist(), star.endpoints.tolist()) == ([[0, 1], [0, 2], [0, 3]], [1, 2, 3])


def test_waxman_links_nodes_with_a_chance_that_falls_exponentially():
    network = qnexp.Waxman(nodes=600, mean_degree=40, side_km=50).build()
    distances = squareform(pdist(network.positions))
    assert network.length_km == pytest.approx(distances[tuple(network.links.T)])
    assert (network.positions.min(), network.positions.max()) == pytest.approx((0, 50), abs=0.5)
    assert 2 * len(network.links) / 600 == pytest.approx(40, rel=0.03)
    pairs = pdist(network.positions)
    beta = brentq(lambda beta: np.exp(-beta * pairs).sum() - 600 * 40 / 2, 0, 10)
    bins = np.linspace(0, 30, 7)
    expected = np.histogram(pairs, bins, weights=np.exp(-beta * pairs))[0]
    assert (abs(np.histogram(network.length_km, bins)[0] - expected) < 4 * expected**0.5).all()


def test_waxmans_parts_are_joined_by_their_shortest_links():
    """With hardly any link of its own, all that is left is the minimum spanning tree."""
    network = qnexp.Waxman(nodes=40, mean_degree=1e-6, seed=3).build()
    tree = minimum_spanning_tree(squareform(pdist(network.positions)))
    assert network.length_km.sum() == pytest.approx(tree.sum())
    assert nx.is_connected(qnexp.Waxman(mean_degree=2).build().to_networkx())
    assert len(qnexp.Waxman(nodes=7).build().links) == 21


@pytest.mark.parametrize("kind", [qnexp.Waxman, qnexp.Grid, qnexp.TopoHub])
@pytest.mark.parametrize("mean", [0.01, 0.6, 1])
def test_the_attenuation_gives_the_mean_transmission(kind, mean):
    network = kind(mean_link_success=mean).build()
    transmission = 10 ** (-network.length_km * network.attenuation_db_km / 10)
    assert transmission.mean() == pytest.approx(mean, rel=1e-7)


@pytest.mark.parametrize(
    "kind",
    [
        qnexp.Waxman,
        qnexp.WattsStrogatz,
        qnexp.Geometric,
        qnexp.TopoHub,
        partial(qnexp.Grid, repeater_spacing_km=6),
        partial(qnexp.Line, nodes=40),
        partial(qnexp.Star, leaves=40),
    ],
)
def test_links_and_nodes_draw_from_their_ranges_and_change_nothing_else(kind):
    plain, drawn = kind().build(), kind(channels=[3, 5], memories=(10, 11)).build()
    assert (set(drawn.channels), set(drawn.memories)) == ({3, 4, 5}, {10, 11})
    assert (
        replace(drawn, channels=plain.channels, memories=plain.memories).digest() == plain.digest()
    )
    assert np.array_equal(kind(memories=(10, 11)).build().memories, drawn.memories)
    other = kind(channels=[3, 5], memories=(10, 11), seed=1).build()
    assert other.origin != drawn.origin
    assert other.channels[:15].tolist() != drawn.channels[:15].tolist()


def test_rescaling_keeps_the_proportions():
    plain, scaled = qnexp.Grid().build(), qnexp.Grid(mean_link_km=3).build()
    assert scaled.length_km == pytest.approx(plain.length_km * 3 / plain.length_km.mean())


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (qnexp.WattsStrogatz, {"nodes": 8}, "neighbors=10.*less than nodes"),
        (qnexp.WattsStrogatz, {"neighbors": 5}, "even"),
        (qnexp.WattsStrogatz, {"nodes": 10**6}, "nodes=1000000.*10000"),
        (qnexp.WattsStrogatz, {"nodes": 10_000, "neighbors": 200}, "limit is 500,000"),
        (qnexp.WattsStrogatz, {"nodes": 20.5}, "integer"),
        (qnexp.Geometric, {"nodes": 5000}, "limit is 500,000"),
        (qnexp.Geometric, {"radius": 1e-6}, "has 0 links"),
        (qnexp.Geometric, {"radius": float("nan")}, "finite"),
        (qnexp.Grid, {"rows": 1, "columns": 1}, "rows=1"),
        (qnexp.Grid, {"channels": 0}, "channels=0"),
        (qnexp.Grid, {"channels": [0, 2]}, "channels=0"),
        (qnexp.Grid, {"channels": [3, 2]}, r"channels=\[3, 2\]: must be a number, or a range"),
        (qnexp.Grid, {"memories": [1, 2, 3]}, "memories=.*range"),
        (qnexp.Grid, {"memories": [1, None]}, "memories=.*range"),
        (qnexp.Grid, {"mean_link_success": 0}, "mean_link_success=0"),
        (qnexp.Grid, {"mean_link_success": 0.5, "attenuations_db_km": 0}, "no attenuation gives"),
        (qnexp.Waxman, {"nodes": 5}, "mean_degree=6: must be less than nodes"),
        (qnexp.Waxman, {"nodes": 10_000, "mean_degree": 200}, "limit is 500,000"),
        (qnexp.Line, {"nodes": 1}, "nodes=1"),
        (qnexp.Star, {"leaves": 1}, "leaves=1"),
        (qnexp.Grid, {"colums": 3}, "did you mean columns"),
    ],
)
def test_bad_settings_are_refused(kind, settings, message):
    with pytest.raises(qnexp.InputError, match=message):
        kind(**settings).build()
