"""Circuits against the values of other simulators and closed forms, and from slot to slot."""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.causes import NO_CAUSE, OUT_OF_TIME
from qnexp.physics.delivery import Circuit
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation
from qnexp.supply.base import Want
from tests.cases import Script, network_of
from tests.physics.cases import fibres, streamed, uniforms

FOUR, UNEVEN = [25] * 4, [40, 55, 20]
HALF, MEASURE = {"swap_success": 0.5}, {"ends": "measure"}
CUT = {"t2_ms": 100, "cutoff_us": 3000}


def long_run(physics, chain, pairs, rate, width=1):
    """Pairs and key bits a second, and the fidelity, of about that many pairs in 50 slots."""
    physics = physics.with_typed(slot_us=pairs / rate / 50 * 1e6)
    counts, fidelity, key = streamed(physics, chain, 50, width)
    per_s = counts.mean() / physics.slot_us * 1e6
    return per_s, fidelity, per_s * key


# Two independent simulations of the protocol agree on these, to 1% in the rates and 0.001 in
# fidelity. The last column is MQNS with instant reservations, or a recurrence that matches it.
TABLE = [
    ([25], {}, 1, 1004, 0.9898, 877, 1003),
    ([25, 25], {}, 1, 632, 0.9782, 483, 634),
    ([25, 25], HALF, 1, 316, 0.9782, 242, 318),
    (UNEVEN, {}, 1, 104, 0.9484, 55.3, 105),
    (FOUR, {}, 1, 475, 0.9560, 279, 477),
    (FOUR, MEASURE, 1, 556, 0.9578, 334, None),
    (FOUR, {"swap_us": 100}, 1, 454, 0.9554, 264, None),
    (FOUR, {"swap_order": "nested"}, 1, 441, 0.9551, 256, 442),
    (FOUR, HALF, 1, 92.1, 0.9560, 54.1, None),
    (FOUR, HALF | {"swap_order": "nested"}, 1, 108, 0.9529, 61.0, 107),
    (FOUR, HALF | {"swap_order": "sequential"}, 1, 70.4, 0.9460, 36.4, None),
    (FOUR, HALF, 8, 925, 0.9588, 562, None),
    (UNEVEN, {}, 4, 458, 0.9508, 252, None),
    (UNEVEN, {"t2_ms": 100}, 1, 104, 0.8558, 27.8, None),
    (UNEVEN, {"t2_ms": 100} | MEASURE, 1, 105, 0.9007, 42.5, None),
    (UNEVEN, CUT, 1, 56.9, 0.9428, 32.0, None),
    (UNEVEN, CUT | MEASURE, 1, 71.1, 0.9549, 43.9, None),
]


@pytest.mark.parametrize(("km", "keys", "width", "rate", "fidelity", "key", "mqns"), TABLE)
def test_the_long_run(km, keys, width, rate, fidelity, key, mqns):
    physics, chain = qnexp.RepeaterPhysics(**keys, fidelity_threshold=0), fibres(*km)
    pairs, mean_fidelity, bits = long_run(
        physics, chain, 50_000 if HALF.items() <= keys.items() else 300_000, rate, width
    )
    assert (pairs, bits) == pytest.approx((rate, key), rel=0.018)
    assert mean_fidelity == pytest.approx(fidelity, abs=0.0015)
    assert pairs == pytest.approx(mqns or pairs, rel=0.018)
    estimate = physics.compile(chain).rate(width).times(1e6 / physics.slot_us)
    assert estimate[:2] == pytest.approx((rate, key), rel=0.07)


@pytest.mark.parametrize(
    ("efficiency", "t2_ms", "cutoff_us", "bits"),
    [(0.05, 10, 12_500, 2.082e-4), (0.25, 20, 10_000, 5.556e-3), (0.5, 100, 50_000, 2.516e-2)],
)
def test_one_repeater_with_a_cutoff_against_van_loock(efficiency, t2_ms, cutoff_us, bits):
    stated = {"success_probability": [efficiency * math.exp(-100 / 44)] * 2}
    chain = fibres(50, 50, link_attributes=stated)
    physics = qnexp.RepeaterPhysics(
        **{"prepare_us": 250, "source_fidelity": 1, "error_correction": 1, **MEASURE},
        **{"t2_ms": t2_ms, "cutoff_us": cutoff_us, "fidelity_threshold": 0, "slot_us": 500},
    )
    assert physics.expected_yield(chain, 0.005).key_bits == pytest.approx(bits, rel=0.015)


