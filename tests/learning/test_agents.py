"""The states and rewards, against plain definitions."""

from dataclasses import replace
from itertools import product
from math import inf, log1p, prod

import numpy as np
import pytest
from hypothesis import given, settings

import qnexp
from qnexp.learning.agents import agent_for
from qnexp.learning.features import FEATURES
from qnexp.simulation.loop import Outcome
from tests.capacity import within_capacity
from tests.cases import network_of, random_slot, rngs, slot_of
from tests.learning.tiny import RING, scenario_of, tiny


def begun(slot, preset="quick", **changes):
    agent = agent_for(scenario_of(slot.network), tiny(preset, **changes))
    agent.begin(slot)
    return agent


def offered(slot, count):
    return [(each, path) for each in slot.queue for path in slot.cheapest_paths(each, count)]


def picked(agent):
    return [path for paths in agent.allocation.values() for path in paths]


def fit(slot, paths):
    return within_capacity(slot.network, [list(path.nodes) for path in paths], 1)


def test_the_path_matrix_holds_cost_ends_and_nodes():
    slot = slot_of(RING, [(1, 3)])
    first, second = slot.cheapest_paths(slot.queue[0], 2)
    expected = [[first.cost, 1, 3, 1, 1, 0, 1], [second.cost, 1, 3, 0, 1, 1, 1]]
    assert begun(slot).matrix() == pytest.approx(np.array(expected))


def test_the_oldest_requests_go_in_and_those_cut_off_take_no_room():
    network = network_of([(0, 1), (1, 2), (2, 3)], channels=[0, 9, 9])
    agent = begun(slot_of(network, [(0, 1), (0, 2), (1, 2), (2, 3), (1, 3)]), max_requests=2)
    agent.pick_best(lambda rows: np.zeros(len(rows)))
    assert [request.id for request in agent.allocation] == [2, 3]


@pytest.mark.parametrize(
    ("arrivals", "room"),
    [(qnexp.Poisson(), 16), (qnexp.Poisson(rate=24, max=32), 64), (qnexp.Poisson(rate=9), 36)],
)
def test_the_matrix_has_room_for_twice_the_usual_most_arrivals(arrivals, room):
    assert agent_for(scenario_of(arrivals=arrivals), tiny()).shape[0] == 2 * room


@pytest.mark.parametrize(("queued", "divisor"), [(4, 4), (11, 8)])
def test_the_papers_reward(queued, divisor):
    slot = slot_of(RING, [(1, 3)] * queued)
    one, two, three = (slot.path(nodes) for nodes in ([0, 1], [1, 2, 3], [0, 1, 2, 3]))
    served = list(zip(slot.queue, [[one, two], [three], [one]], strict=False))
    outcome = Outcome(served, {slot.queue[0]: two, slot.queue[2]: one}, links_used=7)
    assert begun(slot).reward(outcome) == pytest.approx(0.4 * 3 / 7 + 0.6 * 2 / divisor - 0.01)


def every_outcome(allocation):
    """Each way in which the slot can turn out, with its chance."""
    tries = [(request, path) for request, paths in allocation.items() for path in paths]
    laws = [
        zip([*path.law.times_us, inf], np.diff([0, *path.law.cumulative, 1]), strict=True)
        for _, path in tries
    ]
    for draws in product(*laws):
        winners = {}
        for place in sorted(range(len(tries)), key=lambda place: draws[place][0]):
            if draws[place][0] < inf:
                winners.setdefault(*tries[place])
        outcome = Outcome(list(allocation.items()), winners, sum(path.hops for _, path in tries))
        yield outcome, prod(chance for _, chance in draws)


@pytest.mark.parametrize("preset", ["quick", "graph"])
def test_credits_add_up_to_the_expected_reward_but_for_a_constant(preset):
    slot = slot_of(RING, [(1, 3), (0, 2), (0, 1)], qnexp.PaperPhysics(attempts=2))
    rng, credits, rewards = np.random.default_rng(0), [], []
    for _ in range(12):
        agent, credit = begun(slot, preset), 0
        while agent.choices:
            credit += agent.credited_pick(rng.choice(agent.choices))
        outcomes = every_outcome(agent.allocation)
        rewards.append(sum(agent.reward(outcome) * chance for outcome, chance in outcomes))
        credits.append(credit)
    slope, offset = np.polyfit(rewards, credits, 1)
    assert len(set(np.round(rewards, 6))) > 3
    assert slope > 0
    assert credits == pytest.approx(slope * np.array(rewards) + offset)


@settings(max_examples=40)
@given(rng=rngs)
def test_the_papers_choices_are_the_unpicked_paths_that_fit(rng):
    slot = random_slot(rng, memories=True)
    agent, taken = begun(slot, candidates=3), set()
    rows = offered(slot, 3)
    while True:
        fitting = [
            row
            for row, (_, path) in enumerate(rows)
            if row not in taken and fit(slot, [*picked(agent), path])
        ]
        assert agent.choices == fitting
        if not fitting:
            break
        taken.add(row := rng.choice(fitting))
        agent.pick(row)


