"""Where a run's tables collect, chunk by chunk: in memory, or on disk for runs of any length."""

import shutil
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import polars as pl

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
    return requests.select(pl.exclude("cause"), name, *unstated, delivered, "cause")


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
        shutil.rmtree(self._scratch)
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
