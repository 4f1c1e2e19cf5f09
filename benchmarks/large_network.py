"""1,000 nodes and 100 requests a slot, for 1,000 slots."""

from collections.abc import Iterator

from benchmarks.processes import qnexp
from benchmarks.report import Row
from benchmarks.scheduling import plain_dynamic_efficient, recorded_queues, time_plain
from qnexp import DynamicEfficient, Poisson, WattsStrogatz

OVERRIDES = ("topology=watts_strogatz", "topology.nodes=1000", "arrivals.rate=100")


def measure() -> Iterator[Row]:
    network = WattsStrogatz(nodes=1000).build()
    queues = recorded_queues(network, DynamicEfficient(), slots=3, arrivals=Poisson(rate=100))
    plain_ms, _ = time_plain(network, plain_dynamic_efficient, queues)
    runs = []
    for scheduler, target in [("dynamic_efficient", 100), ("max_success", None)]:
        runs.append(run := qnexp(*OVERRIDES, f"scheduler={scheduler}"))
        ms = 1000 * run.seconds / run.summary["slots"]
        yield Row(
            f"1,000 nodes, `{scheduler}`, whole command",
            f"{ms:.1f} ms/slot",
            f"plain Dynamic Efficient: {plain_ms:,.0f} ms",
            plain_ms / ms,
            at_least=target,
        )
        peak = run.peak_mb
        yield Row("The same, peak memory", f"{peak:.0f} MB", "1,000 MB", peak / 1000, at_most=1)
    theirs, ours = (f"{run.seconds:.0f} s, {run.summary['succeeded']:,} successes" for run in runs)
    yield Row(
        "1,000 nodes, `max_success` over `dynamic_efficient`",
        ours,
        theirs,
        runs[1].seconds / runs[0].seconds,
        at_most=3,
    )
