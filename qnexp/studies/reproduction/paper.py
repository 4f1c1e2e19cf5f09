"""What the paper ran, reports and concludes. `CREDIT` applies to published.csv."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.figures.labels import Wording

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

DYNAMIC_EFFICIENT, DYNAMIC_FIFO = DYNAMIC = ("dynamic_efficient", "dynamic_fifo")
STATIC_EFFICIENT, STATIC_FIFO = STATIC = ("static_efficient", "static_fifo")
ENHANCEMENT, MILP, PPO = "success_enhancement", "milp", "ppo"
SINGLE_PATH = (*DYNAMIC, *STATIC)
ALL_BUT_PPO = (*SINGLE_PATH, ENHANCEMENT, MILP)
SCHEDULERS = {x: Wording().value("scheduler", x) for x in (*SINGLE_PATH, ENHANCEMENT, PPO, MILP)}
"""The paper's name for each option, in the paper's order."""

SUCCESSES, DELAY = "succeeded", "mean_delay_us"
UTILIZATION, HANDLING, TIME = "capacity_utilization", "handling_rate", "scheduling_ms_per_slot"
PARTS: dict[str, tuple[Sequence[Case], Sequence[str]]] = {
    "Network size": (SIZES, (DELAY, SUCCESSES)),
    "Retries": (RETRIES, (SUCCESSES, DELAY)),
    "Topology": (TOPOLOGIES, (DELAY, SUCCESSES, UTILIZATION, HANDLING)),
    "Scheduling time": ([WS30], [TIME]),
}
"""The cases and metrics of the paper's tables."""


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


Names = str | Sequence[str]
Inequality = tuple[list[Cell], list[Cell]]
"""The first cells add up to more than the second."""


def _above(metric: str, more: Names, less: Names, cases: Sequence[Case]) -> list[Inequality]:
    """In each case, each scheduler in `more` has more of the metric than each in `less`."""
    sides = ([names] if isinstance(names, str) else names for names in (more, less))
    return [
        ([Cell(metric, case, high)], [Cell(metric, case, low)])
        for (high, low), case in product(product(*sides), cases)
    ]


def _across(metric: str, more: Case, less: Case, schedulers: Sequence[str]) -> list[Inequality]:
    """Each scheduler has more of the metric in one case than in the other."""
    return [([Cell(metric, more, name)], [Cell(metric, less, name)]) for name in schedulers]


def _shrinking_leads() -> list[Inequality]:
    """A lead without retries exceeds the same lead with two."""
    leads = partial(_above, SUCCESSES, (ENHANCEMENT, MILP), SINGLE_PATH)
    pairs = zip(leads([WS20]), leads(RETRIES[-1:]), strict=True)
    return [(before[0] + after[1], before[1] + after[0]) for before, after in pairs]


CLAIMS: dict[str, list[Inequality]] = {
    "Dynamic Efficient has a lower delay than the static methods and Success Enhancement": _above(
        DELAY, (*STATIC, ENHANCEMENT), DYNAMIC_EFFICIENT, NETWORKS
    ),
    "Dynamic Efficient has a lower delay than Dynamic FIFO under the heaviest traffic": _above(
        DELAY, DYNAMIC_FIFO, DYNAMIC_EFFICIENT, [WS30]
    ),
    "The dynamic methods handle more of the queue than the static ones": _above(
        HANDLING, DYNAMIC, STATIC, TOPOLOGIES
    ),
    "The static methods have more successes than the dynamic ones": _above(
        SUCCESSES, STATIC, DYNAMIC, SIZES
    ),
    "Static Efficient has a lower delay than Success Enhancement": _above(
        DELAY, ENHANCEMENT, STATIC_EFFICIENT, NETWORKS
    ),
    "Static FIFO has the highest delay at every network size": _above(
        DELAY, STATIC_FIFO, (*DYNAMIC, STATIC_EFFICIENT, ENHANCEMENT, MILP), SIZES
    ),
    "Success Enhancement and MILP have more successes than any single-path method": _above(
        SUCCESSES, (ENHANCEMENT, MILP), SINGLE_PATH, NETWORKS
    ),
    "Retries shrink that lead": _shrinking_leads(),
    "With two retries, the dynamic methods have more successes than the static ones": _above(
        SUCCESSES, DYNAMIC, STATIC, RETRIES[-1:]
    ),
    "MILP has a lower delay than Success Enhancement": _above(DELAY, ENHANCEMENT, MILP, NETWORKS),
    "MILP has a lower delay than the dynamic methods at every retry limit": _above(
        DELAY, DYNAMIC, MILP, RETRIES
    ),
    "PPO has more successes than any single-path method": _above(
        SUCCESSES, PPO, SINGLE_PATH, NETWORKS
    ),
    "PPO has more successes than Success Enhancement and MILP on both topologies": _above(
        SUCCESSES, PPO, (ENHANCEMENT, MILP), TOPOLOGIES
    ),
    "PPO has a lower delay than Success Enhancement": _above(DELAY, ENHANCEMENT, PPO, NETWORKS),
    "PPO beats Static Efficient in successes and delay at every retry limit": [
        *_above(SUCCESSES, PPO, STATIC_EFFICIENT, RETRIES),
        *_above(DELAY, STATIC_EFFICIENT, PPO, RETRIES),
    ],
    "PPO uses the most links": _above(UTILIZATION, PPO, ALL_BUT_PPO, TOPOLOGIES),
    "The geometric network gives more successes at a lower utilization": [
        *_across(SUCCESSES, RGG20, WS20, ALL_BUT_PPO),
        *_across(UTILIZATION, WS20, RGG20, ALL_BUT_PPO),
    ],
    "The static methods and Success Enhancement have a lower delay there": _across(
        DELAY, WS20, RGG20, (*STATIC, ENHANCEMENT)
    ),
    "The dynamic methods have a higher delay there": _across(DELAY, RGG20, WS20, DYNAMIC),
    "The static methods take the least time to schedule": _above(
        TIME, (*DYNAMIC, ENHANCEMENT, MILP), STATIC, [WS30]
    ),
    "PPO takes longer to schedule than the heuristics, and MILP longer still": [
        *_above(TIME, PPO, (*SINGLE_PATH, ENHANCEMENT), [WS30]),
        *_above(TIME, MILP, PPO, [WS30]),
    ],
}
