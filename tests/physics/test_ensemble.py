import json

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnexp
from qnexp import EnsemblePhysics
from tests.commands import command
from tests.physics.cases import GOOD, chain_of, chains, hardware, line_of, within_sampling_error


def test_the_threshold_applies_to_the_mean_state():
    chain = chain_of((8, 0.2), (6, 0.25))  # Fidelity 0.7396; photons arrive with 0.4898.
    passing = EnsemblePhysics(fidelity_threshold=0.739).law(chain)
    assert passing.success_probability == pytest.approx(1 - (1 - 0.4898) ** 5, abs=1e-4)
    assert EnsemblePhysics(fidelity_threshold=0.740).law(chain).success_probability == 0


@given(st.floats(0, 1))
def test_a_state_exactly_at_the_threshold_passes(fidelity):
    physics = EnsemblePhysics(
        source_fidelity=fidelity, fidelity_threshold=fidelity, depolarizing_rate_hz=0
    )
    assert physics.law(chain_of((10, 0))).success_probability == 1


@settings(max_examples=200)
@given(hardware, chains(), st.floats(0.5, 1), st.floats(0, 0.1), st.integers(0, 3))
def test_laws_are_sound_and_easier_demands_never_do_worse(values, chain, threshold, slack, rounds):
    def law(threshold, rounds):
        physics = EnsemblePhysics(
            **values, fidelity_threshold=threshold, purification_rounds=rounds
        )
        return physics.law(chain)

    times_us, cumulative, fidelities, pairs_held, _ = strict = law(threshold, rounds)
    assert len(times_us) == len(cumulative) == len(fidelities)
    assert [0, *cumulative, 1] == sorted([0, *cumulative, 1])
    assert all(0 <= time_us <= values["slot_us"] + 1e-9 for time_us in times_us)
    assert all(threshold - 1e-9 <= fidelity <= 1 + 1e-9 for fidelity in fidelities)
    assert 1 <= pairs_held <= values["attempts"]
    for easier in (law(threshold - slack, rounds), law(threshold, rounds + 1)):
        assert easier.success_probability >= strict.success_probability - 1e-12


@pytest.mark.parametrize(("memories", "routable"), [(3, False), (4, True)])
def test_a_run_draws_the_purified_law_and_reserves_its_memories(memories, routable):
    physics = EnsemblePhysics(**GOOD, fidelity_threshold=0.885, purification_rounds=1, attempts=3)
    links = [(3, 0.2), (2, 0.25)]
    result = qnexp.simulate(
        line_of(links, memories=memories),
        qnexp.StaticFifo(),
        physics=physics,
        arrivals=qnexp.Poisson(rate=0.5),
        slots=8000,
    )
    far = result.requests.filter(pl.all_horizontal(pl.col("source", "destination") != "1"))
    assert (far["status"] != "unroutable").unique().to_list() == [routable]
    if routable:
        chance = physics.law(chain_of(*links)).success_probability
        assert within_sampling_error((far["status"] == "succeeded").mean(), chance, far.height)
        assert far["fidelity"].min() >= 0.885


def test_several_hops_pass_on_the_better_hardware_only(tmp_path):
    overrides = ["physics=ensemble,better_hardware", "slots=100", "hydra.sweep.dir=runs"]
    command("--multirun", *overrides, "figures=false", cwd=tmp_path)
    most_hops = {}
    for summary in tmp_path.glob("runs/*/summary.json"):
        result = qnexp.load_run(summary.parent)
        nodes = result.paths.filter("success")["nodes"]
        most_hops[result.settings["physics.source_fidelity"]] = nodes.list.len().max() - 1
        assert json.loads(summary.read_text())["warnings"] == []
    assert most_hops[0.9] == 1
    assert most_hops[0.97] >= 3
