"""Reads a table of requests."""

from pathlib import Path
from typing import Any

import polars as pl

from qnexp.files.memo import LastRead
from qnexp.files.names import COUNT_NAMES, WEIGHT_NAMES
from qnexp.files.quoting import listed, quoted, some
from qnexp.files.remarks import doubt
from qnexp.files.table import MAX_TABLE_ROWS, Column, Table, read_table
from qnexp.files.units import TO_FRACTION
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.network.names import lookalikes
from qnexp.traffic.needs import DEFAULT_CLASS, MAX_PAIRS, MAX_VALUE
from qnexp.traffic.pairs import PAIR_COLUMNS


def _optional(name: str, kind: type, *aliases: str, **options: Any) -> Column:
    return Column(name, kind, aliases, required=False, blanks=True, **options)


NEEDS = (
    _optional("class", str, "request_class", "traffic_class", "class_name"),
    _optional(
        "min_fidelity",
        float,
        "minimum_fidelity",
        "required_fidelity",
        "fidelity_min",
        scale=TO_FRACTION,
        minimum=0,
        maximum=1,
    ),
    _optional("deadline_slots", int, "max_wait_slots", minimum=0),
    _optional("value", float, "priority", minimum=0, maximum=MAX_VALUE),
    _optional(
        "pairs", int, "num_pairs", "n_pairs", "number_of_pairs", minimum=1, maximum=MAX_PAIRS
    ),
)
"""In the order of `Stated`."""
_COLUMNS = (
    Column("slot", int, ("arrival_slot", "time_slot"), minimum=0),
    *PAIR_COLUMNS,
    _optional("request", str),
    _optional("count", int, *COUNT_NAMES, minimum=0, maximum=MAX_ARRIVALS_PER_SLOT),
    *NEEDS,
)


@LastRead
def read_trace(path: Path) -> Table:
    """The rows in the order in which they join the queue, each with a `count` and a `class`."""
    table = read_table(path, _COLUMNS)
    count = pl.col("count")
    table = table.with_frame(
        table.frame.with_columns(count.fill_null(1), pl.col("class").fill_null(DEFAULT_CLASS))
    )
    table.refuse(
        pl.col("source") == pl.col("destination"),
        lambda row: f"the source and the destination are both {quoted(row['source'])}",
    )
    table.refuse(
        count.cum_sum().over("slot") > MAX_ARRIVALS_PER_SLOT,
        lambda row: f"slot {row['slot']} has more than {MAX_ARRIVALS_PER_SLOT:,} requests",
    )
    table.refuse(
        count.cum_sum() > MAX_TABLE_ROWS,
        lambda _: f"the counts add up to more than {MAX_TABLE_ROWS:,} requests",
    )
    _report(table)
    # A run stores its requests in the order in which they ended.
    numbers = table.frame["request"].cast(pl.Int64, strict=False)
    within_slot = table.frame["line"] if numbers.has_nulls() else numbers
    return table.with_frame(table.frame.sort("slot", pl.lit(within_slot), maintain_order=True))


def _report(table: Table) -> None:
    table.report(some(table.frame["count"].sum(), "request"))
    for alike in lookalikes(table.frame["class"].unique().sort())[:1]:
        doubt(f"{table.path.name}: the classes {listed(alike)} stay apart")
    if "count" not in table.headings:
        table.doubt_unread(
            (*WEIGHT_NAMES, "rate", "size"), "if a row stands for several requests, call it count"
        )
    if "deadline_slots" not in table.headings:
        names = ["deadline", "deadline_slot", "due", "due_slot", "timeout", "ttl", "max_wait"]
        table.doubt_unread(names, "if it counts slots from the arrival, call it deadline_slots")
    if (
        "min_fidelity" not in table.headings and "status" not in table.unread
    ):  # A run's table has both.
        names = ["fidelity", "target_fidelity", "fidelity_threshold", "f_min", "threshold"]
        table.doubt_unread(names, "if it is the least that a request takes, call it min_fidelity")


def states_needs(table: Table) -> bool:
    others = pl.col(column.name for column in NEEDS[1:]).is_not_null()
    stated = pl.any_horizontal(pl.col("class") != DEFAULT_CLASS, others)
    return bool(table.frame.select(stated.any()).item())
