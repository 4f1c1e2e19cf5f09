"""Requests that need their pairs at once."""

import math

import pytest

import qnexp
from tests.cases import PERFECT, Script, network_of

LINK = network_of([(0, 1)], db_km=0)


def run(needs, network=LINK, physics=PERFECT, scheduler=None, pairs=(((0, 1),),), **settings):
    return qnexp.simulate(
        network,
        scheduler or qnexp.DynamicFifo(),
        physics=physics,
        arrivals=Script(pairs=list(pairs)),
        requests=qnexp.MixedRequests({"window": needs}),
        **{"slots": 6, "cooldown_slots": 0} | settings,
    )


def attempts_of_100_us(chance, **keys):
    """The physics of a link of 0 km."""
    return qnexp.RepeaterPhysics(link_efficiency=chance, prepare_us=100, **keys)


@pytest.mark.parametrize(
    ("size", "attempts", "mean", "slot_us"),
    [(2, 3, 9.8693, 20_000), (3, 5, 18.3889, 30_000), (4, 8, 23.7144, 700)],
)
def test_the_time_to_fill_a_window_is_the_exact_one(size, attempts, mean, slot_us):
    count, needs = 1000, {"pairs": size, "window_us": 100 * attempts - 50}
    result = run(
        needs,
        network_of([(0, 1)], km=0, channels=count),
        attempts_of_100_us(0.3, slot_us=slot_us),
        pairs=[[(0, 1)] * count],
        slots=60,
    )
    times = result.requests["delay_us"] / 100
    assert times.null_count() == 0
    assert times.mean() == pytest.approx(mean, abs=3.5 * times.std() / math.sqrt(count))


def test_the_worst_pair_has_decayed_at_both_ends_until_the_last_came():
    physics = attempts_of_100_us(1, source_fidelity=1, t2_ms=10)
    alone, together = (
        run({"pairs": 4} | window, network_of([(0, 1)], km=0), physics).requests.row(0, named=True)
        for window in ({}, {"window_us": math.inf})
    )
    coherence = (2 * alone["fidelity"] - 1) * math.exp(-2 * 0.3 / 10)
    assert together["delay_us"] == alone["delay_us"] == 400
    assert together["fidelity"] == pytest.approx((1 + coherence) / 2)


@pytest.mark.parametrize(("least", "status"), [(0.95, "succeeded"), (0.975, "pending")])
def test_a_pair_is_dropped_once_it_is_too_noisy(least, status):
    physics = attempts_of_100_us(1, source_fidelity=1, t2_ms=10, slot_us=1000)
    needs = {"pairs": 4, "window_us": math.inf, "min_fidelity": least}
    assert run(needs, network_of([(0, 1)], km=0), physics).requests["status"].item() == status


class Looking:
    def start(self, scenario):
        self.seen = []

    def schedule(self, slot):
        free = slot.residual().counts()[-2:].tolist()
        self.seen += [(slot.held(each), slot.needs(each).pairs, free) for each in slot.queue]
        return qnexp.DynamicFifo().schedule(slot)


def test_a_scheduler_sees_the_held_pairs_and_their_memories():
    """Each slot of 800 µs brings one pair, after 100 µs."""
    network = network_of([(0, 1)], db_km=0, memories=3)
    result = run({"pairs": 3, "window_us": 1600}, network, scheduler=(full := Looking()))
    assert full.seen == [((), 3, [3, 3]), ((700,), 2, [2, 2]), ((1500, 700), 1, [1, 1])]
    assert result.requests["delay_us"].item() == 1700
    result = run({"pairs": 3, "window_us": 1400}, network, scheduler=(short := Looking()))
    assert short.seen[1:] == [((700,), 2, [2, 2])] * 5
    assert result.requests.select("status", "pairs_delivered").row(0) == ("pending", 6)


def test_a_window_that_the_memories_cannot_hold_is_unroutable():
    result = run({"pairs": 4, "window_us": math.inf}, network_of([(0, 1)], db_km=0, memories=3))
    assert result.requests.select("status", "cause").row(0) == ("unroutable", "window_too_large")


def test_windows_that_take_turns_do_not_fill_a_node_and_wait_for_ever():
    class Turns:
        def schedule(self, slot):
            turn = slot.queue[slot.index % len(slot.queue) :][:1] if slot.queue else ()
            free = slot.residual()
            return {each: [path] for each in turn if (path := free.cheapest_path(each))}

    network, needs = network_of([(0, 1)], db_km=0, memories=3), {"pairs": 3, "window_us": math.inf}
    result = run(needs, network, scheduler=Turns(), pairs=[[(0, 1)] * 3], slots=20)
    assert result.summary["succeeded"] == 3


def test_a_window_cannot_use_memories_that_other_paths_take():
    network = network_of([(0, 1)], km=0, channels=3, memories=3)
    rows = [{"pairs": 3, "window_us": "inf"}, {"pairs": 15}]
    trace = qnexp.Trace([{"slot": 0, "source": 0, "destination": 1} | row for row in rows])
    physics = attempts_of_100_us(1, slot_us=1000)
    result = qnexp.simulate(network, qnexp.DynamicFifo(), physics=physics, arrivals=trace, slots=4)
    assert result.requests["end_slot"].to_list() == [1, 2]


def test_a_failed_job_frees_its_windows_memories_for_the_next_slot():
    """The job's first task is dropped after slot 1, when each of the two windows holds a pair."""

    class OnlyWindows(Looking):
        def schedule(self, slot):
            allocation = super().schedule(slot).items()
            return {each: paths for each, paths in allocation if slot.needs(each).window_us}

    ends, window = {"source": 0, "destination": 1}, {"pairs": 3, "window_us": "inf"}
    first, later = {"slot": 0, "job": "j"}, {"job": "j", "delay_us": 1} | window
    trace = qnexp.Trace([ends | row for row in (first, later, {"slot": 1} | window)])
    network, scheduler = network_of([(0, 1)], db_km=0, channels=3, memories=9), OnlyWindows()
    qnexp.simulate(network, scheduler, physics=PERFECT, arrivals=trace, max_wait_slots=1)
    assert scheduler.seen[-1] == ((700,), 2, [8, 8])
