"""What must hold for every scheduler, on whole scenarios drawn from every option."""

import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import assume, given, settings

import qnexp
from tests.capacity import within_capacity
from tests.cases import rngs
from tests.scenarios import one_of, some_scenario

SCHEDULERS = {
    "dynamic_efficient": qnexp.DynamicEfficient(),
    "dynamic_fifo": qnexp.DynamicFifo(),
    "edf": qnexp.Edf(),
    "edf_admitting": qnexp.Edf(admission=True),
    "critical_path": qnexp.CriticalPath(),
    "shortest_job": qnexp.ShortestJob(),
    "static_efficient": qnexp.StaticEfficient(),
    "static_fifo": qnexp.StaticFifo(),
    "success_enhancement": qnexp.SuccessEnhancement(),
    "milp": qnexp.Milp(),
    "max_weight": qnexp.MaxWeight(),
    "max_success": qnexp.MaxSuccess(),
    "max_success_fair": qnexp.MaxSuccess(fairness=1, link_price=0.05, candidates=4),
    "max_weight_in_stock": qnexp.MaxWeight(search_stock=True),
    "max_utility": qnexp.MaxUtility(),
    "max_utility_key": qnexp.MaxUtility(alpha=0, utility="key"),
    "max_utility_rerouting": qnexp.MaxUtility(reroute=True),
    "qcast": qnexp.QCast(),
    "qcast_without_recovery": qnexp.QCast(recovery=False),
    "qpass": qnexp.QPass(),
    "greedy_hops": qnexp.GreedyHops(),
    "random": qnexp.RandomOrder(),
}
FRUGAL = qnexp.QCast, qnexp.QPass, qnexp.GreedyHops, qnexp.RandomOrder, qnexp.MaxUtility
"""These give no request more paths than it wants pairs, beyond those that it already holds."""
REFUSALS = "set pairs=reserved|cannot stream"
"""What some drawn options rightly say of each other."""


class Watched:
    """Notes what the scheduler was shown, and checks its paths while their figures hold."""

    def __init__(self, scheduler):
        self.slots, self.pairs = [], 0
        self._scheduler = scheduler
        self.start = getattr(scheduler, "start", None)
        self.admit = getattr(scheduler, "admit", None)

    def describe(self):
        return {}  # Hashing this file's code would take a third of each run.

    @property
    def reserve(self):
        return getattr(self._scheduler, "reserve", None)

    def observe(self, outcome):
        self.pairs += sum(outcome.pairs.values())
        getattr(self._scheduler, "observe", bool)(outcome)

    def schedule(self, slot):
        self.slots.append(slot)
        allocation, free = self._scheduler.schedule(slot), slot.residual()
        for request, paths in allocation.items():
            if isinstance(self._scheduler, FRUGAL) and slot.needs(request).window_us is None:
                assert len(paths) <= max(slot.needs(request).pairs, len(slot.running(request)))
            for path in paths:
                if slot.reserves_pairs and slot.stores_pairs and not free.fits(path):
                    continue  # A reserved path may be tried, and fail, whatever its links made.
                assert free.take(path)
                assert path.success_probability > 0 or not slot.stores_pairs
                if least := slot.needs(request).min_fidelity:
                    assert slot.path(path.nodes, request).can_deliver
                    assert not path.success_probability or path.fidelity >= least - 1e-9
        return allocation


def assert_capacity_kept(slots, paths, scenario):
    for slot in slots:
        used = [path for path in paths if path["slot"] == slot.index]
        network = slot.network
        nodes = [list(map(network.nodes.index, path["nodes"])) for path in used]
        if buffer := getattr(scenario["pairs"], "buffer", None):
            network = replace(network, channels=buffer * (network.channels > 0))
        if network.passive is not None:  # A path takes no memory there.
            network = replace(network, memories=np.where(network.passive, 99, network.memories))
        assert within_capacity(network, nodes, getattr(scenario["physics"], "attempts_at_once", 1))
        assert {path["request"] for path in used} <= {request.id for request in slot.queue}
        assert list(slot.queue) == sorted(slot.queue)


