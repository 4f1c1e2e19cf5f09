"""The paper's tables, with our numbers beside the published ones."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from qnexp.analysis.comparison import GROWING
from qnexp.analysis.report.table import MISSING, Table, plus_minus
from qnexp.reproduction.claims import DELAY, HANDLING, SUCCESSES, TIME, UTILIZATION
from qnexp.reproduction.paper import NETWORKS, RETRIES, SCHEDULERS, SIZES, TOPOLOGIES, WS30, Case
from qnexp.reproduction.plan import DEFAULT, PAPER, network
from qnexp.reproduction.verdicts import PUBLISHED


class _Style(NamedTuple):
    name: str
    published_decimals: int
    decimals: int
    relative: bool
    """Whether differences are percentages."""


_STYLES = {
    SUCCESSES: _Style("Successes", 0, 0, relative=True),
    DELAY: _Style("Mean delay (µs)", 2, 1, relative=True),
    UTILIZATION: _Style("Capacity utilization", 2, 3, relative=False),
    HANDLING: _Style("Handling rate", 2, 3, relative=False),
    TIME: _Style("Scheduling time (ms per slot)", 2, 3, relative=True),
}
PARTS: dict[str, tuple[Sequence[Case], Sequence[str]]] = {
    "Network size": (SIZES, (DELAY, SUCCESSES)),
    "Retries": (RETRIES, (SUCCESSES, DELAY)),
    "Topology": (TOPOLOGIES, (DELAY, SUCCESSES, UTILIZATION, HANDLING)),
    "Scheduling time": ([WS30], [TIME]),
}
"""The cases and metrics of the paper's tables."""
_SOURCES = {PUBLISHED: "paper's tables", PAPER: "experiment=paper", DEFAULT: "defaults"}


def result_tables(values: pl.DataFrame, part: str, reading: str) -> list[Table]:
    cases, metrics = PARTS[part]
    cells = values.filter(reading=reading).rows_by_key(
        ["metric", "topology", "retries.max", "scheduler"], named=True, unique=True
    )
    header = ["Scheduler"]
    for case in cases:
        header += [f"{case}: paper", "Ours", "Difference"]
    tables = []
    for metric in metrics:
        style = _STYLES[metric]
        rows = [
            [name, *(text for case in cases for text in _three(cells[metric, *case, key], style))]
            for key, name in SCHEDULERS.items()
        ]
        tables.append(Table(f"{style.name}, {_SOURCES[reading]}", header, rows))
    return tables


def agreement_table(values: pl.DataFrame) -> Table:
    """How far `experiment=paper` is from the published values, in brief."""
    rows = []
    ran = values.filter(pl.col("runs") > 0, pl.col("metric") != TIME, reading=PAPER)
    for is_ppo, label in ((False, "All but PPO"), (True, "PPO")):
        chosen = ran.filter((pl.col("scheduler") == "ppo") == is_ppo)
        for (metric,), cells in chosen.group_by("metric", maintain_order=True):
            style = _STYLES[metric]
            gaps = cells["relative_difference" if style.relative else "difference"]
            worst = cells.row(int(gaps.abs().to_numpy().argmax()), named=True)
            where = Case(worst["topology"], worst["retries.max"])
            usual = float(gaps.abs().to_numpy().mean())
            rows.append(
                [
                    *(label, style.name, f"{SCHEDULERS[worst['scheduler']]}, {where}"),
                    _three(worst, style)[2],
                    f"{usual:.1%}" if style.relative else f"{usual:.3f}",
                    str(len(cells)),
                ]
            )
    header = ["Schedulers", "Metric", "Furthest value", "Its difference", "Mean distance", "Values"]
    return Table("Distance from the published values (experiment=paper)", header, rows, 3)


def conclusions_table(verdicts: pl.DataFrame) -> Table:
    rows: dict[str, list[str]] = {}
    for claim, _, verdict, agreeing, comparisons in verdicts.iter_rows():
        count = "" if verdict in ("holds", "not run") else f" ({agreeing}/{comparisons})"
        rows.setdefault(claim, [claim]).append(verdict + count)
    header = ["Conclusion", *_SOURCES.values()]
    return Table("The paper's conclusions", header, list(rows.values()), len(header))


def networks_table() -> Table:
    rows = []
    for topology, _ in NETWORKS:
        drawn = network(topology, 0, duplex=True)
        numbers = len(drawn.nodes), len(drawn.links), *drawn.load
        rows.append([topology, *(f"{number:g}" for number in numbers)])
    return Table("Networks", ["Topology", "Nodes", "Links", "Poisson rate", "Most arrivals"], rows)


def _three(cell: Mapping[str, Any], style: _Style) -> list[str]:
    """The published value, ours, and the difference."""
    theirs = plus_minus(cell["published"], None, style.published_decimals)
    if cell["mean"] is None:
        return [theirs, "not run", MISSING]
    ours = plus_minus(cell["mean"], cell["ci95"], style.decimals)
    if style.relative:
        gap = plus_minus(100 * cell["relative_difference"], None, 1, signed=True) + "%"
    else:
        gap = plus_minus(cell["difference"], None, style.decimals, signed=True)
    return [theirs, f"{GROWING} {ours}" if cell["queue_growing"] else ours, gap]
