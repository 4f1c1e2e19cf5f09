"""Routing through passive nodes."""

import math
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import qnexp
from qnexp.routing.router import Router
from tests.cases import network_of, rngs, slot_of

PHYSICS = qnexp.RepeaterPhysics(fidelity_threshold=0)


def with_passive(network, nodes):
    return replace(network, passive=np.isin(np.arange(len(network.nodes)), nodes))


def cost_as_a_line(network, nodes):
    """Of a line that has one link for each row of patched fibres."""
    km = dict(zip(map(frozenset, network.links.tolist()), network.length_km, strict=True))
    lengths = [0.0]
    for hop in pairwise(nodes):
        lengths[-1] += km[frozenset(hop)]
        lengths += [] if network.passive[hop[1]] else [0.0]
    line = network_of(list(pairwise(range(len(lengths)))), km=lengths[:-1])
    return Router(line, PHYSICS).cheapest(0, len(lengths) - 1).cost


@settings(max_examples=15)
@given(rngs)
def test_the_cheapest_path_is_that_of_brute_force(rng):
    graph = nx.connected_watts_strogatz_graph(9, 2, 0.3, seed=rng)
    graph.add_edges_from(rng.choice(9, (2, 2), replace=False).tolist())
    network = network_of(list(graph.edges), km=rng.uniform(10, 50, len(graph.edges)))
    network = with_passive(network, rng.choice(range(2, 9), 4, replace=False))
    costs = sorted(cost_as_a_line(network, nodes) for nodes in nx.all_simple_paths(graph, 0, 1))
    found = Router(network, PHYSICS).candidates(0, 1, 2)
    assert [path.cost for path in found] == pytest.approx(costs[:2], rel=1e-6)


def test_a_detour_over_a_repeater_beats_a_short_way_without_one():
    links = [(0, 2), (2, 3), (3, 1), (0, 4), (4, 1)]
    network = network_of(links, km=[30, 30, 30, 50, 50], memories=[1, 1, 0, 0, 2])
    slot = slot_of(with_passive(network, [2, 3]), [(0, 1)], PHYSICS)
    relayed, patched = slot.cheapest_paths(slot.queue[0], 3)
    assert (relayed.nodes, patched.nodes) == ((0, 4, 1), (0, 2, 3, 1))


def test_no_path_goes_out_to_a_repeater_and_back_along_one_fibre():
    network = network_of([(0, 2), (2, 1), (2, 3)], km=[60, 60, 1], channels=2)
    slot = slot_of(with_passive(network, [2]), [(0, 1)], PHYSICS)
    assert [path.nodes for path in slot.cheapest_paths(slot.queue[0], 3)] == [(0, 2, 1)]


def test_the_longest_way_is_found_when_all_short_spans_are_taken():
    links = [(end, relay) for relay in range(2, 8) for end in (0, 1)]
    network = with_passive(network_of(links, km=np.arange(1, 7).repeat(2)), range(2, 8))
    slot = slot_of(network, [(0, 1)], PHYSICS)
    free, paths = slot.residual(), []
    while (path := free.cheapest_path(slot.queue[0])) and free.take(path):
        paths.append(path)
    assert [path.nodes[1] for path in paths] == list(range(2, 8))
    assert math.isclose(paths[-1].cost, cost_as_a_line(network, paths[-1].nodes), rel_tol=1e-6)
