"""A user's own reward, features and model."""

import math
import re
import sys
from fractions import Fraction
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib import MaskablePPO
from torch import nn

import qnexp
from qnexp.learning.agents import agent_for
from qnexp.learning.cache import policy_file, trained
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.policy import Policy
from tests.cases import Script, slot_of
from tests.learning.tiny import (
    ID,
    LEARNERS,
    MIXED,
    RING,
    TRAP,
    ZERO_TO_THREE,
    scenario_of,
    tiny,
    weights,
)


def hops(slot, request, path):
    return [path.hops, slot.index]


def few_links(slot, outcome):
    """It prefers the path of TRAP that never succeeds."""
    return -outcome.links_used


class SlotsSeen:
    def __init__(self):
        self.slots = 0

    def __call__(self, slot, request, path):
        assert self.slots == slot.index
        return [self.slots]

    def observe(self, outcome):
        self.slots += 1


class LinksOnly(nn.Module):
    """Knows a path only by its links."""

    def __init__(self, link_columns):
        super().__init__()
        self.link = nn.Sequential(nn.Dropout(0.05), nn.Linear(link_columns, 2))

    def forward(self, batch):
        row, link = batch.uses.T
        paths = torch.zeros(len(batch.rows), 2).index_add(0, row, self.link(batch.link_rows)[link])
        return paths[:, 0], batch.mean_by_state(paths[:, 1])


def play(environment, steps=40):
    environment.reset(seed=0)
    return [environment.step(environment.unwrapped.action_masks().argmax()) for _ in range(steps)]


@pytest.mark.parametrize(("preset", "built_in"), [("quick", 7), ("graph", 18)])
def test_the_environment_appends_the_features_and_pays_the_reward(preset, built_in):
    parts = {"network": RING, "ppo": tiny(preset), "arrivals": Script(pairs=[[], [(0, 2)]])}
    own = gymnasium.make(ID, features=hops, reward=few_links, **parts)
    observation, plain = own.reset(seed=0)[0], gymnasium.make(ID, **parts).reset(seed=0)[0]
    assert observation[:2, built_in:].tolist() == [[1, 1], [2, 1]]
    assert np.array_equal(observation[:, :built_in], plain)
    assert [own.step(action)[1] for action in (0, 1, 9)[: 2 + (preset == "graph")]][-1] == -3


def test_features_do_not_pass_for_the_columns_of_needs(tmp_path):
    environment = gymnasium.make(ID, network=RING, ppo=tiny("graph"), features=lambda *_: [0] * 5)
    MaskablePPO("MlpPolicy", environment, policy_kwargs={"net_arch": [4]}).save(tmp_path / "a.zip")
    with pytest.raises(qnexp.InputError, match="trained with 5 columns of your own"):
        qnexp.simulate(RING, qnexp.PolicyScheduler(path=tmp_path / "a.zip", ppo=tiny("graph")))


def test_a_model_trained_with_features_plays_with_them():
    environment = gymnasium.make(ID, network=RING, ppo=tiny("graph"), features=hops, **MIXED)
    model = MaskablePPO("MlpPolicy", environment, policy_kwargs={"net_arch": [4]})
    scheduler = qnexp.PolicyScheduler(model, ppo=tiny("graph"), features=hops)
    result = qnexp.simulate(RING, scheduler, slots=5)
    assert result.summary["succeeded"]
    assert result.settings["scheduler.features"].startswith("hops#")
    with pytest.raises(qnexp.InputError, match="the features that the environment had"):
        qnexp.simulate(RING, qnexp.PolicyScheduler(model, ppo=tiny("graph")))


@pytest.mark.parametrize("features", [SlotsSeen, SlotsSeen()])
def test_each_episode_and_run_has_an_object_of_its_own_that_sees_every_slot(features):
    settings = tiny("graph", features=features, traffic="scenario", evaluation_slots=3)
    for scheduler in (qnexp.Ppo(ppo=settings), qnexp.PolicyScheduler(lambda *_: 0, ppo=settings)):
        for _ in range(2):
            assert qnexp.simulate(RING, scheduler, arrivals=qnexp.Poisson(rate=0.5), slots=20)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("model", [None, LinksOnly])
def test_a_learner_follows_the_users_reward(learner, model):
    def successes(reward):
        short = {"epochs": 8, "learning_rate": 0.05, "batch_size": 8}
        scheduler = LEARNERS[learner](ppo=tiny("graph", reward=reward, model=model, **short))
        return qnexp.simulate(TRAP, scheduler, arrivals=ZERO_TO_THREE, slots=20).summary[
            "succeeded"
        ]

    assert successes(few_links) == 0
    assert successes(lambda slot, outcome: outcome.links_used) > 15


