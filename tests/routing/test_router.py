import math
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import qnexp
from qnexp.routing.graph import Graph
from qnexp.routing.router import Router
from tests import reference
from tests.capacity import within_capacity
from tests.cases import Script, network_of, random_network, rngs, slot_of

PAPER = qnexp.PaperPhysics()


def all_paths_in_order(network, source, destination):
    graph = reference.as_graph(network)
    paths = nx.all_simple_paths(graph, source, destination)
    usable = [path for path in paths if within_capacity(network, [path])]
    return sorted(usable, key=lambda path: (*reference.rank(graph, path), path))


@given(rngs)
def test_candidates_are_the_first_of_all_paths_by_cost_then_hops_then_node_order(rng):
    network = random_network(rng, most_nodes=6, memories=True)
    router, graph = Router(network, qnexp.PaperPhysics()), reference.as_graph(network)
    for ends in permutations(range(3), 2):
        expected = all_paths_in_order(network, *ends)[:7]
        found = router.candidates(*ends, 7)
        assert [list(path.nodes) for path in found] == expected
        costs = [reference.cost(graph, path) for path in expected]
        assert [path.cost for path in found] == pytest.approx(costs, abs=1e-6)


@given(rngs)
def test_a_callers_own_weights_list_every_route_in_order(rng):
    network = random_network(rng, most_nodes=7, memories=True)
    by_direction = rng.integers(0, 3, network.links.shape).astype(float)  # Ties abound.
    by_node = rng.integers(0, 2, len(network.nodes)).astype(float)
    of_hop = {}
    for (one, other), weights in zip(network.links.tolist(), by_direction, strict=True):
        of_hop[one, other], of_hop[other, one] = weights

    def weight(path):
        return sum(map(of_hop.get, pairwise(path))) + by_node[path[1:-1]].sum()

    graph, free = Graph(network, by_direction, by_node), Router(network, PAPER)
    routes = graph.k_lightest(0, 2, 1000, free.lanes, free.memories)
    expected = sorted(all_paths_in_order(network, 0, 2), key=lambda p: (weight(p), len(p), p))
    assert [list(graph.nodes_of(route)) for route in routes] == expected
    assert [graph.weight(route) for route in routes] == [weight(path) for path in expected]
    assert graph.lightest(0, 2, free.lanes, free.memories) == next(iter(routes), ())


@pytest.mark.parametrize("weight", [-1, math.nan, math.inf])
def test_weights_that_no_search_can_use_are_refused(weight):
    with pytest.raises(qnexp.InputError, match="finite and at least 0"):
        Graph(network_of([(0, 1), (1, 2)]), np.array([1, weight]))


def test_a_callers_graph_searches_what_a_residual_has_left():
    slot = slot_of(network_of([(0, 1), (1, 2), (0, 2)]), [(0, 2)])
    free, graph = slot.residual(), Graph(slot.network, np.array([1, 1, 3]))
    for expected in [(0, 1, 2), (0, 2)]:
        nodes = graph.nodes_of(graph.lightest(0, 2, *np.split(free.counts(), [3])))
        assert nodes == expected
        assert free.take(slot.path(nodes))


@given(rngs)
def test_listing_many_paths_changes_no_later_search(rng):
    network = random_network(rng, most_nodes=12, memories=rng.random() < 0.3)
    pairs = list(permutations(range(len(network.nodes)), 2))[::3]
    guided, unguided = slot_of(network, pairs), slot_of(network, pairs)
    for request in guided.queue:
        guided.cheapest_paths(request, 2)

    def routes(slot):
        free = slot.residual()
        paths = (free.cheapest_path(request) for request in slot.queue)
        return [path and free.take(path) and path.nodes for path in paths]

    assert routes(guided) == routes(unguided)


@given(rngs)
def test_a_paths_chance_is_exactly_that_of_its_law(rng):
    physics = qnexp.PaperPhysics(
        slot_us=rng.choice([60, 150, 800, 1e5]),
        attempts=int(rng.integers(1, 9)),
        attempt_mode=str(rng.choice(["sequential", "parallel"])),
        source_fidelity=rng.random(),
        depolarizing_rate_hz=1e4 * rng.random(),
        dephasing_rate_hz=1e6 * rng.random(),
        light_us_per_km=rng.choice([0, 4.9, 5]),
        swap_us=rng.random(),
        gate_us=rng.random(),
        coupling_loss=rng.random() / 2,
        swaps_can_fail=bool(rng.integers(2)),
    )
    for path in Router(random_network(rng, most_nodes=6), physics).candidates(0, 2, 20):
        assert path.success_probability == path.law.success_probability


def test_a_dead_end_of_astronomic_size_is_not_explored():
    clique = [(u, v) for u in range(1, 30) for v in range(u + 1, 30)]
    router = Router(network_of([(0, 1), *clique]), qnexp.PaperPhysics())
    assert [path.nodes for path in router.candidates(0, 1, 32)] == [(0, 1)]
    assert [path.nodes for path in router.candidates(1, 0, 32)] == [(1, 0)]


def test_equal_costs_go_to_fewer_hops():
    free_swaps = qnexp.PaperPhysics(swap_success=1, swap_us=0)
    slot = slot_of(network_of([(0, 1), (1, 2), (0, 2)], km=[3, 7, 10]), [(0, 2)], free_swaps)
    direct, relayed = slot.cheapest_paths(slot.queue[0], 2)
    assert direct.cost == relayed.cost
    assert direct.nodes == (0, 2)


def test_the_longest_and_lossiest_path_does_not_overflow():
    line = [(node, node + 1) for node in range(9999)]
    slot = slot_of(network_of(line, km=1e5, db_km=1e3), [(0, 9999)])
    (path,) = slot.cheapest_paths(slot.queue[0])
    assert (path.hops, path.success_probability) == (9999, 0)
    assert path.cost > 0


def test_a_residual_routes_around_what_is_taken_until_it_is_released():
    slot = slot_of(network_of([(0, 1), (1, 2), (0, 2)]), [(0, 2)])
    free, (request,) = slot.residual(), slot.queue
    direct = free.cheapest_path(request)
    assert free.take(direct)
    assert not free.take(direct)
    assert free.cheapest_path(request).nodes == (0, 1, 2)
    free.release(direct)
    assert free.cheapest_path(request) is direct


def test_parallel_attempts_route_around_a_repeater_that_cannot_hold_them():
    square = network_of([(0, 1), (1, 3), (0, 2), (2, 3)], km=[5, 5, 9, 9], memories=[5, 9, 10, 5])
    slot = slot_of(square, [(0, 3)], qnexp.PaperPhysics(attempt_mode="parallel"))
    (path,) = slot.cheapest_paths(slot.queue[0], 2)
    assert (path.nodes, path.qubits) == ((0, 2, 3), (5, 10, 5))


def test_a_path_that_needs_no_purification_is_found_when_memories_are_few():
    triangle = network_of([(0, 1), (0, 2), (2, 1)], km=[20, 5, 5], memories=[1, 1, 4])
    noise = {"source_fidelity": 0.97, "depolarizing_rate_hz": 1, "dephasing_rate_hz": 1e4}
    physics = qnexp.EnsemblePhysics(**noise, fidelity_threshold=0.94, purification_rounds=1)
    result = qnexp.simulate(
        triangle, qnexp.Milp(), physics=physics, arrivals=Script(pairs=[[(0, 1)]]), slots=2
    )
    assert result.summary["unroutable"] == 0
    assert ["0", "1"] in result.paths["nodes"].to_list()
