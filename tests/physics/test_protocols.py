"""Swap orders, purification and delays, against exact values and density matrices."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp.physics.states import purified
from tests.cases import Script, network_of, slot_of
from tests.physics.cases import assert_mean, chain_of, fibres, streamed

LINE = network_of([(0, 1), (1, 2), (2, 3)], km=20)
NOISY = {"source_fidelity": 0.92, "purification_rounds": 2}


def run(network, physics, slots=100, ends=(0, 3), **more):
    arrivals = Script(pairs=[[ends]] * slots)
    return qnexp.simulate(
        network, qnexp.DynamicFifo(), physics=physics, arrivals=arrivals, slots=slots, **more
    ).summary


# Of the public code of Li, Coopmans and Elkouss (BoxiLi/repeater-cut-off-optimization).
@pytest.mark.parametrize(
    ("links", "swap_success", "steps", "fidelity"),
    [(2, 0.5, 29.473684, 0.953636), (4, 1, 20.273378, 0.892623), (4, 0.5, 84.817580, 0.870176)],
)
def test_nested_swaps_against_exact_values(links, swap_success, steps, fidelity):
    hardware = {"link_efficiency": 0.1, "source_fidelity": 0.985, "depolarizing_rate_hz": 1250}
    hardware["delays"] = False
    physics = qnexp.RepeaterPhysics(
        **hardware, swap_success=swap_success, swap_order="nested", fidelity_threshold=0
    )
    sampler = physics.outcome_sampler(fibres(*[0] * links))
    found = np.array([sampler(each) for each in np.random.default_rng(0).random(15_000).tolist()])
    assert_mean(found[:, 0], steps)
    assert_mean(found[:, 1], fidelity)


@pytest.mark.parametrize(
    ("order", "links", "ranks"),
    [
        ("nested", 1, []),
        ("nested", 3, [0, 1]),
        ("nested", 4, [0, 1, 0]),
        ("nested", 8, [0, 1, 0, 2, 0, 1, 0]),
        ("sequential", 4, [0, 1, 2]),
    ],
)
def test_ranks(order, links, ranks):
    assert qnexp.RepeaterPhysics(swap_order=order).swap_ranks(fibres(*[1] * links)) == ranks


def test_nested_swapping_more_than_doubles_the_rate_of_eight_links():
    keys = {"slot_us": 1e6, "swap_success": 0.5, "fidelity_threshold": 0}
    asap, nested = (
        streamed(qnexp.RepeaterPhysics(**keys, swap_order=order), fibres(*[25] * 8), 100)[0].mean()
        for order in ("asap", "nested")
    )
    assert nested > 2 * asap


def test_a_subclass_gives_ranks_of_its_own():
    class FromTheEnd(qnexp.RepeaterPhysics):
        def swap_ranks(self, chain):
            return [-place / 2 for place in range(len(chain.nodes) - 2)]

    class Forgetful(qnexp.RepeaterPhysics):
        def swap_ranks(self, chain):
            return [0]

    keys, chain = {"slot_us": 1e6, "swap_success": 0.5}, fibres(60, 10, 10, 10)
    own = FromTheEnd(**keys).expected_yield(chain).pairs
    sequential = qnexp.RepeaterPhysics(**keys, swap_order="sequential")
    assert own == pytest.approx(sequential.expected_yield(fibres(10, 10, 10, 60)).pairs, rel=0.07)
    assert own > 2 * sequential.expected_yield(chain).pairs
    with pytest.raises(qnexp.InputError, match=r"Forgetful.swap_ranks gave .0.*this path has 3"):
        Forgetful().law(chain)
    with pytest.raises(qnexp.InputError, match="swap_ranks cannot apply under pairs=stored"):
        run(LINE, FromTheEnd(), pairs=qnexp.StoredPairs())


@pytest.fixture(scope="module")
def circuit():
    """DEJMPS on density matrices, from and to states as (x, y, z)."""
    qt = pytest.importorskip("qutip")
    pairs = [qt.tensor(each, each) for each in (qt.sigmax(), qt.sigmay(), qt.sigmaz())]
    pairs[1] = -pairs[1]  # So that the target has (1, 1, 1).
    turns = [(sign * 1j * math.pi / 4 * qt.sigmax()).expm() for sign in (-1, 1)]
    cnots = [qt.expand_operator(qt.gates.cnot(), [2] * 4, [end, end + 2]) for end in (0, 1)]
    gates = cnots[0] @ cnots[1] @ qt.tensor(turns * 2)

    def matrix(state):
        return (qt.qeye([2, 2]) + sum(c * each for c, each in zip(state, pairs, strict=True))) / 4

    def one_round(first, second):
        after = gates @ qt.tensor(matrix(first), matrix(second)) @ gates.dag()
        alike = [qt.tensor(qt.qeye([2, 2]), qt.basis([2, 2], [bit] * 2).proj()) for bit in (0, 1)]
        kept = sum(each @ after @ each for each in alike).ptrace([0, 1])
        return kept.tr().real, np.array([qt.expect(each, kept.unit()).real for each in pairs])

    return one_round


def test_a_round_against_density_matrices(circuit):
    signs = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    for weights in np.random.default_rng(0).dirichlet([6, 1, 1, 1], size=(5, 2)):
        first, second = weights @ signs.T
        chance, state = purified(tuple(first), tuple(second), 0.9)
        exact_chance, exact = circuit(0.9 * first, 0.9 * second)
        assert (chance, *state) == pytest.approx((exact_chance, *exact))


@pytest.mark.parametrize("delays", [False, True])
def test_a_link_of_two_rounds_against_density_matrices(circuit, delays):
    """Every attempt works and takes 101 µs, so the quickest history is known."""

    def after(state, time_us):  # Both qubits depolarize at 30 Hz and dephase at 200 Hz.
        return state * np.exp(-2e-6 * time_us * np.array([230, 230, 30]))

    state, took_us, chance = after(np.full(3, 0.92), 101 * delays), 101, 1
    for _ in range(2):
        kept, state = circuit(0.98 * after(state, took_us), 0.98 * state)
        state, took_us = after(state, 100 * delays), 2 * took_us + 100 * delays
        chance = chance**2 * kept
    physics = qnexp.RepeaterPhysics(
        **{"link_efficiency": 1, "source_fidelity": 0.94, "depolarizing_rate_hz": 30, "t2_ms": 5},
        **{"purification_rounds": 2, "purify": "always", "purification_error": 0.02},
        **{"delays": delays, "fidelity_threshold": 0},
    )
    sampler = physics.pair_sampler(chain_of((20, 0)))
    found = np.array([sampler(each) for each in np.random.default_rng(0).random(5000).tolist()])
    assert_mean(found[:, 0] == took_us, chance)
    x, y, z = state
    exact = (took_us, (1 + x + y + z) / 4, 0, (1 - x) / 2, (1 - z) / 2)
    assert tuple(found[found[:, 0].argmin()]) == pytest.approx(exact)


def test_a_failed_swap_blocks_the_ends_until_they_hear_of_it():
    """Each try takes 101 µs, and each failure 100 µs more. The last 100 µs confirm."""
    physics = qnexp.RepeaterPhysics(link_efficiency=1, swap_success=0.5, delays=True)
    sampler = physics.outcome_sampler(chain_of((20, 0), (20, 0)))
    times_us = sorted({sampler(each)[0] for each in np.linspace(0, 0.99, 100).tolist()})
    assert times_us[:3] == [201, 402, 603]


@pytest.mark.parametrize("threshold", [0.8, 0.88, 0.93, 0.96])
@pytest.mark.parametrize(
    "chain",
    [
        fibres(30),
        fibres(20, 30, 25),
        fibres(10, 45, 10, 10, 25),
        fibres(15, 15, 35, fidelity=[0.85, 0.99, 0.99]),
    ],
)
def test_as_needed_nearly_matches_the_best_fixed_rounds(chain, threshold):
    def rate(purify, rounds):
        keys = {"slot_us": 5e5, "source_fidelity": 0.95, "fidelity_threshold": threshold}
        physics = qnexp.RepeaterPhysics(**keys, purify=purify, purification_rounds=rounds)
        return streamed(physics, chain, 80)[0].mean()

    assert rate("as_needed", 3) >= 0.9 * max(rate("always", rounds) for rounds in range(4))


def test_only_the_links_that_need_it_purify():
    physics = qnexp.RepeaterPhysics(purification_rounds=2, fidelity_threshold=0.9)
    chain = fibres(10, 40, fidelity=[0.88, 0.999])
    near, middle, far = physics.compile(chain).memories
    assert near > far == 1 and middle == near + 1
    assert physics.compile(fibres(10, 40)).memories == (1, 2, 1)


def test_for_key_purifies_where_as_needed_has_no_need():
    keys = {"slot_us": 1e6, "source_fidelity": 0.95, "purification_rounds": 2}
    for_pairs, for_key = (
        qnexp.RepeaterPhysics(**keys, purify=purify).expected_yield(fibres(20, 30, 25))
        for purify in ("as_needed", "for_key")
    )
    assert for_key.key_bits > 2 * for_pairs.key_bits
    assert for_pairs.pairs > 1.5 * for_key.pairs


def test_a_request_that_needs_purification_is_routed():
    without = run(LINE, qnexp.RepeaterPhysics(source_fidelity=0.92))
    assert without["unroutable"] == 100
    summary = run(LINE, qnexp.RepeaterPhysics(**NOISY))
    assert summary["success_ratio"] > 0.95 and summary["mean_fidelity"] > 0.83


@pytest.mark.parametrize(("memories", "succeeds"), [(2, False), (4, True)])
def test_rounds_need_memories(memories, succeeds):
    network = replace(LINE, memories=np.full(4, memories))
    summary = run(network, qnexp.RepeaterPhysics(**NOISY))
    assert (summary["success_ratio"] > 0.95) == succeeds
    always = qnexp.RepeaterPhysics(**NOISY, purify="always")
    assert run(replace(LINE, memories=np.full(4, 6)), always)["success_ratio"] > 0.95


def test_a_path_takes_the_memories_of_its_rounds():
    slot = slot_of(LINE, [(0, 3)], qnexp.RepeaterPhysics(**NOISY, purify="always"))
    assert slot.cheapest_paths(slot.queue[0])[0].qubits == (3, 6, 6, 3)


def test_more_rounds_than_any_link_could_hold_are_refused():
    physics = qnexp.RepeaterPhysics(**NOISY, purify="always")
    with pytest.raises(qnexp.InputError, match=r"purification_rounds=2.*takes 3 memories"):
        run(replace(LINE, memories=np.full(4, 2)), physics)


@pytest.mark.parametrize("supply", [qnexp.StoredPairs(), qnexp.ReservedPairs()])
@pytest.mark.parametrize(
    ("key", "value"),
    [("swap_order", "nested"), ("purification_rounds", 1), ("cutoff_us", 10)],
)
def test_what_cannot_apply_to_a_links_pairs_is_refused(supply, key, value):
    for physics in (
        qnexp.RepeaterPhysics(**{key: value}),
        qnexp.RepeaterPhysics.from_preset({key: value}),
    ):
        with pytest.raises(qnexp.InputError, match=f"physics.{key}.* under pairs={supply.name}"):
            run(LINE, physics, pairs=supply)


@pytest.mark.parametrize(
    ("key", "value"), [("delays", True), ("streaming", True), ("ends", "keep")]
)
def test_what_has_its_default_only_on_demand_is_refused_only_if_typed(key, value):
    with pytest.raises(qnexp.InputError, match=f"physics.{key}.* under pairs=stored"):
        run(LINE, qnexp.RepeaterPhysics(**{key: value}), pairs=qnexp.StoredPairs())
    assert run(LINE, qnexp.RepeaterPhysics(), pairs=qnexp.StoredPairs())["succeeded"]


def test_t2_is_one_over_the_dephasing_rate():
    by_time, by_rate = ({"t2_ms": 50}, {"memory_dephasing_rate_hz": 20, "depolarizing_rate_hz": 0})
    laws = [qnexp.RepeaterPhysics(**keys).law(fibres(30, 40)) for keys in (by_time, by_rate, {})]
    assert laws[0] == laws[1] != laws[2]


def test_keys_of_purification_count_only_where_it_runs():
    assert qnexp.RepeaterPhysics(purification_error=0.1).describe() == (
        qnexp.RepeaterPhysics().describe()
    )
    assert qnexp.RepeaterPhysics(**NOISY, purification_error=0.1).describe()["purification_error"]
