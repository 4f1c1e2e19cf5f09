"""Turns the loop's rows into table chunks, so that memory does not grow with the run."""

import numpy as np
import polars as pl

from qnexp.network.network import Network
from qnexp.results.store import TableStore

STATUSES = ("succeeded", "failed", "pending", "unroutable", "dropped")
SUCCEEDED, FAILED, PENDING, UNROUTABLE, DROPPED = range(len(STATUSES))

_VALUES_PER_CHUNK = 200_000
_REQUEST_ROW = (
    *("request", "source", "destination", "arrival_slot", "tries"),
    *("status", "end_slot", "delay_us", "fidelity"),
)
_PATH_ROW = ("slot", "request", "success")
_SLOT_ROW = ("slot", "arrived", "queued", "served", "succeeded", "links_used", "total_delay_us")
_REAL_COLUMNS = {"delay_us", "fidelity", "total_delay_us"}


class Recorder:
    """Rows are appended end to end to flat lists, which is the fastest that Python offers."""

    def __init__(self, network: Network, store: TableStore | None) -> None:
        self.requests: list[float] = []
        self.paths: list[float] = []
        self.routes: list[tuple[int, ...]] = []
        """The nodes of each row of `paths`."""
        self._slots: list[float] = []
        self._names = network.nodes
        self._store = store

    def add_slot(self, row: tuple[float, ...]) -> None:
        self._slots += row
        if len(self.requests) + len(self.paths) + len(self._slots) > _VALUES_PER_CHUNK:
            self.flush()

    def flush(self) -> None:
        if self._store is not None:
            self._store.add("requests", self._request_table())
            self._store.add("paths", self._path_table())
            self._store.add("slots", _table(self._slots, _SLOT_ROW))
        self.requests, self.paths, self.routes, self._slots = [], [], [], []

    def _request_table(self) -> pl.DataFrame:
        table, names = _table(self.requests, _REQUEST_ROW), pl.Series(self._names)
        return table.with_columns(
            source=names.gather(table["source"]),
            destination=names.gather(table["destination"]),
            status=pl.Series(STATUSES).gather(table["status"]),
        )

    def _path_table(self) -> pl.DataFrame:
        place = {route: number for number, route in enumerate(set(self.routes))}
        distinct = pl.DataFrame(
            {
                "route": [number for route, number in place.items() for _ in route],
                "nodes": [self._names[node] for route in place for node in route],
            },
            schema={"route": pl.Int64, "nodes": pl.String},
        )
        nodes = distinct.group_by("route", maintain_order=True).agg("nodes")["nodes"]
        places = np.fromiter(map(place.__getitem__, self.routes), np.int64, len(self.routes))
        return _table(self.paths, _PATH_ROW).select(
            "slot", "request", nodes.gather(places), pl.col("success").cast(pl.Boolean)
        )


def _table(values: list[float], columns: tuple[str, ...]) -> pl.DataFrame:
    rows = np.fromiter(values, np.float64, len(values)).reshape(-1, len(columns))
    return pl.DataFrame(
        [
            pl.Series(name, column, nan_to_null=True)
            if name in _REAL_COLUMNS
            else pl.Series(name, column.astype(np.int64))
            for name, column in zip(columns, rows.T, strict=True)
        ]
    )