def assert_request_kept_to_its_needs(request, own, scenario):
    wanted, status = request["pairs"] or 1, request["status"]
    for path in own:
        assert (path["nodes"][0], path["nodes"][-1]) == (request["source"], request["destination"])
        assert len(set(path["nodes"])) == len(path["nodes"])
    served, won = ({path["slot"] for path in own if path["success"] >= ok} for ok in (False, True))
    assert request["tries"] == len(served)
    successes, pairs = sum(path["success"] for path in own), request["pairs_delivered"]
    is_flow, on_demand = scenario["arrivals"].are_flows, scenario["pairs"].name == "on_demand"
    assert (status == "succeeded") == (not request["cause"])
    if request["window_us"] is not None:
        assert pairs >= max(len(won), wanted * (status == "succeeded"))
    elif on_demand and (is_flow or scenario["physics"].streams_requests):
        assert len(won) <= pairs <= wanted * bool(successes)
    else:
        assert pairs == min(wanted, successes)
    if request["window_us"] is None:
        assert (status == "succeeded") == (pairs > 0 if is_flow else pairs == wanted)
    wait = request["deadline_slots"]
    wait = scenario["max_wait_slots"] if wait is None else wait
    if is_flow:
        assert request["end_slot"] - request["arrival_slot"] <= len(served - won)
    else:
        assert wait is None or request["end_slot"] <= request["arrival_slot"] + wait
        if request.get("job") is not None or (scenario["retries"] is None and wait):
            assert status != "failed"
        elif scenario["retries"] is not None:
            assert (status == "failed") == (len(served - won) == 1 + scenario["retries"])
    if status == "succeeded":
        assert request["fidelity"] >= (request["min_fidelity"] or 0) - 1e-9


def assert_jobs_ended_with_their_tasks(result):
    slot_us = result.settings["physics.slot_us"]
    for job in result.jobs.iter_rows(named=True):
        own = result.requests.filter(job=job["job"])
        won = own.filter(status="succeeded")
        assert own.height <= job["tasks"] * (job["status"] != "rejected")
        assert (own["arrival_slot"] * slot_us >= own["ready_us"] - 1e-6).all()
        assert (own["end_slot"] <= job["end_slot"]).all()
        if job["status"] == "succeeded":
            assert won.height >= job["tasks"] * (0.6 if job["program"] == "periodic" else 1)
            assert job["end_slot"] <= job["arrival_slot"] + (job["deadline_slots"] or math.inf)
            ends_us = (won["arrival_slot"] - job["arrival_slot"]) * slot_us + won["delay_us"]
            assert (ends_us <= job["completion_us"] + 1e-6).all()


def assert_invariants(scheduler, rng):
    with TemporaryDirectory() as folder:
        scenario, watched = some_scenario(rng, Path(folder), with_jobs=True), Watched(scheduler)
        try:
            result = qnexp.simulate(scheduler=watched, **scenario)
        except qnexp.InputError as error:
            assume(not re.search(REFUSALS, str(error)))
            raise
    requests, paths, summary = result.requests.to_dicts(), result.paths.to_dicts(), result.summary
    assert_capacity_kept(watched.slots, paths, scenario)
    assert_jobs_ended_with_their_tasks(result)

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

    delivered = result.requests["pairs_delivered"].sum()
    assert watched.pairs == delivered == result.node_pairs["pairs"].sum()
    rated = summary["pairs_per_slot"] * summary["slots"]
    assert result.routes["pairs"].sum() == pytest.approx(rated)
    assert summary["key_bits_per_s"] == pytest.approx(result.node_pairs["key_bits_per_s"].sum())
    assert summary["key_bits_per_s"] <= summary["pairs_per_s"] * (1 + 1e-9)
    if "pairs_made" in summary:
        fates = (summary[f"pairs_{fate}"] for fate in ("used", "expired", "lost", "left"))
        assert summary["pairs_made"] == sum(fates)
        gaps = result.slots["links_used"].sum() - summary["pairs_used"]
        has_gaps = not scenario["pairs"].keeps_pairs or result.network.passive is not None
        assert gaps >= 0 if has_gaps else gaps == 0


@pytest.mark.parametrize("name", SCHEDULERS)
@settings(max_examples=25)
@given(rng=rngs)
def test_no_capacity_is_exceeded_and_no_request_or_pair_is_lost(name, rng):
    assert_invariants(SCHEDULERS[name], rng)


