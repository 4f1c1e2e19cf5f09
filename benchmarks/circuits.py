"""What a circuit's pairs cost in a whole run, against release 0.3.0 and against width 1."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.processes import ROOT, released
from benchmarks.report import Row

TURNS = 5

# Both releases run it. For each line that it reads, it answers with the CPU µs of a pair.
_WORKER = """
import gc, sys, time
import networkx as nx
import qnexp

class Widest:
    def schedule(self, slot):
        return {each: [slot.cheapest_path(each)] * width for each in slot.queue}

graph = nx.path_graph(4)
nx.set_edge_attributes(graph, dict(zip(graph.edges, (40, 55, 20))), "length_km")
nx.set_edge_attributes(graph, 0.2, "attenuation_db_km")
for line in sys.stdin:
    slot_us, slots, width = map(int, line.split())
    network = qnexp.from_networkx(graph, channels=width)
    physics, flow = qnexp.RepeaterPhysics(slot_us=slot_us), qnexp.Flows(between=[("0", "3")])
    gc.freeze()
    started = time.process_time()
    run = qnexp.simulate(network, Widest(), physics=physics, arrivals=flow, slots=slots)
    print((time.process_time() - started) / run.summary["pairs_per_slot"] / slots * 1e6, flush=True)
"""


def _worker(source: Path, folder: str) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(source)},
    )


def _pair_us(worker: "subprocess.Popen[str]", slot_us: int, slots: int, width: int = 1) -> float:
    assert worker.stdin and worker.stdout
    print(slot_us, slots, width, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def _row(measure: str, against: str, turns: list[tuple[float, float]]) -> Row:
    ours, theirs = map(median, zip(*turns, strict=True))
    ratio = median(first / second for first, second in turns)
    return Row(measure, f"{ours:.2f} µs", f"{against}: {theirs:.2f} µs", ratio, at_most=2)


def measure() -> Iterator[Row]:
    with (
        TemporaryDirectory() as folder,
        released() as old,
        _worker(ROOT, folder) as ours,
        _worker(old, folder) as theirs,
    ):
        _pair_us(ours, 50_000, 10), _pair_us(theirs, 50_000, 10)  # They compile.
        for name, size in (("1 s", (10**6, 10_000)), ("50 ms", (50_000, 20_000))):
            turns = [(_pair_us(ours, *size), _pair_us(theirs, *size)) for _ in range(TURNS)]
            yield _row(f"A pair on links of 40, 55 and 20 km, slots of {name}", "0.3.0", turns)
        turns = [
            (_pair_us(ours, 10**7, 100, 16), _pair_us(ours, 10**7, 1600)) for _ in range(TURNS)
        ]
        yield _row("A pair at width 16, slots of 10 s", "width 1", turns)
