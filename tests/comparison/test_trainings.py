import json
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats

import qnexp


def add_training(directory, hidden, seed):
    """Its held-out score after epoch e is e + hidden + seed, and is taken in even epochs."""
    directory.mkdir(parents=True)
    settings = {"scheduler": "ppo", "topology": "ws10", "ppo.hidden": hidden, "ppo.seed": seed}
    record = {"settings": settings, "kinds": {}, "heuristic": "max_success"}
    (directory / "training.json").write_text(json.dumps(record))
    epoch = pl.col("epoch")
    score = pl.when(epoch % 2 == 0).then(epoch + hidden + seed)
    pl.DataFrame({"epoch": range(1, 5)}).with_columns(
        reward=0.5,
        steps=100 * epoch,
        held_out_reward=score,
        held_out_pairs_per_slot=score,
        heuristic_reward=score * 0 + 30,
        heuristic_pairs_per_slot=score * 0 + 30,
    ).write_csv(directory / "learning_curve.csv")
    (directory / "policy.ckpt").touch()


def test_the_curves_of_a_training_sweep_are_overlaid_with_intervals(tmp_path):
    for hidden, seed in product((8, 16), range(3)):
        add_training(tmp_path / f"sweep/{hidden}-{seed}", hidden, seed)
    frame = qnexp.compare_runs(tmp_path / "sweep", out=tmp_path / "out", metrics="held_out_reward")
    assert frame.select("ppo.hidden", "runs", "held_out_reward").rows() == [(8, 3, 13), (16, 3, 21)]
    curves = pl.read_csv(tmp_path / "out/learning_curves.csv").drop_nulls("held_out_reward")
    assert curves.select("steps", "held_out_reward").rows()[:2] == [(200, 11), (400, 13)]
    half_width = stats.t.ppf(0.975, 2) * stats.sem([0, 1, 2])
    assert np.allclose(curves["held_out_reward_ci95"], half_width)
    assert (tmp_path / "out/learning_curves.pdf").exists()


def test_a_training_that_is_still_going_counts_as_far_as_it_got(tmp_path, caplog):
    add_training(tmp_path / "0", 8, 0)
    (tmp_path / "0/policy.ckpt").unlink()
    file = tmp_path / "0/learning_curve.csv"
    file.write_bytes(file.read_bytes()[:-9])
    assert qnexp.compare_runs(tmp_path)["held_out_reward"].item() == 10
    assert "1 of 1 trainings are unfinished" in caplog.text
    with pytest.raises(qnexp.InputError, match="these are trainings"):
        qnexp.compare_runs(tmp_path, ceiling=True)


def test_trainings_beside_runs_are_listed_as_left_out(tmp_path, add_run, caplog):
    add_run(), add_training(tmp_path / "trained", 8, 0)
    assert qnexp.compare_runs(tmp_path)["scheduler"].to_list() == ["dynamic_efficient"]
    assert "skipped: 1 training; for learning curves, name only trainings" in caplog.text


def test_trainings_that_kept_only_their_config_pool_too(tmp_path):
    for seed in range(2):
        (directory := tmp_path / str(seed)).mkdir()
        ppo = {"seed": seed, "rollout_picks": 64}
        config = {"scheduler": {"_target_": "qnexp.Ppo", "ppo": ppo}, "ppo": ppo, "seed": 0}
        (directory / "config.yaml").write_text(json.dumps(config))
        (directory / "learning_curve.csv").write_text(f"epoch,reward\n1,0\n2,{seed}\n")
    assert qnexp.compare_runs(tmp_path).select("scheduler", "runs", "reward").row(0) == (
        "ppo",
        2,
        0.5,
    )


def test_different_reward_functions_are_not_compared_in_reward(tmp_path, caplog):
    for price, seed in product((1, 2), range(2)):
        add_training(directory := tmp_path / f"{price}-{seed}", price, seed)
        record = directory / "training.json"
        record.write_text(record.read_text().replace("ppo.hidden", "ppo.link_price"))
    row = qnexp.compare_runs(tmp_path).row(0, named=True)
    assert (row["held_out_pairs_per_slot_diff"], row["held_out_reward_diff"]) == (-1, None)
    assert "reward functions differ" in caplog.text
