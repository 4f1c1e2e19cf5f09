import numpy as np
import pytest
from hypothesis import given, settings

import qnexp
from qnexp.schedulers import exact, optimum
from tests import reference
from tests.capacity import feasible_sets, within_capacity
from tests.cases import network_of, plain, random_slot, rngs, slot_of


def flat(allocation):
    return [(number, nodes) for number, paths in plain(allocation).items() for nodes in paths]


def objective(chosen):
    return 10 * len({number for number, _ in chosen}) + len(chosen)


def assert_optimal(slot, allocation):
    graph = reference.as_graph(slot.network)

    def value(chosen):
        return objective(chosen), -sum(reference.cost(graph, nodes) for _, nodes in chosen)

    options = flat({request: slot.cheapest_paths(request, 2) for request in slot.queue})
    best = max(map(value, feasible_sets(slot.network, options)))
    assert within_capacity(slot.network, [nodes for _, nodes in flat(allocation)])
    assert value(flat(allocation)) == pytest.approx(best, abs=1e-6)


@given(rngs)
def test_equals_brute_force_with_channels_and_memories(rng):
    slot = random_slot(rng, most_nodes=6, most_requests=5, memories=True)
    assert_optimal(slot, qnexp.Milp().schedule(slot))


@pytest.mark.parametrize("limit", ["_MOST_OFFERS", "_MOST_BUNDLES", "_MOST_STEPS"])
@settings(max_examples=15)
@given(rng=rngs)
def test_highs_equals_brute_force_where_the_search_gives_up(limit, rng):
    slot = random_slot(rng, most_nodes=6, most_requests=4, memories=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, limit, 0)
        assert_optimal(slot, qnexp.Milp(time_limit_s=60).schedule(slot))


def crowded_slot(requests, seed=0):
    rng = np.random.default_rng(seed)
    pairs = [rng.choice(20, 2, replace=False) for _ in range(requests)]
    return slot_of(qnexp.paper_network("ws20"), pairs)


@pytest.mark.parametrize("requests", [10, 25, 60])
def test_reaches_the_objective_of_one_plain_model(requests):
    slot = crowded_slot(requests)
    expected = reference.milp(reference.as_graph(slot.network), [each[:3] for each in slot.queue])
    found = qnexp.Milp(time_limit_s=60).schedule(slot)
    assert objective(flat(found)) == sum(10 + len(paths) for paths in expected.values())


def test_similarity_drops_a_much_dearer_second_path():
    slot = slot_of(network_of([(0, 1), (1, 2), (0, 2)]), [(0, 2)])
    assert plain(qnexp.Milp().schedule(slot)) == {0: [[0, 2], [0, 1, 2]]}
    assert plain(qnexp.Milp(similarity=0.2).schedule(slot)) == {0: [[0, 2]]}


def test_of_requests_for_one_pair_the_oldest_is_served():
    slot = slot_of(network_of([(0, 1)]), [(0, 1)] * 500)
    assert plain(qnexp.Milp().schedule(slot)) == {0: [[0, 1]]}


def test_highs_out_of_time_gives_nothing_infeasible(monkeypatch):
    monkeypatch.setattr(exact, "clock", lambda: 0.0)  # So that only HiGHS runs out of time.
    monkeypatch.setattr(optimum, "clock", lambda: 0.0)
    slot, hurried = crowded_slot(150), qnexp.Milp(candidates=4, time_limit_s=1e-9)
    allocation = hurried.schedule(slot)
    assert hurried.statistics() == {"time_limited_slots": 1}
    assert within_capacity(slot.network, [nodes for _, nodes in flat(allocation)])


def test_slots_at_the_time_limit_are_served_counted_and_reported():
    network, hurried = qnexp.paper_network("ws20"), qnexp.Milp(time_limit_s=1e-9)
    for _ in range(2):
        summary = qnexp.simulate(network, hurried, slots=20).summary
        assert summary["time_limited_slots"] == 20
    assert summary["handling_rate"] > 0.8
    assert any("scheduler.time_limit_s" in each for each in summary["warnings"])
    assert qnexp.simulate(network, qnexp.Milp(), slots=20).summary["time_limited_slots"] == 0
