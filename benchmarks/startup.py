"""Commands against importing the libraries that they stand on, and the cost of a first use."""

import os
from collections.abc import Iterator
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.processes import python, qnexp
from benchmarks.report import Row

IMPORTS = "import hydra, numpy, polars, numba, matplotlib, wandb"
FLOWS = (
    *("topology=topohub", "topology.name=topozoo/Surfnet", "arrivals=flows"),
    "arrivals.sites=[Amsterdam,Delft,Groningen,Maastricht]",
)


def measure() -> Iterator[Row]:
    qnexp()  # Fills the compiler's and the font caches.
    turns = [(qnexp().seconds, python("-c", IMPORTS).seconds) for _ in range(7)]
    ours, floor = map(median, zip(*turns, strict=True))
    yield Row(
        "Default command, start to exit",
        f"{ours:.2f} s",
        f"the imports: {floor:.2f} s",
        ours / floor,
        at_most=2,
    )
    turns = [(qnexp("--help").seconds, python("-c", "import hydra").seconds) for _ in range(7)]
    ours, floor = map(median, zip(*turns, strict=True))
    against = f"`import hydra`: {floor:.2f} s"
    yield Row("`qnexp --help`", f"{ours:.2f} s", against, ours / floor, at_most=2)
    turns = [_first_and_second_use() for _ in range(3)]
    first, second = map(median, zip(*turns, strict=True))
    against = f"its second use: {second:.1f} s"
    yield Row("The README's flows, first use", f"{first:.1f} s", against, first / second, at_most=3)


def _first_and_second_use() -> tuple[float, float]:
    with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        return qnexp(*FLOWS).seconds, qnexp(*FLOWS).seconds
