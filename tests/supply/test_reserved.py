import math
from collections import Counter

import pytest
from scipy.stats import binom

import qnexp
from tests.cases import Script, network_of

P, Q = 0.6, 0.9
ONE_SHOT = qnexp.OneShotPhysics(link_success=P, swap_success=Q)


def line(links, channels=1, **more):
    return network_of([(node, node + 1) for node in range(links)], channels=channels, **more)


class Widest:
    def schedule(self, slot):
        free, allocation = slot.residual(), {}
        for request in slot.queue:
            while (path := free.cheapest_path(request)) and free.take(path):
                allocation.setdefault(request, []).append(path)
        return allocation


class Reserves(Widest):
    def __init__(self, reservation=None):
        self.reservation, self.seen = reservation, []

    def reserve(self, slot):
        self.seen.append((slot.stores_pairs, slot.reserves_pairs, slot.pair_counts.sum()))
        everything = dict(enumerate(slot.network.channels))
        return everything if self.reservation is None else self.reservation


def run(network, scheduler, slots=20, **options):
    flow = qnexp.Flows(between=[[network.nodes[0], network.nodes[-1]]])
    options = {"physics": ONE_SHOT, "pairs": qnexp.ReservedPairs(), "arrivals": flow} | options
    return qnexp.simulate(network, scheduler, slots=slots, **options)


@pytest.mark.parametrize(("hops", "width", "shared"), [(3, 3, 0.892783), (5, 5, 1.139372)])
def test_parallel_paths_share_their_successes(hops, width, shared):
    at_least = (binom.sf(count - 1, width, P) ** hops for count in range(1, width + 1))
    assert Q ** (hops - 1) * math.fsum(at_least) == pytest.approx(shared, abs=1e-6)
    reserved, alone = (
        run(line(hops, width), Widest(), 3000, pairs=pairs).summary["pairs_per_slot"]
        for pairs in (qnexp.ReservedPairs(), qnexp.OnDemand())
    )
    assert reserved == pytest.approx(shared, abs=0.055)
    assert alone == pytest.approx(width * P**hops * Q ** (hops - 1), abs=0.045)


def test_its_draws_are_those_of_stored_pairs_that_last_one_slot():
    kinds = qnexp.ReservedPairs(), qnexp.StoredPairs(cutoff_slots=0)
    reserved, stored = (run(line(3, 3), Reserves(), 50, pairs=each) for each in kinds)
    assert reserved.paths.equals(stored.paths)
    assert reserved.summary["pairs_made"] == stored.summary["pairs_made"] > 200


def test_reserve_sees_no_pairs_and_nothing_outlives_a_slot():
    scheduler = Reserves({0: 2})
    summary = run(line(2, 2), scheduler).summary
    assert set(scheduler.seen) == {(False, True, 0)}
    assert summary["pairs_made"] == summary["pairs_expired"] > 0
    assert summary["cause.no_pairs"] == 20


def test_an_ordinary_request_fails_at_a_gap_or_a_swap():
    arrivals = Script(pairs=[[(0, 2)]] * 4000)
    causes = Counter(run(line(2), qnexp.Edf(), 4000, arrivals=arrivals).requests["cause"])
    expected = {None: P * P * Q, "swap_failed": P * P * (1 - Q), "photons_lost": 1 - P * P}
    assert {key: count / 4000 for key, count in causes.items()} == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("pairs", [qnexp.ReservedPairs(), qnexp.StoredPairs()])
@pytest.mark.parametrize(
    ("reservation", "message"),
    [
        ({1: 3}, "slot 0: it reserved 3 channels of link 1–2, which has 2"),
        ({0: 2, 1: 2}, "slot 0: it reserved 4 channels at node 1, which has 3 memories"),
        ({0: -1}, "reserved -1 channels"),
        ({0: 1.5}, "reserved 1.5 channels"),
        ({7: 1}, "7 is not a link"),
        ([1, 1], "returned list; reserve.. must return a dict"),
    ],
)
def test_a_faulty_reservation_names_the_slot_and_the_place(pairs, reservation, message):
    with pytest.raises(qnexp.AllocationError, match=message):
        run(line(2, 2, memories=3), Reserves(reservation), pairs=pairs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": qnexp.OnDemand()}, "set pairs=reserved"),
        ({"physics": qnexp.PaperPhysics()}, "physics=one_shot"),
        ({"network": line(2, duplex=True)}, "topology.duplex"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(qnexp.InputError, match=message):
        run(**{"network": line(2), "scheduler": Reserves()} | options)