def test_the_manuals_fair_reward_trains_a_fairer_policy():
    page = (Path(__file__).parents[2] / "docs/own-learner.md").read_text("utf-8")
    files = dict(re.findall(r"<!-- (.*?) -->\n```\w+\n(.*?)```", page, re.DOTALL))
    exec(files["file: mine/fair.py"], code := {"__name__": "fair"})
    config = yaml.safe_load(files["file: mine/experiment/shared_line.yaml"])
    network = qnexp.Line(**config["topology"])
    parts = {
        "physics": qnexp.OneShotPhysics(**config["physics"]),
        "arrivals": qnexp.Flows(**config["arrivals"]),
    }

    def fairness(reward):
        own = {"features": code["Neglect"], "reward": reward, "evaluation_slots": 0}
        scheduler = qnexp.Ppo(ppo=qnexp.PpoSettings.preset("graph", **config["ppo"] | own))
        return qnexp.simulate(network, scheduler, slots=200, **parts).summary["rate_fairness"]

    assert fairness(None) < 0.76 < 0.9 < fairness(code["FairReward"])


def test_online_learning_follows_the_users_reward(tmp_path):
    settings = tiny("graph", reward=few_links, learning_rate=0.05)
    Checkpoint.untrained(scenario_of(), settings).save(file := tmp_path / "policy.ckpt")
    with pytest.raises(qnexp.InputError, match=r"add ppo\.reward=.*few_links"):
        qnexp.simulate(TRAP, qnexp.Ppo(checkpoint=file, online=True))
    scheduler = qnexp.Ppo(checkpoint=file, online=True, ppo=qnexp.PpoSettings(reward=few_links))
    slots = qnexp.simulate(TRAP, scheduler, arrivals=ZERO_TO_THREE, slots=300).slots
    assert slots["succeeded"][:32].sum() > 5 > slots["succeeded"][-100:].sum()


def test_a_graph_holds_the_links_of_the_network_and_of_each_row_that_is_left():
    agent = agent_for(scenario_of(), tiny("graph", model=LinksOnly))
    agent.begin(slot_of(RING, [(0, 2), (1, 3)]))
    first = agent.graph()
    agent.pick(0)
    graph, left = agent.graph(), [agent.rows[row][1] for row in agent.choices]
    assert graph.uses.tolist() == [[n, link] for n, path in enumerate(left) for link in path.links]
    assert graph.links.tolist() == RING.links.tolist()
    assert graph.link_rows[:, 1].tolist() == [1, 1, 1, 1, 0]
    assert graph.link_rows[:, 3] == pytest.approx(10 ** (-0.02 * RING.length_km))
    policy = Policy(agent.settings, agent.layout).eval()
    together, alone = policy([first, graph]), policy([graph])
    assert together[0][1, : len(graph)].tolist() == pytest.approx(alone[0][0].tolist())
    assert together[1][1].item() == pytest.approx(alone[1].item())


def test_a_function_is_given_the_graph_if_it_asks():
    def longest(observation, mask, graph):
        assert np.array_equal(graph.rows, observation[mask])
        return np.flatnonzero(mask)[np.bincount(graph.uses[:, 0]).argmax()]

    result = qnexp.simulate(TRAP, qnexp.PolicyScheduler(longest), arrivals=ZERO_TO_THREE, slots=20)
    assert result.summary["succeeded"] > 15


@pytest.mark.parametrize("learner", ["ppo", "dqn"])
def test_an_interrupted_training_resumes_to_the_same_policy(learner, cache):
    code = {"reward": few_links, "features": SlotsSeen, "model": LinksOnly}
    settings = tiny("graph", learner, epochs=11, iterations=1, **code)
    whole = trained(scenario_of(), settings)
    next(cache.glob("*.ckpt")).unlink()

    def interrupt(history):
        if len(history) == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained(scenario_of(), settings, interrupt)
    resumed = trained(scenario_of(), settings)
    assert (weights(resumed), resumed.history) == (weights(whole), whole.history)


