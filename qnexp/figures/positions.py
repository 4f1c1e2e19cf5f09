"""Where a network's nodes are drawn."""

from functools import lru_cache

import numpy as np

from qnexp.network.network import Floats, Integers, Network

_MOST_NUDGED_NODES = 60
_MOST_SPRING_NODES = 200
_PIVOTS = 30


def positions(network: Network) -> Floats:
    """Its own if it has any. Every picture of a network gets the same."""
    places = network.positions
    if places is None:
        places = _laid_out(len(network.nodes), network.links.astype(np.int64).tobytes())
    few = len(network.endpoints) == len(places) <= _MOST_NUDGED_NODES
    return _nudged_apart(places) if few else places


@lru_cache(maxsize=4)  # Each job of a sweep reads its network afresh.
def _laid_out(count: int, packed_links: bytes) -> Floats:
    links = np.frombuffer(packed_links, np.int64).reshape(-1, 2)
    if count > _MOST_SPRING_NODES:
        return _from_hop_counts(count, links)
    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_edges_from(links.tolist())
    if nx.is_connected(graph):
        layout = nx.kamada_kawai_layout(graph)
    else:
        layout = nx.spring_layout(graph, seed=0)
    return np.array([layout[node] for node in graph])


def _from_hop_counts(count: int, links: Integers) -> Floats:
    """Pivot MDS: the two main components of each node's distances to a few others."""
    from scipy.sparse import coo_matrix, csgraph

    rng = np.random.default_rng(0)
    graph = coo_matrix((np.ones(len(links)), tuple(links.T)), (count, count))
    pivots = rng.choice(count, _PIVOTS, replace=False)
    hops = csgraph.dijkstra(graph.tocsr(), directed=False, unweighted=True, indices=pivots).T
    squares = hops.clip(max=hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places: Floats = directions[:, :2] * np.sqrt(sizes[:2])
    # The leaves of one hub are equally far from everything, and would hide each other.
    return places + rng.normal(0, 0.004 * np.ptp(places) or 1, places.shape)


def _nudged_apart(places: Floats) -> Floats:
    """Moves nodes that would hide each other, and no others."""
    room = 0.05 * (np.ptp(places, axis=0).max() or 1)
    turns = np.arange(len(places))
    moved: Floats = places + 1e-3 * room * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(20):
        offsets = moved[:, None] - moved
        distances = np.linalg.norm(offsets, axis=2, keepdims=True).clip(min=1e-9 * room)
        moved += (offsets / distances * (room - distances).clip(min=0)).sum(1) / 3
    return moved
