import math
import pickle
from itertools import combinations

import numpy as np
import pytest

import qnexp
from qnexp.simulation.loop import Simulation
from tests.cases import Script, network_of
from tests.commands import refusal


def stored(links, p, pairs, slots, scheduler=None, cutoff=None, use="newest", network=None, **more):
    """A slot is one attempt, which succeeds with chance p."""
    physics = {"slot_us": 1, "link_efficiency": p, "fidelity_threshold": 0} | more.pop(
        "physics", {}
    )
    return qnexp.simulate(
        network or network_of(links, km=0),
        scheduler or qnexp.DynamicFifo(),
        physics=qnexp.RepeaterPhysics(**physics),
        pairs=qnexp.StoredPairs(cutoff_slots=cutoff, use=use, refresh=False),
        arrivals=pairs if isinstance(pairs, qnexp.Poisson) else Script(pairs=pairs),
        slots=slots,
        cooldown_slots=0,
        retries=0,
        **more,
    )


@pytest.mark.parametrize(("p", "q", "c"), [(0.3, 0.8, 2), (0.5, 1, 0)])
def test_two_links_against_closed_forms(p, q, c):
    slots, physics = 20_000, {"swap_success": q, "depolarizing_rate_hz": 50_000}
    result = stored(
        [(0, 1), (1, 2)], p, [[(0, 2)]] * slots, slots, cutoff=c, physics=physics, queue_limit=1
    )
    r, ages, summary = 1 - p, np.arange(1, c + 1), result.summary
    steps = (1 + 2 * r * (1 - r**c)) / (q * p * (p + 2 * r * (1 - r**c)))
    assert summary["succeeded"] == pytest.approx(slots / steps, abs=4 * math.sqrt(slots / steps))
    kept = (1 + 2 * ((r * math.exp(-0.1)) ** ages).sum()) / (1 + 2 * (r**ages).sum())
    assert summary["mean_fidelity"] == pytest.approx(
        (1 + 3 * (2.96 / 3 * math.exp(-0.1)) ** 2 * kept) / 4, abs=0.004
    )


def test_a_long_chain_waits_for_its_slowest_link():
    result = stored([(0, 1), (1, 2), (2, 3)], 0.3, [[(0, 3)]] * 20_000, 20_000, queue_limit=1)
    steps = sum((-1) ** (j + 1) * math.comb(3, j) / (1 - 0.7**j) for j in (1, 2, 3))
    assert 20_000 / result.summary["succeeded"] == pytest.approx(steps, rel=0.035)


@pytest.mark.parametrize(("load", "stable"), [(0.93, True), (1.07, False)])
def test_max_weight_keeps_a_star_stable_up_to_its_capacity(load, stable):
    k, p, slots = 4, 0.4, 6000
    most = k * p / 2 - (1 - (1 - 2 * p) ** k) / 4
    rng, pairs = np.random.default_rng(0), list(combinations(range(1, k + 1), 2))
    # Evenly spaced, so that the load is what it is said to be.
    counts = np.diff(np.floor(np.arange(slots + 1) * load * most)).astype(int)
    arrivals = [[pairs[each] for each in rng.integers(len(pairs), size=count)] for count in counts]
    star = [(0, leaf) for leaf in range(1, k + 1)]
    summary = stored(star, p, arrivals, slots, qnexp.MaxWeight(), cutoff=0).summary
    assert (summary["pending"] < 60) == stable
    assert summary["queue_growing"] != stable
    assert stable or summary["succeeded"] == pytest.approx(most * slots, rel=0.05)


class Looks:
    """Serves the queue in the fourth slot, on paths that it never checks against the stock."""

    def schedule(self, slot):
        (path,) = slot.cheapest_paths(slot.queue[0])
        self.seen = slot.pair_ages(0), path.fidelity, slot.residual().counts()[0]
        return {slot.queue[0]: [path]} if slot.index == 3 else {}


@pytest.mark.parametrize(("use", "age"), [("newest", 0), ("oldest", 1)])
def test_a_link_hands_out_its_newest_or_oldest_pair(use, age):
    class Keeps(Looks):
        def schedule(self, slot):
            if slot.index == 2:  # Makes room for a fresh pair beside an old one.
                return {slot.queue[1]: slot.cheapest_paths(slot.queue[1])}
            return super().schedule(slot)

    scheduler, network = Keeps(), network_of([(0, 1)], km=0, channels=2)
    physics = {"depolarizing_rate_hz": 10_000}
    result = stored([], 1, [[(0, 1)] * 2], 4, scheduler, use=use, network=network, physics=physics)
    fidelity = (1 + 2.96 * math.exp(-0.02 * (3 * age + 1))) / 4
    assert scheduler.seen == ((3, 0) if age else (0, 3), pytest.approx(fidelity), 2)
    assert result.requests.row(0, named=True)["fidelity"] == pytest.approx(fidelity)
    assert result.requests["delay_us"].to_list() == [4, 3]


