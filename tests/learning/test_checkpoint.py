import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml

import qnexp
from qnexp.learning.cache import trained
from qnexp.learning.checkpoint import Checkpoint
from qnexp.runs.run import Run
from qnexp.simulation.recording import TableStore
from tests.cases import plain, slot_of
from tests.learning.tiny import LEARNERS, RING, scenario_of, tiny

STORED = Path(__file__).parent / "stored" / "format1"
"""Written by the first release, with the picks that it made. Never write them anew."""

PAIRS = [(1, 3), (0, 2), (2, 1), (3, 0)]


@pytest.mark.parametrize("agent", ["paper", "graph"])
def test_format_1_still_opens_and_picks_the_same_paths(agent):
    scheduler = qnexp.Ppo(checkpoint=STORED / f"{agent}.ckpt")
    scheduler.start(scenario_of())
    picks = json.loads((STORED / "picks.json").read_text())[agent]
    assert plain(scheduler.schedule(slot_of(RING, PAIRS))) == {int(n): picks[n] for n in picks}


@pytest.mark.parametrize(
    ("file", "succeeded", "paths"),
    [
        (STORED / "graph.ckpt", 277, 729),
        (STORED.parents[2] / "release/stored/0.3.0/flows.ckpt", 278, 480),
    ],
)
def test_an_earlier_graph_agent_is_offered_no_detours(file, succeeded, paths):
    """The figures are those that release 0.3.0 gives."""
    result = qnexp.simulate(qnexp.paper_network("ws20"), qnexp.Ppo(checkpoint=file), slots=50)
    assert (result.summary["succeeded"], result.paths.height) == (succeeded, paths)


def test_only_the_papers_agent_is_tied_to_its_network():
    for network in (qnexp.paper_network("ws10"), replace(RING, length_km=RING.length_km * 2)):
        with pytest.raises(qnexp.InputError, match="another network: 4 nodes, 5 links"):
            Run(scenario_of(network), qnexp.Ppo(checkpoint=STORED / "paper.ckpt"), TableStore())
        result = qnexp.simulate(network, qnexp.Ppo(checkpoint=STORED / "graph.ckpt"), slots=9)
        assert result.summary["succeeded"]


def edited(change):
    def edit(file):
        content = torch.load(file, weights_only=True)
        change(content)
        torch.save(content, file)

    return edit


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "no such file"),
        (lambda file: file.write_bytes(b""), "damaged"),
        (lambda file: file.write_bytes(file.read_bytes()[:-200]), "damaged"),
        (lambda file: file.write_text("seed: 0"), "damaged"),
        (lambda file: torch.save(torch.zeros(3), file), "not a policy"),
        (edited(lambda content: content.update(history=Path("an object"))), "not a policy"),
        (edited(lambda content: content["weights"].popitem()), "damaged"),
        (edited(lambda content: content["weights"]["actor.bias"].fill_(torch.nan)), "damaged"),
        (edited(lambda content: content.update(format_version=9)), "version 9.*upgrade qnexp"),
    ],
)
def test_a_bad_checkpoint_is_refused_at_once(tmp_path, spoil, message):
    spoil(file := Path(shutil.copy(STORED / "paper.ckpt", tmp_path)))
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.Ppo(checkpoint=file)


def test_one_changed_bit_of_a_weight_is_noticed(tmp_path):
    stored = bytearray((STORED / "paper.ckpt").read_bytes())
    weights = torch.load(STORED / "paper.ckpt", weights_only=True)["weights"]["actor.weight"]
    stored[stored.index(weights.numpy().tobytes())] ^= 1
    (tmp_path / "policy.ckpt").write_bytes(stored)
    with pytest.raises(qnexp.InputError, match="damaged"):
        qnexp.Ppo(checkpoint=tmp_path / "policy.ckpt")


def test_a_checkpoint_takes_the_place_of_the_ppo_settings(caplog):
    scheduler = qnexp.Ppo(checkpoint=STORED / "graph.ckpt", ppo=qnexp.PpoSettings(seed=3))
    settings = qnexp.simulate(RING, scheduler, slots=2).settings
    assert "have no effect" in caplog.text
    assert settings["scheduler.checkpoint"].startswith("graph.ckpt#")
    assert not [key for key in settings if key.startswith("ppo")]


@pytest.mark.parametrize("learner", LEARNERS)
def test_only_its_own_learner_takes_a_checkpoint(learner, tmp_path, caplog):
    Checkpoint.untrained(scenario_of(), tiny(learner=learner)).save(file := tmp_path / "a.ckpt")
    settings = qnexp.simulate(RING, LEARNERS[learner](checkpoint=file), slots=2).settings
    assert (settings["scheduler"], "no effect" in caplog.text) == (learner, False)
    assert "scheduler.replay_picks" not in settings
    for other in LEARNERS.keys() - {learner}:
        with pytest.raises(qnexp.InputError, match=f"by {learner.upper()}.*scheduler={learner}"):
            LEARNERS[other](checkpoint=file)


def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, monkeypatch):
    def fill(file, content):
        file.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(OSError, match="No space"):
        Checkpoint.untrained(scenario_of(), tiny()).save(tmp_path / "policy.ckpt")
    assert not list(tmp_path.iterdir())


def test_a_run_records_its_checkpoints_training_and_replicates_pool(tmp_path):
    scenarios = [scenario_of(), scenario_of(), scenario_of(physics=qnexp.PaperPhysics(attempts=4))]
    results = []
    for seed, scenario in enumerate(scenarios):
        trained(scenario, tiny("graph", seed=seed)).save(file := tmp_path / f"{seed}.ckpt")
        results.append(qnexp.simulate(RING, qnexp.Ppo(checkpoint=file), slots=5))
    assert sorted(qnexp.compare_runs(results)["runs"]) == [1, 2]
    results[1].save(tmp_path / "run")
    config = yaml.safe_load((tmp_path / "run/config.yaml").read_text())["scheduler"]["ppo"]
    assert (config["seed"], config["agent"], config["hidden"]) == (1, "graph", 8)
