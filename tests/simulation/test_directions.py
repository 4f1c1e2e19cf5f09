"""Settings move results the way that they should, and none is accepted in vain."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings

import qnexp
from tests.cases import network_of, random_network, rngs
from tests.scenarios import one_of


def objective(network, want, keys):
    """The flows that get anything, and the mean logarithm of their rates."""
    arrivals = qnexp.Flows(sites=[0, 1, 2], want=want)
    physics = qnexp.RepeaterPhysics(slot_us=5000, **keys)
    flows = qnexp.simulate(network, physics=physics, arrivals=arrivals, slots=150).node_pairs
    rates = flows["key_bits_per_s" if want == "key" else "pairs_per_s"].to_numpy()
    return np.count_nonzero(rates), np.log(rates[rates > 0]).sum() / 3


@settings(max_examples=12)
@given(rng=rngs)
def test_less_noise_or_another_channel_never_lowers_the_default_objective_of_flows(rng):
    network, want = random_network(rng, most_nodes=6), one_of(rng, "key", "pairs")
    key, noisy, cleaner = one_of(
        rng,
        ("source_fidelity", 0.93, 0.95),
        ("t2_ms", 1, 2),
        ("swap_error", 0.08, 0.04),
        ("dark_count", 0.01, 0.003),
    )
    keys = {key: noisy, "purification_rounds": one_of(rng, 0, 1)}
    served, utility = objective(network, want, keys)
    assume(served)
    wider = replace(network, channels=network.channels + 1)
    for better in (objective(network, want, keys | {key: cleaner}), objective(wider, want, keys)):
        assert better >= (served, utility - math.log(1.1))


CHANGES = {
    "attempt_mode": "parallel",
    "attempts": 2,
    "bright_state": 0.05,
    "coupling_loss": 0.3,
    "cutoff_us": 30,
    "dark_count": 1e-3,
    "delays": False,
    "dephasing_rate_hz": 3e5,
    "depolarizing_rate_hz": 300,
    "detection_efficiency": 0.5,
    "ends": "measure",
    "error_correction": 1.5,
    "fidelity_threshold": 0.97,
    "gate_us": 1,
    "key_block_pairs": 10**5,
    "light_us_per_km": 8,
    "link_efficiency": 0.2,
    "link_success": 0.4,
    "memory_dephasing_rate_hz": 300,
    "modes": 3,
    "prepare_us": 30,
    "purification_error": 0.02,
    "purification_rounds": 2,
    "purify": "always",
    "slot_us": 333,
    "source_fidelity": 0.93,
    "streaming": False,
    "swap_error": 0.03,
    "swap_order": "sequential",
    "swap_success": 0.5,
    "swap_us": 20,
    "swaps_can_fail": True,
    "t1_ms": 3,
    "t2_ms": 3,
    "visibility": 0.9,
}
"""For each key of a physics, a value that is not its default."""
LINE = network_of([(0, 1), (1, 2), (2, 3), (3, 4)], km=[2, 4, 3, 5])
NETWORKS = LINE, replace(LINE, fidelity=np.array([0.85, 0.9, 0.9, np.nan]))


@pytest.mark.parametrize(
    ("kind", "keys", "pairs"),
    [
        (qnexp.PaperPhysics, {}, qnexp.OnDemand),
        (
            qnexp.EnsemblePhysics,
            {"source_fidelity": 0.94, "dephasing_rate_hz": 1e3, "depolarizing_rate_hz": 9},
            qnexp.OnDemand,
        ),
        (qnexp.OneShotPhysics, {}, qnexp.OnDemand),
        (qnexp.OneShotPhysics, {}, qnexp.ReservedPairs),
        (qnexp.RepeaterPhysics, {"slot_us": 500}, qnexp.OnDemand),
        (qnexp.RepeaterPhysics, {"slot_us": 500, "purification_rounds": 1}, qnexp.OnDemand),
        (qnexp.RepeaterPhysics, {"slot_us": 100}, qnexp.StoredPairs),
        (qnexp.RepeaterPhysics, {"slot_us": 100}, qnexp.ReservedPairs),
    ],
)
def test_every_key_of_a_physics_is_refused_or_changes_a_result(kind, keys, pairs):
    ends = [(0, 4), (0, 1), (1, 3)] * 8
    rows = [
        {"slot": 2 * n, "source": s, "destination": d, "pairs": 2} for n, (s, d) in enumerate(ends)
    ]
    options = {"pairs": pairs(), "arrivals": qnexp.Trace(rows), "cooldown_slots": 20, "retries": 3}

    def result(network, **change):
        run = qnexp.simulate(network, physics=kind(**keys | change), **options)
        return run.requests.rows(), run.summary["key_bits_per_s"]

    def is_heeded(key):
        try:
            changed = (result(network, **{key: CHANGES[key]}) for network in NETWORKS)
            if any(map(tuple.__ne__, changed, plain)):
                return True
            if CHANGES[key] is False:  # This may state what holds anyway, if True is refused.
                result(LINE, **{key: True})
            return False
        except qnexp.InputError as error:
            return key in str(error)

    plain = [result(network) for network in NETWORKS]
    assert [key for key in kind.model_fields if not is_heeded(key)] == []