def test_a_path_with_a_gap_waits():
    result = stored([(0, 1)], 1e-9, [[(0, 1)]], 5, Looks())
    assert result.requests.select("status", "tries", "cause").row(0) == ("pending", 0, "no_pairs")


def test_pairs_take_memories_and_expire_below_the_threshold():
    star = network_of([(0, 1), (0, 2), (0, 3)], km=0, channels=2, memories=[4, 9, 9, 9])
    physics = {"depolarizing_rate_hz": 50_000, "fidelity_threshold": 0.83}
    result = stored([], 1, [], 9, network=star, physics=physics)
    assert result.slots["stock"].to_list() == [4] * 9
    assert (result.summary["pairs_made"], result.summary["pairs_expired"]) == (12, 12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"physics": qnexp.PaperPhysics()}, "physics=repeater"),
        ({"physics": qnexp.RepeaterPhysics(cutoff_us=5)}, "pairs.cutoff_slots"),
        ({"network": network_of([(0, 1)], duplex=True)}, "topology.duplex"),
    ],
)
def test_what_makes_no_sense_is_refused(settings, message):
    settings = {"network": network_of([(0, 1)]), "physics": qnexp.RepeaterPhysics()} | settings
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.simulate(scheduler=qnexp.Edf(), pairs=qnexp.StoredPairs(), **settings)


def test_a_key_without_its_option_names_the_option(tmp_path):
    assert "add pairs=stored" in refusal("pairs.cutoff_slots=3", cwd=tmp_path)


class AnyTwo:
    """Joins any two users who have a pair, as a switch does."""

    def schedule(self, slot):
        free = slot.residual()
        paths = {request: free.cheapest_path(request) for request in slot.queue}
        return {request: [path] for request, path in paths.items() if path and free.take(path)}


@pytest.mark.parametrize(("buffer", "rate"), [(1, 1.2), (2, 1.385), (5, 1.488)])
def test_a_switch_with_buffers_against_its_markov_chain(buffer, rate):
    """The rates are those of the limit of rare pairs, which 0.05 exceeds by under 3%."""
    chance, slots = 0.05, 30_000
    simulation = Simulation(
        qnexp.Scenario(
            network=network_of([(0, 1), (0, 2), (0, 3)]),
            physics=qnexp.OneShotPhysics(link_success=chance, swap_success=1),
            pairs=qnexp.StoredPairs(buffer=buffer),
            arrivals=Script(pairs=[[(1, 2), (2, 3), (3, 1)]]),
            requests=qnexp.MixedRequests({"endless": {"pairs": 10**6}}),
            slots=slots,
        )
    )
    most = 0
    while not simulation.finished:
        slot = simulation.open_slot()
        counts = slot.pair_counts.tolist()
        most = max(most, *counts)
        simulation.close_slot(AnyTwo().schedule(slot) if counts.count(0) < 2 else {})
    assert simulation.supply.statistics()["pairs_used"] / 2 / slots == pytest.approx(
        rate * chance, rel=0.045
    )
    assert most == buffer


class Watches:
    """Serves nobody, and notes each link's pairs."""

    def __init__(self, reservation=None):
        self.ages = []
        if reservation:
            self.reserve = lambda slot: reservation

    def schedule(self, slot):
        self.ages.append([slot.pair_ages(link) for link in range(len(slot.network.links))])
        return {}


def ages_under(network, slots, scheduler=None, **keys):
    scheduler, physics = scheduler or Watches(), qnexp.OneShotPhysics(link_success=1)
    pairs, arrivals = qnexp.StoredPairs(**{"refresh": False} | keys), Script(pairs=[])
    qnexp.simulate(network, scheduler, physics=physics, pairs=pairs, arrivals=arrivals, slots=slots)
    return scheduler.ages


