"""A sweep of default runs against the same simulations called from Python, start-up aside."""

from collections.abc import Callable, Iterator
from statistics import median
from tempfile import TemporaryDirectory
from time import process_time

import qnexp
from benchmarks.report import Row
from qnexp.shell import override

RUNS, TURNS = 12, 5


def simulations() -> None:
    for seed in range(RUNS):
        qnexp.simulate(qnexp.paper_network("ws20"), qnexp.DynamicEfficient(), seed=seed)


def sweep(figures: bool) -> None:
    """`qnexp.sweep` is the command's own code, and also loads each run at the end."""
    with TemporaryDirectory() as folder:
        settings = f"seed=range({RUNS})", f"figures={figures}", "wandb.mode=disabled"
        qnexp.sweep(*settings, override("hydra.sweep.dir", folder), progress=False)


def ms_a_run(work: Callable[[], None]) -> float:
    started = process_time()
    work()
    return 1000 * (process_time() - started) / RUNS


def measure() -> Iterator[Row]:
    ways = simulations, lambda: sweep(figures=False), lambda: sweep(figures=True)
    _, *turns = [[ms_a_run(way) for way in ways] for _ in range(1 + TURNS)]  # One warms up.
    python, bare, drawn = map(median, zip(*turns, strict=True))
    for name, ours, most in (("`figures=false`", bare, 3.5), ("with figures", drawn, 8)):
        against = f"from Python: {python:.0f} ms"
        yield Row(f"A sweep's run, {name}", f"{ours:.0f} ms", against, ours / python, at_most=most)
