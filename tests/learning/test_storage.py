from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.learning.cache import policy_file, trained
from qnexp.learning.scenarios import Episodes, training_scenario
from qnexp.network.network import DemandTable, Load
from qnexp.runs import defaults
from qnexp.simulation.loop import Simulation
from qnexp.traffic.arrivals import Arrivals
from tests.cases import Script
from tests.learning.tiny import RING, scenario_of, tiny, weights

OTHER_RUN = {"seed": 5, "slots": 7, "retries": 2, "dynamics": qnexp.Drift(), "queue_limit": 2}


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
    hashes = {policy_file(scenario, policy) for scenario in scenarios for policy in policies}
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
    assert caplog.text.count("training the PPO policy for 2 epochs") == 1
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


def test_no_policy_of_another_results_version_is_reused(monkeypatch):
    before = policy_file(scenario_of(), tiny())
    monkeypatch.setattr("qnexp.learning.checkpoint.RESULTS_VERSION", -1)
    assert policy_file(scenario_of(), tiny()) != before


def test_a_key_that_the_learner_does_not_use_is_no_part_of_the_hash_or_the_run(caplog):
    assert policy_file(scenario_of(), tiny(learner="dqn")) == policy_file(
        scenario_of(), tiny(learner="dqn", clip=0.5, entropy_weight=1)
    )
    assert qnexp.A2c(ppo=tiny(clip=0.5)).describe() == qnexp.A2c(ppo=tiny()).describe()
    assert qnexp.Dqn(ppo=tiny("paper"))
    assert caplog.messages == ["ppo.clip has no effect, since scheduler=a2c does not use it"]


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


class Reacting(Drawn):
    _slots: int = 0

    def observe(self, outcome):
        self._slots += 1


def test_episodes_do_not_share_arrivals_that_remember():
    episodes = Episodes(scenario_of(arrivals=Reacting()), None)
    simulations = [episodes.start(seed, 9) for seed in range(2)]
    simulations[0].open_slot()
    simulations[0].close_slot({})
    assert [each.scenario.arrivals._slots for each in simulations] == [1, 0]


def test_no_trace_is_trained_on(tmp_path, cache, caplog):
    (file := tmp_path / "trace.csv").write_text("slot,source,destination\n1,0,1\n")
    for trace in (qnexp.Trace(path=file), Script(pairs=[[(0, 1)]] * 99)):
        policy = trained(scenario_of(arrivals=trace), tiny(traffic="scenario"))
        assert weights(policy) == weights(trained(scenario_of(), tiny()))
    assert caplog.text.count("never trains on the trace") == 2


@pytest.mark.parametrize(
    ("arrivals", "rate"),
    [
        (qnexp.Trace([{"slot": n % 2, "source": "0", "destination": "1"} for n in range(7)]), 3.5),
        (qnexp.Trace([{"slot": 9, "source": "0", "destination": "1"}]), 1),
        (qnexp.Poisson(rate=0.1), 1),
    ],
)
def test_an_imported_network_trains_at_the_traces_load_or_else_at_a_runs_default(
    arrivals, rate, tmp_path
):
    (file := tmp_path / "net.csv").write_text("source,target,length_km\n0,1,5\n")
    default = defaults.scenario_of(qnexp.FileTopology(path=file))
    trained_on = training_scenario(default.with_typed(arrivals=arrivals), tiny()).arrivals
    assert trained_on.load_on(default.network) == (rate, 0, None)
    assert default.arrivals.rate == 1
