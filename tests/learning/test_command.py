"""`python -m qnexp.train`, as a user runs it."""

import json

import polars as pl
import pytest

import qnexp
from tests.commands import command, refusal
from tests.learning.tiny import LEARNERS, OVERRIDES, tiny
from tests.offline_runs import offline_run

TRAIN = "qnexp.train"


def test_training_writes_a_policy_and_its_curve_and_fills_the_cache(tmp_path, cache):
    arguments = [*OVERRIDES, "ppo.evaluation_slots=3", "wandb.mode=offline", "hydra.run.dir=out"]
    done = command(*arguments, cwd=tmp_path, module=TRAIN)
    assert done.stdout.startswith("Policy: out/policy.ckpt\nHeld-out reward per slot: ")
    assert "for max_success (" in done.stdout
    *chosen, training, offline = done.stderr.splitlines()
    assert all(line.startswith("Chosen") for line in chosen)
    assert training.startswith("training the PPO policy for 2 epochs")
    assert "To send it" in offline
    assert (tmp_path / "out/learning_curve.png").read_bytes().startswith(b"\x89PNG")

    history = pl.read_csv(tmp_path / "out/learning_curve.csv")
    logged = offline_run(tmp_path / "out")[2]
    for key in [
        "reward",
        "policy_loss",
        "value_loss",
        "entropy",
        "kl",
        "clip_fraction",
        "explained_variance",
        "steps",
        "held_out_reward",
        "heuristic_reward",
    ]:
        assert [row[f"train/{key}"] for row in logged[:2]] == pytest.approx(history[key].to_list())

    schedulers = (
        qnexp.Ppo(checkpoint=tmp_path / "out/policy.ckpt"),
        qnexp.Ppo(ppo=tiny(evaluation_slots=3)),
    )
    stored, cached = (qnexp.simulate(qnexp.paper_network("ws10"), s, slots=50) for s in schedulers)
    assert stored.paths.equals(cached.paths)
    assert len(list(cache.glob("*.ckpt"))) == 1

    policy = (tmp_path / "out/policy.ckpt").read_bytes()
    assert "another policy" in refusal(*arguments, "ppo.seed=1", cwd=tmp_path, module=TRAIN)
    assert (tmp_path / "out/policy.ckpt").read_bytes() == policy

    # A damaged policy is made anew from the cache, and its W&B run goes on.
    curve = (tmp_path / "out/learning_curve.csv").read_bytes()
    (tmp_path / "out/policy.ckpt").write_bytes(policy[:-100])
    done = command(*arguments, "figures=false", cwd=tmp_path, module=TRAIN)
    assert "earlier" not in done.stdout and "is damaged" in done.stderr
    assert qnexp.Ppo(checkpoint=tmp_path / "out/policy.ckpt")
    logs = list(tmp_path.glob("out/wandb/offline-run-*/*.wandb"))
    assert (len(logs), len({log.name for log in logs})) == (2, 1)
    assert (logs[0].parent / "files/policy.ckpt").exists()

    (tmp_path / "out/learning_curve.csv").write_bytes(curve[:-50])
    assert "finished earlier" in command(*arguments, cwd=tmp_path, module=TRAIN).stdout
    assert (tmp_path / "out/learning_curve.csv").read_bytes() == curve
    assert (tmp_path / "out/learning_curve.png").exists()


def test_a_sweep_keeps_the_policy_that_it_replaces(tmp_path):
    sweep = "-m", "topology=file", "topology.path=net.csv", "physics=paper", *OVERRIDES[1:]
    policies = []
    for length in (5, 6):
        (tmp_path / "net.csv").write_text(f"source,target,length_km\na,b,{length}\n")
        command(*sweep, "figures=false", "hydra.sweep.dir=out", cwd=tmp_path, module=TRAIN)
        policies += [file.read_bytes() for file in tmp_path.glob("out/*/policy.ckpt")]
    (kept,) = tmp_path.glob("out/superseded/*/policy.ckpt")
    assert kept.read_bytes() == policies[0] != policies[1]


def test_parallel_jobs_share_one_training_and_match_a_run_in_this_process(tmp_path, cache):
    sweep = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=."]
    jobs = ["scheduler=ppo", "slots=50", "seed=0,1", "figures=false"]
    done = command(*sweep, *OVERRIDES, *jobs, cwd=tmp_path)
    assert done.stderr.count("training the PPO policy for") == 1
    next(cache.glob("*.ckpt")).unlink()
    here = qnexp.simulate(qnexp.paper_network("ws10"), qnexp.Ppo(ppo=tiny()), slots=50, seed=1)
    (directory,) = tmp_path.glob("*,seed=1*")
    assert qnexp.load_run(directory).paths.equals(here.paths)
    assert json.loads((directory / "run.json").read_text())["settings"]["ppo.seed"] == 0


def test_a_sweep_gives_each_learner_and_seed_its_own_policy_and_log(tmp_path):
    sweep = ["-m", "scheduler=a2c,dqn", "ppo.seed=0,1", "wandb.mode=offline", "hydra.sweep.dir=."]
    done = command(*sweep, *OVERRIDES, "figures=false", cwd=tmp_path, module=TRAIN)
    printed = done.stdout.splitlines()[0].partition("Policy: ")[2]
    pasted = ["scheduler=a2c", f"scheduler.checkpoint={printed}", "topology=ws10", "slots=2"]
    command(*pasted, "figures=false", cwd=tmp_path)
    assert len({file.read_bytes() for file in tmp_path.glob("*/policy.ckpt")}) == 4
    for learner, key in [("a2c", "entropy"), ("dqn", "td_error")]:
        directory = next(tmp_path.glob(f"scheduler={learner}*"))
        assert LEARNERS[learner](checkpoint=directory / "policy.ckpt")
        logged = [row[f"train/{key}"] for row in offline_run(directory)[2][:2]]
        assert logged == pytest.approx(pl.read_csv(directory / "learning_curve.csv")[key].to_list())


def test_another_scheduler_is_refused(tmp_path):
    assert "only scheduler=ppo" in refusal("scheduler=milp", cwd=tmp_path, module=TRAIN)


def test_a_users_file_is_not_overwritten(tmp_path):
    (tmp_path / "policy.ckpt").write_text("mine")
    assert "would overwrite" in refusal("hydra.run.dir=.", cwd=tmp_path, module=TRAIN)
    assert (tmp_path / "policy.ckpt").read_text() == "mine"
