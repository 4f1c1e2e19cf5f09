import signal
import sys
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch

import qnexp
from qnexp.learning.cache import policy_file, trained
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.policy import Player
from qnexp.learning.scenarios import Episodes, training_scenario
from qnexp.simulation.loop import Simulation
from tests.cases import slot_of
from tests.learning.tiny import ID, LEARNERS, RING, TRAP, ZERO_TO_THREE, scenario_of, tiny, weights


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("preset", ["quick", "paper", "graph"])
def test_it_learns_the_pick_that_is_known_to_be_right(preset, learner):
    scenario = scenario_of(TRAP, arrivals=ZERO_TO_THREE)

    def route(checkpoint):
        ((path,),) = Player(scenario, checkpoint.policy).schedule(slot_of(TRAP, [(0, 3)])).values()
        return path.nodes

    short = {"epochs": 10, "learning_rate": 0.02, "batch_size": 8 if learner == "a2c" else 32}
    seeds = (tiny(preset, learner, seed=seed, **short) for seed in range(20))
    wrong = next(s for s in seeds if route(Checkpoint.untrained(scenario, s)) == (0, 1, 3))
    checkpoint = trained(scenario, wrong)
    assert route(checkpoint) == (0, 1, 2, 3)
    rewards = [epoch["reward"] for epoch in checkpoint.history]
    assert sum(rewards[5:]) > sum(rewards[:5])


def test_the_learning_rate_falls_along_a_cosine():
    history = trained(scenario_of(), tiny(epochs=4, final_learning_rate=0)).history
    assert [epoch["learning_rate"] for epoch in history] == pytest.approx(
        [1e-3, 8.5355e-4, 5e-4, 1.4645e-4], rel=1e-4
    )


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("preset", ["paper", "graph"])
def test_an_interrupted_training_resumes_to_the_same_policy(preset, learner, cache, caplog):
    scenario, settings, seen = scenario_of(), tiny(preset, learner, epochs=13), []
    whole = trained(scenario, settings)
    next(cache.glob("*.ckpt")).unlink()

    def interrupt(history):
        if len(history) == 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained(scenario, settings, interrupt)
    with caplog.at_level("INFO", "qnexp"):
        resumed = trained(scenario, settings, lambda history: seen.append(len(history)))
    assert "after epoch 10 of 13" in caplog.text
    assert seen == [11, 12, 13]
    assert (weights(resumed), resumed.history) == (weights(whole), whole.history)
    assert not list(cache.glob("*.resume"))


def test_the_launchers_signal_handlers_stay_in_charge(cache):
    """submitit ignores Slurm's SIGTERM, and requeues the run and exits on the later SIGUSR2."""
    seen = []

    def preempt(history):
        seen.append(len(history))
        signal.raise_signal(signal.SIGTERM if len(history) == 1 else signal.SIGUSR2)

    before = signal.signal(signal.SIGTERM, lambda *_: seen.append("ignored"))
    signal.signal(signal.SIGUSR2, lambda *_: sys.exit(7))
    try:
        with pytest.raises(SystemExit, match="7"):
            trained(scenario_of(), tiny(epochs=3), preempt)
    finally:
        signal.signal(signal.SIGTERM, before)
        signal.signal(signal.SIGUSR2, signal.SIG_DFL)
    assert seen == [1, "ignored", 2]


def test_training_leaves_torchs_global_state_alone(cache):
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(2)
    first, second = (trained(scenario_of(), tiny(seed=seed)) for seed in (0, 1))
    assert torch.get_num_threads() == 2
    torch.set_num_threads(threads)
    assert torch.equal(state, torch.get_rng_state())
    assert weights(first) != weights(second)


def test_a_network_that_can_serve_nothing_is_refused():
    dead = replace(RING, memories=np.zeros(4, int))
    with pytest.raises(qnexp.InputError, match="nothing to train on"):
        trained(scenario_of(dead), tiny(rollout_picks=4))


@pytest.mark.skipif(torch.accelerator.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_refused():
    with pytest.raises(qnexp.InputError, match="device=cpu"):
        trained(scenario_of(), tiny(device="gpu"))


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="there is no GPU")
def test_a_policy_trained_on_a_gpu_runs_on_the_cpu():
    assert qnexp.simulate(RING, qnexp.Ppo(ppo=tiny(device="gpu")), slots=5).summary["succeeded"]


