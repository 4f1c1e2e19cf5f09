"""A run's tables, which collect chunk by chunk: in memory, or on disk for runs of any length."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.causes import NAMES, STATUSES, SUCCEEDED
from qnexp.physics.delivery import Advanced
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.needs import DEFAULT_CLASS

_BYTES_PER_CHUNK, _REQUESTS_PER_SORT = 6_000_000, 50_000

NEEDS = pl.Schema(
    {"class": str, "min_fidelity": float, "deadline_slots": int, "value": float}
    | {"pairs": int, "window_us": float}
)
"""The columns of `Stated`."""
ROUTES = pl.Schema(
    {"source": str, "destination": str, "nodes": list[str], "class": str, "flow": int}
    | {"pairs": int, "error_x": float, "error_z": float, "key_bits": float}
)
JOBS = pl.Schema(
    {"job": int, "program": str, "arrival_slot": int, "status": str, "tasks": int, "pairs": int}
    | {"completion_us": float, "fidelity": float, "cause": str, "end_slot": int}
    | {"deadline_slots": int, "value": float}
)
_OWNERS = pl.Schema({"flow": int, "job": int})
_WORDS = {"status": STATUSES, "cause": (None, *NAMES), "success": (False, True)}
"""What the numbers in these columns of packed rows stand for."""


def with_needs(requests: pl.LazyFrame) -> pl.LazyFrame:
    """Adds the columns of requests that state nothing, which would slow every chunk."""
    if "class" in (columns := requests.collect_schema().names()):
        return requests
    name = pl.lit(DEFAULT_CLASS).alias("class")
    unstated = (pl.lit(None, NEEDS[need]).alias(need) for need in NEEDS.names()[1:])
    delivered = (pl.col("status") == "succeeded").cast(pl.Int64).alias("pairs_delivered")
    cause = columns.index("cause")
    return requests.select(*columns[:cause], name, *unstated, delivered, *columns[cause:])


class Tables(NamedTuple):
    requests: pl.LazyFrame
    paths: pl.LazyFrame
    slots: pl.LazyFrame
    routes: pl.LazyFrame
    jobs: pl.LazyFrame

    @classmethod
    def scan(cls, directory: Path) -> "Tables":
        return cls(*(pl.scan_parquet(file, glob=False) for file in cls.files(directory)))

    @classmethod
    def files(cls, directory: Path) -> list[Path]:
        return [directory.absolute() / f"{name}.parquet" for name in cls._fields]


class TableStore:
    """Keeps a run's tables in memory, or else in a directory.

    A long run writes chunks of rows to a scratch folder there, which are joined when it ends.
    """

    def __init__(self, directory: Path | None = None) -> None:
        self._directory = directory and directory.absolute()
        self.chunk_bytes = _BYTES_PER_CHUNK if directory else math.inf
        self._files: dict[str, list[Path]] = defaultdict(list)
        self._blocks: set[int] = set()

    def add(self, chunk: dict[str, pl.DataFrame]) -> None:
        """Requests come as they end, so they are filed in blocks of numbers, to be sorted later."""
        requests = chunk.pop("requests")
        blocks = requests["request"].to_numpy() // _REQUESTS_PER_SORT
        for block in np.unique(blocks).tolist() or [0]:
            self._blocks.add(block)
            self._write(f"block{block}-", requests.filter(blocks == block))
        for name, table in chunk.items():
            self._write(name, table)

    def joined(self, last: dict[str, pl.DataFrame]) -> Tables:
        """All the chunks and this last one, with requests in the order of their numbers."""
        if not self._files:
            return Tables(**{name: table.lazy() for name, table in last.items()})
        self.add(last)
        for block in sorted(self._blocks):
            self._write("requests", self._scan(f"block{block}-").collect().sort("request"))
        return Tables(*map(self._scan, Tables._fields))

    def keep(self, tables: Tables) -> Tables:
        """The finished tables, from where they are kept."""
        if not self._directory:
            return tables
        for table, file in zip(tables, Tables.files(self._directory), strict=True):
            table.sink_parquet(file, row_group_size=20_000)
        return Tables.scan(self._directory)

    def _write(self, name: str, table: pl.DataFrame) -> None:
        assert self._directory
        file = self._directory / ".chunks" / f"{name}{len(self._files[name])}"
        file.parent.mkdir(exist_ok=True)
        table.write_parquet(file, compression="lz4", statistics=False)
        self._files[name].append(file)

    def _scan(self, name: str) -> pl.LazyFrame:
        return pl.scan_parquet(self._files[name], glob=False)


class RowFormat:
    """Rows of numbers that are packed as bytes, which is the fastest that Python offers."""

    _REALS = frozenset({"delay_us", "fidelity", "error_x", "error_z", "ready_us"})

    def __init__(self, columns: str) -> None:
        codes = {name: "d" if name in self._REALS else "q" for name in columns.split()}
        self.pack = Struct("".join(codes.values())).pack
        self._dtype = np.dtype(list(codes.items()))

    def unpack(self, packed: bytearray, sort: bool = False) -> dict[str, Any]:
        """An array for each column. With `sort`, the rows go by their first."""
        rows, names = np.frombuffer(packed, self._dtype), self._dtype.names or ()
        order = rows[names[0]].argsort(kind="stable") if sort else slice(None)
        return {name: np.require(rows[name][order], requirements="O") for name in names}


_REQUEST = "request source destination arrival_slot tries status end_slot delay_us fidelity"
PLAIN_ROW = RowFormat(f"{_REQUEST} cause error_x error_z route")
"""A request for one pair. Its `delay_us` still counts from the start of its last slot."""
NEEDS_ROW = RowFormat(
    f"{_REQUEST} needs pairs_delivered cause error_x error_z cooldown_pairs owner task ready_us"
)
PATH_ROW = RowFormat("slot request nodes success")
_SLOT_ROW = RowFormat("slot arrived queued served succeeded links_used stock")


class Numbering(dict[Any, int]):
    """Gives each new key the next number, so that a packed row can refer to it."""

    def __missing__(self, key: Any) -> int:
        self[key] = number = len(self)
        return number


class Recorder:
    """The loop and the queue append rows, which it turns into a store's chunks."""

    def __init__(self, scenario: Scenario, store: TableStore | None) -> None:
        self._scenario, self._store, self._has_needs = scenario, store, scenario.states_needs
        self._names = pl.Series(scenario.network.nodes)
        self._most_bytes = store.chunk_bytes if store else 1000
        self.requests, self.paths, self._slots = bytearray(), bytearray(), bytearray()
        self.routes, self.needs, self.owners, self.tasks = (Numbering() for _ in range(4))
        self.tally: dict[tuple[Any, ...], list[Any]] = defaultdict(partial(list, (0, 0.0, 0.0)))
        """By route, class and flow: the pairs before the cooldown, and their sums of errors."""
        self.jobs: list[tuple[Any, ...]] = []
        """Rows of `JOBS`."""
        arrivals = scenario.arrivals
        is_kept = {
            "flow": arrivals.are_flows,
            "cooldown_pairs": scenario.cooldown_slots and not arrivals.are_flows,
            "stock": scenario.pairs.keeps_pairs,
            "route": False,
        } | dict.fromkeys(("job", "task", "ready_us"), arrivals.has_jobs(scenario.network))
        self._left_out = {column for column, kept in is_kept.items() if not kept}

    def add_paths(self, slot: int, request: int, paths: Sequence[Any], got: Advanced) -> int:
        """Note the paths that were tried for a request. Returns the channels that they took."""
        links_used = 0
        for place, path in enumerate(paths):
            self.paths += PATH_ROW.pack(slot, request, self.routes[path.nodes], got.worked[place])
            links_used += path.hops
        return links_used

    def add_slot(self, *counts: int) -> None:
        """Note a slot's counts, after all its other rows."""
        self._slots += _SLOT_ROW.pack(*counts)
        if len(self.requests) + len(self.paths) + len(self._slots) > self._most_bytes:
            if self._store:
                self._store.add(self._chunk())
            rows = self.requests, self.paths, self._slots, self.jobs
            for each in (*rows, self.routes, self.needs, self.owners, self.tasks, self.tally):
                each.clear()

    def finish(self) -> Tables:
        """The whole tables, which the store has yet to `keep`. Call it once, after the last row."""
        assert self._store is not None
        requests, paths, slots, routes, jobs = self._store.joined(self._chunk())
        routes, jobs = self._with_key(routes).lazy(), jobs.sort("job")
        return Tables(with_needs(requests), paths, slots, routes, jobs)

    def _chunk(self) -> dict[str, pl.DataFrame]:
        requests = (NEEDS_ROW if self._has_needs else PLAIN_ROW).unpack(self.requests, sort=True)
        waited = requests["end_slot"] - requests["arrival_slot"]
        requests["delay_us"] += waited * self._scenario.physics.slot_us
        if not self._has_needs:
            self._book_successes(requests)
        paths = PATH_ROW.unpack(self.paths)
        return {
            "requests": self._request_table(requests),
            "paths": self._table(paths, nodes=self._named(self.routes)),
            "slots": self._slot_table(requests),
            "routes": self._route_table(),
            "jobs": pl.DataFrame(self.jobs or None, JOBS, orient="row"),
        }

    def _book_successes(self, requests: dict[str, Any]) -> None:
        """Each is one pair. Counting them here is much faster than as they come."""
        won, is_late = requests["status"] == SUCCEEDED, requests["end_slot"] >= self._scenario.slots
        requests["cooldown_pairs"] = (won & is_late).astype(np.int64)
        rated = np.flatnonzero(won & ~is_late)
        routes, error_x, error_z = (requests[k][rated] for k in ("route", "error_x", "error_z"))
        sums = (np.bincount(routes, weights).tolist() for weights in (None, error_x, error_z))
        for route, pairs, *errors in zip(self.routes, *sums, strict=False):
            if pairs:
                self.tally[route, DEFAULT_CLASS, None] = [pairs, *errors]

    def _request_table(self, rows: dict[str, Any]) -> pl.DataFrame:
        words: dict[str, Any] = {"source": self._names, "destination": self._names}
        if self._has_needs:
            words["needs"] = pl.DataFrame(list(map(tuple, self.needs)), NEEDS, orient="row")
            words["owner"] = pl.DataFrame(list(self.owners), _OWNERS, orient="row")
            words["task"] = pl.Series(list(self.tasks), dtype=pl.String)
        return self._table(rows, **words)

    def _slot_table(self, requests: dict[str, Any]) -> pl.DataFrame:
        rows, won = _SLOT_ROW.unpack(self._slots), requests["status"] == SUCCEEDED
        places = rows["slot"].searchsorted(requests["end_slot"][won])
        delays = np.bincount(places, requests["delay_us"][won], len(rows["slot"]))
        stock = rows.pop("stock")
        return self._table(rows | {"total_delay_us": delays.astype(float), "stock": stock})

    def _route_table(self) -> pl.DataFrame:
        """Both directions of a route are one, and the errors are still sums."""
        nodes = self._named([min(route, route[::-1]) for route, _, _ in self.tally])
        rows = [(name, flow, *sums) for (_, name, flow), sums in self.tally.items()]
        return pl.DataFrame(rows, list(ROUTES.items())[3:8], orient="row").hstack([nodes])

    def _table(self, rows: dict[str, Any], **words: Any) -> pl.DataFrame:
        """A column that `words` names holds places in that series, or in that frame of columns."""
        columns: list[pl.Series] = []
        words |= {name: pl.Series(each) for name, each in _WORDS.items()}
        for name, values in rows.items():
            if name not in words:
                columns.append(pl.Series(name, values, nan_to_null=True))
            elif isinstance(words[name], pl.Series):
                columns.append(words[name][values].alias(name))
            else:
                columns += [each[values] for each in words[name]]
        return pl.DataFrame([each for each in columns if each.name not in self._left_out])

    def _with_key(self, chunks: pl.LazyFrame) -> pl.DataFrame:
        """A route's key follows from the mean error rates of all its pairs, whoever got them."""
        nodes, pairs, errors = pl.col("nodes"), pl.col("pairs"), pl.col("error_x", "error_z")
        routes = chunks.collect().group_by(nodes, "class", "flow", maintain_order=True).sum()
        means = routes.select(errors.sum().over(nodes) / pairs.sum().over(nodes))
        fraction = lru_cache(2**12)(self._scenario.physics.key_fraction)
        fractions = [fraction(x, z) if x + z >= 0 else None for x, z in means.iter_rows()]
        routes = routes.with_columns(
            (errors / pairs).fill_nan(None),
            source=nodes.list.first(),
            destination=nodes.list.last(),
            key_bits=pairs * pl.Series(fractions, dtype=pl.Float64),
        )
        return routes.select(ROUTES.names()).sort("flow", "class", "source", "destination", nodes)

    def _named(self, routes: Collection[tuple[int, ...]]) -> pl.Series:
        """Each route as a list of its nodes' names."""
        flat = {
            "route": np.arange(len(routes)).repeat(np.fromiter(map(len, routes), np.int64)),
            "nodes": self._names[np.fromiter(chain.from_iterable(routes), np.int64)],
        }
        return pl.DataFrame(flat).group_by("route", maintain_order=True).agg("nodes")["nodes"]
