import subprocess
import sys

import hydra
import pytest
from hypothesis import given, settings

import qnexp
from qnexp import CONFIG_DIR
from qnexp.learning.algorithms import OnlinePlayer
from qnexp.learning.cache import trained
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.policy import Player
from tests.cases import HOPELESS, Script, network_of, rngs
from tests.learning.tiny import RING, TRAP, ZERO_TO_THREE, scenario_of, tiny, weights
from tests.simulation.test_invariants import assert_invariants


class Untrained:
    """Spares the training where any policy must do."""

    def __init__(self, settings, player):
        self._settings, self._player = settings, player

    def start(self, scenario):
        player = self._player(scenario, Checkpoint.untrained(scenario, self._settings).policy)
        self.schedule, self.observe = player.schedule, player.observe

    def schedule(self, slot):
        raise AssertionError("start replaces this")


@pytest.mark.parametrize("player", [Player, OnlinePlayer])
@pytest.mark.parametrize("preset", ["quick", "graph"])
@settings(max_examples=10)
@given(rng=rngs)
def test_no_capacity_is_exceeded_and_no_request_is_lost(preset, player, rng):
    assert_invariants(Untrained(tiny(preset, seed=rng.integers(99)), player), rng)


@pytest.mark.parametrize("preset", ["quick", "graph"])
@pytest.mark.parametrize(
    "parts",
    [
        {"physics": qnexp.EnsemblePhysics(), "arrivals": qnexp.Hotspot()},
        {"physics": HOPELESS, "arrivals": qnexp.Bursty()},
        {"arrivals": qnexp.Poisson(rate=0.2), "dynamics": qnexp.Drift()},
    ],
)
def test_it_trains_and_serves_under_other_physics_and_traffic(preset, parts):
    network = qnexp.paper_network("ws10", channels=6, memories=60)
    summary = qnexp.simulate(network, qnexp.Ppo(ppo=tiny(preset)), slots=40, **parts).summary
    assert summary["succeeded"] + summary["failed"] == summary["arrived"] > 0


@pytest.mark.parametrize(("max_requests", "served"), [(None, 50), (20, 20)])
def test_the_matrix_grows_with_a_trace_unless_its_size_is_set(max_requests, served):
    scheduler = qnexp.Ppo(ppo=tiny(max_requests=max_requests))
    trace = Script(pairs=[[(0, 1)] * 50])
    result = qnexp.simulate(network_of([(0, 1)], channels=99), scheduler, arrivals=trace, slots=1)
    assert result.slots["served"].item() == served


@pytest.mark.parametrize("online", [False, True])
def test_one_object_gives_the_same_run_again(online, cache):
    scheduler = qnexp.Ppo(ppo=tiny(learning_rate=0.1), online=online)
    first, second = (qnexp.simulate(RING, scheduler, slots=60).paths for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize("preset", ["paper", "graph"])
def test_online_learning_finds_what_the_frozen_policy_misses(preset):
    def successes(settings, player, slots):
        scheduler = Untrained(settings, player)
        return qnexp.simulate(TRAP, scheduler, arrivals=ZERO_TO_THREE, slots=slots).slots

    seeds = (tiny(preset, seed=seed, learning_rate=0.02) for seed in range(20))
    wrong = next(each for each in seeds if not successes(each, Player, 20)["succeeded"].sum())
    assert successes(wrong, OnlinePlayer, 1500)["succeeded"][-100:].sum() > 85


def test_online_learning_leaves_the_stored_policy_alone():
    before = weights(trained(scenario_of(), tiny()))
    qnexp.simulate(RING, qnexp.Ppo(ppo=tiny(), online=True), slots=60)
    assert weights(trained(scenario_of(), tiny())) == before


@pytest.mark.parametrize("name", ["quick", "paper", "graph"])
def test_a_preset_equals_its_option(name):
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        option = hydra.utils.instantiate(hydra.compose("config", [f"ppo={name}"]).ppo)
    assert dict(option) == dict(qnexp.PpoSettings.preset(name))


def test_the_papers_training_length():
    paper = qnexp.PpoSettings.preset("paper")
    assert [paper.epochs_on(qnexp.paper_network(name)) for name in ("ws20", "ws30")] == [
        1000,
        1500,
    ]


def test_a_missing_extra_is_refused_at_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning", None)
    with pytest.raises(qnexp.InputError, match=r"ppo extra \(lightning not found\)"):
        qnexp.Ppo()


def test_making_the_scheduler_imports_no_learning_library():
    code = "import sys, qnexp; qnexp.Ppo(); print({'torch', 'gymnasium'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
