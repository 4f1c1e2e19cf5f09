import networkx as nx
import numpy as np
import pytest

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
        (qnexp.Geometric, {"radius": 1e-6}, "links no nodes"),
        (qnexp.Geometric, {"radius": float("nan")}, "finite"),
        (qnexp.Grid, {"rows": 1, "columns": 1}, "rows=1"),
        (qnexp.Grid, {"channels": 0}, "channels=0"),
        (qnexp.Grid, {"colums": 3}, "did you mean columns"),
    ],
)
def test_bad_settings_are_refused(kind, settings, message):
    with pytest.raises(qnexp.InputError, match=message):
        kind(**settings).build()
