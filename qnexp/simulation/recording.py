"""Where a run's tables collect, chunk by chunk: in memory, or on disk for runs of any length."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from itertools import chain, count
from pathlib import Path
from struct import Struct
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from qnexp.causes import NAMES
from qnexp.simulation.scenario import Scenario
from qnexp.supply.base import Advanced, Served
from qnexp.traffic.needs import DEFAULT_CLASS, Stated

_Value = TypeVar("_Value", bound=Hashable)

_REQUESTS_PER_SORT = 50_000

NEEDS = pl.Schema(
    {
        "class": pl.String,
        "min_fidelity": pl.Float64,
        "deadline_slots": pl.Int64,
        "value": pl.Float64,
        "pairs": pl.Int64,
        "window_us": pl.Float64,
    }
)
"""The columns of `Stated`."""
ROUTES = pl.Schema(
    {  # type: ignore[arg-type]
        "source": pl.String,
        "destination": pl.String,
        "nodes": pl.List(pl.String),
        "class": pl.String,
        "flow": pl.Int64,
        "pairs": pl.Int64,
        "error_x": pl.Float64,
        "error_z": pl.Float64,
        "key_bits": pl.Float64,
    }
)
JOBS = pl.Schema(
    {
        "job": pl.Int64,
        "program": pl.String,
        "arrival_slot": pl.Int64,
        "status": pl.String,
        "tasks": pl.Int64,
        "pairs": pl.Int64,
        "completion_us": pl.Float64,
        "fidelity": pl.Float64,
        "cause": pl.String,
        "end_slot": pl.Int64,
        "deadline_slots": pl.Int64,
        "value": pl.Float64,
    }
)


def with_needs(requests: pl.LazyFrame) -> pl.LazyFrame:
    """Adds the columns of requests that state nothing, which would slow every chunk."""
    if "class" in requests.collect_schema():
        return requests
    name = pl.lit(DEFAULT_CLASS).alias("class")
    unstated = (pl.lit(None, NEEDS[need]).alias(need) for need in Stated._fields[1:])
    delivered = (pl.col("status") == "succeeded").cast(pl.Int64).alias("pairs_delivered")
    columns = requests.collect_schema().names()
    cause = columns.index("cause")
    return requests.select(*columns[:cause], name, *unstated, delivered, *columns[cause:])


class Tables(NamedTuple):
    requests: pl.LazyFrame
    paths: pl.LazyFrame
    slots: pl.LazyFrame
    routes: pl.LazyFrame = pl.LazyFrame(schema=ROUTES)
    jobs: pl.LazyFrame = pl.LazyFrame(schema=JOBS)

    @classmethod
    def scan(cls, directory: Path) -> "Tables":
        return cls(*(pl.scan_parquet(file, glob=False) for file in cls.files(directory)))

    @classmethod
    def files(cls, directory: Path) -> list[Path]:
        return [directory.absolute() / f"{name}.parquet" for name in cls._fields]


class TableStore:
    """Keeps the chunks in memory."""

    def __init__(self) -> None:
        self._chunks: dict[str, list[pl.DataFrame]] = defaultdict(list)

    def add(self, table: str, chunk: pl.DataFrame) -> None:
        self._chunks[table].append(chunk)

    def joined(self, table: str) -> pl.LazyFrame:
        """All the chunks of a table, with requests in the order of their numbers."""
        whole = pl.concat(self._chunks[table])
        return (whole.sort("request") if table == "requests" else whole).lazy()

    def keep(self, tables: Tables) -> Tables:
        """The finished tables, from where they are kept."""
        return tables


class DiskStore(TableStore):
    """Writes the chunks to a scratch folder, and joins them into the directory's tables."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._scratch = directory.absolute() / ".chunks"
        self._files: dict[str, list[Path]] = defaultdict(list)
        self._request_ranges: list[range] = []

    def add(self, table: str, chunk: pl.DataFrame) -> None:
        self._scratch.mkdir(exist_ok=True)
        file = self._scratch / f"{table}{len(self._files[table])}"
        chunk.write_parquet(file, compression="lz4", statistics=False)
        self._files[table].append(file)
        if table == "requests":
            numbers = chunk["request"].to_numpy()
            self._request_ranges.append(
                range(numbers.min(initial=2**62), numbers.max(initial=0) + 1)
            )

    def joined(self, table: str) -> pl.LazyFrame:
        if table == "requests":
            self._sort_requests()
        return pl.scan_parquet(self._files["sorted" if table == "requests" else table], glob=False)

    def keep(self, tables: Tables) -> Tables:
        for table, file in zip(tables, Tables.files(self._directory), strict=True):
            table.sink_parquet(file, row_group_size=20_000)
        return Tables.scan(self._directory)

    def _sort_requests(self) -> None:
        """Requests are recorded as they end. Sort them by number, a block at a time."""
        chunks = list(zip(self._files["requests"], self._request_ranges, strict=True))
        for first in range(0, max(held.stop for _, held in chunks), _REQUESTS_PER_SORT):
            last = first + _REQUESTS_PER_SORT - 1
            files = [file for file, held in chunks if held.start <= last and first < held.stop]
            rows = pl.scan_parquet(files or chunks[0][0], glob=False)
            block = rows.filter(pl.col("request").is_between(first, last)).sort("request")
            self.add("sorted", block.collect())