def one_flow(km, seconds, link_attributes=None, **keys):
    network = network_of([(node, node + 1) for node in range(len(km))], km=km)
    physics = qnexp.RepeaterPhysics(**keys)
    return qnexp.simulate(
        replace(network, link_attributes=link_attributes or {}),
        qnexp.DynamicFifo(),
        physics=physics,
        arrivals=qnexp.Flows(between=[("0", str(len(km)))]),
        slots=round(seconds * 1e6 / physics.slot_us),
    ).summary


@pytest.mark.parametrize("ends", ["keep", "measure"])
def test_the_rate_does_not_depend_on_the_slot(ends):
    """A slot of 0.3 ms is shorter than the news takes to cross the line."""
    keys = {"link_attributes": {"modes": [5] * 4}, "ends": ends}
    exact = one_flow(FOUR, 100, slot_us=1e6, **keys)["pairs_per_s"]
    for slot_us, seconds in ((300, 3), (1000, 4), (50_000, 20)):
        rate = one_flow(FOUR, seconds, slot_us=slot_us, **keys)["pairs_per_s"]
        assert rate == pytest.approx(exact, rel=0.02)


def test_memories_of_a_microsecond_deliver_nothing_over_25_km():
    sampler = qnexp.RepeaterPhysics(t2_ms=0.001).compile(fibres(25))
    assert not sampler.can_deliver and not sampler.rate().pairs


def test_long_memories_have_no_other_decay():
    keys = {"t2_ms": 20_000, "source_fidelity": 1, "ends": "keep", "fidelity_threshold": 0.5}
    summary = one_flow([90, 90], 200, slot_us=1e6, **keys)
    assert summary["mean_fidelity"] == pytest.approx(0.996, abs=0.001)


def test_the_ends_decay_until_they_hear_of_the_swap():
    keys = {"t2_ms": 4, "source_fidelity": 1, "ends": "keep", "fidelity_threshold": 0.5}
    summary = one_flow([40, 40], 0.1, {"success_probability": [1, 1]}, **keys)
    assert summary["mean_fidelity"] == pytest.approx((1 + math.exp(-(4 * 201 + 400) / 4000)) / 2)


def test_a_short_slot_makes_no_request_unroutable():
    result = qnexp.simulate(
        network_of([(0, 1), (1, 2)], km=40),
        qnexp.DynamicFifo(),
        physics=qnexp.RepeaterPhysics(slot_us=50, link_efficiency=1, modes=1000),
        arrivals=Script(pairs=[[(0, 2)]]),
        slots=20,
    )
    assert result.requests.select("status", "delay_us").row(0) == ("succeeded", 201 + 200)


class Bench:
    """A supply on a line whose links always work. A pair is made at 101 µs and confirmed at 201."""

    def __init__(self, **keys):
        self.network = network_of([(0, 1), (1, 2)], km=20, db_km=0, channels=2)
        self.physics = qnexp.RepeaterPhysics(link_efficiency=1, slot_us=150, **keys)
        self.supply = qnexp.OnDemand().supply(self.network, self.physics, 0)
        self.path = Router(self.network, self.physics).cheapest(0, 2)

    def slot(self, width=1, owner="a", path=None):
        served = [(qnexp.Request(0, 0, 2, 0), [path or self.path] * width)] * bool(width)
        results = self.supply.advance(served, {0: Want(math.inf, owner)})
        return [each[:2] for got in results for each in got.deliveries]


def test_a_circuit_goes_on_only_for_the_same_owner_in_the_next_slot():
    for second, expected in (({}, [(51, 1)]), ({"owner": "b"}, [])):
        assert (bench := Bench()).slot() == [] and bench.slot(**second) == expected
    assert [(bench := Bench()).slot(), bench.slot(0), bench.slot(), bench.slot()] == [
        *([], [], []),
        [(51, 1)],
    ]


@pytest.mark.parametrize(("ends", "pairs"), [("keep", 1), ("measure", 2)])
def test_a_lane_that_goes_loses_the_pair_that_it_holds(ends, pairs):
    bench = Bench(ends=ends)
    assert [bench.slot(2), bench.slot(1)] == [[], [(51, pairs)]]


def test_a_lane_that_is_added_starts_empty():
    bench = Bench()
    assert [bench.slot(1), bench.slot(2), bench.slot(2)] == [[], [(51, 1)], [(51, 2)]]


