"""What a streamed pair costs in a whole run, on links of 40, 55 and 20 km with slots of 1 s."""

import tracemalloc
from collections.abc import Iterator
from statistics import median
from time import process_time
from typing import Any

import networkx as nx

import qnexp
from benchmarks.report import Row
from benchmarks.studies.simqn_chain import LINKS, RATE_HZ, SwapAsap

SLOTS, SIMQN_PAIRS = 5000, 300
HARDWARE: dict[str, Any] = {
    "slot_us": 1e6,
    "depolarizing_rate_hz": RATE_HZ,
    "fidelity_threshold": 0,
}


def _run(slots: int, **keys: Any) -> float:
    """The pairs that one flow gets."""
    graph = nx.Graph()
    for node, (km, db_km) in enumerate(LINKS):
        graph.add_edge(node, node + 1, length_km=km, attenuation_db_km=db_km)
    physics, flow = qnexp.RepeaterPhysics(**HARDWARE, **keys), qnexp.Flows(sites=("0", "3"))
    result = qnexp.simulate(graph, qnexp.DynamicFifo(), physics=physics, arrivals=flow, slots=slots)
    return float(result.summary["pairs_per_slot"] * slots)


def _streamed_us() -> float:
    started = process_time()
    pairs = _run(SLOTS)
    return (process_time() - started) / pairs * 1e6


def _simqn_us() -> float:
    theirs, started = SwapAsap(SIMQN_PAIRS), process_time()
    theirs.simulator.run()
    return (process_time() - started) / len(theirs.delivered) * 1e6


def _peak(modes: int) -> tuple[float, float]:
    tracemalloc.start()
    pairs = _run(300, modes=modes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6, pairs


def measure() -> Iterator[Row]:
    _run(2)  # Fills the compiler's cache.
    turns = [(_streamed_us(), _simqn_us()) for _ in range(5)]
    ours, simqn = map(median, zip(*turns, strict=True))
    shown = f"{ours:.2f} µs"
    against = f"SimQN: {simqn:,.0f} µs"
    yield Row("Streamed pairs a second", f"{shown} each", against, simqn / ours, at_least=400)
    (few_mb, few), (many_mb, many) = _peak(1), _peak(100)
    yield Row(
        f"Python's peak memory for {many / few:.0f} times the pairs",
        f"{many_mb:.2f} MB",
        f"{few:,.0f} pairs: {few_mb:.2f} MB",
        many_mb / few_mb,
        at_most=1.1,
    )
