import polars as pl

import qnexp
from qnexp.comparison.experiments import mean_windows
from qnexp.comparison.runs import read_run


def test_windows_are_averaged_per_slot_also_in_a_short_last_one(add_run):
    directories = [add_run(slots=60, seed=seed) for seed in (0, 1)]
    windows = mean_windows([read_run(each) for each in directories])
    slots = pl.concat(qnexp.load_run(each).slots for each in directories)
    assert list(windows["last_slot"]) == [50, 60]
    assert (
        abs(
            windows["successes_per_slot"][1] - slots.filter(slots["slot"] >= 50)["succeeded"].mean()
        )
        < 1e-9
    )