def test_evaluating_changes_no_weight_and_sets_the_policy_beside_the_heuristic():
    scenario = scenario_of(TRAP, arrivals=ZERO_TO_THREE)
    short = {"epochs": 20, "learning_rate": 0.02, "batch_size": 32, "link_price": 0}
    plain, evaluated = (
        trained(scenario, tiny("graph", evaluation_slots=n, **short)) for n in (0, None)
    )
    assert weights(plain) == weights(evaluated)
    assert [each["steps"] for each in plain.history] == list(range(32, 641, 32))
    points = [each for each in evaluated.history if "held_out_reward" in each]
    assert [each["steps"] // 32 for each in points] == [1, *range(2, 21, 2)]
    # One request comes in each slot, which is worth 0 if it succeeds and −1 if not.
    last = points[-1]
    assert last["held_out_reward"] == pytest.approx(last["held_out_pairs_per_slot"] - 1)
    assert last["held_out_pairs_per_slot"] == last["heuristic_pairs_per_slot"] > 0.8


def simulated(monkeypatch):
    """The scenarios of all simulations from now on."""
    scenarios, start = [], Simulation.__init__

    def spy(simulation, scenario, **options):
        scenarios.append(scenario)
        start(simulation, scenario, **options)

    monkeypatch.setattr(Simulation, "__init__", spy)
    return scenarios


def test_a_family_trains_and_is_evaluated_on_networks_that_no_run_can_have(monkeypatch, cache):
    settings, seen = tiny("graph", networks=3, evaluation_slots=1), simulated(monkeypatch)
    for seed in (0, 1):
        trained(scenario_of(qnexp.paper_network("ws10", seed=seed)), settings)
    assert len(list(cache.glob("*.ckpt"))) == 1
    training, held_out = (
        {each.network.digest(): each.network.origin["topology.seed"] for each in part}
        for part in (seen[:4], seen[4:])
    )
    assert (len(training), len(held_out), training.keys() & held_out.keys()) == (3, 8, set())
    assert not {each.seed for each in seen[:4]} & {each.seed for each in seen[4:]}
    with pytest.raises(qnexp.InputError, match="seed"):
        qnexp.paper_network("ws10", seed=min(*training.values(), *held_out.values()))


def test_the_environment_draws_from_a_family():
    environment = gymnasium.make(ID, network=qnexp.Line(nodes=9), ppo=tiny("graph", networks=3))
    lengths = set()
    for seed in range(20):
        environment.reset(seed=seed)
        lengths.add(environment.unwrapped.graph().link_rows[:, -1].tobytes())
    assert len(lengths) == 3


def test_what_has_no_family_is_refused():
    fixed = qnexp.Line(lengths_km=[5], attenuations_db_km=[0.2]).build()
    for network in (RING, fixed):
        with pytest.raises(qnexp.InputError, match="networks=2: this network has no family"):
            trained(scenario_of(network), tiny("graph", networks=2))
    with pytest.raises(qnexp.InputError, match="needs ppo=graph"):
        tiny(networks=2)


def test_a_training_goes_on_from_a_checkpoint(tmp_path):
    (first := trained(scenario_of(), tiny("graph"))).save(file := tmp_path / "first.ckpt")
    still = {"learning_rate": 1e-30, "final_learning_rate": 0, "start_from": file}
    assert weights(trained(scenario_of(), tiny("graph", seed=5, **still))) == weights(first)
    further = trained(scenario_of(), tiny("graph", start_from=file))
    assert weights(further) != weights(first)
    further.save(file)  # Its content counts, and not its name.
    assert weights(trained(scenario_of(), tiny("graph", seed=5, **still))) == weights(further)
    for settings, advice in [
        (tiny("graph", hidden=9, start_from=file), "set ppo.hidden=8"),
        (tiny(start_from=file), "set ppo=graph"),
        (tiny("graph", "dqn", start_from=file), "set scheduler=ppo"),
        (tiny("graph", features=lambda *_: [1], start_from=file), "set ppo.features=null"),
    ]:
        with pytest.raises(qnexp.InputError, match=advice):
            trained(scenario_of(), settings)


def test_a_training_sees_all_of_a_schedule_however_short_its_episodes(tmp_path):
    def lengths_seen(km):
        (file := tmp_path / f"{km}.csv").write_text(f"slot,source,target,length_km\n500,0,1,{km}\n")
        scenario = scenario_of(dynamics=qnexp.Schedule(path=file))
        episodes = Episodes(training_scenario(scenario, tiny()), None)
        first_slots = (episodes.start(seed, 9).open_slot() for seed in range(12))
        return {slot.network.length_km[0] for slot in first_slots}, policy_file(scenario, tiny())

    (one, one_hash), (other, other_hash) = lengths_seen(20), lengths_seen(30)
    assert (one, other) == ({5, 20}, {5, 30})
    assert one_hash != other_hash
