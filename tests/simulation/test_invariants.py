"""What must hold for every scheduler, on whole scenarios drawn from every option."""

import math
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings

import qnexp
from tests.capacity import within_capacity
from tests.cases import rngs
from tests.scenarios import some_scenario

SCHEDULERS = {
    "dynamic_efficient": qnexp.DynamicEfficient(),
    "dynamic_fifo": qnexp.DynamicFifo(),
    "edf": qnexp.Edf(),
    "static_efficient": qnexp.StaticEfficient(),
    "static_fifo": qnexp.StaticFifo(),
    "success_enhancement": qnexp.SuccessEnhancement(),
    "milp": qnexp.Milp(),
    "max_weight": qnexp.MaxWeight(),
    "max_success": qnexp.MaxSuccess(),
    "max_success_fair": qnexp.MaxSuccess(fairness=1, link_price=0.05, candidates=4),
}


class Watched:
    """Notes what the scheduler was shown, and checks its paths while their figures hold."""

    def __init__(self, scheduler):
        self.slots = []
        self._scheduler = scheduler
        self.start = getattr(scheduler, "start", None)

    def schedule(self, slot):
        self.slots.append(slot)
        allocation, free = self._scheduler.schedule(slot), slot.residual()
        for request, paths in allocation.items():
            for path in paths:
                assert free.take(path)
                assert path.success_probability > 0 or not slot.stores_pairs
                if least := slot.needs(request).min_fidelity:
                    assert slot.path(path.nodes, request)._can_deliver
                    assert not path.success_probability or path.fidelity >= least - 1e-9
        return allocation


def assert_capacity_kept(slots, paths, physics):
    for slot in slots:
        used = [path for path in paths if path["slot"] == slot.index]
        nodes = [list(map(slot.network.nodes.index, path["nodes"])) for path in used]
        assert within_capacity(slot.network, nodes, getattr(physics, "attempts_at_once", 1))
        assert {path["request"] for path in used} <= {request.id for request in slot.queue}
        assert list(slot.queue) == sorted(slot.queue)


def assert_request_kept_to_its_needs(request, own, scenario):
    wanted, status = request["pairs"] or 1, request["status"]
    for path in own:
        assert (path["nodes"][0], path["nodes"][-1]) == (request["source"], request["destination"])
        assert len(set(path["nodes"])) == len(path["nodes"])
    served, won = ({path["slot"] for path in own if path["success"] >= ok} for ok in (False, True))
    assert request["tries"] == len(served)
    assert (status == "failed") == (len(served - won) == scenario["retries"] + 1)
    assert request["pairs_delivered"] == min(wanted, sum(path["success"] for path in own))
    assert (
        (status == "succeeded") == (request["pairs_delivered"] == wanted) == (not request["cause"])
    )
    wait = request["deadline_slots"]
    if (wait := scenario["max_wait_slots"] if wait is None else wait) is not None:
        assert request["end_slot"] <= request["arrival_slot"] + wait
    if status == "succeeded":
        assert request["fidelity"] >= (request["min_fidelity"] or 0) - 1e-9


def assert_invariants(scheduler, rng):
    with TemporaryDirectory() as folder:
        scenario, watched = some_scenario(rng, Path(folder)), Watched(scheduler)
        result = qnexp.simulate(scheduler=watched, **scenario)
    requests, paths, summary = result.requests.to_dicts(), result.paths.to_dicts(), result.summary
    assert_capacity_kept(watched.slots, paths, scenario["physics"])

    assert [each["request"] for each in requests] == list(range(result.slots["arrived"].sum()))
    statuses = Counter(request["status"] for request in requests)
    outcomes = "succeeded", "failed", "pending", "unroutable", "dropped"
    assert [summary[key] for key in outcomes] == [statuses[key] for key in outcomes]
    causes = sum(count for key, count in summary.items() if key.startswith("cause."))
    assert causes == summary["arrived"] - summary["succeeded"]
    ends = {result.network.nodes[node] for node in result.network.endpoints}
    for request in requests:
        own = [path for path in paths if path["request"] == request["request"]]
        assert_request_kept_to_its_needs(request, own, scenario)
        assert {request["source"], request["destination"]} <= ends

    if "pairs_made" in summary:
        fates = (summary[f"pairs_{fate}"] for fate in ("used", "expired", "lost", "left"))
        assert summary["pairs_made"] == sum(fates)
        assert summary["pairs_used"] == result.slots["links_used"].sum()


@pytest.mark.parametrize("name", SCHEDULERS)
@settings(max_examples=30)
@given(rng=rngs)
def test_no_capacity_is_exceeded_and_no_request_or_pair_is_lost(name, rng):
    assert_invariants(SCHEDULERS[name], rng)


@settings(max_examples=25)
@given(rng=rngs)
def test_no_run_beats_the_ceiling_by_more_than_chance(tmp_path_factory, rng):
    scenario = some_scenario(rng, tmp_path_factory.getbasetemp()) | {"retries": 9, "slots": 150}
    if isinstance(scenario["arrivals"], qnexp.Bursty):  # So few bursts are far from their mean.
        scenario["arrivals"] = qnexp.Bursty(rate=4, mean_on_slots=1, mean_off_slots=1)
    most = qnexp.capacity(**scenario).successes_per_slot * scenario["slots"]
    succeeded = qnexp.simulate(scheduler=qnexp.MaxSuccess(), **scenario).summary["succeeded"]
    assert succeeded <= most + 4 * math.sqrt(most)


@pytest.mark.parametrize("dynamics", [qnexp.Drift(), qnexp.Outages(link_up_slots=6)])
def test_every_scheduler_sees_the_same_events(dynamics):
    seen = []
    for scheduler in (Watched(qnexp.StaticFifo()), Watched(qnexp.MaxSuccess())):
        qnexp.simulate(qnexp.paper_network("ws10"), scheduler, dynamics=dynamics, slots=20)
        seen.append([slot.network.digest() for slot in scheduler.slots])
    assert seen[0] == seen[1]
    assert len(set(seen[0])) > 10
