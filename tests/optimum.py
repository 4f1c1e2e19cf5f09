"""The most expected successes that a small slot allows, by trying every set of paths."""

import math

import networkx as nx

from tests import reference
from tests.capacity import feasible_sets
from tests.cases import network_of, slot_of


def small_slot(rng):
    """Two to four requests on 6 nodes and 9 of the paper's links."""
    graph = nx.gnm_random_graph(6, 9, seed=rng)
    network = network_of(
        list(graph.edges),
        nodes=6,
        km=rng.integers(5, 16, 9),
        db_km=rng.choice([0.15, 0.2, 0.25, 0.3, 0.35], 9),
    )
    return slot_of(network, [rng.choice(6, 2, replace=False) for _ in range(rng.integers(2, 5))])


def value(slot, chosen, link_price):
    """Of (request id, nodes) pairs."""
    misses = {}
    for number, nodes in chosen:
        misses.setdefault(number, []).append(1 - slot.path(nodes).success_probability)
    links = sum(len(nodes) - 1 for _, nodes in chosen)
    return sum(1 - math.prod(each) for each in misses.values()) - link_price * links


def value_of(scheduler, slot, link_price):
    allocation = scheduler.schedule(slot)
    chosen = [(request.id, path.nodes) for request in allocation for path in allocation[request]]
    return value(slot, chosen, link_price)


def optimum(slot, link_price):
    graph = reference.as_graph(slot.network)
    options = [
        (request.id, nodes)
        for request in slot.queue
        for nodes in nx.all_simple_paths(graph, request.source, request.destination)
    ]
    return max(value(slot, chosen, link_price) for chosen in feasible_sets(slot.network, options))
