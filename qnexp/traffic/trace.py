"""Requests replayed from a table."""

import hashlib
import io
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from pydantic import InstanceOf

from qnexp.formats.columns import COUNT_NAMES, WEIGHT_NAMES, Column, optional
from qnexp.formats.numbers import TO_FRACTION
from qnexp.formats.table import MAX_TABLE_ROWS, Table, read_table
from qnexp.formats.text import LastRead
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.messages import listed, quoted, some, warn
from qnexp.network.names import lookalikes
from qnexp.network.network import Integers, Network
from qnexp.settings import InputFile, SettingError
from qnexp.traffic.arrivals import PAIR_COLUMNS, Arrivals, Batch, checks_itself, node_pairs
from qnexp.traffic.job_rows import JOB_COLUMNS, jobs_in, with_job_columns
from qnexp.traffic.jobs import NewJob
from qnexp.traffic.needs import DEFAULT_CLASS, MAX_PAIRS, MAX_VALUE, Stated

LIKE_MIN_FIDELITY = ("fidelity", "target_fidelity", "fidelity_threshold", "f_min", "threshold")
SLOT_NAMES = ("arrival_slot", "time_slot")
NEEDS = (
    optional("class", str, "request_class", "traffic_class", "class_name"),
    optional(
        "min_fidelity",
        float,
        "minimum_fidelity",
        "required_fidelity",
        "fidelity_min",
        scale=TO_FRACTION,
        minimum=0,
        maximum=1,
    ),
    optional("deadline_slots", int, "max_wait_slots", minimum=0),
    optional("value", float, "priority", minimum=0, maximum=MAX_VALUE),
    optional("pairs", int, "num_pairs", "n_pairs", "number_of_pairs", minimum=1, maximum=MAX_PAIRS),
    optional("window_us", float, minimum=0, maximum=math.inf),
)
"""In the order of `Stated`."""
_COLUMNS = (
    Column("slot", int, SLOT_NAMES, blanks=True, minimum=0),
    *PAIR_COLUMNS,
    optional("request", str),
    optional("count", int, *COUNT_NAMES, minimum=0, maximum=MAX_ARRIVALS_PER_SLOT),
    *NEEDS,
    *JOB_COLUMNS,
)
_IDLE_SHARE = 0.25
"""This much of a run may follow the last arrival without a warning."""


class _Content(NamedTuple):
    table: Table
    """The rows in the order in which they join the queue."""
    jobs: Sequence[tuple[int, NewJob]]

    @property
    def lone(self) -> Table:
        """The rows of requests outside jobs."""
        return self.table.with_frame(self.table.frame.filter(pl.col("job").is_null()))


class _Rows:
    """A table that was given in Python. Its `repr` tells it from any other."""

    def __init__(self, rows: Any) -> None:
        _as_frame(rows).write_parquet(parquet := io.BytesIO())
        self.content = _content_of(read_table(Path("rows"), _COLUMNS, content=parquet.getvalue()))
        self._frame = self.content.table.frame.drop("line", "request")

    def __repr__(self) -> str:
        digest = hashlib.sha256(self._frame.write_csv().encode()).hexdigest()[:12]
        return f"{some(self._frame.height, 'row')}#{digest}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Rows) and self._frame.equals(other._frame)

    def __hash__(self) -> int:
        return self._frame.height

    def __reduce__(self) -> tuple[Any, ...]:
        return _Rows, (self._frame,)


def _as_frame(rows: Any) -> pl.DataFrame:
    if isinstance(rows, pl.DataFrame | pl.LazyFrame):
        return rows.lazy().collect()
    if hasattr(rows, "iloc") and hasattr(rows, "columns"):  # pandas
        rows = rows.astype(object).where(rows.notna(), None).to_dict("records")
    elif isinstance(rows, Mapping) or not isinstance(rows, Iterable):
        raise SettingError(f"rows={quoted(rows)}: must be a list of rows, or a frame")
    named = [_as_mapping(number, row) for number, row in enumerate(rows, 1)]
    if not named:
        raise SettingError("rows=[]: a trace needs at least one request")
    # As text, since a column may mix numbers and names, and every cell is checked when read.
    columns = {
        str(key): [None if row.get(key) is None else str(row[key]) for row in named]
        for key in dict.fromkeys(chain.from_iterable(named))
    }
    return pl.DataFrame(columns, dict.fromkeys(columns, pl.String))


def _as_mapping(number: int, row: Any) -> Mapping[Any, Any]:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if not isinstance(row, list | tuple | np.ndarray) or len(row) != 3:
        raise SettingError(
            f"rows, row {number}: {quoted(row)} must be (slot, source, destination), or a dict "
            "with those keys and any others"
        )
    return dict(zip(("slot", "source", "destination"), row, strict=True))


