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


class GreedyRepeaters(qnexp.PaperPhysics):
    """As under purification, a path takes other amounts of memory than 1, 2, …, 2, 1."""

    @property
    def fixed_pairs_held(self):
        return None

    def memories_taken(self, chain, law):
        return (3, *(4,) * (len(chain.length_km) - 1), 1)


@pytest.mark.parametrize("memories", [[6, 99, 99], [99, 11, 99], [99, 99, 2]])
def test_each_node_counts_the_memories_that_a_path_takes_there(scheduler, memories):
    network = network_of([(0, 1), (1, 2)], km=1, channels=9, memories=memories)
    arrivals = Script(pairs=[[(0, 2)] * 5])
    result = qnexp.simulate(
        network, scheduler, physics=GreedyRepeaters(), arrivals=arrivals, slots=1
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
    )
    assert result.summary["succeeded"] == 5


@pytest.mark.parametrize("pairs", [qnexp.OnDemand(), qnexp.StoredPairs(), qnexp.ReservedPairs()])
def test_flows_that_share_no_link_are_served_in_every_slot(scheduler, pairs):
    network, flows = network_of([(0, 1), (1, 2), (2, 3)]), qnexp.Flows(between=[(0, 2), (3, 2)])
    result = qnexp.simulate(
        network, scheduler, physics=CERTAIN, pairs=pairs, arrivals=flows, slots=4
    )
    assert Counter(result.requests["pairs_delivered"]) == {1: 8}
