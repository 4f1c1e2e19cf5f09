"""What every scheduler must get right about circuits and passive nodes."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import qnexp
from qnexp.schedulers.circuits import serve_in_order
from tests.cases import Script, network_of

every_scheduler = pytest.mark.parametrize(
    "scheduler",
    [
        qnexp.DynamicEfficient(),
        qnexp.DynamicFifo(),
        qnexp.StaticEfficient(),
        qnexp.StaticFifo(),
        qnexp.SuccessEnhancement(),
        qnexp.RandomOrder(),
        qnexp.GreedyHops(),
        qnexp.QCast(recovery=False),
        qnexp.Milp(),
        qnexp.MaxWeight(),
        qnexp.MaxSuccess(),
        qnexp.MaxUtility(),
    ],
    ids=lambda each: type(each).__name__,
)
LINE = network_of([(0, 1), (1, 2)], km=[5, 50])
SHORT_SLOTS = qnexp.RepeaterPhysics(slot_us=200)
"""No pair crosses `LINE` in one slot. It takes 30 on average."""


def restarts(result, route):
    """How often a circuit on the route began."""
    slots = [slot for slot, nodes in result.paths.select("slot", "nodes").rows() if nodes == route]
    return sum(later > earlier + 1 for earlier, later in pairwise([-2, *slots]))


@every_scheduler
def test_short_requests_do_not_tear_down_a_slow_circuit(scheduler):
    arrivals = Script(pairs=[[(0, 2)]] + [[(0, 1)]] * 250)
    result = qnexp.simulate(
        LINE, scheduler, physics=SHORT_SLOTS, arrivals=arrivals, slots=251, cooldown_slots=0
    )
    assert result.requests.sort("request")["status"][0] == "succeeded"
    assert restarts(result, ["0", "1", "2"]) <= 2


@every_scheduler
def test_a_request_whose_last_try_is_too_short_ends(scheduler):
    arrivals = Script(pairs=[[(0, 2)]])
    result = qnexp.simulate(
        LINE, scheduler, physics=SHORT_SLOTS, arrivals=arrivals, slots=3, retries=0
    )
    assert result.summary["pending"] == result.summary["succeeded"] == 0


@every_scheduler
def test_a_path_takes_no_memory_at_a_passive_node(scheduler):
    network = network_of([(0, 1), (1, 2), (2, 3)], km=5, memories=[1, 0, 2, 1])
    network = replace(network, passive=np.array([False, True, False, False]))
    arrivals = Script(pairs=[[(0, 3)]])
    result = qnexp.simulate(
        network, scheduler, physics=qnexp.RepeaterPhysics(), arrivals=arrivals, slots=1
    )
    assert result.summary["succeeded"] == 1


@pytest.mark.parametrize(("preempt", "served"), [(False, 0), (True, 1)])
def test_only_preemption_ends_a_later_circuit(preempt, served):
    class NewestFirst:
        def schedule(self, slot):
            return serve_in_order(slot, slot.queue[::-1], preempt=preempt)

    arrivals = Script(pairs=[[(0, 2)], [(0, 1)]])
    result = qnexp.simulate(
        LINE, NewestFirst(), physics=SHORT_SLOTS, arrivals=arrivals, slots=2, cooldown_slots=0
    )
    assert result.paths["request"].to_list() == [0, served]


def test_flows_in_a_random_order_take_turns():
    flows = qnexp.Flows(between=[(0, 1), (1, 0)])
    result = qnexp.simulate(
        LINE, qnexp.RandomOrder(), physics=SHORT_SLOTS, arrivals=flows, slots=600
    )
    assert 3 <= restarts(result, ["0", "1"]) <= 600 / 16


ALONG = qnexp.Flows(between=[(0, 2), (0, 1), (1, 2)])


def test_max_utility_gives_the_same_rates_in_any_slot():
    def run(slot_us):
        physics, slots = qnexp.RepeaterPhysics(slot_us=slot_us), round(6e6 / slot_us)
        return qnexp.simulate(
            LINE, qnexp.MaxUtility(), physics=physics, arrivals=ALONG, slots=slots
        )

    short, long = run(2e3), run(5e5)
    assert short.node_pairs["pairs"].to_list() == pytest.approx(long.node_pairs["pairs"], rel=0.15)
    assert short.node_pairs["pairs"].min() > 15 * restarts(short, ["0", "1", "2"])


def test_max_utility_pools_lanes_where_flows_could_split_them():
    network = network_of([(0, 1), (1, 2), (2, 3)], km=25, channels=8)
    flows = qnexp.Flows(between=[(0, 3), (3, 0)])
    paths = qnexp.simulate(network, qnexp.MaxUtility(), arrivals=flows, slots=8).paths
    assert list(Counter(paths.select("slot", "request").rows()).values()) == [8] * 8
    assert Counter(nodes[0] for nodes in paths["nodes"]) == {"0": 32, "3": 32}


def test_max_utility_goes_around_an_outage_at_once_and_comes_back(tmp_path):
    (down := tmp_path / "down.csv").write_text("source,target,start_slot,end_slot\n0,2,3,6\n")
    result = qnexp.simulate(
        network_of([(0, 1), (1, 2), (0, 2)], memories=[1, 2, 1]),
        qnexp.MaxUtility(),
        arrivals=qnexp.Flows(between=[(0, 2)]),
        dynamics=qnexp.Outages(path=down),
        slots=9,
    )
    assert result.paths["nodes"].list.len().to_list() == [2, 2, 2, 3, 3, 3, 2, 2, 2]


@pytest.mark.parametrize("dynamics", [qnexp.Static(), qnexp.Drift(), qnexp.Outages()])
def test_max_utility_starves_no_flow_however_slow(dynamics):
    network = network_of([(0, 1), (1, 2), (2, 3)], km=[1, 90, 1])
    flows = qnexp.Flows(between=[(0, 1), (2, 3), (1, 2), (0, 3)])
    result = qnexp.simulate(
        network, qnexp.MaxUtility(), arrivals=flows, dynamics=dynamics, slots=100
    )
    assert result.node_pairs["pairs"].min() > 0
