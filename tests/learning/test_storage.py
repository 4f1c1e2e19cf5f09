import errno
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import qnexp
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.storage import trained, training_hash
from qnexp.network.network import DemandTable, Load
from qnexp.runs.run import Run
from qnexp.simulation.loop import Simulation
from qnexp.simulation.recording import TableStore
from qnexp.traffic.arrivals import Arrivals
from tests.cases import Script, plain, slot_of
from tests.learning.tiny import LEARNERS, RING, scenario_of, tiny, weights

STORED = Path(__file__).parent / "stored" / "format1"
"""Written by the first release, with the picks that it made. Never write them anew."""

OTHER_RUN = {"seed": 5, "slots": 7, "retries": 2, "dynamics": qnexp.Drift(), "queue_limit": 2}
PAIRS = [(1, 3), (0, 2), (2, 1), (3, 0)]


@pytest.mark.parametrize("agent", ["paper", "graph"])
def test_format_1_still_opens_and_picks_the_same_paths(agent):
    scheduler = qnexp.Ppo(checkpoint=STORED / f"{agent}.ckpt")
    scheduler.start(scenario_of())
    picks = json.loads((STORED / "picks.json").read_text())[agent]
    assert plain(scheduler.schedule(slot_of(RING, PAIRS))) == {int(n): picks[n] for n in picks}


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
        (edited(lambda content: content.update(format_version=2)), "version 2.*upgrade qnexp"),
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


def test_the_hash_changes_with_all_that_training_depends_on():
    scenarios = [
        scenario_of(),
        scenario_of(replace(RING, duplex=True)),
        scenario_of(replace(RING, length_km=RING.length_km + 1)),
        scenario_of(replace(RING, load=Load(3, 8))),
        scenario_of(replace(RING, fidelity=np.full(5, 0.9))),
        scenario_of(replace(RING, relay_only=np.arange(4) == 0)),
        *(
            scenario_of(
                replace(RING, demands=DemandTable(np.array([pair]), np.ones(1))),
                arrivals=qnexp.Demands(),
            )
            for pair in [(0, 1), (0, 2)]
        ),
        scenario_of(physics=qnexp.PaperPhysics(attempts=4)),
        scenario_of(physics=qnexp.EnsemblePhysics()),
        scenario_of(arrivals=qnexp.Poisson(rate=6)),
        scenario_of(arrivals=qnexp.Hotspot()),
        scenario_of(arrivals=qnexp.Bursty()),
    ]
    policies = [tiny(), tiny(seed=1), tiny(clip=0.3), tiny("graph"), tiny("graph", link_price=0.1)]
    policies += [tiny(learner="a2c"), tiny(learner="dqn"), tiny(learner="dqn", replay_picks=9)]
    hashes = {training_hash(scenario, policy) for scenario in scenarios for policy in policies}
    assert len(hashes) == len(scenarios) * len(policies)


def test_what_the_hash_leaves_out_does_not_reach_training(cache):
    first = trained(scenario_of(), tiny())
    (file,) = cache.glob("*.ckpt")
    file.unlink()
    other_run = scenario_of(arrivals=Script(pairs=[[(0, 1)]]), **OTHER_RUN)
    assert weights(trained(other_run, tiny(link_price=0.5))) == weights(first)
    assert list(cache.glob("*.ckpt")) == [file]


def test_jobs_that_start_together_train_once(cache, caplog):
    with caplog.at_level("INFO", "qnexp"), ThreadPoolExecutor() as pool:
        policies = list(pool.map(trained, [scenario_of()] * 3, [tiny()] * 3))
    assert caplog.text.count("training a PPO policy for 2 epochs") == 1
    assert weights(policies[0]) == weights(policies[1]) == weights(policies[2])


def test_a_damaged_entry_is_trained_anew(cache, caplog):
    first = trained(scenario_of(), tiny())
    next(cache.glob("*.ckpt")).write_bytes(b"PK")
    assert weights(trained(scenario_of(), tiny())) == weights(first)
    assert caplog.text.count("is damaged") == 1


def test_a_cache_that_cannot_be_written_is_named(cache):
    cache.parent.touch()
    with pytest.raises(qnexp.InputError, match="QNEXP_CACHE_DIR"):
        trained(scenario_of(), tiny())


def test_the_hashes_of_the_first_release_hold():
    ws20 = scenario_of(qnexp.paper_network("ws20"))
    sparse = scenario_of(ws20.network, arrivals=qnexp.Poisson(rate=0.5))
    bursty = scenario_of(ws20.network, arrivals=qnexp.Bursty())
    graph = qnexp.PpoSettings.preset("graph")
    assert training_hash(ws20, qnexp.PpoSettings()) == "0c11372aefb5212a"
    assert training_hash(sparse, graph) == "4d6f8fd83e898b5d"
    assert training_hash(bursty, graph) == "2f561c912100ec9c"


def test_a_key_that_the_learner_does_not_use_is_no_part_of_the_hash_or_the_run(caplog):
    assert training_hash(scenario_of(), tiny(learner="dqn")) == training_hash(
        scenario_of(), tiny(learner="dqn", clip=0.5, entropy_weight=1)
    )
    assert qnexp.A2c(ppo=tiny(clip=0.5)).describe() == qnexp.A2c(ppo=tiny()).describe()
    assert qnexp.Dqn(ppo=tiny("paper"))
    assert caplog.messages == ["ppo.clip has no effect on scheduler=a2c"]


class Drawn(Arrivals):
    def batches(self, network, slots, rng):
        return ([(1, int(rng.integers(2, 4)))] for _ in range(slots))


@pytest.mark.parametrize("traffic", ["auto", "scenario"])
@pytest.mark.parametrize("sparse", [qnexp.Bursty(rate=0.2, max=1), Drawn()])
def test_sparse_traffic_is_trained_on_only_if_asked(traffic, sparse, cache, monkeypatch):
    queued, open_slot = [], Simulation.open_slot

    def spy(simulation):
        queued.append(len((slot := open_slot(simulation)).queue))
        return slot

    monkeypatch.setattr(Simulation, "open_slot", spy)
    trained(scenario_of(arrivals=sparse), tiny(traffic=traffic))
    assert (max(queued) == 1) == (traffic == "scenario")


def test_no_trace_is_trained_on(tmp_path, cache, caplog):
    (file := tmp_path / "trace.csv").write_text("slot,source,destination\n0,0,1\n")
    for trace in (qnexp.Trace(path=file), Script(pairs=[[(0, 1)]] * 99)):
        policy = trained(scenario_of(arrivals=trace), tiny(traffic="scenario"))
        assert weights(policy) == weights(trained(scenario_of(), tiny()))
    assert caplog.text.count("never trains on the trace") == 2