@pytest.mark.parametrize(
    ("channels", "keys", "ages"),
    [
        (2, {"buffer": 5}, [(0, 0), (0, 0, 1, 1), (0, 1, 1, 2, 2), (1, 2, 2, 3, 3)]),
        (3, {"buffer": 2}, [(0, 0), (1, 1), (2, 2), (3, 3)]),
        (1, {"buffer": 2, "refresh": True}, [(0,), (0, 1), (0, 1), (0, 1)]),
        (2, {"refresh": True}, [(0, 0)] * 4),
    ],
)
def test_channels_attempt_and_buffers_hold(channels, keys, ages):
    seen = ages_under(network_of([(0, 1)], channels=channels), 4, **keys)
    assert [each for (each,) in seen] == ages


def test_a_new_pair_takes_a_memory_from_the_link_that_holds_the_most():
    class Late(Watches):
        def reserve(self, slot):
            return {0: 2} if slot.index < 2 else {1: 1}

    line = network_of([(0, 1), (1, 2)], channels=2, memories=2)
    assert ages_under(line, 4, Late(), refresh=True) == [
        [(0, 0), ()],
        [(0, 0), ()],
        [(1,), (0,)],
        [(2,), (0,)],
    ]


def test_a_link_carries_as_many_paths_as_it_holds_pairs():
    result = qnexp.simulate(
        network_of([(0, 1)]),
        qnexp.DynamicFifo(),
        physics=qnexp.OneShotPhysics(link_success=1),
        pairs=qnexp.StoredPairs(buffer=3),
        arrivals=Script(pairs=[[], [], [], [(0, 1)] * 4]),
        slots=4,
        cooldown_slots=0,
    )
    assert result.slots["succeeded"].to_list() == [0, 0, 0, 3]


def test_only_reserved_channels_attempt():
    line = network_of([(0, 1), (1, 2)], channels=3)
    assert ages_under(line, 2, Watches({0: 2})) == [[(0, 0), ()], [(0, 1, 1), ()]]


@pytest.mark.parametrize("supply", [qnexp.StoredPairs(), qnexp.ReservedPairs()])
def test_a_slot_is_as_long_as_the_slowest_links_attempt_unless_it_is_given(supply):
    network = network_of([(0, 1), (1, 2)], km=[10, 25])
    for keys, slot_us in (({}, 126), ({"slot_us": 50_000}, 50_000)):
        physics = qnexp.RepeaterPhysics(**keys)
        result = qnexp.simulate(network, physics=physics, pairs=supply, slots=1)
        assert result.settings["physics.slot_us"] == slot_us


@pytest.mark.parametrize("t2_ms", [0.05, 2, 1e9])
def test_a_pair_decays_from_its_attempt_to_the_end_of_its_first_slot(t2_ms):
    physics = qnexp.RepeaterPhysics(slot_us=1000, t2_ms=t2_ms, source_fidelity=1)
    chances = (1 - 0.4 * 10**-0.5) ** np.arange(7)
    x = np.average(np.exp(-2 * (1000 - 126 * np.arange(7)) / 1000 / t2_ms), weights=chances)
    swapping = physics.swapping(qnexp.Chain("AB", [25], [0.2]))
    assert swapping.state([0]) == pytest.approx(((1 + x) / 2, (1 - x) / 2, 0))
    assert swapping.state([3])[0] == pytest.approx((1 + x * math.exp(-6 / t2_ms)) / 2)


def test_for_key_keeps_a_pair_for_as_long_as_it_gives_key():
    physics = qnexp.RepeaterPhysics(slot_us=126, fidelity_threshold="for_key")
    (age,) = physics.pair_lifetimes(network_of([(0, 1)], km=25), 10**6)
    state = physics.swapping(qnexp.Chain("AB", [25], [0.2])).state
    assert physics.key_fraction(*state([age - 1])[1:]) > 0
    assert physics.key_fraction(*state([1.1 * age])[1:]) == 0


@pytest.mark.parametrize("physics", [qnexp.RepeaterPhysics(), qnexp.OneShotPhysics(link_success=1)])
@pytest.mark.parametrize("pairs", [qnexp.StoredPairs(), qnexp.ReservedPairs()])
def test_a_path_whose_figures_were_read_can_be_pickled(physics, pairs):
    chances = []

    class Pickles:
        def schedule(self, slot):
            for path in slot.cheapest_paths(slot.queue[0]):
                chance = path.success_probability
                assert pickle.loads(pickle.dumps(path)).success_probability == chance
                chances.append(chance)
            return {}

    network, arrivals = network_of([(0, 1), (1, 2)], km=1), Script(pairs=[[(0, 2)]])
    qnexp.simulate(network, Pickles(), physics=physics, pairs=pairs, arrivals=arrivals, slots=30)
    assert max(chances) > 0