STATUSES = ("succeeded", "failed", "pending", "unroutable", "dropped", "rejected")
SUCCEEDED, FAILED, PENDING, UNROUTABLE, DROPPED, REJECTED = range(len(STATUSES))

_BYTES_PER_CHUNK = 6_000_000


class RowFormat:
    """Rows of whole numbers and then reals, packed as bytes: the fastest that Python offers."""

    def __init__(self, integers: str, reals: str = "") -> None:
        codes = dict.fromkeys(integers.split(), "q") | dict.fromkeys(reals.split(), "d")
        self.pack = Struct("".join(codes.values())).pack
        self._dtype = np.dtype(list(codes.items()))

    def table(self, packed: bytearray) -> pl.DataFrame:
        rows = np.frombuffer(bytes(packed), self._dtype)
        columns = {name: rows[name].copy() for name in self._dtype.names or ()}
        return pl.DataFrame(columns, nan_to_null=True)


REQUEST_ROW = RowFormat(
    "request source destination arrival_slot tries status end_slot cause",
    "delay_us fidelity error_x error_z",
)
PROGRESS_ROW = RowFormat("pairs_delivered cooldown_pairs owner", "ready_us")
PATH_ROW = RowFormat("slot request success")
SLOT_ROW = RowFormat("slot arrived queued served succeeded links_used", "total_delay_us")
JOB_ROW = RowFormat(
    "job arrival_slot status tasks pairs cause end_slot deadline_slots",
    "completion_us fidelity value",
)

_Tally = dict[tuple[int, ...], list[Any]]
"""By route: its pairs, and the sums of their two error rates."""
new_tally: Callable[[], _Tally] = partial(defaultdict, partial(list, (0, 0.0, 0.0)))


