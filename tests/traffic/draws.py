from itertools import islice

import numpy as np
from scipy.stats import chisquare

from qnexp import paper_network

WS10 = paper_network("ws10")


def batches(arrivals, slots=20_000, network=WS10, seed=0):
    return list(islice(arrivals.batches(network, slots, np.random.default_rng(seed)), slots))


def counts(arrivals, **options):
    return np.array([len(batch) for batch in batches(arrivals, **options)])


def pair_counts(arrivals, network=WS10):
    """Requests by source and destination."""
    table = np.zeros((len(network.nodes),) * 2)
    for batch in batches(arrivals, network=network):
        for source, destination in batch:
            table[source, destination] += 1
    return table


def assert_drawn_from(observed, weights):
    possible = weights > 0
    assert not observed[~possible].any()
    expected = weights[possible] / weights.sum() * observed.sum()
    assert chisquare(observed[possible], expected).pvalue > 1e-4
