"""Trainings and results that are kept on disk, so that a study can be resumed or redrawn."""

import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import polars as pl

import qnexp
from benchmarks.studies.replicates import FIGURES
from qnexp.comparison.intervals import estimate
from qnexp.learning.scheduler import Learned
from qnexp.learning.storage import policy_file, trained, training_hash

LEARNERS = {"ppo": qnexp.Ppo, "a2c": qnexp.A2c, "dqn": qnexp.Dqn}
TRAINING_SEEDS = range(3)

# A cache of the studies' own, in which every policy has the time that it took.
os.environ["QNEXP_CACHE_DIR"] = str(Path("outputs", "studies").absolute())


def policy(scenario: qnexp.Scenario, learner: Learned) -> tuple[Learned, float]:
    """The trained scheduler, and the CPU seconds of its training."""
    file = policy_file(training_hash(scenario, learner.training()))
    if not (timing := file.with_suffix(".cpu_s")).exists():
        for stale in (file, file.with_suffix(".resume")):
            stale.unlink(missing_ok=True)
        started = time.process_time()
        trained(scenario, learner.training())
        timing.write_text(f"{time.process_time() - started:.1f}")
    return type(learner)(checkpoint=file), float(timing.read_text())


def results(name: str, measure: Callable[[], Iterable[dict[str, Any]]]) -> pl.DataFrame:
    """A row for each run, kept beside the figure. `--redraw` reads them instead of measuring."""
    file = FIGURES / f"{name}.csv"
    if "--redraw" not in sys.argv:
        pl.DataFrame(list(measure()), infer_schema_length=None).write_csv(file, float_precision=4)
    return pl.read_csv(file, infer_schema_length=None)


def over_seeds(runs: pl.DataFrame, column: str) -> tuple[float, float]:
    """The mean and half its 95% interval, over the grid of run seeds and training seeds."""
    rows = runs.select("seed", pl.col("training_seed").fill_null(0), column).rows()
    mean, half_width = estimate(((seed, training), value) for seed, training, value in rows)
    assert mean is not None and half_width is not None
    return mean, half_width
