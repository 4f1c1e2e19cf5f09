"""What the first quick evaluation costs in each scenario, and what a run's pictures add."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import qnexp
from benchmarks import processes
from benchmarks.report import Row, in_turns
from qnexp.runs.directory import save_run

SCENARIOS = "paper_load", "repeaters", "deadlines", "switch", "qcast", "key_flows"
"""Those that 0.3.0 has too. Its suite is version 1, most of whose quick runs have more slots."""


def first_seconds(source: Path, scenario: str) -> float:
    """Of the whole command in one process, with an empty cache of baselines."""
    words = "scheduler=success_enhancement", f"experiment={scenario}", "hydra/launcher=basic"
    with TemporaryDirectory() as cache:
        variables = {"QNEXP_CACHE_DIR": cache, "PYTHONPATH": str(source)}
        with patch.dict(os.environ, variables):
            return processes.qnexp("evaluate", "--quick", *words).seconds


def saved_run(figures: bool) -> None:
    with TemporaryDirectory() as folder:
        save_run(qnexp.simulate(qnexp.paper_network("ws20")), Path(folder), figures)


def measure() -> Iterator[Row]:
    logging.disable(logging.WARNING)
    saved_run(figures=True)  # Loads the libraries.
    drawn, plain, ratio = in_turns(lambda: saved_run(True), lambda: saved_run(False))
    measure = "The default run with its pictures"
    yield Row(measure, f"{drawn:.2f} s", f"without: {plain:.2f} s", ratio, at_most=2)
    logging.disable(logging.NOTSET)
    with processes.released() as old:
        for scenario in SCENARIOS:
            for _ in range(2):  # The first turn compiles.
                ours, theirs = (first_seconds(each, scenario) for each in (processes.ROOT, old))
            measure, times = f"The first quick evaluation in {scenario}", f"0.3.0: {theirs:.1f} s"
            yield Row(measure, f"{ours:.1f} s", times, ours / theirs, at_most=0.5)
