"""The default command and its help, against importing the libraries that they stand on."""

from collections.abc import Iterator
from statistics import median

from benchmarks.processes import python, qnexp
from benchmarks.report import Row

IMPORTS = "import hydra, numpy, polars, numba, matplotlib, wandb"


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
