"""The contract: a user's physics is heeded everywhere, or refused with the reason."""

import math

import pytest

import qnexp
from qnexp.physics.chain import Swapping
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import fibres

LINE = network_of([(0, 1), (1, 2)], km=2)
BUILT_IN = [qnexp.PaperPhysics, qnexp.EnsemblePhysics, qnexp.RepeaterPhysics, qnexp.OneShotPhysics]
FLOWS = qnexp.Flows(between=[("0", "1")], want="pairs")
WAYS = {
    "on demand": {},
    "min_fidelity": {"requests": qnexp.MixedRequests(classes={"a": {"min_fidelity": 0.5}})},
    "stored": {"pairs": qnexp.StoredPairs()},
    "reserved": {"pairs": qnexp.ReservedPairs()},
    "flows": {"arrivals": FLOWS},
}


def run(physics, **options):
    options = {"arrivals": Script(pairs=[[(0, 1)]] * 20), "slots": 20} | options
    return qnexp.simulate(LINE, qnexp.DynamicFifo(), physics=physics, **options)


def subclass(parent, **members):
    return type("Mine", (parent,), {"__module__": __name__, **members})


def failing_law(self, chain):
    return qnexp.PathLaw()


def failing_sampler(self, chain):
    return lambda uniform: (math.inf, math.nan, 1)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", [failing_law, failing_sampler])
@pytest.mark.parametrize("parent", BUILT_IN)
def test_a_subclass_that_always_fails_never_delivers(parent, method, way):
    name = "law" if method is failing_law else "outcome_sampler"
    physics = subclass(subclass(parent, **{name: method}))()
    if way in ("on demand", "min_fidelity") or (way, parent) == ("flows", qnexp.OneShotPhysics):
        assert run(physics, **WAYS[way]).summary["succeeded"] == 0
        assert physics.compile(fibres(2)).chance_at_most(1000) < 0.01
    else:
        with pytest.raises(qnexp.InputError, match=f"overrides {name}|needs hardware with memory"):
            run(physics, **WAYS[way])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("parent", [qnexp.RepeaterPhysics, qnexp.OneShotPhysics])
def test_a_subclass_that_changes_a_default_keeps_everything(parent, way):
    kind = subclass(parent, swap_success=0.5, __annotations__={"swap_success": float})
    ours, theirs = run(parent(swap_success=0.5), **WAYS[way]), run(kind(), **WAYS[way])
    assert ours.requests.equals(theirs.requests) and ours.summary["succeeded"]


@pytest.mark.parametrize("kind", BUILT_IN)
def test_no_built_in_physics_loses_a_hook_of_its_parent(kind):
    for hook in ("compile", "stream_sampler", "swapping", "failure_causes", "idle_keys"):
        assert kind().holds(hook) or not kind().overrides(hook, qnexp.Backend)


def test_a_changed_default_of_a_new_key_acts():
    class Purifying(qnexp.RepeaterPhysics):
        purification_rounds: int = 1
        purify: str = "always"

    assert Purifying().fixed_pairs_held == 2


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "override",
    [
        {"log_failure": lambda self, loss_db: loss_db * 0 - 1e-200},
        {"fresh_weight": lambda self, chain: 0.1},
        {"passes": lambda self, fidelity: fidelity > 0.995},
        {"period_ns": lambda self, length_km: 1e9},
    ],
    ids=lambda override: next(iter(override)),
)
def test_a_repeaters_overridden_hardware_is_heeded(override, way):
    assert run(subclass(qnexp.RepeaterPhysics, **override)(), **WAYS[way]).summary["succeeded"] == 0


def test_an_overridden_part_of_the_papers_model_is_heeded():
    physics = subclass(qnexp.PaperPhysics, arrival_probability=lambda self, chain: 0.0)()
    slot = slot_of(LINE, [(0, 1)], physics)
    (path,) = slot.cheapest_paths(slot.queue[0])
    assert path.success_probability == path.expected_pairs == 0
    assert run(physics, arrivals=FLOWS).summary["succeeded"] == 0


def test_a_sampler_that_ignores_the_threshold_is_held_to_min_fidelity():
    def poor(self, chain):
        return lambda uniform: (1.0, 0.4, 0)

    physics = subclass(qnexp.RepeaterPhysics, outcome_sampler=poor)()
    assert run(physics).summary["succeeded"] == 20
    assert run(physics, **WAYS["min_fidelity"]).summary["succeeded"] == 0


