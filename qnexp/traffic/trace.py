"""Requests replayed from a table."""

import hashlib
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial
from graphlib import CycleError
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field

from qnexp.formats.draft import as_known, is_blank
from qnexp.formats.numbers import NO_VALUE
from qnexp.formats.table import Table
from qnexp.formats.text import LastRead
from qnexp.messages import quoted, some
from qnexp.network.network import Network
from qnexp.settings import InputFile, SettingError
from qnexp.traffic.arrivals import Arrivals, Batch, JobBatches
from qnexp.traffic.jobs import START, NewJob, Task, TaskGraph, Wait
from qnexp.traffic.needs import Stated
from qnexp.traffic.rows import NEEDS, by_slot, node_pairs, read_trace, span_warnings

_OF_A_TASK = ("task", "source", "destination", "class", "min_fidelity", "pairs", "window_us")
_NAMED_IN_A_CIRCLE = 6


class _Content:
    """A trace as it was read: its whole `table`, that of its `lone` requests, and its jobs."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        self.table = table = read_trace(path, content)
        self.lone = table.with_frame(table.frame.filter(pl.col("job").is_null()))
        tasks = table.frame.drop_nulls("job")
        jobs = tasks.group_by("job", maintain_order=True).all().iter_rows(named=True)
        self.jobs = [(rows["slot"][0], _job_of(table, rows)) for rows in jobs]
        """Each with its slot. Its `nodes` are still names."""


_read_file = LastRead(_Content)
_read_rows = lru_cache(1)(partial(_Content, Path("rows")))


def _as_parquet(rows: Any) -> bytes:
    if isinstance(rows, bytes):
        return rows
    if hasattr(rows, "iloc") and hasattr(rows, "columns"):  # pandas
        rows = rows.astype(object).where(rows.notna(), None).to_dict("records")
    if not isinstance(rows, pl.DataFrame | pl.LazyFrame):
        if isinstance(rows, Mapping) or not isinstance(rows, Iterable):
            raise SettingError(f"rows={quoted(rows)}: must be a list of rows, or a frame")
        if not (named := [_as_cells(number, row) for number, row in enumerate(rows, 1)]):
            raise SettingError("rows=[]: a trace needs at least one request")
        rows = pl.DataFrame(named, dict.fromkeys(chain.from_iterable(named), pl.String))
    rows.lazy().collect().write_parquet(parquet := io.BytesIO())
    return parquet.getvalue()


def _as_cells(number: int, row: Any) -> dict[str, str | None]:
    """As text, since a column may mix numbers and names. None and NaN are empty cells."""
    if hasattr(row, "_asdict"):
        row = row._asdict()
    elif isinstance(row, list | tuple | np.ndarray) and len(row) == 3:
        row = dict(zip(("slot", "source", "destination"), row, strict=True))
    elif not isinstance(row, Mapping):
        shape = "(slot, source, destination), or a dict with those keys and any others"
        raise SettingError(f"rows, row {number}: {quoted(row)} must be {shape}")
    return {str(key): None if is_blank(cell) else str(cell) for key, cell in row.items()}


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
    rows: bytes | None = Field(None, repr=False)
    """Kept as Parquet, which is read as a file would be."""

    def __init__(self, table: Any = None, /, **values: Any) -> None:
        named = (values.pop(key, None) for key in ("path", "rows"))
        given = [each for each in (table, *named) if each is not None]
        if len(given) != 1:
            cause = "cannot be combined with rows" if given else "a value is required"
            raise SettingError(f"path: {cause}")
        is_file = isinstance(given[0], str | PathLike | int | float)
        values |= {"path": given[0]} if is_file else {"rows": _as_parquet(given[0])}
        super().__init__(**values)
        if self.rows:
            self._content()  # Refuses bad rows at once.

    def _content(self, *, aloud: bool = False) -> _Content:
        return _read_file(self.path, aloud=aloud) if self.path else _read_rows(self.rows)

    def describe(self) -> dict[str, Any]:
        if self.path:
            return {"path": self.path}
        rows = self._content().table.frame.drop("line", "request")
        digest = hashlib.sha256(rows.write_csv().encode()).hexdigest()[:12]
        return {"rows": f"{some(rows.height, 'row')}#{digest}"}

    def run_length(self, network: Network) -> int:
        return int(self._content().table.frame["slot"][-1]) + 1

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        return by_slot(self._content(aloud=True).lone, network, slots)

    def stated_needs(self, network: Network) -> Sequence[Stated] | None:
        rows, shared = self._content().lone.frame, cache(Stated)  # Most rows are alike.
        needs = rows.select(column.name for column in NEEDS)
        if needs.unique().head(2).rows() in ([], [Stated()]):
            return None
        counted = zip(rows["count"], needs.iter_rows(), strict=True)
        return [each for count, cells in counted for each in [shared(*cells)] * count]

    def has_jobs(self, network: Network) -> bool:
        return bool(self._content().jobs)

    def job_batches(self, network: Network, slots: int, rng: np.random.Generator) -> JobBatches:
        content, batches = self._content(), defaultdict(list)
        names = content.table.frame.select("source", "destination").to_numpy().flat
        numbers = dict(zip(names, node_pairs(content.table, network).ravel().tolist(), strict=True))
        for slot, job in content.jobs:
            batches[slot].append(job._replace(nodes=[numbers[name] for name in job.nodes]))
        return (batches.get(slot, ()) for slot in range(slots))

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        return span_warnings(self._content().table, slots)


def _job_of(table: Table, rows: dict[str, Any]) -> NewJob:
    """`rows` has a list of cells for each column."""
    nodes = {name: n for n, name in enumerate(dict.fromkeys(rows["source"] + rows["destination"]))}
    deadline_slots, value = rows["deadline_slots"][0], rows["value"][0]
    stated = cache(lambda name, least, *group: Stated(name, least, None, value, *group))
    cells = zip(*(rows[column] for column in _OF_A_TASK), strict=True)
    tasks = [
        Task(name or str(place), nodes[source], nodes[destination], stated(*needs))
        for place, (name, source, destination, *needs) in enumerate(cells)
    ]
    try:
        graph = TaskGraph(rows["job"], tasks, list(_waits_of(table, rows)))
    except CycleError as error:
        circle = error.args[1]
        names = [quoted(tasks[place].name) for place in circle[:_NAMED_IN_A_CIRCLE]]
        order = " after ".join(names) + (" after …" if len(circle) > len(names) else "")
        cause = f"tasks of job {quoted(rows['job'])} wait in a circle: {order}"
        raise table.error(rows["line"][circle[0]], cause) from None
    return NewJob(graph, list(nodes), deadline_slots, value)


def _waits_of(table: Table, rows: dict[str, Any]) -> Iterator[Wait]:
    job, places = quoted(rows["job"]), dict[str, int]()
    for place, name in enumerate(rows["task"]):
        if name and places.setdefault(name, place) != place:
            raise table.error(rows["line"][place], f"job {job} has two tasks {quoted(name)}")
    for place, (after, delay_us) in enumerate(zip(rows["after"], rows["delay_us"], strict=True)):
        earlier = []
        for name in re.findall(r"[^\s,;]+", after or ""):
            if known := as_known(name, places):
                earlier.append(places[known])
            elif name.lower() not in NO_VALUE:
                cause = f"after names {quoted(name)}, which is no task of job {job}"
                raise table.error(rows["line"][place], cause)
        yield from ((each, place, delay_us or 0.0) for each in earlier or [START])