class Recorder:
    """The loop and the queue append packed rows, which it turns into a store's chunks."""

    def __init__(self, scenario: Scenario, store: TableStore | None) -> None:
        self._names, self._physics, self._store = scenario.network.nodes, scenario.physics, store
        has_cooldown = scenario.cooldown_slots and not scenario.arrivals.are_flows
        self._cooldown_from = scenario.slots if has_cooldown else None
        self._most_bytes = _BYTES_PER_CHUNK if store else 1000
        self.keeps_needs = self._keeps_stock = False
        self.owners: str | None = None
        """The name of the column that says whose a request is: `flow` or `job`."""
        self.requests, self.paths, self.slots = bytearray(), bytearray(), bytearray()
        self.tallies: dict[tuple[str, int | None], _Tally] = defaultdict(new_tally)
        """By class and flow."""
        self._clear()

    def add_paths(self, slot: int, served: Served, advanced: Sequence[Advanced]) -> int:
        """Note each path that was tried. Returns the channels that they took."""
        rows, routes, pack, links_used = self.paths, self.routes, PATH_ROW.pack, 0
        for (request, paths), got in zip(served, advanced):  # noqa: B905 - a keyword is slow
            place = 0  # Counting takes half the time of another zip.
            for path in paths:
                rows += pack(slot, request.id, got.worked[place])
                routes.append(path.nodes)
                links_used += path.hops
                place += 1  # noqa: SIM113
        return links_used

    def flush_if_full(self) -> None:
        if len(self.requests) + len(self.paths) + len(self.slots) > self._most_bytes:
            self.flush()

    def flush(self) -> None:
        if self._store is not None:
            self._store.add("requests", self._request_table())
            self._store.add("paths", self._path_table())
            self._store.add("slots", self._slot_table())
            self._store.add("routes", self._route_table())
            if self.owners == "job":
                self._store.add("jobs", self._job_table())
        self._clear()

    def tables(self) -> Tables:
        """Call it once, after the last `flush`."""
        assert self._store is not None
        requests, paths, slots, routes = map(self._store.joined, Tables._fields[:4])
        tables = Tables(with_needs(requests), paths, slots, self._with_key(routes).lazy())
        if self.owners == "job":
            tables = tables._replace(jobs=self._store.joined("jobs").sort("job"))
        return self._store.keep(tables)

    def _clear(self) -> None:
        del self.requests[:], self.paths[:], self.slots[:]
        for tally in self.tallies.values():
            tally.clear()
        self.routes: list[tuple[int, ...]] = []
        """The nodes of each row of `paths`."""
        self.stock: list[int] = []
        """The pairs in stock for each row of `slots`, if any are stored."""
        # If it keeps needs, these three have an entry for each row of `requests`.
        self.progress = bytearray()
        self.stated: list[Stated] = []
        self.tasks: list[str | None] = []
        self.jobs = bytearray()
        self.programs: list[str] = []
        """The name of each row of `jobs`."""

    def _slot_table(self) -> pl.DataFrame:
        table = SLOT_ROW.table(self.slots)
        self._keeps_stock |= bool(self.stock)
        if not self._keeps_stock:
            return table
        return table.with_columns(pl.Series("stock", self.stock, pl.Int64))

    def _request_table(self) -> pl.DataFrame:
        table, names = _with_words(REQUEST_ROW.table(self.requests)), pl.Series(self._names)
        ends = [names.gather(table[end]).alias(end) for end in ("source", "destination")]
        last = table.select("cause", "error_x", "error_z").get_columns()
        table = table.with_columns(ends).drop("cause", "error_x", "error_z")
        if not self.keeps_needs:
            if self._cooldown_from is not None:
                late = (table["status"] == "succeeded") & (table["end_slot"] >= self._cooldown_from)
                last.append(late.cast(pl.Int64).alias("cooldown_pairs"))
            return table.hstack(last)
        progress, (distinct, places) = PROGRESS_ROW.table(self.progress), _distinct(self.stated)
        needs = pl.DataFrame(list(map(tuple, distinct)), NEEDS, orient="row")[places]
        if self._cooldown_from is not None:
            last.append(progress["cooldown_pairs"])
        if self.owners:
            last.append(progress["owner"].replace(-1, None).alias(self.owners))
        if self.owners == "job":
            last += [pl.Series("task", self.tasks, pl.String), progress["ready_us"]]
        return table.hstack([*needs, progress["pairs_delivered"], *last])

    def _path_table(self) -> pl.DataFrame:
        distinct, places = _distinct(self.routes)
        return PATH_ROW.table(self.paths).select(
            "slot",
            "request",
            self._named(distinct).gather(places),
            pl.col("success").cast(pl.Boolean),
        )

    def _route_table(self) -> pl.DataFrame:
        """Both directions of a route are one, and the errors are still sums."""
        tallies = self.tallies.items()
        routes = [min(route, route[::-1]) for _, tally in tallies for route in tally]
        rows = [(*label, *sums) for label, tally in tallies for sums in tally.values()]
        schema = {name: ROUTES[name] for name in ROUTES.names()[3:8]}
        return pl.DataFrame(rows, schema, orient="row").with_columns(self._named(routes))

    def _with_key(self, chunks: pl.LazyFrame) -> pl.DataFrame:
        """A route's key follows from the mean error rates of all its pairs, whoever got them."""
        nodes, pairs, errors = pl.col("nodes"), pl.col("pairs"), pl.col("error_x", "error_z")
        routes = chunks.collect().group_by(nodes, "class", "flow", maintain_order=True).sum()
        means = routes.select(errors.sum().over(nodes) / pairs.sum().over(nodes))
        fraction = lru_cache(2**12)(self._physics.key_fraction)
        fractions = [fraction(x, z) if x + z >= 0 else None for x, z in means.iter_rows()]
        routes = routes.with_columns(
            (errors / pairs).fill_nan(None),
            source=nodes.list.first(),
            destination=nodes.list.last(),
            key_bits=pairs * pl.Series(fractions, dtype=pl.Float64),
        )
        return routes.select(ROUTES.names())

    def _job_table(self) -> pl.DataFrame:
        table = _with_words(JOB_ROW.table(self.jobs)).with_columns(
            pl.Series("program", self.programs, pl.String),
            pl.col("deadline_slots").replace(-1, None),
        )
        return table.select(JOBS.names())

    def _named(self, routes: Sequence[tuple[int, ...]]) -> pl.Series:
        """Each route as a list of its nodes' names."""
        lengths = np.fromiter(map(len, routes), np.int64, len(routes))
        nodes = np.fromiter(chain.from_iterable(routes), np.int64, lengths.sum())
        numbers, names = np.arange(len(routes)).repeat(lengths), pl.Series(self._names)
        flat = pl.DataFrame({"route": numbers, "nodes": names.gather(nodes)})
        return flat.group_by("route", maintain_order=True).agg("nodes")["nodes"]


def _distinct(values: Sequence[_Value]) -> tuple[list[_Value], Any]:
    """The different values, and the place of each value among them."""
    place: dict[_Value, int] = defaultdict(count().__next__)
    places = np.fromiter(map(place.__getitem__, values), np.int64, len(values))
    return list(place), places


def _with_words(table: pl.DataFrame) -> pl.DataFrame:
    """With names for the numbers of statuses and causes."""
    return table.with_columns(
        pl.Series("status", STATUSES).gather(table["status"]),
        pl.Series("cause", [None, *NAMES]).gather(table["cause"]),
    )
