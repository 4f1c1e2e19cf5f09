"""The schedulers for jobs, against brute force and worked cases."""

from functools import cache

import numpy as np
import pytest

import qnexp
from tests.cases import PERFECT, network_of, tasks

LINK = network_of([(0, 1)], db_km=0)


def run(arrivals, scheduler, network=LINK, physics=PERFECT, **settings):
    return qnexp.simulate(network, scheduler, physics=physics, arrivals=arrivals, **settings)


def least_total_slots(arrivals, work):
    """The sum over jobs of the slots from arrival to end, if each slot serves one pair."""

    @cache
    def best(slot, left):
        present = [job for job, pairs in enumerate(left) if pairs and arrivals[job] <= slot]
        if not present:
            return best(slot + 1, left) if any(left) else 0
        options = ((*left[:job], left[job] - 1, *left[job + 1 :]) for job in present)
        return len(present) + min(best(slot + 1, each) for each in options)

    return best(0, tuple(work))


@pytest.mark.parametrize("seed", range(8))
def test_on_one_perfect_link_shortest_job_reaches_the_least_mean_time(seed):
    rng = np.random.default_rng(seed)
    arrivals, rows, work = rng.integers(6, size=4).tolist(), [], [0] * 4
    for job, slot in enumerate(arrivals):
        for task in range(rng.integers(1, 4)):
            pairs, after = int(rng.integers(1, 4)), rng.choice(task, task // 2 + (task == 1))
            row = {"job": job, "slot": slot, "task": task, "pairs": pairs}
            rows.append(row | {"after": " ".join(map(str, after))})
            work[job] += pairs
    mean_us = run(tasks(*rows), qnexp.ShortestJob()).summary["mean_job_us"]
    # A job's last pair comes 100 µs into a slot of 800.
    assert mean_us == pytest.approx(800 * least_total_slots(arrivals, work) / 4 - 700)


@pytest.mark.parametrize(
    ("scheduler", "slots"),
    [(qnexp.DynamicFifo(), 4), (qnexp.CriticalPath(), 3), (qnexp.ShortestJob(), 3)],
)
def test_the_longest_chain_goes_first(scheduler, slots):
    rows = {}, {}, {"task": "a"}, {"task": "b", "after": "a"}, {"after": "b"}
    result = run(tasks(*rows), scheduler, network_of([(0, 1)], db_km=0, channels=2))
    assert result.slots.height == slots


def test_shortest_job_gives_spare_links_to_the_task_that_holds_its_job_up():
    network, physics = network_of([(0, 1)], channels=4), qnexp.OneShotPhysics(link_success=0.5)
    arrivals = tasks({}, {"task": "a"}, {"after": "a"})
    slot = qnexp.make_slot(network, [], physics=physics, arrivals=arrivals)
    allocation = qnexp.ShortestJob().schedule(slot)
    assert [len(allocation[request]) for request in slot.queue] == [1, 3]


def test_admission_takes_the_jobs_whose_work_fits_their_deadlines():
    jobs = (4, 5), (3, 5), (2, 2), (9, None), (1, 0), (2, 7)
    rows = [
        {"job": n, "pairs": pairs, "deadline_slots": due} for n, (pairs, due) in enumerate(jobs)
    ]
    admitted = run(tasks(*rows), qnexp.Edf(admission=True)).jobs["status"] == "succeeded"
    assert admitted.to_list() == [True, False, True, True, False, True]
    lone = run(tasks(*(row | {"job": None} for row in rows)), qnexp.Edf(admission=True))
    assert (lone.requests["status"] != "rejected").to_list() == admitted.to_list()
    assert lone.summary["succeeded"] == 4


def test_admission_refuses_a_chain_that_is_longer_than_its_time():
    chain = tasks({"task": "a", "deadline_slots": 1}, {"task": "b", "after": "a"}, {"after": "b"})
    wide = network_of([(0, 1)], db_km=0, channels=9)
    assert run(chain, qnexp.Edf(admission=True), wide).summary["rejected"] == 1


def test_in_overload_admission_lets_more_periodic_jobs_succeed():
    arrivals = qnexp.Periodic(rate=0.1, period_slots=20, periods=10)
    plain, admitting = (
        run(arrivals, scheduler, physics=qnexp.OneShotPhysics(link_success=0.7), slots=800).summary
        for scheduler in (qnexp.Edf(), qnexp.Edf(admission=True))
    )
    assert admitting["admitted_success_ratio"] > 0.9
    assert admitting["jobs_succeeded"] > 1.5 * plain["jobs_succeeded"]
