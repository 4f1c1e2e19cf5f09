from types import SimpleNamespace

import polars as pl

import qnexp
from qnexp.analysis.experiments import mean_windows
from qnexp.analysis.figures import MOST_PANELS, Layout
from qnexp.analysis.runs import read_run


def experiments(scenarios, schedulers):
    return [SimpleNamespace(scenario=a, scheduler=b) for a in scenarios for b in schedulers]


def test_a_lone_scheduler_shares_one_panel_among_its_scenarios():
    layout = Layout.of(experiments("abc", ["milp"]))
    assert (list(layout.panels), layout.series) == (["milp"], {0: "a", 1: "b", 2: "c"})


def test_panels_beyond_the_limit_are_counted():
    layout = Layout.of(experiments(map(str, range(MOST_PANELS + 3)), ["milp", "ppo"]))
    assert (len(layout.panels), layout.left_out) == (MOST_PANELS, 3)


def test_windows_are_averaged_per_slot_also_in_a_short_last_one(add_run):
    directories = [add_run(slots=60, seed=seed) for seed in (0, 1)]
    windows = mean_windows([read_run(each) for each in directories])
    slots = pl.concat(qnexp.load_run(each).slots for each in directories)
    assert list(windows["last_slot"]) == [50, 60]
    assert (
        abs(windows["succeeded"][1] - slots.filter(slots["slot"] >= 50)["succeeded"].mean()) < 1e-9
    )
