import os
import random
import sys

import gymnasium
import numpy as np
import pytest
import stable_baselines3
import torch
from hypothesis import given, settings
from sb3_contrib import MaskablePPO
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import qnexp
from qnexp import PolicyScheduler
from tests.cases import Script, rngs
from tests.commands import command
from tests.learning.tiny import ID, MIXED, RING, STORED, TRAP, ZERO_TO_THREE, scenario_of, tiny
from tests.simulation.test_invariants import assert_invariants

GRAPH = tiny("graph")


def first(observation, mask):
    return mask.argmax()


def last(observation, mask):
    return np.flatnonzero(mask)[-1]


def paths(scheduler, network=RING, **parts):
    return qnexp.simulate(network, scheduler, slots=20, **parts).paths


def model_of(kind=MaskablePPO, environment=None, **arguments):
    environment = environment or gymnasium.make(ID, network=RING, ppo=GRAPH)
    return kind("MlpPolicy", environment, policy_kwargs={"net_arch": [8]}, seed=0, **arguments)


@pytest.mark.parametrize("preset", ["quick", "graph"])
def test_a_policy_sees_and_does_what_it_would_in_the_environment(preset):
    script = Script(pairs=[[(0, 1), (1, 3), (2, 0)], [], [(3, 1), (1, 3)], [(0, 2)]])

    def policy(observation, mask):
        seen.append((observation.tolist(), mask.tolist()))
        return len(mask) - 2 if len(seen) == 2 else last(observation, mask)  # Once a masked one.

    seen, truncated = [], False
    environment = gymnasium.make(ID, network=RING, ppo=tiny(preset), arrivals=script, slots=4)
    observation, _ = environment.reset(seed=0)
    while not truncated:
        action = policy(observation, environment.unwrapped.action_masks())
        observation, _, _, truncated, _ = environment.step(action)
    in_the_environment, seen = seen, []
    scheduler = PolicyScheduler(policy, ppo=tiny(preset))
    assert qnexp.simulate(RING, scheduler, arrivals=script, slots=4).summary["masked_actions"] == 1
    assert seen == in_the_environment


@pytest.mark.parametrize("preset", ["quick", "graph"])
@settings(max_examples=10)
@given(rng=rngs)
def test_no_capacity_is_exceeded_and_no_request_is_lost(preset, rng):
    assert_invariants(PolicyScheduler(last, ppo=tiny(preset)), rng)


def test_maskable_ppo_learns_the_right_pick_and_makes_it_as_a_scheduler():
    environment = gymnasium.make(ID, network=TRAP, arrivals=ZERO_TO_THREE, ppo=GRAPH)
    model = model_of(environment=environment, n_steps=64, gamma=0, learning_rate=0.01)
    model.policy.action_net.bias.data[0] = 0.5  # The cheapest path, which never succeeds.
    scheduler = PolicyScheduler(model, ppo=GRAPH)
    before = qnexp.simulate(TRAP, scheduler, arrivals=ZERO_TO_THREE, slots=50)
    model.learn(256)
    after = qnexp.simulate(TRAP, scheduler, arrivals=ZERO_TO_THREE, slots=50)
    assert (before.summary["succeeded"], after.summary["succeeded"] > 40) == (0, True)
    assert before.settings["scheduler.policy"] != after.settings["scheduler.policy"]


@pytest.mark.parametrize("name", ["MaskablePPO", "PPO", "A2C", "DQN"])
def test_a_saved_model_plays_as_the_model_does(name, tmp_path):
    kind = getattr(stable_baselines3, name, MaskablePPO)
    model = model_of(kind, **{"buffer_size": 1} if name == "DQN" else {})
    last_layer = model.policy.q_net.q_net[-1] if name == "DQN" else model.policy.action_net
    last_layer.bias.data[8:] = -99  # Or a model without masks would end every slot at once.
    model.save(file := tmp_path / "model.zip")
    arrivals, state = qnexp.Poisson(rate=16, max=16), random.getstate()
    expected = paths(PolicyScheduler(model, ppo=GRAPH), arrivals=arrivals)
    assert expected.height
    assert paths(PolicyScheduler(path=file, ppo=GRAPH), arrivals=arrivals).equals(expected)
    assert random.getstate() == state
    for loader in (None, kind.load):
        whole = PolicyScheduler(loader, path=file, ppo=GRAPH, trust_code=True)
        assert paths(whole, arrivals=arrivals).equals(expected)


class Marker:
    """Unpickling it makes a directory."""

    def __init__(self, place):
        self.place = str(place)

    def __reduce__(self):
        return os.mkdir, (self.place,)


class OwnExtractor(FlattenExtractor):
    pass


def test_a_files_code_runs_only_if_it_is_trusted(tmp_path):
    def saved(**options):
        environment = gymnasium.make(ID, network=RING, ppo=GRAPH)
        model = MaskablePPO("MlpPolicy", environment, policy_kwargs={"net_arch": [4]} | options)
        model.marker = Marker(tmp_path / "ran")
        model.save(tmp_path / "model.zip")
        return model, {"path": tmp_path / "model.zip", "ppo": GRAPH}

    model, file = saved(activation_fn=torch.nn.ReLU)
    assert paths(PolicyScheduler(**file)).equals(paths(PolicyScheduler(model, ppo=GRAPH)))
    model, file = saved(features_extractor_class=OwnExtractor)
    for loader in (None, MaskablePPO.load):
        with pytest.raises(qnexp.InputError, match=r"scheduler\.trust_code=true"):
            paths(PolicyScheduler(loader, **file))
    assert not (tmp_path / "ran").exists()
    assert paths(PolicyScheduler(**file, trust_code=True)).height
    assert (tmp_path / "ran").exists()


