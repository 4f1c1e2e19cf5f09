from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import qnexp
from qnexp.learning.cache import trained, training_hash
from qnexp.network.network import Load
from tests.cases import Script
from tests.learning.tiny import RING, scenario_of, tiny, weights

OTHER_RUN = {"seed": 5, "slots": 7, "retries": 2, "dynamics": qnexp.Drift(), "queue_limit": 2}


def test_the_hash_changes_with_all_that_training_depends_on():
    scenarios = [
        scenario_of(),
        scenario_of(replace(RING, duplex=True)),
        scenario_of(replace(RING, length_km=RING.length_km + 1)),
        scenario_of(replace(RING, load=Load(3, 8))),
        scenario_of(physics=qnexp.PaperPhysics(attempts=4)),
        scenario_of(physics=qnexp.EnsemblePhysics()),
        scenario_of(arrivals=qnexp.Poisson(rate=6)),
        scenario_of(arrivals=qnexp.Hotspot()),
        scenario_of(arrivals=qnexp.Bursty()),
    ]
    policies = [tiny(), tiny(seed=1), tiny(clip=0.3), tiny("graph"), tiny("graph", link_price=0.1)]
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
