"""Peak memory under drift, and on the largest network."""

from collections.abc import Iterator

from benchmarks.processes import qnexp
from benchmarks.report import Row

DRIFT = ("topology=watts_strogatz", "topology.nodes=300", "dynamics=drift")


def measure() -> Iterator[Row]:
    qnexp("slots=2")  # Fills the compiler's and the font caches.
    short, long = (qnexp(*DRIFT, f"slots={slots}").peak_mb for slots in (1000, 10_000))
    name = "Drift on 300 nodes, 10,000 slots, peak memory"
    yield Row(name, f"{long:.0f} MB", f"1,000 slots: {short:.0f} MB", long / short, at_most=1.2)
    peak = qnexp("topology=watts_strogatz", "topology.nodes=10000").peak_mb
    yield Row("10,000 nodes, peak memory", f"{peak:.0f} MB", "2,000 MB", peak / 2000, at_most=1)