@settings(max_examples=25)
@given(rng=rngs)
def test_no_run_beats_the_ceiling_by_more_than_chance(tmp_path_factory, rng):
    scenario = some_scenario(rng, tmp_path_factory.getbasetemp()) | {"slots": 150}
    if not scenario["arrivals"].are_flows:
        scenario |= {"retries": 9, "cooldown_slots": 0}
    assume(
        not (scenario["arrivals"].are_flows and type(scenario["physics"]) is qnexp.EnsemblePhysics)
    )
    if isinstance(scenario["arrivals"], qnexp.Bursty):  # So few bursts are far from their mean.
        scenario["arrivals"] = qnexp.Bursty(rate=4, mean_on_slots=1, mean_off_slots=1)
    found, summary = qnexp.capacity(**scenario), summary_of(qnexp.MaxSuccess(), scenario)
    if scenario["arrivals"].are_flows:
        seconds = scenario["slots"] * scenario["physics"].slot_us * 1e-6
        got, most = summary["pairs_per_s"] * seconds, found.pairs_per_s * seconds
    else:
        got, most = summary["succeeded"], found.successes_per_slot * scenario["slots"]
    assert got <= most + 4 * math.sqrt(most)


def summary_of(scheduler, scenario):
    return qnexp.simulate(scheduler=scheduler, **scenario).summary


def with_single_requests(rng, folder, **changes):
    traffic = {"arrivals": qnexp.Poisson(rate=2), "requests": qnexp.SingleRequests()}
    return some_scenario(rng, folder) | traffic | changes


@settings(max_examples=40)
@given(rng=rngs)
def test_a_need_that_asks_for_nothing_changes_nothing(tmp_path_factory, rng):
    scenario = with_single_requests(rng, tmp_path_factory.getbasetemp())
    scheduler = SCHEDULERS[one_of(rng, *list(SCHEDULERS)[:12])]
    nothing = {"min_fidelity": 0, "value": 1, "pairs": 1}
    plain, stated = (
        qnexp.simulate(scheduler=scheduler, **scenario | {"requests": requests})
        for requests in (qnexp.SingleRequests(), qnexp.MixedRequests({"default": nothing}))
    )
    assert stated.paths.equals(plain.paths)
    outcomes = "status", "cause", "end_slot", "delay_us", "fidelity"
    assert stated.requests.select(outcomes).equals(plain.requests.select(outcomes))


@settings(max_examples=12)
@given(rng=rngs)
def test_renaming_and_reordering_nodes_changes_no_mean_beyond_chance(tmp_path_factory, rng):
    steady = {"slots": 200, "dynamics": qnexp.Static(), "max_wait_slots": 2}
    scenario = with_single_requests(rng, tmp_path_factory.getbasetemp(), **steady)
    network = scenario["network"]
    old = rng.permutation(len(network.nodes))
    renamed = replace(
        network,
        nodes=tuple(f"site {number}" for number in range(len(old))),
        links=np.argsort(old)[network.links],
        memories=network.memories[old],
        relay_only=None if network.relay_only is None else network.relay_only[old],
        node_attributes={name: each[old] for name, each in network.node_attributes.items()},
        positions=None,
        demands=None,
        fibres=None,
    )
    first, second = (
        summary_of(qnexp.DynamicEfficient(), scenario | {"network": each})["success_ratio"]
        for each in (network, renamed)
    )
    assert first == pytest.approx(second, abs=4 * math.sqrt(2 * 0.25 / 400))


@pytest.mark.parametrize("dynamics", [qnexp.Drift(), qnexp.Outages(link_up_slots=6)])
def test_every_scheduler_sees_the_same_events(dynamics):
    seen = []
    for scheduler in (Watched(qnexp.StaticFifo()), Watched(qnexp.MaxSuccess())):
        qnexp.simulate(qnexp.paper_network("ws10"), scheduler, dynamics=dynamics, slots=20)
        seen.append([slot.network.digest() for slot in scheduler.slots])
    assert seen[0] == seen[1]
    assert len(set(seen[0])) > 10
