"""A slot of max_success on ws20, as channels and requests grow together."""

from collections.abc import Iterator
from math import prod
from random import Random
from statistics import median
from time import perf_counter

import qnexp
from benchmarks.report import Row
from qnexp.routing.router import Router
from qnexp.simulation.slot import Allocation

SLOTS = 5


def measure() -> Iterator[Row]:
    small_ms, small = time_slots(channels=10, requests=240)
    for channels, requests, target in [(100, 2_400, 20), (1_000, 10_000, None)]:
        ms, text = time_slots(channels, requests)
        yield Row(
            f"A slot of `max_success` on `ws20`, {channels:,} channels and {requests:,} requests",
            text,
            f"10 and 240: {small}",
            ms / small_ms,
            at_most=target,
        )


def time_slots(channels: int, requests: int) -> tuple[float, str]:
    """The median milliseconds, after a first pass that compiles and finds the candidates."""
    network, scheduler = qnexp.paper_network("ws20", channels=channels), qnexp.MaxSuccess()
    router = Router(network, qnexp.PaperPhysics())
    slots = [qnexp.Slot(0, random_queue(requests, seed), router) for seed in range(SLOTS)]
    successes = sum(expected_successes(scheduler.schedule(slot)) for slot in slots) / SLOTS
    times_ms = []
    for slot in slots:
        started = perf_counter()
        scheduler.schedule(slot)
        times_ms.append(1000 * (perf_counter() - started))
    return median(times_ms), f"{median(times_ms):,.0f} ms, {successes:,.1f} expected successes"


def random_queue(requests: int, seed: int) -> tuple[qnexp.Request, ...]:
    rng = Random(seed)
    ends = (rng.sample(range(20), 2) for _ in range(requests))
    return tuple(qnexp.Request(number, a, b, 0) for number, (a, b) in enumerate(ends))


def expected_successes(allocation: Allocation) -> float:
    return sum(
        1 - prod(1 - path.success_probability for path in paths) for paths in allocation.values()
    )
