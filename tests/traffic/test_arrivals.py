from itertools import repeat
from typing import Any, ClassVar

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp import InputError, Needs
from tests.cases import PERFECT

LINE = qnexp.from_networkx(nx.path_graph("abc"), attenuation_db_km=0, mean_link_km=10)


class Mine(qnexp.Arrivals):
    given: Any
    needs: Any = None

    def describe(self):
        return {}

    def batches(self, network, slots, rng):
        return self.given

    def stated_needs(self, network):
        return self.needs


def run(arrivals):
    return qnexp.simulate(LINE, qnexp.DynamicFifo(), physics=PERFECT, arrivals=arrivals, slots=3)


def test_nodes_may_be_names_or_any_integers():
    result = run(Mine(given=[[("c", 1)], np.array([[0, 2]]), ()]))
    assert result.requests.select("source", "destination").rows() == [("c", "b"), ("a", "c")]


def test_one_entry_may_state_the_needs_of_all():
    result = run(Mine(given=repeat([(0, 1)]), needs=[Needs("gold", value=3)]))
    assert result.requests["class"].to_list() == ["gold"] * 3


def test_a_users_arrivals_may_be_flows():
    class MyFlows(Mine):
        are_flows: ClassVar[bool] = True

    mine = run(MyFlows(given=repeat([(0, 2)]))).requests
    assert mine.equals(run(qnexp.Flows(between=["a", "c"])).requests)


def test_a_subclass_of_a_built_in_one_is_checked_too():
    class Shifted(qnexp.Poisson):
        def batches(self, network, slots, rng):
            return ([(a, b + 3) for a, b in each] for each in super().batches(network, slots, rng))

    with pytest.raises(InputError, match=r"Shifted.batches, slot 0: the network has no node"):
        run(Shifted())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "returned None"),
        ([[], []], "ended after 2 slots"),
        ([[], [(0, 3)]], "slot 1: the network has no node '3'"),
        ([[(0, -1)]], "slot 0: the network has no node '-1'"),
        ([[("a", "z")]], "slot 0: the network has no node 'z'"),
        ([[(1, "b")]], "slot 0: a request goes from 'b' to itself"),
        ([(0, 1)], r"slot 0: yielded \(0, 1\); it must be a list of \(source, destination\)"),
        ([("ab", "bc")], "slot 0: yielded"),
        ([[(0, 1.5)]], "slot 0: the network has no node '1.5'"),
        ([[(0, 1, 2)]], "slot 0: yielded"),
        ([None], "slot 0: yielded None"),
        ([repeat((0, 1))], "slot 0: more requests than the limit"),
    ],
)
def test_batches_that_break_the_contract_are_named(given, message):
    with pytest.raises(InputError, match=f"Mine.batches.*{message}"):
        run(Mine(given=given))


@pytest.mark.parametrize(
    ("needs", "message"),
    [(Needs(), "a list of"), ([{"pairs": 2}], "a list of"), ([Needs(pairs=0)], "pairs=0")],
)
def test_bad_needs_are_named(needs, message):
    with pytest.raises(InputError, match=f"Mine.stated_needs.*{message}"):
        run(Mine(given=repeat([(0, 1)]), needs=needs))
