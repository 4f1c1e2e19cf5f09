"""Agents that serve flows, and that choose widths under reserved pairs."""

from itertools import product

import gymnasium
import numpy as np
import pytest

import qnexp
from qnexp.learning.agents import agent_for
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.features import gains_by_width
from qnexp.learning.scenarios import training_scenario
from qnexp.simulation.loop import Simulation
from tests.cases import Script, network_of
from tests.learning.tiny import FLOWS, ID, LEARNERS, RESERVED, RING, STORED, scenario_of, tiny

LINE = network_of([(0, 1), (1, 2), (2, 3)], channels=3)
END_TO_END = {"arrivals": qnexp.Flows(between=[[0, 3]], want="pairs")}
WIDE = network_of(RING.links, km=RING.length_km, channels=2)
STREAMING = {"physics": qnexp.RepeaterPhysics(slot_us=2000)}


def begun(scenario, settings):
    agent = agent_for(scenario, settings)
    agent.begin(Simulation(scenario).open_slot())
    return agent


def test_a_flows_gains_add_up_to_the_closed_form():
    agent = begun(scenario_of(LINE, **END_TO_END, **RESERVED), tiny("graph"))
    (gains,) = gains_by_width(agent.slot, agent.rows)
    assert (gains[0], gains.sum()) == pytest.approx((0.6**3 * 0.81, 0.892783), abs=1e-6)


def test_a_requests_gains_give_its_chance_as_counted_over_every_outcome():
    agent = begun(scenario_of(LINE, arrivals=Script(pairs=[[(0, 3)]]), **RESERVED), tiny())
    failure = 0
    for channels in product((0, 1), repeat=9):
        made = np.reshape(channels, (3, 3))
        failure += np.where(made, 0.6, 0.4).prod() * (1 - 0.81) ** made.sum(axis=1).min()
    assert (1 - gains_by_width(agent.slot, agent.rows)).prod() == pytest.approx(failure)


@pytest.mark.parametrize("preset", ["quick", "graph"])
def test_a_path_is_picked_until_it_is_full_and_is_then_worth_its_yield(preset):
    agent = begun(scenario_of(LINE, **END_TO_END, **RESERVED), tiny(preset))
    for width in range(3):
        if preset == "graph":
            assert np.exp(agent.matrix()[0, -7:-5]) == pytest.approx([1 + width, 3 - width])
        agent.pick(0)
    assert not agent.choices
    assert [len(paths) for paths in agent.allocation.values()] == [3]
    assert agent.prospect() == pytest.approx(0.892783, rel=1e-5)


@pytest.mark.parametrize("preset", ["quick", "graph"])
@pytest.mark.parametrize("parts", [STREAMING, STORED, RESERVED])
def test_flows_are_rewarded_by_their_pairs_times_their_value(preset, parts, tmp_path):
    (file := tmp_path / "flows.csv").write_text("source,destination,value\n0,2,3\n1,3,1\n")
    settings, flows = tiny(preset), qnexp.Flows(path=file, want="pairs")
    environment = gymnasium.make(ID, network=WIDE, ppo=settings, arrivals=flows, slots=9, **parts)
    environment.reset(seed=0)
    earned, delivered, truncated = 0, 0, False
    while not truncated:
        action = environment.unwrapped.action_masks().argmax()
        observation, reward, _, truncated, info = environment.step(action)
        assert abs(observation).max() < 10
        pairs = info["outcome"].pairs if info["slot_ended"] else {}
        earned += reward
        delivered += sum(count * (3 if flow.source == 0 else 1) for flow, count in pairs.items())
    assert earned == delivered > 9


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_learner_finds_the_flows_that_deliver_most(learner):
    parts = RESERVED | {
        "arrivals": qnexp.Flows(between=[[0, 3], [0, 1], [1, 2], [2, 3]], want="pairs")
    }
    short = {"epochs": 15, "learning_rate": 0.02, "batch_size": 16}

    def paths_given(scheduler):
        return qnexp.simulate(LINE, scheduler, slots=5, **parts).paths.height

    assert paths_given(qnexp.PolicyScheduler(lambda _, mask: mask.argmax())) == 5 * 3
    assert paths_given(LEARNERS[learner](ppo=tiny("graph", **short))) == 5 * 9


@pytest.mark.parametrize("preset", ["quick", "graph"])
@pytest.mark.parametrize("parts", [FLOWS | STREAMING, FLOWS | STORED, RESERVED, FLOWS | RESERVED])
def test_a_policy_trains_and_learns_online_with_them(preset, parts):
    scheduler = qnexp.Ppo(ppo=tiny(preset), online=True)
    assert qnexp.simulate(WIDE, scheduler, slots=20, **parts).summary["succeeded"] > 10


def test_policies_keep_their_columns_between_requests_and_flows(tmp_path):
    for training, run in [({}, FLOWS | RESERVED), (FLOWS | RESERVED, {})]:
        Checkpoint.untrained(scenario_of(**training), tiny("graph")).save(file := tmp_path / "a")
        assert qnexp.simulate(WIDE, qnexp.Ppo(checkpoint=file), slots=9, **run).summary["succeeded"]


def test_a_table_of_flows_by_slot_is_not_trained_on(tmp_path):
    (file := tmp_path / "flows.csv").write_text("slot,source,destination\n0,0,2\n0,1,3\n1,0,1\n")
    by_slot = scenario_of(arrivals=qnexp.Flows(path=file))
    assert training_scenario(by_slot, tiny()).arrivals == qnexp.Flows(count=2)
    assert training_scenario(scenario_of(**FLOWS), tiny()).arrivals is FLOWS["arrivals"]
