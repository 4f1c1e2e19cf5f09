"""Q-PASS, the greedy walk and the random order, and what they and Q-CAST owe every request."""

from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings

import qnexp
from tests.cases import Script, network_of, plain, random_network, rngs, slot_of

RESERVED = {"physics": qnexp.OneShotPhysics(link_success=0.6), "pairs": qnexp.ReservedPairs()}
TWICE = {"qcast": qnexp.QCast(), "qpass": qnexp.QPass()}
ONCE = {
    "qcast_without_recovery": qnexp.QCast(recovery=False),
    "greedy_hops": qnexp.GreedyHops(),
    "random": qnexp.RandomOrder(),
}


def each_of(schedulers):
    return pytest.mark.parametrize("scheduler", schedulers.values(), ids=schedulers)


def with_chances(network, chances):
    return replace(network, link_attributes={"success_probability": np.array(chances, float)})


def flows_on(network, flows):
    return qnexp.make_slot(network, flows, arrivals=qnexp.Flows(), **RESERVED)


@each_of(TWICE)
def test_on_demand_is_refused_and_the_advice_helps(scheduler):
    network = qnexp.paper_network("ws10")
    with pytest.raises(qnexp.InputError, match="set pairs=reserved, with physics=one_shot"):
        qnexp.simulate(network, scheduler, slots=20)
    advised = {"physics": qnexp.OneShotPhysics(), "pairs": qnexp.ReservedPairs()}
    assert qnexp.simulate(network, scheduler, slots=20, **advised).summary["succeeded"] > 10


@each_of(ONCE)
def test_the_papers_model_runs_without_a_reservation(scheduler):
    summary = qnexp.simulate(qnexp.paper_network("ws10"), scheduler, slots=50).summary
    assert summary["succeeded"] > 0.7 * summary["arrived"]


@each_of(TWICE | ONCE)
@pytest.mark.parametrize("pairs", [qnexp.ReservedPairs(), qnexp.StoredPairs(refresh=True)])
def test_a_request_goes_around_a_link_that_is_too_noisy_for_it(scheduler, pairs):
    network = replace(
        network_of([(0, 1), (0, 2), (2, 1)], km=1, channels=[3, 1, 1]),
        fidelity=np.array([0.85, 1, 1]),
    )
    result = qnexp.simulate(
        network,
        scheduler,
        physics=qnexp.RepeaterPhysics(swap_success=1, slot_us=1000),
        pairs=pairs,
        arrivals=Script(pairs=[[(0, 1)]]),
        requests=qnexp.MixedRequests({"clean": {"min_fidelity": 0.92, "pairs": 2}}),
        slots=3,
    )
    assert result.paths["nodes"].to_list() == [["0", "2", "1"]] * 2
    assert result.summary["succeeded"] == 1


@each_of(TWICE | ONCE)
def test_a_request_whose_swaps_never_work_fails_and_does_not_wait_for_ever(scheduler):
    result = qnexp.simulate(
        network_of([(0, 1), (1, 2)]),
        scheduler,
        physics=qnexp.OneShotPhysics(link_success=1, swap_success=0),
        pairs=qnexp.ReservedPairs(),
        arrivals=Script(pairs=[[(0, 2)]]),
        slots=2,
    )
    assert result.requests["cause"].to_list() == ["swap_failed"]


@each_of(TWICE | ONCE)
def test_the_oldest_of_equal_requests_is_not_passed_over(scheduler):
    slot = qnexp.make_slot(network_of([(0, 1)], channels=2), [(0, 1)] * 3, **RESERVED)
    served = sorted(plain(scheduler.schedule(slot)))
    assert served == [0, 1] or (isinstance(scheduler, qnexp.RandomOrder) and len(served) == 2)


@each_of(ONCE)
def test_each_direction_of_a_duplex_link_has_its_own_channels(scheduler):
    network = network_of([(0, 1), (2, 1)], duplex=True)
    allocation = scheduler.schedule(slot_of(network, [(0, 2), (2, 0), (0, 2)]))
    assert sorted(plain(allocation).values()) == [[[0, 1, 2]], [[2, 1, 0]]]


