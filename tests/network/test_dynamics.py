from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pytest

import qnexp
from tests.cases import PERFECT, Script, network_of
from tests.network.states import Hoarder, history

LINE = network_of([(0, 1), (1, 2)], db_km=0)


def test_drift_has_the_stated_mean_spread_and_memory():
    network = qnexp.paper_network("ws30")
    drift = qnexp.Drift(spread=0.3, correlation_slots=10)
    factors = history(drift, network, 2000, "attenuation_db_km") / network.attenuation_db_km
    logs = np.log(factors)
    assert factors.mean() == pytest.approx(1, abs=0.01)
    assert logs.std() == pytest.approx(0.3, rel=0.02)
    assert np.corrcoef(logs[10:].flat, logs[:-10].flat)[0, 1] == pytest.approx(1 / np.e, abs=0.02)


def test_a_kept_path_gets_the_probability_of_the_current_slot():
    settings = {"arrivals": Script(pairs=[[(0, 1)]] * 200), "slots": 200}
    settings["dynamics"] = qnexp.Drift(spread=1, correlation_slots=2)
    kept, fresh = (
        qnexp.simulate(network_of([(0, 1)]), scheduler, **settings)
        for scheduler in (Hoarder(), qnexp.StaticFifo())
    )
    assert kept.requests.equals(fresh.requests)


def test_a_links_own_chance_drifts_with_its_transmission():
    network = replace(network_of([(0, 1)]), link_attributes={"success_probability": [0.05]})
    state = next(qnexp.Drift().states(network, np.random.default_rng(0)))
    transmissions = [10 ** (-n.length_km * n.attenuation_db_km / 10) for n in (state, network)]
    chance = state.link_attributes["success_probability"]
    assert chance != 0.05
    assert chance / transmissions[0] == pytest.approx(0.05 / transmissions[1])


class Mine(qnexp.Dynamics):
    make: Any

    def describe(self):
        return {}

    def states(self, network, rng):
        return self.make(network)


def run(make):
    options = {"physics": PERFECT, "arrivals": Script(pairs=[[(0, 2)]]), "slots": 5}
    return qnexp.simulate(LINE, qnexp.DynamicFifo(), dynamics=Mine(make=make), **options)


def from_slot_2(**changes):
    return lambda network: [network, network, *repeat(replace(network, **changes), 9)]


def test_a_users_dynamics_is_heeded():
    cut = replace(LINE, channels=np.array([1, 0]))
    result = run(lambda network: [cut] * 3 + [network] * 2)
    assert result.requests.select("status", "end_slot").rows() == [("succeeded", 3)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda network: network, "states returned <Network.*must yield"),
        (lambda network: [network] * 2, "ended after 2 slots"),
        (lambda network: [network, None], "slot 1: yielded None"),
        (from_slot_2(links=np.array([[0, 1], [0, 2]])), "slot 2: links must not change"),
        (from_slot_2(nodes=("a", "b", "c")), "slot 2: nodes must not change"),
        (from_slot_2(channels=np.array([1.0, 0.5])), "slot 2: channels must be .* 2 integers"),
        (from_slot_2(channels=np.array([1, -1])), "slot 2: channels is -1 at link 1"),
        (from_slot_2(channels=np.array([1, 3])), "slot 2: channels rose to 3.*topology.channels"),
        (from_slot_2(length_km=np.array([1.0])), "slot 2: length_km must be .* 2 numbers"),
        (from_slot_2(attenuation_db_km=np.array([np.nan, 1])), "attenuation_db_km is nan"),
        (from_slot_2(fidelity=np.array([np.nan, 1.5])), "fidelity is 1.5 at link 1"),
    ],
)
def test_states_that_break_the_contract_are_named(make, message):
    with pytest.raises(qnexp.InputError, match=f"Mine.*{message}"):
        run(make)