class Trace(Arrivals):
    """Requests replayed from a table with the columns `slot`, `source` and `destination`.

    A row may also have a `count` of like requests, and their needs: `class`, `min_fidelity`,
    `deadline_slots`, `value`, `pairs` and `window_us`. Nodes go by their names. Rows may come in
    any order, and a column `request` of whole numbers orders those of one slot.

    Rows with the same `job` are its tasks. Each may have a name in `task`, the tasks that it waits
    for in `after`, and local work after those in `delay_us`. `slot`, `deadline_slots` and `value`
    are then the job's.

    Args:
        path: A file that holds the table.
        rows: The table itself: a Polars or pandas frame, a list of dicts, or a list of
            (slot, source, destination). Either argument may be given without its name.

    >>> import qnexp
    >>> trace = Trace([(0, "3", "7"), {"slot": 2, "source": "1", "destination": "4", "count": 2}])
    >>> network, scheduler = qnexp.paper_network("ws10"), qnexp.DynamicEfficient()
    >>> qnexp.simulate(network, scheduler, arrivals=trace, slots=3).summary["arrived"]
    3
    """

    path: InputFile | None = None
    rows: InstanceOf[_Rows] | None = None

    def __init__(self, table: Any = None, /, **values: Any) -> None:
        named = (values.pop(key, None) for key in ("path", "rows"))
        given = [each for each in (table, *named) if each is not None]
        if len(given) != 1:
            cause = "cannot be combined with rows" if given else "a value is required"
            raise SettingError(f"path: {cause}")
        if isinstance(given[0], str | PathLike | int | float):
            values["path"] = given[0]
        else:
            values["rows"] = given[0] if isinstance(given[0], _Rows) else _Rows(given[0])
        super().__init__(**values)

    def _content(self, *, aloud: bool = False) -> _Content:
        if self.rows is not None:
            return self.rows.content
        return _read(self.path, aloud=aloud)  # type: ignore[arg-type]

    def describe(self) -> dict[str, Any]:
        return {"rows": repr(self.rows)} if self.rows else {"path": self.path}

    def run_length(self, network: Network) -> int:
        return int(self._content().table.frame["slot"][-1]) + 1

    @checks_itself
    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        table = self._content(aloud=True).lone
        arrival_slots, counts = (table.frame[name].to_numpy() for name in ("slot", "count"))
        return by_slot(arrival_slots, node_pairs(table, network), counts, slots)

    def stated_needs(self, network: Network) -> Sequence[Stated] | None:
        table = self._content().lone
        if not _states_needs(table):
            return None
        shared = cache(Stated)  # Most rows are alike.
        rows = table.frame.select("count", *(column.name for column in NEEDS)).iter_rows()
        return [needs for count, *cells in rows for needs in [shared(*cells)] * count]

    def has_jobs(self, network: Network) -> bool:
        return bool(self._content().jobs)

    def jobs_are_due(self, network: Network) -> bool:
        return any(job.deadline_slots is not None for _, job in self._content().jobs)

    def job_batches(
        self, network: Network, slots: int, rng: np.random.Generator
    ) -> Iterator[Sequence[NewJob]]:
        content, batches = self._content(), defaultdict(list)
        ends = node_pairs(content.table, network)
        for slot, job in content.jobs:
            batches[slot].append(job._replace(nodes=ends[job.nodes].ravel().tolist()))
        return (batches.get(slot, ()) for slot in range(slots))

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        table = self._content().table
        return span_warnings(table.path.name, table.frame.filter(pl.col("count") > 0), slots)


def by_slot(
    arrival_slots: Integers, pairs: Integers, counts: Integers, slots: int
) -> Iterator[Batch]:
    """The batches of rows that are in the order of their slots."""
    start = 0
    for slot in range(slots):
        end = int(arrival_slots.searchsorted(slot, side="right"))
        yield pairs[start:end].repeat(counts[start:end], axis=0).tolist()
        start = end


def span_warnings(name: str, rows: pl.DataFrame, slots: int) -> Iterator[str]:
    """Warn if the run is shorter than the table's rows, or much longer."""
    if rows.is_empty():
        yield f"{name} holds no requests: every count is 0"
        return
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


def refuse_loops(table: Table) -> None:
    table.refuse(
        pl.col("source") == pl.col("destination"),
        lambda row: f"the source and the destination are both {quoted(row['source'])}",
    )


@LastRead
def _read(path: Path) -> _Content:
    return _content_of(read_table(path, _COLUMNS, sheet_names="trace|request|job"))


def _content_of(table: Table) -> _Content:
    """Each row gets a `count` and a `class`."""
    count = pl.col("count")
    table = table.with_frame(
        table.frame.with_columns(count.fill_null(1), pl.col("class").fill_null(DEFAULT_CLASS))
    )
    table = with_job_columns(table)
    table.refuse(
        pl.col("slot").is_null(),
        lambda _: f"{table.headings['slot']} is empty; it must be a number",
    )
    refuse_loops(table)
    arrivals = count * (pl.col("job").is_null() | pl.col("job").is_first_distinct())
    table.refuse(
        arrivals.cum_sum().over("slot") > MAX_ARRIVALS_PER_SLOT,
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
    table = table.with_frame(table.frame.sort("slot", pl.lit(within_slot), maintain_order=True))
    return _Content(table, jobs_in(table))


def _report(table: Table) -> None:
    table.report(some(table.frame["count"].sum(), "request"))
    for alike in lookalikes(table.frame["class"].unique().sort())[:1]:
        warn(f"{table.path.name}: the classes {listed(alike)} stay apart")
    if "count" not in table.headings:
        table.warn_of_unread(
            (*WEIGHT_NAMES, "rate", "size"), "if a row stands for several requests, call it count"
        )
    if "deadline_slots" not in table.headings:
        names = ["deadline", "deadline_slot", "due", "due_slot", "timeout", "ttl", "max_wait"]
        table.warn_of_unread(names, "if it counts slots from the arrival, call it deadline_slots")
    is_a_runs_table = "status" in table.unread  # Its fidelity is a result.
    if "min_fidelity" not in table.headings and not is_a_runs_table:
        remedy = "if it is the least that a request takes, call it min_fidelity"
        table.warn_of_unread(LIKE_MIN_FIDELITY, remedy)


def _states_needs(table: Table) -> bool:
    others = pl.col(column.name for column in NEEDS[1:]).is_not_null()
    stated = pl.any_horizontal(pl.col("class") != DEFAULT_CLASS, others)
    return bool(table.frame.select(stated.any()).item())
