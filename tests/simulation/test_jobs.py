"""Jobs in the loop, admission, and arrivals that watch what happens."""

import copy

import polars as pl
import pytest

import qnexp
from qnexp.simulation.loop import STALLED_SLOTS, Simulation
from tests.cases import HOPELESS, PERFECT, Script, network_of, tasks

LINE = network_of([(0, 1), (1, 2)], nodes=4, db_km=0, channels=2)
"""Node 3 has no link. A slot lasts 800 µs, and a pair over one link comes after 100."""


def run(arrivals, scheduler=None, **settings):
    settings = {"physics": PERFECT} | settings
    return qnexp.simulate(LINE, scheduler or qnexp.DynamicFifo(), arrivals=arrivals, **settings)


def test_a_task_enters_in_the_first_slot_after_its_predecessors_and_its_delay():
    result = run(
        tasks(
            {"task": "d", "after": "b c", "slot": 2},
            {"task": "a", "delay_us": 800},
            {"task": "b", "after": "a", "delay_us": 700, "pairs": 3},
            {"task": "c", "after": "a", "delay_us": 701},
        )
    )
    rows = result.requests.select("task", "ready_us", "arrival_slot", "end_slot").rows()
    assert rows == [("a", 2400, 3, 3), ("b", 3200, 4, 6), ("c", 3201, 5, 5), ("d", 4900, 7, 7)]
    job = result.jobs.row(0, named=True)
    assert (job["status"], job["tasks"], job["pairs"]) == ("succeeded", 4, 6)
    assert job["completion_us"] == result.summary["makespan_us"] == 5 * 800 + 100
    assert (result.summary["slots"], result.slots.height) == (3, 8)


def test_tasks_that_are_ready_together_enter_in_the_order_of_their_rows():
    rows = {"task": "c", "after": "y"}, {"task": "b", "after": "x"}, {"task": "x"}, {"task": "y"}
    assert run(tasks(*rows)).requests["task"].to_list() == ["x", "y", "c", "b"]


def test_a_jobs_fidelity_is_the_product_of_its_pairs():
    physics = qnexp.PaperPhysics(source_fidelity=0.9, depolarizing_rate_hz=0, dephasing_rate_hz=0)
    result = run(tasks({"pairs": 2}, {}), physics=physics)
    assert result.summary["mean_job_fidelity"] == pytest.approx(0.9**3)


def test_a_task_tries_until_its_jobs_deadline_whatever_the_retries():
    trace = tasks({"task": "a", "deadline_slots": 3}, {"after": "a"})
    result = run(trace, physics=HOPELESS, retries=0)
    assert result.requests.select("tries", "status").rows() == [(4, "dropped")]
    assert result.jobs.select("status", "end_slot").row(0) == ("failed", 3)
    assert result.summary["kind"] == "timed_jobs"


def test_a_job_that_is_due_during_local_work_fails():
    result = run(tasks({"task": "a", "deadline_slots": 2}, {"after": "a", "delay_us": 1e4}))
    assert result.jobs.select("status", "cause", "end_slot").row(0) == ("failed", "deadline", 2)


def test_an_unroutable_task_fails_its_job_and_no_other():
    result = run(
        tasks(
            {"task": "a"},
            {"pairs": 9},
            {"after": "a", "destination": 3},
            {"job": "other", "source": 2, "pairs": 3},
            {"job": None, "slot": 1},
        )
    )
    causes = [None, "job_failed", None, "no_route", None]
    assert result.requests["cause"].to_list() == causes
    assert result.jobs.select("program", "cause").rows() == [("j", "no_route"), ("other", None)]
    assert result.summary["job_success_ratio"] == 0.5


def test_work_that_cannot_end_does_not_hold_the_run_for_ever():
    result = run(tasks({}), physics=HOPELESS)
    assert result.slots.height == 1 + STALLED_SLOTS
    assert result.jobs["status"].item() == "pending"


def test_a_scheduler_sees_each_tasks_job():
    class Looking:
        def start(self, scenario):
            self.seen = []

        def schedule(self, slot):
            jobs = map(slot.job, slot.queue)
            self.seen.append([job and (job.id, job.value, job.pairs, job.chain) for job in jobs])
            return qnexp.DynamicFifo().schedule(slot)

    rows = {"task": "a", "pairs": 2, "value": 3}, {"task": "b", "after": "a"}, {"after": "b"}
    run(tasks(*rows, {"job": None}), scheduler := Looking())
    assert scheduler.seen == [[None, (0, 3, 4, 2)], [(0, 3, 3, 2)], [(0, 3, 2, 1)], [(0, 3, 1, 0)]]


class Doorman:
    def __init__(self, answer):
        self.answer, self.asked = answer, []

    def describe(self):
        return {}

    def schedule(self, slot):
        return qnexp.DynamicFifo().schedule(slot)

    def admit(self, slot, job):
        self.asked.append((job.id, job.pairs, len(slot.queue)))
        return self.answer(slot, job)


