"""What jobs cost beside plain requests, and how that grows with a job's tasks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl

import qnexp
from benchmarks.report import Row, in_turns

_NETWORK = qnexp.paper_network("ws20", channels=4)
_CHAINS = 6


def measure() -> Iterator[Row]:
    programs = {"arrivals": qnexp.Programs(examples=["qft_16"], qubits=4, rate=0.06), "slots": 8000}
    tasks = _run(**programs)
    plain = {"arrivals": qnexp.Poisson(rate=tasks / 8000), "slots": 8000, "retries": 99}
    requests = _run(**plain)
    ours, against, ratio = in_turns(partial(_run, **programs), partial(_run, **plain))
    each = f"{1e6 * ours / tasks:.1f} µs", f"a plain request: {1e6 * against / requests:.1f} µs"
    yield Row("A task of a program on `ws20`", *each, ratio * requests / tasks, at_most=3)

    many, few = _job_of(100_000), _job_of(10_000)
    ours, against, ratio = in_turns(
        lambda: _run(arrivals=qnexp.Trace(many)), lambda: _run(arrivals=qnexp.Trace(few)), 3
    )
    times = f"{ours:.2f} s", f"10,000 tasks: {against:.2f} s"
    yield Row("One job of 100,000 tasks, read and run", *times, ratio, at_most=12)

    waiting = qnexp.Trace(few.with_columns(delay_us=1e12))
    ours, against, ratio = in_turns(
        partial(_run, arrivals=waiting, cooldown_slots=99_999),
        partial(_run, arrivals=qnexp.Poisson(rate=0), slots=100_000),
        3,
    )
    times = f"{10 * ours:.1f} µs", f"an empty slot: {10 * against:.1f} µs"
    yield Row("A slot in which a job of 10,000 tasks waits", *times, ratio, at_most=2)


def _run(**options: Any) -> int:
    return int(qnexp.simulate(_NETWORK, qnexp.DynamicFifo(), **options).summary["arrived"])


def _job_of(tasks: int) -> pl.DataFrame:
    """Chains side by side, which go round the network's nodes."""
    task = pl.int_range(tasks)
    return pl.select(
        slot=0,
        job=pl.lit("large"),
        task=task,
        after=pl.when(task >= _CHAINS).then(task - _CHAINS),
        source=task % 20,
        destination=(task + 3) % 20,
    )
