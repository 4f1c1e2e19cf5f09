"""Turns the loop's rows into table chunks, so that memory does not grow with the run."""

from collections import defaultdict
from itertools import count
from struct import Struct

import numpy as np
import polars as pl

from qnexp.network.network import Network
from qnexp.simulation.store import TableStore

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
        rows = np.frombuffer(packed, self._dtype)
        columns = {name: rows[name].copy() for name in self._dtype.names or ()}
        return pl.DataFrame(columns, nan_to_null=True)


REQUEST_ROW = RowFormat(
    "request source destination arrival_slot tries status end_slot", "delay_us fidelity"
)
PATH_ROW = RowFormat("slot request success")
SLOT_ROW = RowFormat("slot arrived queued served succeeded links_used", "total_delay_us")


class Recorder:
    """The loop appends packed rows to `requests`, `paths` and `slots`."""

    def __init__(self, network: Network, store: TableStore | None) -> None:
        self._names, self._store = network.nodes, store
        self._clear()

    def flush_if_full(self) -> None:
        if len(self.requests) + len(self.paths) + len(self.slots) > _BYTES_PER_CHUNK:
            self.flush()

    def flush(self) -> None:
        if self._store is not None:
            self._store.add("requests", self._request_table())
            self._store.add("paths", self._path_table())
            self._store.add("slots", SLOT_ROW.table(self.slots))
        self._clear()

    def _clear(self) -> None:
        self.requests, self.paths, self.slots = bytearray(), bytearray(), bytearray()
        self.routes: list[tuple[int, ...]] = []
        """The nodes of each row of `paths`."""

    def _request_table(self) -> pl.DataFrame:
        table, names = REQUEST_ROW.table(self.requests), pl.Series(self._names)
        return table.with_columns(
            source=names.gather(table["source"]),
            destination=names.gather(table["destination"]),
            status=pl.Series(STATUSES).gather(table["status"]),
        )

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
