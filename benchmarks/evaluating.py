"""What the first quick evaluation costs in each scenario, and what a run's pictures add."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from unittest.mock import patch

import qnexp
from benchmarks.report import Row, in_turns
from qnexp.runs.directory import save_run
from qnexp.studies.suite import SUITE


def first_and_later(scenario: str) -> list[float]:
    """CPU seconds with an empty cache of baselines, and then with a full one."""
    seconds = []
    with TemporaryDirectory() as folder, patch.dict(os.environ, QNEXP_CACHE_DIR=folder):
        for out in ("first", "later"):
            started = process_time()
            words = "scheduler=success_enhancement", f"experiment={scenario}"
            qnexp.evaluate(*words, quick=True, out=Path(folder, out), progress=False)
            seconds.append(process_time() - started)
    return seconds


def saved_run(figures: bool) -> None:
    with TemporaryDirectory() as folder:
        save_run(qnexp.simulate(qnexp.paper_network("ws20")), Path(folder), figures)


def measure() -> Iterator[Row]:
    logging.disable(logging.WARNING)
    saved_run(figures=True)  # Loads the libraries.
    drawn, plain, ratio = in_turns(lambda: saved_run(True), lambda: saved_run(False))
    measure = "The default run with its pictures"
    yield Row(measure, f"{drawn:.2f} s", f"without: {plain:.2f} s", ratio, at_most=2)
    for scenario in SUITE:
        first, later = first_and_later(scenario)
        measure = f"The first quick evaluation in {scenario}"
        yield Row(measure, f"{first:.1f} s", f"a later one: {later:.1f} s", first / later)
    logging.disable(logging.NOTSET)
