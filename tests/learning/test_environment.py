import pickle
from copy import deepcopy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env

import qnexp
from qnexp.learning.features import FEATURES
from qnexp.simulation.scenario import Scenario
from tests.cases import Script, network_of, plain
from tests.learning.tiny import FLOWS, ID, MIXED, RESERVED, RING, STORED, tiny

JOBS = qnexp.Periodic(rate=0.5, periods=2, period_slots=4, window_us=500)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", ["quick", "graph"])
@pytest.mark.parametrize("parts", [{}, MIXED | STORED, FLOWS | RESERVED])
def test_gymnasiums_checker_passes(preset, parts):
    check_env(gymnasium.make(ID, ppo=tiny(preset), slots=3, **parts).unwrapped)


def played(environment, steps):
    """Random picks, through the ends of episodes."""
    rng, seen = np.random.default_rng(0), []
    for _ in range(steps):
        mask = environment.unwrapped.action_masks()
        seen.append(environment.step(rng.choice(mask.nonzero()[0])))
        if seen[-1][3]:
            seen.append(environment.reset())
    for *_, info in seen:
        if outcome := info.get("outcome"):  # A copy has paths of its own.
            info["outcome"] = plain(dict(outcome.served)), outcome.pairs
    return seen


@pytest.mark.parametrize("copy", [deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize("preset", ["quick", "graph"])
@pytest.mark.parametrize(
    "parts",
    [
        {"dynamics": qnexp.Drift(), "arrivals": qnexp.Bursty(), "retries": 1},
        {"physics": qnexp.RepeaterPhysics(slot_us=500), **MIXED},
        {"dynamics": qnexp.Outages(link_up_slots=6, link_down_slots=2), **MIXED, **STORED},
        FLOWS | RESERVED,
        {"physics": qnexp.RepeaterPhysics(slot_us=200), **FLOWS},  # Its circuits go on.
        {"physics": qnexp.RepeaterPhysics(slot_us=200), "arrivals": JOBS},
    ],
)
def test_a_copy_goes_on_exactly_as_the_original_does(copy, preset, parts):
    original, untouched = (
        gymnasium.make(ID, network=RING, ppo=tiny(preset), slots=12, **parts) for _ in range(2)
    )
    for environment in (original, untouched):
        environment.reset(seed=3)
        while played(environment, 5)[-1][-1].get("slot_ended", True):  # Stop within a slot.
            pass
    first, second, expected = copy(original), copy(original), played(untouched, 80)
    assert len(expected) > 80
    for environment in (first, original, second):
        np.testing.assert_equal(played(environment, 80), expected)


def test_maskable_ppo_trains_on_it_unchanged():
    environment = make_vec_env(ID, n_envs=2, env_kwargs={"network": RING, "slots": 10})
    model = MaskablePPO("MlpPolicy", environment, n_steps=32, n_epochs=2, seed=0)
    before = model.policy.parameters_to_vector()
    model.learn(128)
    assert not np.array_equal(before, model.policy.parameters_to_vector())
    assert all(episode["r"] > 0 for episode in model.ep_info_buffer)
    assert model.ep_info_buffer


def test_the_reward_comes_with_a_slots_last_pick_and_episodes_are_truncated():
    environment = gymnasium.make(ID, dynamics=qnexp.Outages(), slots=5).unwrapped
    observation, _ = environment.reset(seed=1)
    slots, truncated = 0, False
    while not truncated:
        mask = environment.action_masks()
        assert observation.any(axis=1).tolist() == mask.tolist()
        observation, reward, terminated, truncated, info = environment.step(mask.argmax())
        assert (reward != 0) == info["slot_ended"]
        assert not terminated
        slots += info["slot_ended"]
    assert slots == 5
    assert observation.any()


def test_empty_slots_pass_and_a_masked_action_ends_the_slot():
    script = Script(pairs=[[], [], [(0, 1)], [], [(2, 3)]])
    environment = gymnasium.make(ID, network=RING, arrivals=script, slots=9).unwrapped
    assert environment.reset(seed=0)[0][:3, 1].tolist() == [0, 0, 0]
    observation, reward, _, truncated, info = environment.step(31)
    assert (reward, truncated, info["slot_ended"]) == (0, False, True)
    assert observation[:5, 2].tolist() == [1, 1, 0, 0, 0]  # The request waits.
    assert environment.step(31)[0][:5, 2].tolist() == [1, 1, 3, 3, 0]


def test_no_episode_has_a_seed_that_a_run_could_have():
    environment = gymnasium.make(ID, network=RING).unwrapped
    for seed in range(5):
        environment.reset(seed=seed)
        with pytest.raises(qnexp.InputError, match="seed"):
            Scenario(network=RING, seed=environment.simulation.scenario.seed)


@pytest.mark.parametrize(
    "arguments",
    [{"seed": 1}, {"ppo": "graph"}, {"slot": 5}, {"shaping": "much"}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(qnexp.InputError, match=next(iter(arguments))):
        gymnasium.make(ID, **arguments)


def test_a_file_is_remarked_on_once_and_unsuited_parts_are_refused_at_once(tmp_path, caplog):
    (file := tmp_path / "trace.csv").write_text("slot,source,destination,value\n0,0,1,2\n9,1,2,3\n")
    with caplog.at_level("INFO", "qnexp"):
        environment = gymnasium.make(ID, network=RING, arrivals=qnexp.Trace(path=file), slots=4)
        for seed in range(3):
            environment.reset(seed=seed)
    assert len(caplog.messages) == len(set(caplog.messages)) == 2
    assert "slots=4 leaves out 1" in caplog.text
    with pytest.raises(qnexp.InputError, match="physics=repeater"):
        gymnasium.make(ID, pairs=qnexp.StoredPairs())


def test_the_step_that_ends_a_slot_gives_the_slot_and_its_outcome():
    environment = gymnasium.make(ID, network=RING, ppo=tiny("graph", link_price=0), slots=6)
    environment.reset(seed=0)
    indexes, truncated = [], False
    while not truncated:
        action = environment.unwrapped.action_masks().argmax()
        _, reward, _, truncated, info = environment.step(action)
        assert set(info) == (
            {"slot_ended", "slot", "outcome"} if info["slot_ended"] else {"slot_ended"}
        )
        if info["slot_ended"]:
            slot, outcome = info["slot"], info["outcome"]
            assert isinstance(slot, qnexp.Slot)
            assert reward == len(outcome.winners) - min(len(slot.queue), 16)
            assert deepcopy(info)["slot"] is slot
            assert pickle.loads(pickle.dumps(info))["slot"] == slot
            indexes.append(slot.index)
    assert indexes == list(range(6))


def test_shaped_rewards_are_the_picks_effects_on_the_expected_reward():
    def total(actions):
        """One request with two paths that share no link, and no price."""
        parts = {"arrivals": Script(pairs=[[(1, 3)]]), "physics": qnexp.PaperPhysics(attempts=1)}
        settings = tiny("graph", link_price=0, candidates=2)
        environment = gymnasium.make(ID, network=RING, ppo=settings, shaping=True, **parts)
        chances = environment.reset(seed=0)[0][:2, FEATURES.index("success_probability")]
        return sum(environment.step(action)[1] for action in actions), chances

    (both, (first, second)), (one, _), (none, _) = total([0, 1]), total([0, 20]), total([20])
    assert both == pytest.approx(0)
    assert one / none == pytest.approx((1 - first) * second / (1 - (1 - first) * (1 - second)))
    assert none < 0


def test_ppo_shaping_is_not_ignored_in_silence(caplog):
    for arguments in ({}, {"ppo": tiny("paper")}, {"ppo": tiny(shaping=True), "shaping": False}):
        gymnasium.make(ID, **arguments)
    assert not caplog.text
    gymnasium.make(ID, ppo=tiny(shaping=True))
    assert "shaping=True" in caplog.text


def test_an_episode_includes_its_cooldown():
    parts = {"arrivals": Script(pairs=[[(0, 1)] * 3]), "slots": 1, "cooldown_slots": 9}
    environment = gymnasium.make(ID, network=network_of([(0, 1)]), **parts)
    environment.reset(seed=0)
    assert [environment.step(0)[3] for _ in range(3)] == [False, False, True]
