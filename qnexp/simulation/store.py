"""Where a run's tables collect, chunk by chunk: in memory, or on disk for runs of any length."""

import shutil
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import polars as pl

_REQUESTS_PER_SORT = 50_000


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
        return Tables(requests.sort("request").lazy(), paths.lazy(), slots.lazy())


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
        for name, file in zip(
            ("sorted", "paths", "slots"), Tables.files(self._directory), strict=True
        ):
            pl.scan_parquet(self._files[name], glob=False).sink_parquet(file, row_group_size=20_000)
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