def test_drift_changes_the_chances_and_does_not_end_the_circuit():
    bench = Bench()
    dark = replace(bench.network, attenuation_db_km=np.full(2, 100.0))
    path = Router(dark, bench.physics).cheapest(0, 2)
    assert [bench.slot(), *(bench.slot(path=path) for _ in range(4))] == [[], [(51, 1)], [], [], []]
    assert sum(len(bench.slot()) for _ in range(3)) > 0


def test_a_pair_that_is_not_confirmed_yet_is_out_of_time():
    sampler = Bench().path.sampler
    circuit, draws = Circuit(), uniforms()
    causes = [sampler.advance(circuit, 1, True, draws).cause for _ in range(2)]
    assert causes == [OUT_OF_TIME, NO_CAUSE] and circuit.state is None


def test_a_copy_goes_on_as_the_original_does():
    physics = qnexp.RepeaterPhysics(
        slot_us=700, swap_success=0.8, cutoff_us=4000, purification_rounds=1, purify="always"
    )
    network = network_of([(0, 1), (1, 2), (2, 3)], km=15, channels=3)
    flows = qnexp.Flows(between=[("0", "3")])
    simulation = Simulation(qnexp.Scenario(network=network, physics=physics, arrivals=flows))

    def run(simulation, slots):
        found = []
        for _ in range(slots):
            slot = simulation.open_slot()
            paths = [slot.cheapest_path(slot.queue[0])] * (1 + slot.index // 7 % 3)
            found += simulation.close_slot({slot.queue[0]: paths}).advanced
        return found

    run(simulation, 30)
    twins = [copy.deepcopy(simulation), pickle.loads(pickle.dumps(simulation))]
    original = run(simulation, 60)
    assert sum(len(each.deliveries) for each in original) > 5
    assert all(run(twin, 60) == original for twin in twins)


@pytest.mark.parametrize("widest", [1, 3, 8, 200])
def test_no_width_beats_the_bound_on_a_lane(widest):
    physics = qnexp.RepeaterPhysics(**HALF, slot_us=1e6)
    bound = physics.compile(fibres(*FOUR)).lane_bound(widest, 0.02)
    for width in sorted({1, min(2, widest), widest}):
        pairs, _, key = streamed(physics, fibres(*FOUR), 200 // width + 1, width)
        lane = pairs.mean() / width
        assert lane <= 1.04 * bound.pairs and lane * key <= 1.04 * bound.key_bits
    assert widest > 8 or lane > 0.94 * bound.pairs


def test_emptying_a_circuit_acts_as_a_cutoff():
    physics = qnexp.RepeaterPhysics(t2_ms=5, fidelity_threshold=0, slot_us=3000)
    sampler, draws = physics.compile(fibres(50, 50)), uniforms()
    cold = [sampler.advance(Circuit(), math.inf, False, draws).deliveries for _ in range(10_000)]
    emptied = sampler.rate(restart_us=3000)
    assert emptied.pairs == pytest.approx(
        sum(d.count for each in cold for d in each) / 1e4, rel=0.1
    )
    assert emptied.error_x < sampler.rate().error_x - 0.05


@pytest.mark.parametrize(
    ("km", "keys"),
    [([25], {"t2_ms": 0.5}), ([50, 50], {"depolarizing_rate_hz": 25}), (UNEVEN, {"t2_ms": 30})],
)
def test_for_key_gets_about_the_most_key_of_any_threshold(km, keys):
    def key(threshold):
        physics = qnexp.RepeaterPhysics(**keys, fidelity_threshold=threshold)
        return physics.expected_yield(fibres(*km), 0.02).key_bits

    most = max(map(key, (0, 0.7, 0.8, 0.85, 0.9, 0.95)))
    assert key("for_key") >= 0.93 * most > 0


def test_a_window_has_ends_that_keep_and_pairs_that_decay():
    path = Bench(ends="measure", t2_ms=1, fidelity_threshold=0, source_fidelity=1).path
    circuit, draws = Circuit(), uniforms()
    (pair,) = [
        each
        for _ in range(2)
        for each in path.sampler.keeping.advance(circuit, math.inf, True, draws).deliveries
    ]
    assert pair.fidelity == pytest.approx((1 + math.exp(-0.604)) / 2)
    assert path.fidelity_after(pair, 100) == pytest.approx((1 + math.exp(-0.804)) / 2)
    assert path.lifetime_us(pair, path.fidelity_after(pair, 345)) == pytest.approx(345)
    assert (path.lifetime_us(pair, 0.5), path.lifetime_us(pair, 0.9)) == (math.inf, 0)