@settings(max_examples=40)
@given(rng=rngs)
def test_the_graph_agent_offers_a_path_to_every_request_that_could_use_one(rng):
    slot = random_slot(rng, most_requests=4, memories=True)
    agent = begun(slot, "graph", candidates=2)
    while True:
        free, rows = slot.residual(), agent.rows
        free.use_up(picked(agent))
        fitting = [n for n, (_, path) in enumerate(rows) if fit(slot, [*picked(agent), path])]
        on_offer = {rows[row][0] for row in fitting}
        may_stop = bool(fitting) and on_offer <= agent.allocation.keys()
        assert agent.choices == fitting + [agent.shape[0] - 1] * may_stop
        for request in set(slot.queue) - on_offer:
            failure = prod(1 - p.success_probability for p in agent.allocation.get(request, ()))
            assert failure <= 1e-4 or not free.cheapest_path(request)
        if not fitting:
            break
        agent.pick(rng.choice(fitting))


def test_a_detour_takes_the_row_of_a_path_that_no_longer_fits():
    def hops(slot, request, path):
        return [path.hops]

    agent = begun(slot_of(RING, [(0, 2)]), "graph", candidates=1, features=hops)
    routes = []
    while agent.choices:
        row, path = agent.matrix()[0], agent.rows[0][1]
        assert (row[2], row[-1]) == pytest.approx((path.success_probability, path.hops))
        assert agent.graph().uses[:, 1].tolist() == list(path.links)
        routes.append(path.nodes)
        agent.pick(0)
    assert routes == [(0, 2), (0, 1, 2), (0, 3, 2)]


@settings(max_examples=30)
@given(rng=rngs)
def test_one_ranking_equals_picking_one_at_a_time(rng):
    slot = random_slot(rng, memories=True)
    ranked, stepped = begun(slot), begun(slot)
    weights = rng.normal(size=ranked.shape[1])
    ranked.pick_best(lambda rows: (rows * weights).sum(axis=1))
    while stepped.choices:
        stepped.pick(stepped.choices[(stepped.matrix() * weights).sum(axis=1).argmax()])
    assert ranked.allocation == stepped.allocation


@settings(max_examples=40)
@given(rng=rngs)
def test_the_graph_agents_conflict_features(rng):
    slot = random_slot(rng, most_requests=4, memories=True)
    agent = begun(slot, "graph", candidates=3)
    rows = agent.rows
    if agent.choices:
        agent.pick(rng.choice(agent.choices))
    left = [rows[row] for row in agent.choices if row < len(rows)]

    def failure(request):
        return prod(1 - path.success_probability for path in agent.allocation.get(request, ()))

    def chances(request, *after):
        return [
            path.success_probability
            for each, path in left
            if each == request and fit(slot, [*picked(agent), *after, path])
        ]

    for (own, path), values in zip(left, agent.matrix(), strict=False):
        changes = [(failure(r), chances(r), chances(r, path)) for r in slot.queue if r != own]
        expected = {
            "gain": failure(own) * path.success_probability,
            "rivals": log1p(sum(len(new) < len(old) for _, old, new in changes)),
            "regret": sum(f * (max([0, *old]) - max([0, *new])) for f, old, new in changes),
            "lost_hope": sum(
                f * (prod(1 - p for p in new) - prod(1 - p for p in old)) for f, old, new in changes
            ),
        }
        seen = {name: values[FEATURES.index(name)] for name in expected}
        assert seen == pytest.approx(expected, abs=1e-5)


def test_the_graph_agent_sees_neither_numbering_nor_size():
    rng = np.random.default_rng(0)
    network = qnexp.paper_network("ws10")
    network = replace(network, length_km=rng.uniform(5, 15, 30))  # No ties to break by number.
    number = rng.permutation(25)
    renumbered = replace(
        network_of(number[network.links], nodes=25),
        length_km=network.length_km,
        attenuation_db_km=network.attenuation_db_km,
    )
    pairs = np.array([(0, 5), (1, 5), (7, 2), (0, 6)])
    one, other = (
        begun(slot, "graph")
        for slot in (slot_of(network, pairs), slot_of(renumbered, number[pairs]))
    )
    while one.choices:
        assert one.matrix() == pytest.approx(other.matrix())
        other.pick(row := one.choices[0])
        one.pick(row)


def test_stopping_leaves_paths_that_fit():
    agent = begun(slot_of(RING, [(0, 2)]), "graph")
    agent.pick_best(lambda rows: rows[:, FEATURES.index("is_stop")])
    assert len(picked(agent)) == 1
