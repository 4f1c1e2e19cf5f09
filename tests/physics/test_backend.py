"""The contract: a user's physics is heeded everywhere, or refused with the reason."""

import copy
import math
import pickle
import warnings
from typing import Any

import pydantic
import pytest

import qnexp
from qnexp.physics.backend import heeded
from qnexp.physics.chain import Swapping
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import fibres

LINE = network_of([(0, 1), (1, 2)], km=2)
BUILT_IN = [qnexp.PaperPhysics, qnexp.EnsemblePhysics, qnexp.RepeaterPhysics, qnexp.OneShotPhysics]
FLOWS = qnexp.Flows(between=[("0", "1")])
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
    with warnings.catch_warnings(action="ignore"):  # pydantic's, of a field that shadows a method.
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
    if way in ("on demand", "min_fidelity"):
        assert run(physics, **WAYS[way]).summary["succeeded"] == 0
        assert physics.chance_at_most(fibres(2), 1000) < 0.01
    else:
        with pytest.raises(qnexp.InputError, match=f"overrides {name}|needs hardware with memory"):
            run(physics, **WAYS[way])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("parent", [qnexp.RepeaterPhysics, qnexp.OneShotPhysics])
def test_a_subclass_that_changes_a_default_keeps_everything(parent, way):
    kind = subclass(parent, swap_success=0.5, __annotations__={"swap_success": float})
    ours, theirs = run(parent(swap_success=0.5), **WAYS[way]), run(kind(), **WAYS[way])
    assert ours.requests.equals(theirs.requests) and ours.summary["succeeded"]


def test_no_built_in_physics_loses_a_hook_of_its_parent():
    assert not any(kind._lost_shortcuts for kind in BUILT_IN)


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


def test_a_repeaters_own_law_stays_an_estimate_and_the_run_says_so():
    def halves(self, chain):
        return qnexp.PathLaw([1.0], [0.5], [0.9])

    result = run(subclass(qnexp.RepeaterPhysics, law=halves)())
    assert result.requests.equals(run(qnexp.RepeaterPhysics()).requests)
    assert "add an outcome_sampler that returns None" in result.summary["warnings"][0]
    advised = subclass(qnexp.RepeaterPhysics, law=halves, outcome_sampler=lambda self, chain: None)
    assert run(advised()).summary["mean_fidelity"] == pytest.approx(0.9)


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


def own(self, a, b, c, d):
    return "own"


@pytest.mark.parametrize("parent", [qnexp.PaperPhysics, qnexp.RepeaterPhysics])
@pytest.mark.parametrize("as_field", [False, True])
def test_an_older_class_may_use_every_hooks_name_for_its_own_ends(parent, as_field):
    names = sorted(parent._hooks())
    members = dict.fromkeys(names, 7 if as_field else own)
    if as_field:
        members["__annotations__"] = dict.fromkeys(names, int)
    physics = subclass(parent, **members)()
    for way in WAYS if parent is qnexp.RepeaterPhysics else ["on demand", "min_fidelity", "flows"]:
        assert run(physics, **WAYS[way]).requests.equals(run(parent(), **WAYS[way]).requests)
    for name in names:
        assert getattr(physics, name) == 7 if as_field else getattr(physics, name)(*"abcd") == "own"


class Older(qnexp.RepeaterPhysics):
    """As one could write it for release 0.2.0."""

    t2_ms: float = 100
    purification_rounds: int = 1

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_t2(cls, values: Any) -> Any:
        return values | {"memory_dephasing_rate_hz": 1000 / (values.get("t2_ms") or 100)}

    def purify(self, fidelity):
        return fidelity ** (0.5**self.purification_rounds)

    def remedy(self):
        return "none"

    def outcome_sampler(self, chain):
        draw = super().outcome_sampler(chain)
        return lambda uniform: (draw(uniform)[0], self.purify(draw(uniform)[1]), draw(uniform)[2])


def test_an_older_class_keeps_its_own_sense_of_a_new_key():
    physics = Older(t2_ms=None, purify="as_needed")  # As physics=repeater passes them.
    assert run(physics).summary["mean_fidelity"] == pytest.approx(0.99**0.5)
    plain = qnexp.RepeaterPhysics(memory_dephasing_rate_hz=10)
    assert physics.law(fibres(30, 40)) == plain.law(fibres(30, 40))
    for twin in (pickle.loads(pickle.dumps(heeded(physics))), copy.deepcopy(heeded(physics))):
        assert twin.remedy(1, []) is None and physics.remedy() == "none"


@pytest.mark.parametrize("kind", [*BUILT_IN, Coin])
def test_a_slot_that_is_next_to_nothing_is_refused(kind):
    with pytest.raises(qnexp.InputError, match="slot_us=1e-320: must be at least"):
        kind(slot_us=1e-320)