@settings(max_examples=25)
@given(rngs)
def test_the_candidates_of_qpass_are_the_cheapest_paths(rng):
    network = replace(random_network(rng), duplex=False)
    chances = rng.choice([0.25, 0.5, 1], len(network.links))
    graph = nx.empty_graph(len(network.nodes))
    graph.add_weighted_edges_from(zip(*network.links.T.tolist(), 1 / chances, strict=True))
    assume(nx.has_path(graph, 0, 1))
    slot = flows_on(with_chances(network, chances), [(0, 1)])
    routes, nodes_of = (
        qnexp.QPass().candidates_of(slot, *slot.queue),
        slot.residual().router.graph.nodes_of,
    )
    found = [(cost, nodes_of(route)) for cost, route in routes]
    expected = islice(nx.shortest_simple_paths(graph, 0, 1, "weight"), 50)
    costs = [nx.path_weight(graph, path, "weight") for path in expected]
    assert [cost for cost, _ in found] == costs
    assert [nx.path_weight(graph, list(path), "weight") for _, path in found] == costs
    assert len({path for _, path in found if len(set(path)) == len(path)}) == len(costs)


def test_qpass_stops_at_the_first_full_candidate_and_then_takes_the_widest():
    # From 0 to 3 the candidates are 0-1-3, then 0-1-2-3, which is full, then 0-4-3, then 0-5-3.
    links = [(0, 1), (1, 3), (1, 2), (2, 3), (0, 4), (4, 3), (0, 5), (5, 3)]
    network = network_of(links, channels=[1, 1, 1, 1, 1, 1, 2, 2])
    slot = flows_on(with_chances(network, [1, 1, 1, 1, 0.5, 0.5, 0.4, 0.4]), [(0, 3)])
    assert plain(qnexp.QPass().schedule(slot)) == {0: [[0, 1, 3], [0, 5, 3], [0, 5, 3], [0, 4, 3]]}
    assert qnexp.QPass().reserve(slot) == dict(enumerate(network.channels))
    assert qnexp.QPass(candidates=1).reserve(slot).keys() == {0, 1, 4, 5, 6, 7}


@pytest.mark.parametrize(("reach", "succeeded"), [(1, 0), (2, 1)])
def test_qpass_bridges_a_gap_within_its_range(reach, succeeded):
    class Unlucky(qnexp.QPass):
        def reserve(self, slot):
            return super().reserve(slot) | {1: 0}

    result = qnexp.simulate(
        network_of([(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (5, 2)]),
        Unlucky(range=reach),
        physics=qnexp.OneShotPhysics(link_success=1, swap_success=1),
        pairs=qnexp.ReservedPairs(),
        arrivals=Script(pairs=[[(0, 3)]]),
        slots=1,
    )
    assert result.paths["nodes"].to_list() == [list("014523" if succeeded else "0123")]
    assert (result.summary["succeeded"], result.summary["failed"]) == (succeeded, 1 - succeeded)


def plain_greedy_hops(network, flows):
    graph, memories, paths = nx.Graph(network.links.tolist()), network.memories.tolist(), {}
    free = dict(zip(map(frozenset, network.links.tolist()), network.channels, strict=True))

    def walk(source, destination):
        hops, path = nx.shortest_path_length(graph, destination), [source]
        while path[-1] != destination:
            steps = [
                node
                for node in sorted(graph[path[-1]])
                if free[frozenset((path[-1], node))] and memories[node] > (node != destination)
            ]
            if not memories[source] or not steps or min(steps, key=hops.get) in path:
                return None
            path.append(min(steps, key=hops.get))
        return path

    while found := [(each.id, path) for each in flows if (path := walk(*each[1:3]))]:
        number, path = found[0]
        links = list(map(frozenset, pairwise(path)))
        while all(map(free.get, links)) and all(
            memories[node] >= need for node, need in Counter(n for e in links for n in e).items()
        ):
            paths.setdefault(number, []).append(path)
            for link in links:
                free[link] -= 1
                for node in link:
                    memories[node] -= 1
    return paths


@pytest.mark.parametrize("seed", range(10))
def test_greedy_hops_walks_as_a_plain_version_does(seed):
    network = qnexp.Waxman(nodes=25, mean_degree=4, channels=(1, 5), memories=(2, 12), seed=seed)
    slot = flows_on(network, np.random.default_rng(seed).permutation(24).reshape(12, 2).tolist())
    assert plain(qnexp.GreedyHops().schedule(slot)) == plain_greedy_hops(slot.network, slot.queue)


def test_the_random_order_is_fair_and_follows_the_runs_seed():
    def winners(seed):
        flows = qnexp.Flows(between=[(0, 1), (0, 2), (0, 3)])
        scenario = RESERVED | {"arrivals": flows, "slots": 600, "seed": seed}
        paths = qnexp.simulate(network_of([(0, 1), (1, 2), (2, 3)]), scheduler, **scenario).paths
        return (paths["request"] % 3).to_list()

    scheduler = qnexp.RandomOrder()
    first = winners(0)
    assert first == winners(0) != winners(1)
    assert len(first) == 600
    assert all(160 < first.count(flow) < 240 for flow in range(3))
