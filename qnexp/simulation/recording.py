"""Where a run's tables collect, chunk by chunk: in memory, or on disk for runs of any length."""

from collections import defaultdict
from itertools import count
from pathlib import Path
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.causes import NAMES
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.needs import DEFAULT_CLASS, Stated

_REQUESTS_PER_SORT = 50_000

NEEDS = pl.Schema(
    {
        "class": pl.String,
        "min_fidelity": pl.Float64,
        "deadline_slots": pl.Int64,
        "value": pl.Float64,
        "pairs": pl.Int64,
        "pairs_delivered": pl.Int64,
        "secret_bits": pl.Float64,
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

    def finish(self) -> Tables:
        requests, paths, slots = (pl.concat(self._chunks[name]) for name in Tables._fields)
        return Tables(with_needs(requests.sort("request").lazy()), paths.lazy(), slots.lazy())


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

    def finish(self) -> Tables:
        self._sort_requests()
        requests, paths, slots = (
            pl.scan_parquet(self._files[name], glob=False) for name in ("sorted", "paths", "slots")
        )
        tables = Tables(with_needs(requests), paths, slots)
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


STATUSES = ("succeeded", "failed", "pending", "unroutable", "dropped")
SUCCEEDED, FAILED, PENDING, UNROUTABLE, DROPPED = range(len(STATUSES))

_BYTES_PER_CHUNK = 2_000_000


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
PATH_ROW = RowFormat("slot request success")
SLOT_ROW = RowFormat("slot arrived queued served succeeded links_used", "total_delay_us")


class Recorder:
    """The loop appends packed rows to `requests`, `paths` and `slots`."""

    def __init__(self, scenario: Scenario, store: TableStore | None) -> None:
        self._names, self._store = scenario.network.nodes, store
        self._cooldown_from = scenario.slots if scenario.cooldown_slots else None
        self._most_bytes = _BYTES_PER_CHUNK if store else 1000
        self.keeps_needs = self._keeps_stock = False
        self.requests, self.paths, self.slots = bytearray(), bytearray(), bytearray()
        self._clear()

    def flush_if_full(self) -> None:
        if len(self.requests) + len(self.paths) + len(self.slots) > self._most_bytes:
            self.flush()

    def flush(self) -> None:
        if self._store is not None:
            self._store.add("requests", self._request_table())
            self._store.add("paths", self._path_table())
            self._store.add("slots", self._slot_table())
        self._clear()

    def _clear(self) -> None:
        del self.requests[:], self.paths[:], self.slots[:]
        self.routes: list[tuple[int, ...]] = []
        """The nodes of each row of `paths`."""
        self.needs: list[tuple[Any, ...]] = []
        """The `NEEDS` and the cooldown's pairs of each row of `requests`, if it keeps them."""
        self.stock: list[int] = []
        """The pairs in stock for each row of `slots`, if any are stored."""

    def _slot_table(self) -> pl.DataFrame:
        table = SLOT_ROW.table(self.slots)
        self._keeps_stock |= bool(self.stock)
        return (
            table.with_columns(stock=pl.Series(self.stock, dtype=pl.Int64))
            if self._keeps_stock
            else table
        )

    def _request_table(self) -> pl.DataFrame:
        table, names = REQUEST_ROW.table(self.requests), pl.Series(self._names)
        causes = pl.Series("cause", [None, *NAMES]).gather(table["cause"])
        table = table.drop("cause").with_columns(
            source=names.gather(table["source"]),
            destination=names.gather(table["destination"]),
            status=pl.Series(STATUSES).gather(table["status"]),
        )
        late = (table["status"] == "succeeded") & (table["end_slot"] >= (self._cooldown_from or 0))
        if self.keeps_needs:
            schema = pl.Schema([*NEEDS.items(), ("cooldown_pairs", pl.Int64)])
            needs = pl.DataFrame(self.needs, schema, orient="row").fill_nan(None)
            table, late = table.hstack(needs.select(NEEDS.names())), needs["cooldown_pairs"]
        errors = "error_x", "error_z"
        table = table.select(pl.exclude(errors), causes, *errors)
        if self._cooldown_from is None:
            return table
        return table.with_columns(cooldown_pairs=late.cast(pl.Int64))

    def _path_table(self) -> pl.DataFrame:
        place: dict[tuple[int, ...], int] = defaultdict(count().__next__)
        places = np.fromiter(map(place.__getitem__, self.routes), np.int64, len(self.routes))
        distinct = pl.DataFrame(
            {
                "route": [number for route, number in place.items() for _ in route],
                "nodes": [self._names[node] for route in place for node in route],
            },
            schema={"route": pl.Int64, "nodes": pl.String},
        )
        nodes = distinct.group_by("route", maintain_order=True).agg("nodes")["nodes"]
        return PATH_ROW.table(self.paths).select(
            "slot", "request", nodes.gather(places), pl.col("success").cast(pl.Boolean)
        )
