"""How often stored pairs can join two nodes, given that they are discarded at a cutoff."""

from collections.abc import Sequence

import numpy as np

from qnexp.network.network import Floats, Network

_MOST_DENSE_NODES = 2000


def most_joins(network: Network, held: Floats, sources: Sequence[int]) -> Floats:
    """From each source to each node, at most how many paths are whole in a slot, on average.

    `held` is the mean number of pairs on each link.
    """
    return np.minimum(_by_walks(network, held, sources), _by_cuts(network, held, sources))


def _by_walks(network: Network, held: Floats, sources: Sequence[int]) -> Floats:
    """Sums the product of `held` over all walks that never turn back, by Ihara's formula.

    Where links hold pairs so often that this sum diverges, the bound is infinite.
    """
    size, (one, other) = len(network.nodes), network.links.T
    if held.max() < 1 and size <= _MOST_DENSE_NODES:
        weights = held / (1 - held**2)
        matrix = np.diag(1 + np.bincount(network.links.ravel(), (held * weights).repeat(2), size))
        matrix[one, other] = matrix[other, one] = -weights
        if np.linalg.eigvalsh(matrix)[0] > 1e-9:
            return np.linalg.inv(matrix)[list(sources)].clip(0)
    return np.full((len(sources), size), np.inf)


def _by_cuts(network: Network, held: Floats, sources: Sequence[int]) -> Floats:
    """The same bound by other means, which also work where some links are always full.

    A path needs a pair in each of the cuts that lie between its ends, and cuts that share no link
    fill independently. The cuts are the layers of weak links around the source. Where fewer than
    two are short of pairs, the links' own capacities say as much, and the bound is infinite.
    """
    from scipy.sparse import coo_matrix, csgraph

    size, found = len(network.nodes), np.full((len(sources), len(network.nodes)), np.inf)
    for weak in (held < 1, held < 0.1):
        steps = coo_matrix((weak + 1e-9, tuple(network.links.T)), (size, size)).tocsr()
        for row, distances in enumerate(csgraph.dijkstra(steps, False, sources)):
            layers = np.where(np.isfinite(distances), distances, 0).round().astype(np.int64)
            near, far = np.sort(layers[network.links], axis=1).T
            cuts = np.bincount(near, held * (near < far), layers.max() + 1)
            chances = np.where(np.cumsum(cuts < 1) > 1, np.cumprod(cuts.clip(max=1)), np.inf)
            found[row] = np.minimum(found[row], np.append(np.inf, chances)[layers])
    return found