def test_a_repeaters_own_law_is_drawn_from_unless_its_sampler_is_named_again():
    def halves(self, chain):
        return qnexp.PathLaw([1.0], [0.5], [0.9])

    assert run(subclass(qnexp.RepeaterPhysics, law=halves)()).summary["mean_fidelity"] == (
        pytest.approx(0.9)
    )
    sampler = qnexp.RepeaterPhysics.outcome_sampler
    estimating = subclass(qnexp.RepeaterPhysics, law=halves, outcome_sampler=sampler)
    assert run(estimating()).summary["mean_fidelity"] == pytest.approx(0.99, abs=1e-3)


def test_a_sampler_may_build_on_its_parents():
    class Purer(qnexp.RepeaterPhysics):
        def outcome_sampler(self, chain):
            draw = super().outcome_sampler(chain)
            return lambda uniform: (draw(uniform)[0], draw(uniform)[1] ** 0.5, draw(uniform)[2])

    assert run(Purer()).summary["mean_fidelity"] == pytest.approx(0.99**0.5, abs=1e-4)


@pytest.mark.parametrize("parent", BUILT_IN)
def test_overridden_error_rates_are_heeded(parent):
    physics = subclass(parent, error_rates=lambda self, chain, fidelity: (0.25, 0.125))()
    won = run(physics).requests.filter(status="succeeded")
    assert won.select("error_x", "error_z").unique().rows() == [(0.25, 0.125)]


def test_what_an_override_adds_to_the_flight_delays_each_delivery():
    slower = subclass(qnexp.RepeaterPhysics, flight_us=lambda self, chain: 700.0)()
    delays = [run(each).requests["delay_us"] for each in (qnexp.RepeaterPhysics(), slower)]
    assert (delays[1] - delays[0]).to_list() == pytest.approx([700] * 20)


def test_a_hook_that_is_named_again_is_kept():
    kind = subclass(qnexp.OneShotPhysics, law=failing_law, swapping=qnexp.OneShotPhysics.swapping)
    assert run(kind(), **WAYS["stored"]).summary["succeeded"]


class Coin(qnexp.Backend):
    def law(self, chain):
        return qnexp.PathLaw([1.0], [0.5], [0.9])


class Complete(Coin):
    def stream_sampler(self, chain):
        return lambda uniform, most: ([(1.0, 0.9, 0.1, 0.0)] * min(most, 2 + (uniform < 0.5)), 0)

    def pair_chances(self, network):
        return network.length_km * 0 + 1

    def swapping(self, chain):
        return Swapping(1.0, 1.0, 0.0, lambda ages: (0.8, 0.1, 0.1))


def test_a_law_is_enough_on_demand_and_for_the_ceiling():
    assert 0 < run(Coin()).summary["succeeded"] < 20
    ceiling = qnexp.capacity(network_of([(0, 1)]), physics=Coin(), arrivals=qnexp.Poisson(rate=3))
    assert ceiling.max_rate == pytest.approx(0.5)
    with pytest.raises(qnexp.InputError, match="Coin cannot stream"):
        run(Coin(), arrivals=FLOWS)


def test_hooks_of_ones_own_open_flows_and_stored_pairs():
    summary = run(Complete(), arrivals=FLOWS).summary
    assert 2 < summary["pairs_per_slot"] < 3 and summary["qber"] == pytest.approx(0.05)
    assert Complete().expected_yield(fibres(1)).pairs == pytest.approx(2.5, rel=0.05)
    assert run(Complete(), **WAYS["stored"]).summary["mean_fidelity"] == pytest.approx(0.8)


@pytest.mark.parametrize("kind", [*BUILT_IN, Coin])
def test_a_slot_that_is_next_to_nothing_is_refused(kind):
    with pytest.raises(qnexp.InputError, match=r"slot_us=1e-320: must be .* 0\.000001"):
        kind(slot_us=1e-320)


def test_an_override_that_no_run_would_call_is_refused():
    with pytest.raises(qnexp.InputError, match="override `compile` instead"):
        subclass(Coin, expected_yield=lambda self, chain: qnexp.Yield(9))()
