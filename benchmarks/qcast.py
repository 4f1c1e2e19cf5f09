"""Scheduling time per slot under `experiment=qcast`, against the plain Q-CAST in the tests.

All sides get the same networks, flows and draws, and both of a slot's decisions count. The sides
take turns on each network, and ours start with empty caches.
"""

from collections.abc import Iterator
from statistics import mean
from typing import Any

import qnexp
from benchmarks.report import Row
from benchmarks.studies.literature import run
from tests.schedulers.plain_qcast import PlainScheduler

SEEDS, SLOTS = range(3), 50


def measure() -> Iterator[Row]:
    sides: dict[str, Any] = {
        "plain": PlainScheduler(),
        "qcast": qnexp.QCast(),
        "max_utility": qnexp.MaxUtility(alpha=0),
        "max_utility scheduler.reroute=true": qnexp.MaxUtility(alpha=0, reroute=True),
    }
    times_ms: dict[str, list[float]] = {name: [] for name in sides}
    for seed in SEEDS:
        results = {name: run(scheduler, seed, SLOTS) for name, scheduler in sides.items()}
        if not results["qcast"].paths.equals(results["plain"].paths):
            raise SystemExit("qcast and the plain version allocate different paths")
        for name, result in results.items():
            times_ms[name].append(result.summary["scheduling_ms_per_slot"])
    plain_ms = mean(times_ms.pop("plain"))
    for name, each in times_ms.items():
        ours_ms = mean(each)
        cells = (
            f"Scheduling under `experiment=qcast`, `{name}`",
            f"{ours_ms:.1f} ms/slot",
            f"plain Q-CAST: {plain_ms:.0f} ms",
        )
        if name == "qcast":
            yield Row(*cells, plain_ms / ours_ms, at_least=20)
        else:
            yield Row(*cells, ours_ms / plain_ms, at_most=2)
