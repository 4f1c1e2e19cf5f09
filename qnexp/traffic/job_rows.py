"""The jobs that the rows of a trace describe."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import polars as pl

from qnexp.formats.columns import optional
from qnexp.formats.table import NO_VALUE, Table
from qnexp.messages import quoted
from qnexp.network.names import as_known
from qnexp.traffic.jobs import MAX_TASKS, START, NewJob, Task, TaskGraph
from qnexp.traffic.needs import Stated

JOB_COLUMNS = (
    optional("job", str, "job_id", "job_name"),
    optional("task", str, "task_id", "task_name"),
    optional("after", str, "depends_on", "predecessors", "dependencies"),
    optional("delay_us", float, minimum=0, maximum=1e15),
)
_OF_THE_JOB = ("slot", "deadline_slots", "value")
_NAMED_IN_A_CIRCLE = 6

_Row = dict[str, Any]


def with_job_columns(table: Table) -> Table:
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
    for name in _OF_THE_JOB:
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


def jobs_in(table: Table) -> list[tuple[int, NewJob]]:
    """Each job with its slot. Its `nodes` are the places of its rows in the table."""
    jobs: dict[str, list[_Row]] = defaultdict(list)
    for row in table.frame.with_row_index("place").drop_nulls("job").iter_rows(named=True):
        jobs[row["job"]].append(row)
    return [(rows[0]["slot"], _job_of(table, rows)) for rows in jobs.values()]


def _job_of(table: Table, rows: Sequence[_Row]) -> NewJob:
    waits, shared = _waits_of(table, rows), cache(Stated)
    order = _in_order(table, rows, waits)
    place_of = {number: place for place, number in enumerate(order)}
    steps = []
    for number in order:
        row = rows[number]
        needs = row["class"], row["min_fidelity"], None, None, row["pairs"], row["window_us"]
        task = Task(row["task"] or str(number), 2 * number, 2 * number + 1, shared(*needs))
        earlier = [place_of[each] for each in waits[number]] or [START]
        steps.append((task, [(each, row["delay_us"] or 0.0) for each in earlier]))
    places, first = [row["place"] for row in rows], rows[0]
    return NewJob(TaskGraph(first["job"], steps), places, first["deadline_slots"], first["value"])


def _waits_of(table: Table, rows: Sequence[_Row]) -> list[list[int]]:
    """For each row, the places of the rows that it waits for."""
    numbers: dict[str, int] = {}
    for number, row in enumerate(rows):
        if row["task"] and numbers.setdefault(row["task"], number) != number:
            cause = f"job {quoted(row['job'])} has two tasks {quoted(row['task'])}"
            raise table.error(row["line"], cause)
    waits: list[list[int]] = [[] for _ in rows]
    for row, earlier in zip(rows, waits, strict=True):
        for name in re.findall(r"[^\s,;]+", row["after"] or ""):
            if known := name if name in numbers else as_known(name, numbers):
                earlier.append(numbers[known])
            elif name.lower() not in NO_VALUE:
                cause = f"after names {quoted(name)}, which is no task of job {quoted(row['job'])}"
                raise table.error(row["line"], cause)
    return waits


def _in_order(table: Table, rows: Sequence[_Row], waits: Sequence[list[int]]) -> Sequence[int]:
    """The rows' places, such that none waits for a later one."""
    if all(each < number for number, earlier in enumerate(waits) for each in earlier):
        return range(len(rows))
    try:
        return list(TopologicalSorter(dict(enumerate(waits))).static_order())
    except CycleError as error:
        circle = [rows[number] for number in reversed(error.args[1])]
        names = " after ".join(quoted(row["task"]) for row in circle[:_NAMED_IN_A_CIRCLE])
        more = " after …" if len(circle) > _NAMED_IN_A_CIRCLE else ""
        cause = f"tasks of job {quoted(circle[0]['job'])} wait in a circle: {names}{more}"
        raise table.error(circle[0]["line"], cause) from None
