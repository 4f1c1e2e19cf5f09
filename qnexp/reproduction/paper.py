"""What the paper ran, and what it reports. `CREDIT` applies to published.csv."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.figures import vocabulary

CREDIT = (
    "Published values: Gongyu Ni and Lester Ho, “Scheduling Concurrent Entanglement Requests in "
    "Quantum Networks”, CC BY; copied from its tables without change."
)


class Case(NamedTuple):
    topology: str
    retries: int = 0

    def __str__(self) -> str:
        return self.topology + ("", ", 1 retry", ", 2 retries")[self.retries]


WS10, WS20, WS30, RGG20 = map(Case, ("ws10", "ws20", "ws30", "rgg20"))
NETWORKS = (WS10, WS20, WS30, RGG20)
SIZES = (WS10, WS20, WS30)
RETRIES = (WS20, Case("ws20", 1), Case("ws20", 2))
TOPOLOGIES = (WS20, RGG20)
CASES = (*NETWORKS, *RETRIES[1:])

SCHEDULERS = {
    name: vocabulary.SCHEDULERS[name]
    for name in (
        *("dynamic_efficient", "dynamic_fifo", "static_efficient", "static_fifo"),
        *("success_enhancement", "ppo", "milp"),
    )
}
"""The paper's name for each option, in the paper's order."""


class Cell(NamedTuple):
    """The place of one number in the paper's tables."""

    metric: str
    case: Case
    scheduler: str


@cache
def published() -> dict[Cell, float]:
    table = pl.read_csv(Path(__file__).with_name("published.csv").read_bytes())
    values = table.unpivot(index=["topology", "max_retries", "scheduler"]).drop_nulls()
    return {
        Cell(metric, Case(topology, retries), scheduler): value
        for topology, retries, scheduler, metric, value in values.iter_rows()
    }
