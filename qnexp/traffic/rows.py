"""Tables whose rows are requests, tasks or flows: their columns, checks and batches."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from qnexp.formats import columns as headings
from qnexp.formats.columns import Column, optional
from qnexp.formats.numbers import NO_VALUE, TO_FRACTION
from qnexp.formats.table import MAX_TABLE_ROWS, Table, read_table
from qnexp.formats.text import LastRead
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.messages import quoted, some
from qnexp.network.names import with_known_nodes
from qnexp.network.network import Integers, Network
from qnexp.traffic.arrivals import Batch
from qnexp.traffic.jobs import MAX_TASKS
from qnexp.traffic.needs import DEFAULT_CLASS, MAX_PAIRS, MAX_VALUE

MAX_FLOWS = MAX_ARRIVALS_PER_SLOT
PAIR_COLUMNS = (
    Column("source", str, headings.SOURCE_NAMES),
    Column("destination", str, headings.TARGET_NAMES),
)
_FIDELITY_NAMES = ("minimum_fidelity", "required_fidelity", "fidelity_min")
NEEDS = (
    optional("class", str, "request_class", "traffic_class", "class_name"),
    optional("min_fidelity", float, *_FIDELITY_NAMES, scale=TO_FRACTION, minimum=0, maximum=1),
    optional("deadline_slots", int, "max_wait_slots", minimum=0),
    optional("value", float, "priority", minimum=0, maximum=MAX_VALUE),
    optional("pairs", int, "num_pairs", "n_pairs", "number_of_pairs", minimum=1, maximum=MAX_PAIRS),
    optional("window_us", float, minimum=0, maximum=math.inf),
)
"""In the order of `Stated`."""
_SLOT_NAMES = ("arrival_slot", "time_slot")
_OF_A_TRACE = (
    Column("slot", int, _SLOT_NAMES, blanks=True, minimum=0),
    *PAIR_COLUMNS,
    optional("request", str),
    optional("count", int, *headings.COUNT_NAMES, minimum=0, maximum=MAX_ARRIVALS_PER_SLOT),
    *NEEDS,
    optional("job", str, "job_id", "job_name"),
    optional("task", str, "task_id", "task_name"),
    optional("after", str, "depends_on", "predecessors", "dependencies"),
    optional("delay_us", float, minimum=0, maximum=1e15),
)
_OF_FLOWS = (
    *PAIR_COLUMNS,
    Column("slot", int, _SLOT_NAMES, required=False, minimum=0),
    *(column for column in NEEDS if column.name in ("class", "min_fidelity", "value")),
)
_IDLE_SHARE = 0.25
"""This much of a run may follow the last arrival without a warning."""


def read_trace(path: Path, content: bytes | None = None) -> Table:
    """The rows in the order in which they join the queue, each with a `count` and a `class`."""
    table = read_table(path, _OF_A_TRACE, content=content, sheet_names="trace|request|job")
    count, job = pl.col("count"), pl.col("job")
    table = _with_job_columns(_checked(table, count.fill_null(1)))
    table.refuse(
        pl.col("slot").is_null(),
        lambda _: f"{table.headings['slot']} is empty; it must be a number",
    )
    arrivals = count * (job.is_null() | job.is_first_distinct())
    table.refuse(
        arrivals.cum_sum().over("slot") > MAX_ARRIVALS_PER_SLOT,
        lambda row: f"slot {row['slot']} has more than {MAX_ARRIVALS_PER_SLOT:,} requests",
    )
    table.refuse(
        count.cum_sum() > MAX_TABLE_ROWS,
        lambda _: f"the counts add up to more than {MAX_TABLE_ROWS:,} requests",
    )
    _report(table, "request", _OF_A_TRACE)
    numbers = table.frame["request"].cast(pl.Int64, strict=False)
    within_slot = table.frame["line"] if numbers.has_nulls() else numbers
    return table.with_frame(table.frame.sort("slot", pl.lit(within_slot), maintain_order=True))


@LastRead
def read_flows(path: Path) -> Table:
    """The rows in the order in which they make their requests, each with a `count` of 1."""
    table = _checked(read_table(path, _OF_FLOWS, sheet_names="flow"), pl.lit(1))
    table.refuse(
        pl.col("line").cum_count().over("slot") > MAX_FLOWS,
        lambda _: f"more flows in one slot than the limit of {MAX_FLOWS:,}",
    )
    _report(table, "flow", _OF_FLOWS)
    return table.with_frame(table.frame.sort("slot", maintain_order=True))


def _checked(table: Table, count: pl.Expr) -> Table:
    table.refuse(
        pl.col("source") == pl.col("destination"),
        lambda row: f"the source and the destination are both {quoted(row['source'])}",
    )
    classes = pl.col("class").fill_null(DEFAULT_CLASS)
    return table.with_frame(table.frame.with_columns(classes, count=count))


def _report(table: Table, noun: str, columns: Sequence[Column]) -> None:
    """Say what was read, and warn of any column that may have been meant to count."""
    table.report(some(table.frame["count"].sum(), noun))
    if "status" not in table.unread:  # A run's own table has its results too.
        known = ", ".join(column.name for column in columns)
        table.warn_of_unread(table.unread, f"a {noun} can have {known}")


def _with_job_columns(table: Table) -> Table:
    """The table with what a job states once in all its rows. Rows that disagree are refused."""
    job, after = pl.col("job"), pl.col("after")
    if "status" in table.unread:  # In a run's own table, the delay is a result.
        table = table.with_frame(table.frame.with_columns(delay_us=pl.lit(None, pl.Float64)))
    table.refuse(
        job.is_null() & (~after.str.to_lowercase().is_in(NO_VALUE) | (pl.col("delay_us") > 0)),
        lambda _: "only a task of a job can have after or delay_us; name its job in a column job",
    )
    if not table.frame["job"].count():
        return table
    table.refuse(
        job.is_not_null() & (pl.col("count") != 1),
        lambda _: "a task has no count; give it a row for each task, or several pairs",
    )
    table.refuse(
        job.cum_count().over(job) > MAX_TASKS,
        lambda row: f"job {quoted(row['job'])} has more tasks than the limit of {MAX_TASKS:,}",
    )
    for name in ("slot", "deadline_slots", "value"):
        first = pl.col(name).drop_nulls().first().over(job)
        table.refuse(
            job.is_not_null() & (pl.col(name) != first),
            lambda row, name=name: (  # type: ignore[misc]
                f"{name} differs from an earlier row of job {quoted(row['job'])}; it is the "
                "whole job's, so state it once"
            ),
        )
        shared = pl.when(job.is_null()).then(name).otherwise(first)
        table = table.with_frame(table.frame.with_columns(shared))
    return table


def node_pairs(table: Table, network: Network) -> Integers:
    """Each row's source and destination as node numbers."""
    table = with_known_nodes(table, network, "source", "destination")
    numbers = pl.col("source", "destination").cast(pl.Enum(network.nodes)).to_physical()
    return table.frame.select(numbers).to_numpy().astype(np.int64)


def by_slot(table: Table, network: Network, slots: int) -> Iterator[Batch]:
    """The batches of rows that are in the order of their slots."""
    pairs = node_pairs(table, network).repeat(table.frame["count"], axis=0)
    arrival_slots = table.frame["slot"].to_numpy().repeat(table.frame["count"])
    bounds = map(arrival_slots.searchsorted, range(slots + 1))
    return (pairs[start:end].tolist() for start, end in pairwise(bounds))


def span_warnings(table: Table, slots: int) -> Iterator[str]:
    """Warn if the run is shorter than the table's rows, or much longer."""
    name, rows = table.path.name, table.frame
    needed = rows["slot"][-1] + 1
    if late := rows.filter(pl.col("slot") >= slots)["count"].sum():
        yield (
            f"{name}: slots={slots} leaves out {late:,} of its {rows['count'].sum():,} requests; "
            f"slots={needed} replays them all"
        )
    elif slots - needed > _IDLE_SHARE * slots:
        yield (
            f"{name} ends at slot {needed - 1}, so {slots - needed:,} of the run's {slots:,} slots "
            f"have no arrivals and dilute every mean over slots; use slots={needed}"
        )
