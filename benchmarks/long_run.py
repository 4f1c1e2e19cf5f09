"""How time and memory grow with the number of slots."""

from collections.abc import Iterator

from benchmarks.processes import qnexp
from benchmarks.report import Row


def measure() -> Iterator[Row]:
    qnexp()  # Fills the compiler's and the font caches.
    short, long = qnexp("slots=100000"), qnexp("slots=1000000")
    yield Row(
        "1,000,000 slots on `ws20`, time",
        f"{long.seconds:.1f} s",
        f"100,000 slots: {short.seconds:.1f} s",
        long.seconds / short.seconds,
        at_most=11,
    )
    yield Row(
        "The same, peak memory",
        f"{long.peak_mb:.0f} MB",
        f"{short.peak_mb:.0f} MB",
        long.peak_mb / short.peak_mb,
        at_most=1.5,
    )
