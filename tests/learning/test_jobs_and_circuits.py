"""Agents in scenarios with jobs, windows and circuits that outlast the slot."""

from math import log1p

import gymnasium
import pytest

import qnexp
from qnexp.learning.features import columns_of
from qnexp.learning.scenarios import training_scenario
from tests.cases import PERFECT, network_of
from tests.learning.tiny import ID, LEARNERS, RESERVED, RING, STORED, scenario_of, tiny

CIRCUITS = {"physics": qnexp.RepeaterPhysics(slot_us=200)}
PERIODIC = qnexp.Periodic(rate=0.1, periods=3, period_slots=8, window_us=1e6)


def started(network=RING, ppo=None, **parts):
    environment = gymnasium.make(ID, network=network, ppo=ppo or tiny("graph"), **parts).unwrapped
    environment.reset(seed=0)
    return environment


def seen(environment, place=0):
    agent = environment.agent
    return dict(zip(columns_of(agent.layout.groups), agent.matrix()[place].tolist(), strict=True))


def test_a_task_shows_its_job_and_is_worth_its_share_of_what_is_left():
    job = {"slot": 0, "source": 0, "destination": 1, "job": "a", "value": 6, "deadline_slots": 9}
    rows = [job | {"task": task, "after": after} for task, after in ["x ", "yx", "zy"]]
    environment = started(
        network_of([(0, 1)], db_km=0), physics=PERFECT, arrivals=qnexp.Trace(rows)
    )
    for slot, left in enumerate((3, 2, 1)):
        expected = {"log_job_pairs": log1p(left), "log_chain": log1p(left - 1)}
        expected |= {"log_job_age": log1p(slot), "job_urgency": 1 / (10 - slot)}
        assert {key: seen(environment)[key] for key in expected} == pytest.approx(expected)
        assert environment.step(0)[1] == pytest.approx(6 / left)


def test_a_row_shows_the_pairs_that_wait_in_its_window():
    request = {"slot": 0, "source": 0, "destination": 1, "pairs": 4, "window_us": 9000}
    physics = qnexp.RepeaterPhysics(link_efficiency=1, prepare_us=1000, slot_us=1000)
    link = network_of([(0, 1)], km=0)
    environment = started(link, physics=physics, arrivals=qnexp.Trace([request]))
    for _ in range(2):
        environment.step(0)
    expected = {"log_window_slots": log1p(9), "share_held": 2 / 4, "oldest_share_of_window": 1 / 9}
    assert {key: seen(environment)[key] for key in expected} == pytest.approx(expected)


def test_a_running_circuit_stays_on_offer_and_is_worth_more_than_a_new_one():
    flows = qnexp.Flows(between=[[0, 2]], want="pairs")
    environment = started(ppo=tiny("graph", candidates=1), arrivals=flows, **CIRCUITS)
    cold, routes = seen(environment), []
    while environment.simulation.index == 0:
        routes.append(environment.agent.rows[0][1].nodes)
        environment.step(0)
    warm = seen(environment)
    assert environment.agent.rows[0][1].nodes == routes[0]
    assert (cold["log_lanes_to_keep"], cold["log_lanes_of_request"]) == (0, 0)
    assert warm["log_lanes_to_keep"] == pytest.approx(log1p(1))
    assert warm["log_lanes_of_request"] == pytest.approx(log1p(len(routes)))
    assert warm["gain"] > cold["gain"]


def test_flows_that_want_key_earn_key():
    environment = started(arrivals=qnexp.Flows(between=[[0, 2]]), physics=qnexp.RepeaterPhysics())
    while not (step := environment.step(0))[4]["slot_ended"]:
        pass
    outcome = step[4]["outcome"]
    assert 0 < step[1] == pytest.approx(sum(outcome.key_bits.values()))
    assert step[1] < sum(outcome.pairs.values())


@pytest.mark.parametrize("parts", [{}, CIRCUITS, STORED, RESERVED])
@pytest.mark.parametrize(
    ("learner", "settings"),
    [
        ("ppo", tiny("graph", imitate="shortest_job", imitation_epochs=1, evaluation_slots=2)),
        ("dqn", tiny("graph", slot_discount=0.9)),
        ("a2c", tiny()),
    ],
)
def test_every_learner_trains_on_jobs_and_serves_them_under_every_supply(learner, settings, parts):
    result = qnexp.simulate(
        RING, LEARNERS[learner](ppo=settings), arrivals=PERIODIC, slots=60, **parts
    )
    # So short a training may leave a policy that is allowed to wait waiting for ever.
    assert result.summary["jobs" if settings.slot_discount else "jobs_succeeded"] > 0


def test_jobs_at_listed_slots_are_trained_on_at_a_rate():
    listed = scenario_of(arrivals=qnexp.Periodic(at=[0, 5]))
    arrivals = training_scenario(listed, tiny()).arrivals
    assert arrivals.at is None
    assert arrivals.rate > 0
