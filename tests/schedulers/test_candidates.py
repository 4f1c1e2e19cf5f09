"""What every scheduler must get right about the capacity that its paths take."""

from collections import Counter

import pytest

import qnexp
from tests.cases import Script, network_of

pytestmark = pytest.mark.parametrize(
    "scheduler",
    [
        qnexp.DynamicEfficient(),
        qnexp.DynamicFifo(),
        qnexp.Edf(),
        qnexp.StaticEfficient(),
        qnexp.StaticFifo(),
        qnexp.SuccessEnhancement(),
        qnexp.Milp(),
        qnexp.MaxWeight(),
        qnexp.MaxSuccess(),
        qnexp.MaxUtility(),
    ],
    ids=lambda each: type(each).__name__,
)
CERTAIN = qnexp.OneShotPhysics(link_success=1, swap_success=1)


@pytest.mark.parametrize("memories", [[6, 99, 99], [99, 17, 99], [99, 99, 8]])
def test_each_node_counts_the_memories_that_a_path_takes_there(scheduler, memories):
    network = network_of([(0, 1), (1, 2)], km=1, channels=9, memories=memories)
    physics = qnexp.RepeaterPhysics(purification_rounds=2, purify="always")  # It takes 3, 6 and 3.
    arrivals = Script(pairs=[[(0, 2)] * 5])
    result = qnexp.simulate(
        network, scheduler, physics=physics, arrivals=arrivals, slots=1, cooldown_slots=0
    )
    assert result.paths.height == 2


def test_a_link_carries_as_many_paths_as_its_buffer_holds_pairs(scheduler):
    result = qnexp.simulate(
        network_of([(0, 1), (1, 2)]),
        scheduler,
        physics=CERTAIN,
        pairs=qnexp.StoredPairs(buffer=5),
        arrivals=Script(pairs=[[]] * 6 + [[(0, 2)] * 7]),
        slots=7,
        cooldown_slots=0,
    )
    assert result.summary["succeeded"] == 5


@pytest.mark.parametrize("pairs", [qnexp.OnDemand(), qnexp.StoredPairs(), qnexp.ReservedPairs()])
def test_flows_that_share_no_link_are_served_in_every_slot(scheduler, pairs):
    network, flows = network_of([(0, 1), (1, 2), (2, 3)]), qnexp.Flows(between=[(0, 2), (3, 2)])
    result = qnexp.simulate(
        network, scheduler, physics=CERTAIN, pairs=pairs, arrivals=flows, slots=4
    )
    assert Counter(result.requests["pairs_delivered"]) == {1: 8}