def test_a_model_keeps_its_room_on_another_network_and_is_refused_for_another_agent():
    model, network = model_of(), qnexp.paper_network("ws30")
    assert paths(PolicyScheduler(model, ppo=GRAPH), network).height > 100
    for wrong in (tiny(), tiny("graph", candidates=3), tiny("graph", max_requests=3)):
        with pytest.raises(qnexp.InputError, match=r"shape \(129, 18\).*ppo=graph"):
            paths(PolicyScheduler(model, ppo=wrong))


def test_a_model_keeps_its_columns_where_a_function_gets_all_that_there_are():
    def widths(observation, mask):
        seen.add(observation.shape[1])
        return mask.argmax()

    seen, needy = set(), gymnasium.make(ID, network=RING, ppo=GRAPH, **MIXED)
    assert paths(PolicyScheduler(model_of(), ppo=GRAPH), **MIXED, **STORED).height
    assert paths(PolicyScheduler(model_of(environment=needy), ppo=GRAPH)).height
    old = model_of(environment=needy)
    del old.observation_space.groups  # As in 0.3.0, where only their number told the columns.
    assert paths(PolicyScheduler(old, ppo=GRAPH)).height
    assert paths(PolicyScheduler(widths, ppo=GRAPH), **MIXED, **STORED).height
    assert seen == {29}


def test_observations_are_scaled_as_in_training(tmp_path, caplog):
    scaled = VecNormalize(DummyVecEnv([lambda: gymnasium.make(ID, network=RING, ppo=GRAPH)]))
    model = model_of(environment=scaled, n_steps=64, n_epochs=1).learn(64)

    def by_hand(observation, mask):
        observation = scaled.normalize_obs(observation)
        return model.predict(observation, action_masks=mask, deterministic=True)[0]

    expected = paths(PolicyScheduler(by_hand, ppo=GRAPH))
    assert paths(PolicyScheduler(model, ppo=GRAPH)).equals(expected)
    model.save(tmp_path / "model.zip")
    assert not paths(PolicyScheduler(path=tmp_path / "model.zip", ppo=GRAPH)).equals(expected)
    assert caplog.text.count("VecNormalize") == 1


@pytest.mark.parametrize("action", [0, np.int32(0), np.array([0]), torch.tensor(0)])
def test_any_kind_of_whole_number_is_an_action(action):
    assert paths(PolicyScheduler(lambda *_: action)).height == 20


@pytest.mark.parametrize("action", [None, -1, 32, 0.5, True, "0", np.zeros(2, int), (0, None)])
def test_anything_else_is_named(action):
    with pytest.raises(qnexp.AllocationError, match=r"slot 0: the policy returned .* 0 to 31"):
        paths(PolicyScheduler(lambda *_: action))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "policy: a value is required"),
        ({"policy": 3}, "policy=3: must be a function"),
        ({"policy": MaskablePPO}, "must be a function"),
        ({"policy": "math.pi"}, "must be a function"),
        ({"policy": "model.zip"}, "cannot import it"),
        ({"path": "absent.zip"}, "no such file"),
        ({"path": __file__}, "not a Stable-Baselines3 model"),
        ({"policy": str, "path": __file__}, "returned .* not a function"),
    ],
)
def test_what_is_no_policy_is_refused(arguments, message):
    with pytest.raises(qnexp.InputError, match=message):
        PolicyScheduler(**arguments).check_scenario(scenario_of())


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    model_of().save(tmp_path / "model.zip")
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    with pytest.raises(qnexp.InputError, match="pip install sb3-contrib"):
        paths(PolicyScheduler(path=tmp_path / "model.zip", ppo=GRAPH))


def test_the_function_and_the_observation_are_the_identity():
    def identity(policy, **ppo):
        return str(qnexp.simulate(RING, PolicyScheduler(policy, ppo=tiny(**ppo)), slots=1).settings)

    assert identity(first) == identity(first, seed=3, epochs=9)
    others = [lambda _, mask: mask.argmax(), lambda _, mask: mask.argmin(), first, last]
    assert len({*map(identity, others), identity(first, candidates=3)}) == 5


def test_a_sweep_runs_a_function_again_only_once_its_code_or_file_has_changed(tmp_path):
    code = "def load(path):\n    return lambda _, mask: mask.nonzero()[0][int(path.read_text())]\n"
    sweep = ["-m", "scheduler=policy", "scheduler.policy=mine.load", "scheduler.path=place.txt"]

    def runs_again(code, place):
        (tmp_path / "mine.py").write_text(code)
        (tmp_path / "place.txt").write_text(place)
        done = command(*sweep, "slots=5", "figures=false", "hydra.sweep.dir=out", cwd=tmp_path)
        return "finished earlier" not in done.stdout

    assert runs_again(code, "0")
    assert not runs_again(code, "0")
    assert runs_again(code, "-1")
    assert runs_again(code.replace("int(", "0 * int("), "-1")