def test_the_code_is_part_of_the_policy_and_a_checkpoint_never_imports_it(
    tmp_path, monkeypatch, caplog
):
    def write(number):
        (tmp_path / "own_columns.py").write_text(f"def of(slot, request, path): return [{number}]")
        sys.modules.pop("own_columns", None)

    monkeypatch.syspath_prepend(tmp_path)
    write(1)
    settings = tiny("graph", features="own_columns.of")
    before = policy_file(scenario_of(), settings)
    trained(scenario_of(), settings).save(file := tmp_path / "policy.ckpt")
    given = {"checkpoint": file, "ppo": qnexp.PpoSettings(features="own_columns.of")}
    first = qnexp.simulate(RING, qnexp.Ppo(**given), slots=3)
    assert "ppo.features" not in caplog.text and "no effect" not in caplog.text

    write(22)
    with pytest.raises(qnexp.InputError, match=r"Add ppo\.features=own_columns\.of to"):
        qnexp.Ppo(checkpoint=file)
    assert "own_columns" not in sys.modules
    assert policy_file(scenario_of(), settings) != before
    assert qnexp.simulate(RING, qnexp.Ppo(**given), slots=3).settings != first.settings
    assert "when the policy was trained" in caplog.text
    del sys.modules["own_columns"]


def test_a_reward_turns_shaping_off_and_what_it_replaces_is_named(caplog):
    assert tiny(reward=few_links).describe() == tiny(reward=few_links, shaping=False).describe()
    qnexp.Ppo(ppo=tiny("graph", reward=few_links, link_price=0.5))
    assert caplog.messages == ["ppo.link_price has no effect, since ppo.reward does not use it"]
    with pytest.raises(qnexp.InputError, match="follows the built-in reward"):
        gymnasium.make(ID, reward=few_links, shaping=True)


@pytest.mark.parametrize("value", [None, math.nan, math.inf, 1e300, "1", [1], np.ones(2), 1j, {}])
def test_a_reward_that_is_no_finite_number_is_named(value):
    def spoilt(slot, outcome):
        return value if slot.index == 2 else np.float32(1)

    with pytest.raises(qnexp.InputError, match=r"reward=.*spoilt returned .* in slot 2; a reward"):
        play(gymnasium.make(ID, network=RING, reward=spoilt))


def test_a_lone_feature_needs_no_list_and_any_real_number_will_do():
    own = {"features": lambda *_: 7, "reward": lambda *_: Fraction(1, 4)}
    steps = play(gymnasium.make(ID, network=RING, **own))
    assert {value for observation, *_ in steps for value in observation[:, -1]} == {0, 7}
    assert {reward for _, reward, *_, info in steps if info["slot_ended"]} == {0.25}


@pytest.mark.parametrize("value", [[1], [1, 2, 3], [1, math.nan], [[1, 2]], [1, [2]], None, "ab"])
def test_features_that_change_their_length_or_are_no_numbers_are_named(value):
    def spoilt(slot, request, path):
        return value if slot.index == 2 else (each for each in (True, 2))

    with pytest.raises(qnexp.InputError, match=r"features=.*spoilt returned .* in slot 2"):
        play(gymnasium.make(ID, network=RING, features=spoilt))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda scores, values: scores, r"sizes \[\d+\] in slot 0; it must return two"),
        (lambda scores, values: (values, scores), "a score for each of the"),
        (lambda scores, values: (scores, None), ", None.* in slot 0"),
        (lambda scores, values: (scores / 0, values), "not finite"),
        (lambda scores, values: (scores.detach(), values), "cannot learn"),
    ],
)
def test_a_model_with_the_wrong_output_is_named(spoil, message):
    class Spoilt(LinksOnly):
        def forward(self, batch):
            return spoil(*super().forward(batch))

    with pytest.raises(qnexp.InputError, match=f"model=.*Spoilt returned .*{message}"):
        trained(scenario_of(), tiny("graph", model=Spoilt))


@pytest.mark.parametrize(
    ("key", "code", "message"),
    [
        ("reward", "absent.function", "cannot import it"),
        ("reward", 3, "must be a function"),
        ("model", LinksOnly(5), "must be a torch.nn.Module class"),
    ],
)
def test_what_cannot_be_called_so_is_refused_at_once(key, code, message):
    with pytest.raises(qnexp.InputError, match=f"{key}=.*{message}"):
        qnexp.PpoSettings(**{key: code})


def test_a_function_with_other_arguments_fails_at_its_first_call():
    with pytest.raises(TypeError, match=r"hops\(\) missing .* 'path'\n.*reward=.*hops, in slot 0"):
        play(gymnasium.make(ID, network=RING, reward=hops))


def test_an_error_in_the_users_code_says_where_it_happened():
    with pytest.raises(ZeroDivisionError) as caught:
        play(gymnasium.make(ID, network=RING, reward=lambda slot, _: 1 / (1 - slot.index)))
    assert "in slot 1" in caught.value.__notes__[0]
