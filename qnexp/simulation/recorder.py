"""Turns the loop's rows into table chunks, so that memory does not grow with the run."""

from collections import defaultdict
from itertools import count
from struct import Struct
from typing import Any

import numpy as np
import polars as pl

from qnexp.causes import NAMES
from qnexp.network.network import Network
from qnexp.simulation.store import NEEDS, TableStore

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
    "request source destination arrival_slot tries status end_slot cause", "delay_us fidelity"
)
PATH_ROW = RowFormat("slot request success")
SLOT_ROW = RowFormat("slot arrived queued served succeeded links_used", "total_delay_us")


class Recorder:
    """The loop appends packed rows to `requests`, `paths` and `slots`."""

    def __init__(self, network: Network, store: TableStore | None) -> None:
        self._names, self._store = network.nodes, store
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
        """The `NEEDS` of each row of `requests`, if it keeps them."""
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
        if self.keeps_needs:
            table = table.hstack(pl.DataFrame(self.needs, NEEDS, orient="row").fill_nan(None))
        return table.with_columns(causes)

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
