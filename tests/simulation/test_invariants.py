"""What must hold for every scheduler, on random networks, capacities and outages."""

from collections import Counter

import pytest
from hypothesis import given, settings

import qnexp
from tests.capacity import within_capacity
from tests.cases import random_network, rngs

SCHEDULERS = {
    "dynamic_efficient": qnexp.DynamicEfficient(),
    "dynamic_fifo": qnexp.DynamicFifo(),
    "static_efficient": qnexp.StaticEfficient(),
    "static_fifo": qnexp.StaticFifo(),
    "success_enhancement": qnexp.SuccessEnhancement(),
    "milp": qnexp.Milp(),
    "max_success": qnexp.MaxSuccess(),
    "max_success_fair": qnexp.MaxSuccess(fairness=1, link_price=0.05, candidates=4),
}
DYNAMICS = [
    qnexp.Static(),
    qnexp.Drift(spread=0.5, correlation_slots=2),
    qnexp.Outages(link_up_slots=6, link_down_slots=2, node_up_slots=15, node_down_slots=2),
]


class Watched:
    """Notes the network and the queue that the scheduler was shown."""

    def __init__(self, scheduler):
        self.slots = []
        self._scheduler = scheduler
        self.start = getattr(scheduler, "start", None)

    def schedule(self, slot):
        self.slots.append(slot)
        return self._scheduler.schedule(slot)


def assert_invariants(scheduler, rng):
    network, watched = random_network(rng, memories=True), Watched(scheduler)
    pairs_held, retries = int(rng.choice([1, 1, 2])), int(rng.integers(3))
    result = qnexp.simulate(
        network,
        watched,
        physics=qnexp.PaperPhysics(attempts=pairs_held, attempt_mode="parallel"),
        arrivals=qnexp.Poisson(rate=rng.choice([1, 4])),
        dynamics=DYNAMICS[rng.integers(3)],
        retries=retries,
        slots=12,
        seed=rng.integers(1000),
        queue_limit=rng.choice([3, 12]),
        max_wait_slots=rng.choice([None, 2]),
    )
    requests, paths = result.requests.to_dicts(), result.paths.to_dicts()

    for slot in watched.slots:
        used = [path for path in paths if path["slot"] == slot.index]
        nodes = [[int(name) for name in path["nodes"]] for path in used]
        assert within_capacity(slot.network, nodes, pairs_held)
        assert {path["request"] for path in used} <= {request.id for request in slot.queue}
        assert list(slot.queue) == sorted(slot.queue)
    for path in paths:
        request = requests[path["request"]]
        assert (path["nodes"][0], path["nodes"][-1]) == (request["source"], request["destination"])
        assert len(set(path["nodes"])) == len(path["nodes"])

    assert [request["request"] for request in requests] == list(
        range(result.slots["arrived"].sum())
    )
    statuses = Counter(request["status"] for request in requests)
    outcomes = "succeeded", "failed", "pending", "unroutable", "dropped"
    assert [result.summary[key] for key in outcomes] == [statuses[key] for key in outcomes]
    for request in requests:
        own = [path for path in paths if path["request"] == request["request"]]
        assert request["tries"] == len({path["slot"] for path in own}) <= retries + 1
        assert (request["status"] == "succeeded") == any(path["success"] for path in own)
        assert request["status"] != "failed" or request["tries"] == retries + 1


@pytest.mark.parametrize("name", SCHEDULERS)
@settings(max_examples=40)
@given(rng=rngs)
def test_no_capacity_is_exceeded_and_no_request_is_lost(name, rng):
    assert_invariants(SCHEDULERS[name], rng)


@pytest.mark.parametrize("dynamics", DYNAMICS[1:])
def test_every_scheduler_sees_the_same_events(dynamics):
    seen = []
    for scheduler in (Watched(qnexp.StaticFifo()), Watched(qnexp.MaxSuccess())):
        qnexp.simulate(qnexp.paper_network("ws10"), scheduler, dynamics=dynamics, slots=20)
        seen.append([slot.network.digest() for slot in scheduler.slots])
    assert seen[0] == seen[1]
    assert len(set(seen[0])) > 10
