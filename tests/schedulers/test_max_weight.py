from collections import Counter
from itertools import product

import pytest
from hypothesis import given, settings

import qnexp
from qnexp.schedulers import optimum
from tests.capacity import within_capacity
from tests.cases import network_of, plain, random_slot, rngs, slot_of


def weight_of(slot, chosen):
    queued = Counter(frozenset(request[1:3]) for request in slot.queue)
    return sum(queued[frozenset(each[1:3])] * path.success_probability for each, path in chosen)


@pytest.mark.parametrize("most_offers", [0, 16])
@settings(max_examples=40)
@given(rng=rngs)
def test_equals_brute_force(most_offers, rng):
    slot = random_slot(rng, most_nodes=4, most_requests=5, memories=True)
    options = [[None, *slot.cheapest_paths(request, 5)] for request in slot.queue]
    best = max(
        weight_of(slot, chosen)
        for paths in product(*options)
        for chosen in [[each for each in zip(slot.queue, paths, strict=True) if each[1]]]
        if within_capacity(slot.network, [list(path.nodes) for _, path in chosen])
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, "_MOST_OFFERS", most_offers)
        found = qnexp.MaxWeight(candidates=5).schedule(slot)
    assert within_capacity(slot.network, [list(path.nodes) for (path,) in found.values()])
    assert weight_of(slot, [(each, path) for each, (path,) in found.items()]) == pytest.approx(best)


def test_the_oldest_of_the_longest_line_goes_first_whichever_way_it_leads():
    slot = slot_of(network_of([(0, 1), (1, 2)], km=1), [(0, 1), (2, 0), (0, 2), (0, 2)])
    assert plain(qnexp.MaxWeight().schedule(slot)) == {1: [[2, 1, 0]]}


def test_slots_at_the_time_limit_are_served_and_counted():
    result = qnexp.simulate(
        qnexp.paper_network("ws10"), qnexp.MaxWeight(time_limit_s=1e-9), slots=5
    )
    assert result.summary["time_limited_slots"] == 5
    assert result.slots["served"].min() > 0


def in_stock(scheduler, network=None, **settings):
    usual = {"arrivals": qnexp.Poisson(rate=3), "max_wait_slots": 2, "slots": 200}
    return qnexp.simulate(
        network or qnexp.paper_network("ws20"),
        scheduler,
        physics=qnexp.RepeaterPhysics(slot_us=80),
        pairs=qnexp.StoredPairs(cutoff_slots=0),
        **usual | settings,
    ).summary


def test_searching_the_stock_serves_what_the_candidates_pass_over():
    blind, searching = in_stock(qnexp.MaxWeight(search_stock=False)), in_stock(qnexp.MaxWeight())
    assert searching["success_ratio"] > blind["success_ratio"] + 0.15
    assert searching["success_ratio"] > in_stock(qnexp.DynamicEfficient())["success_ratio"] - 0.01


def test_a_long_line_on_a_wide_link_is_served_whole():
    slot = slot_of(network_of([(0, 1)], km=1, channels=10**6), [(0, 1), (1, 0)] * 2000)
    assert len(qnexp.MaxWeight().schedule(slot)) == 4000
