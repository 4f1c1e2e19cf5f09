"""What a comparison tells its reader, on runs whose figures are set by hand."""

from dataclasses import replace

import pytest

import qnexp
from qnexp.comparison.comparison import Comparison
from qnexp.comparison.pooling import find_runs
from qnexp.comparison.tables import ResultTables
from qnexp.figures.labels import Wording

NOISE = (0.3, -0.1, -0.4, 0.2)


@pytest.fixture(scope="module")
def runs_of():
    """Four seeds. A figure is a list with a value for each seed, or one value for all."""
    real = qnexp.simulate(qnexp.paper_network("ws10"), qnexp.Edf(), slots=2)

    def make(scheduler, kind="requests", rate=1, **figures):
        for seed in range(4):
            own = {k: v[seed] if isinstance(v, list) else v for k, v in figures.items()}
            settings = {"scheduler": scheduler, "seed": seed, "arrivals.rate": rate}
            summary = real.summary | {"kind": kind} | own
            yield replace(real, summary=summary, settings=real.settings | settings)

    return lambda *arguments, **figures: list(make(*arguments, **figures))


def around(mean, spread):
    return [mean + spread * each for each in NOISE]


def told(runs, metrics=(), baseline=None):
    comparison = Comparison(find_runs(runs), Wording(), metrics, None, baseline)
    tables = ResultTables(comparison, for_terminal=True)
    return tables.verdict(), tables.overview()


def test_a_longer_wait_leads_as_worse_and_noise_is_a_tie(runs_of):
    runs = []
    for rate, delay in ((1, around(100, 9)), (3, around(139, 1))):
        runs += runs_of("dynamic_efficient", rate=rate, success_ratio=0.9, mean_delay_us=100)
        runs += runs_of(
            "dynamic_fifo", rate=rate, success_ratio=around(0.901, 0.1), mean_delay_us=delay
        )
    (sentence,), table = told(runs, baseline="dynamic_efficient")
    assert sentence == (
        "dynamic_fifo is worse than dynamic_efficient in mean delay (39.0% ± 0.5% higher, with "
        "arrivals.rate=3). They tie in success ratio and mean fidelity."
    )
    (row,) = (row for row in table.rows if row[:2] == ["3", "dynamic_fifo"])
    assert row[2].endswith(" tie") and row[3].endswith(" 39% worse")


def test_schedulers_that_only_tie_get_no_winner(runs_of):
    runs = runs_of("edf", success_ratio=0.9) + runs_of("milp", success_ratio=around(0.89, 0.1))
    assert told(runs)[0] == ["milp ties with edf: no difference is beyond chance."]
    assert told(runs[::4])[0] == ["It takes several shared seeds to tell edf from milp."]


def test_rounding_errors_are_no_difference(runs_of):
    runs = runs_of("edf", success_ratio=0.1 + 0.2) + runs_of("milp", success_ratio=0.3)
    assert told(runs)[0] == ["milp ties with edf: no difference is beyond chance."]


def test_a_tie_does_not_speak_for_scenarios_in_which_the_queue_grew(runs_of):
    runs = runs_of("edf", rate=1) + runs_of("mine", rate=1) + runs_of("edf", rate=9)
    runs += runs_of("mine", rate=9, queue_growing=True, success_ratio=0.1)
    (sentence,), _ = told(runs)
    assert "They tie in mean delay (in the 1 of 2 scenarios with a test) and" in sentence


def test_python_prints_the_verdict_only_if_asked(runs_of, capsys):
    runs = runs_of("edf", success_ratio=0.9) + runs_of("milp", success_ratio=around(0.89, 0.1))
    qnexp.compare_runs(runs)
    assert not capsys.readouterr().out
    qnexp.compare_runs(runs, verbose=True)
    assert capsys.readouterr().out.startswith("milp ties with edf")


def test_requests_with_values_are_ranked_by_value(runs_of):
    runs = runs_of("dynamic_efficient", "needs", value_ratio=0.639, success_ratio=0.8)
    runs += runs_of("edf", "needs", value_ratio=around(0.716, 0.01), success_ratio=0.65)
    (sentence,), table = told(runs)
    assert [row[0] for row in table.rows] == ["edf", "dynamic_efficient"]
    assert sentence.startswith("dynamic_efficient is worse than edf in share of value delivered")
    assert "It is better in success ratio (23.08% ± 0% higher)" in sentence


def test_the_baseline_is_the_best_built_in_scheduler(runs_of):
    ratios = {"dynamic_fifo": 0.5, "milp": 0.7, "mine": 0.9, "ppo": 0.8}
    runs = [run for name, ratio in ratios.items() for run in runs_of(name, success_ratio=ratio)]
    assert set(qnexp.compare_runs(runs)["baseline"]) == {"milp", None}
    assert set(qnexp.compare_runs(runs[8:])["baseline"]) == {"mine", None}


def test_a_baseline_that_its_results_chose_is_tested_more_strictly(runs_of):
    ratios = {"edf": 0.9, "milp": around(0.8, 0.1), "random": around(0.7, 0.1)}
    runs = [run for name, ratio in ratios.items() for run in runs_of(name, success_ratio=ratio)]
    named, chosen = (qnexp.compare_runs(runs, baseline=name) for name in ("edf", None))
    assert chosen["success_ratio_diff_p"][2] == pytest.approx(
        1.5 * named["success_ratio_diff_p"][2]
    )


def test_a_figure_that_judges_nothing_is_only_higher(runs_of):
    runs = runs_of("edf", own=2) + runs_of("mine", own=around(3, 0.1))
    (sentence,), _ = told(runs, metrics=["own"])
    assert sentence.startswith("mine differs from edf in own (50.0% ± 2.5% higher)")


def test_one_growing_queue_takes_the_delay_from_its_whole_row(runs_of):
    runs = runs_of("edf") + runs_of("mine", queue_growing=[False, False, False, True])
    frame = qnexp.compare_runs(runs)
    assert frame["mean_delay_us"].is_null().to_list() == [False, True]
    assert frame.select("p95_delay_us", "mean_delay_us_diff").row(1) == (None, None)


def test_jobs_are_ranked_by_their_time_only_if_all_succeed(runs_of):
    for ratio, first in ((1, "mine"), (0.9, "edf")):
        runs = runs_of("edf", "jobs", mean_job_us=90, job_success_ratio=1)
        runs += runs_of("mine", "jobs", mean_job_us=50, job_success_ratio=ratio)
        assert told(runs)[1].rows[0][0] == first