def test_admit_is_asked_once_for_each_job_and_each_request_outside_one():
    rows = {"job": None, "pairs": 5}, {"task": "a"}, {"after": "a"}, {"job": "big", "pairs": 4}
    result = run(tasks(*rows), scheduler := Doorman(lambda slot, job: job.pairs < 3))
    assert scheduler.asked == [(None, 5, 0), (0, 2, 0), (1, 4, 1)]
    assert result.jobs["status"].to_list() == ["succeeded", "rejected"]
    assert result.requests["status"].to_list() == ["rejected", "succeeded", "succeeded"]
    summary = result.summary
    assert (summary["rejected"], summary["admitted_success_ratio"], result.paths.height) == (
        2,
        1,
        2,
    )


def test_a_request_that_was_admitted_is_shown_with_its_needs():
    result = run(tasks({"job": None, "min_fidelity": 0.5}), Doorman(lambda slot, job: True))
    assert result.summary["succeeded"] == 1


def test_an_admit_that_forgets_to_answer_is_refused():
    with pytest.raises(qnexp.AllocationError, match=r"slot 0: admit\(\) returned None"):
        run(Script(pairs=[[(0, 1)]]), Doorman(lambda slot, job: None))


@pytest.mark.parametrize(("missed", "status"), [([3], "succeeded"), ([0, 9], "failed")])
def test_a_periodic_job_outlives_missed_periods_and_needs_its_share(missed, status):
    class Absent:
        def schedule(self, slot):
            return {} if (slot.index - 1) // 4 in missed else qnexp.Edf().schedule(slot)

    result = run(qnexp.Periodic(at=1, sites=[0, 1], period_slots=4, periods=10), Absent())
    assert result.requests["arrival_slot"].to_list() == list(range(1, 41, 4))
    dropped = result.requests.filter(status="dropped")
    assert dropped["end_slot"].to_list() == [4 * period + 4 for period in missed]
    assert result.jobs["status"].item() == status


@pytest.mark.parametrize(
    "arrivals",
    [qnexp.Periodic(periods=3), qnexp.Programs(examples=["qft_4", "ansatz_6"], qubits=2)],
    ids=["periodic", "programs"],
)
def test_at_the_default_rate_the_network_is_busy_about_half_the_time(arrivals):
    network = qnexp.paper_network("ws10", channels=2)
    first, other = (
        qnexp.simulate(network, scheduler, arrivals=arrivals, slots=1500)
        for scheduler in (qnexp.DynamicFifo(), qnexp.CriticalPath())
    )
    assert 0.3 < (first.slots["links_used"] > 0).mean() < 0.6
    asked = pl.col("job", "program", "arrival_slot")
    assert first.jobs.select(asked).equals(other.jobs.select(asked))
    assert first.summary["job_success_ratio"] > 0.9


class OneAtATime(qnexp.Arrivals):
    _open: bool = False

    def batches(self, network, slots, rng):
        self._open = False
        while True:
            was_open, self._open = self._open, True
            yield [] if was_open else [(0, 1)]

    def observe(self, outcome):
        self._open &= not (outcome.winners or outcome.lost)


def test_arrivals_can_wait_for_what_happens():
    result = run(OneAtATime(), physics=HOPELESS, retries=2, slots=9)
    assert result.requests["arrival_slot"].to_list() == [0, 3, 6]
    with pytest.raises(qnexp.InputError, match="cannot be copied"):
        copy.deepcopy(Simulation(qnexp.Scenario(network=LINE, arrivals=OneAtATime())))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,1,j,a,b\n0,0,1,j,b,a", r"line [23]: .* in a circle: '.' after '.' after '.'"),
        ("0,0,1,j,a,a", "line 2: .* in a circle"),
        ("0,0,1,j,a,\n0,0,1,k,b,a", "line 3: after names 'a', which is no task of job 'k'"),
        ("0,0,1,j,a,\n0,0,1,j,a,", "line 3: job 'j' has two tasks 'a'"),
        ("0,0,1,j,a,\n1,0,1,j,b,", "line 3: slot differs from an earlier row of job 'j'"),
        (",0,1,j,a,", "line 2: slot is empty"),
        ("0,0,1,,a,b", "line 2: only a task of a job"),
        (
            "0,0,1,j,a,\n0,0,1,j,b,\n0,0,1,j,c,",
            "line 4: job 'j' has more tasks than the limit of 2",
        ),
    ],
)
def test_a_bad_job_is_refused_with_its_line(tmp_path, monkeypatch, rows, message):
    monkeypatch.setattr("qnexp.traffic.rows.MAX_TASKS", 2)
    (file := tmp_path / "jobs.csv").write_text(f"slot,source,destination,job,task,after\n{rows}\n")
    with pytest.raises(qnexp.InputError, match=rf"jobs\.csv, {message}"):
        run(qnexp.Trace(file))


def test_numbered_tasks_are_found_as_pandas_saves_them(tmp_path):
    rows = "slot,source,destination,job,task,after\n0,0,1,7,1,\n0,0,1,7,2,1.0\n0,0,1,7,3,-\n"
    (file := tmp_path / "jobs.csv").write_text(rows)
    assert run(qnexp.Trace(file)).requests["task"].to_list() == ["1", "3", "2"]
