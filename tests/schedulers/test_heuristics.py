from functools import partial

import pytest
from hypothesis import given

import qnexp
from qnexp.schedulers import heuristics
from tests import reference
from tests.cases import network_of, plain, random_slot, rngs, slot_of

EVEN_GRID = network_of([(n, m) for n in range(9) for m in (n + 1, n + 3) if m < 9], channels=3)
PAIRS = {
    "dynamic_efficient": (qnexp.DynamicEfficient(), reference.dynamic_efficient),
    "dynamic_fifo": (qnexp.DynamicFifo(), reference.dynamic_fifo),
    "static_skip": (qnexp.StaticEfficient(), partial(reference.static, by_cost=True, stop=False)),
    "static_stop": (
        qnexp.StaticEfficient(on_conflict="stop"),
        partial(reference.static, by_cost=True, stop=True),
    ),
    "static_fifo": (qnexp.StaticFifo(), partial(reference.static, by_cost=False, stop=True)),
    "success_enhancement": (qnexp.SuccessEnhancement(), reference.success_enhancement),
}


def assert_same_allocation(name, slot):
    scheduler, plain_version = PAIRS[name]
    requests = [request[:3] for request in slot.queue]
    expected = plain_version(reference.as_graph(slot.network), requests)
    assert plain(scheduler.schedule(slot)) == expected


@pytest.mark.parametrize("name", PAIRS)
@given(rng=rngs)
def test_equals_the_plain_version_on_random_networks(name, rng):
    assert_same_allocation(name, random_slot(rng))


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("duplex", [False, True])
def test_equals_the_plain_version_on_a_crowded_paper_network(name, duplex):
    pairs = [(7 * n % 20, (7 * n + 1 + n % 19) % 20) for n in range(25)]
    assert_same_allocation(name, slot_of(qnexp.paper_network("ws20", duplex=duplex), pairs))


@pytest.mark.parametrize("pairs", [qnexp.OnDemand(), qnexp.StoredPairs(use="oldest")])
@pytest.mark.parametrize("network", [qnexp.paper_network("ws10", channels=4), EVEN_GRID])
def test_dynamic_efficient_allocates_a_long_queue_as_a_short_one(network, pairs, monkeypatch):
    def paths(long_queue):
        monkeypatch.setattr(heuristics, "_LONG_QUEUE", long_queue)
        return qnexp.simulate(
            network,
            qnexp.DynamicEfficient(),
            physics=qnexp.RepeaterPhysics(slot_us=300, depolarizing_rate_hz=30),
            requests=qnexp.MixedRequests({"any": {}, "good": {"min_fidelity": 0.96}}),
            arrivals=qnexp.Poisson(rate=80),
            pairs=pairs,
            slots=8,
        ).paths

    assert paths(0).equals(paths(10**9))
