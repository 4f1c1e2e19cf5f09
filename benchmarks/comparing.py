"""How a comparison's time grows with the number of runs."""

import logging
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import qnexp
from benchmarks.report import Row
from qnexp.runs.directory import save_run

SCHEDULERS = (qnexp.DynamicEfficient(), qnexp.StaticFifo())
SHAPES = {"seeds": ((5, 20), (5, 200)), "settings": ((50, 2), (500, 2))}
"""How many rates and seeds give 200 runs, and how many 2,000."""


def sweep(folder: Path, rates: int, seeds: int) -> Path:
    network = qnexp.paper_network("ws10")
    for number, (scheduler, rate, seed) in enumerate(
        product(SCHEDULERS, range(rates), range(seeds))
    ):
        arrivals = qnexp.Poisson(rate=1 + 2 * rate / rates)
        result = qnexp.simulate(network, scheduler, arrivals=arrivals, slots=50, seed=seed)
        save_run(result, folder / str(number), figures=False)
    return folder


def seconds(runs: Path, out: Path | None) -> float:
    started = time.process_time()
    qnexp.compare_runs(runs, out=out, wandb_mode="disabled")
    return time.process_time() - started


def measure() -> Iterator[Row]:
    logging.disable(logging.WARNING)
    for more, shapes in SHAPES.items():
        with TemporaryDirectory() as name:
            folder = Path(name)
            few, many = (sweep(folder / str(n), *shape) for n, shape in enumerate(shapes))
            seconds(few, folder / "report")  # Loads the libraries.
            for what, out in (("the frame", None), ("all files", folder / "report")):
                before, large, after = (seconds(runs, out) for runs in (few, many, few))
                small = (before + after) / 2
                measure = f"Comparing 2,000 runs with more {more}, {what}"
                yield Row(
                    measure, f"{large:.1f} s", f"200: {small:.1f} s", large / small, at_most=12
                )
    logging.disable(logging.NOTSET)
