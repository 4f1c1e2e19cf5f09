"""Requests replayed from a table."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from qnexp.network.network import Integers, Network
from qnexp.settings import InputFile
from qnexp.traffic.arrivals import Arrivals, Batch
from qnexp.traffic.needs import Stated
from qnexp.traffic.pairs import node_pairs
from qnexp.traffic.trace_table import NEEDS, read_trace, states_needs

# A run may go on this long after the last arrival without a warning: the queue has to drain.
_IDLE_SLOTS, _IDLE_SHARE = 10, 0.25


class Trace(Arrivals):
    """A CSV or Parquet table with the columns `slot`, `source` and `destination`.

    A row may also have a `count` of like requests, and their needs: `class`, `min_fidelity`,
    `deadline_slots`, `value` and `pairs`.
    """

    path: InputFile

    def describe(self) -> dict[str, Any]:
        table = read_trace(self.path)
        revised = states_needs(table) or (table.frame["count"] != 1).any()  # 0.1.0 read neither.
        return super().describe() | ({"revision": 1} if revised else {})

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        table = read_trace(self.path, aloud=True)
        arrival_slots, counts = (table.frame[name].to_numpy() for name in ("slot", "count"))
        return _by_slot(arrival_slots, node_pairs(table, network), counts, slots)

    def stated_needs(self, network: Network) -> Sequence[Stated] | None:
        table = read_trace(self.path)
        if not states_needs(table):
            return None
        shared = cache(Stated)  # Most rows are alike.
        rows = table.frame.select("count", *(column.name for column in NEEDS)).iter_rows()
        return [needs for count, *cells in rows for needs in [shared(*cells)] * count]

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        rows = read_trace(self.path).frame.filter(pl.col("count") > 0)
        if rows.is_empty():
            yield f"{self.path.name} holds no requests: every count is 0"
            return
        needed = rows["slot"][-1] + 1
        if late := rows.filter(pl.col("slot") >= slots)["count"].sum():
            yield (
                f"{self.path.name}: slots={slots} leaves out {late:,} of its "
                f"{rows['count'].sum():,} requests; slots={needed} replays them all"
            )
        elif slots - needed > max(_IDLE_SLOTS, _IDLE_SHARE * slots):
            yield (
                f"{self.path.name} ends at slot {needed - 1}, so {slots - needed:,} of the run's "
                f"{slots:,} slots have no arrivals and dilute every mean over slots; use "
                f"slots={needed}, or a few more for the queue to drain"
            )


def _by_slot(
    arrival_slots: Integers, pairs: Integers, counts: Integers, slots: int
) -> Iterator[Batch]:
    start = 0
    for slot in range(slots):
        end = int(arrival_slots.searchsorted(slot, side="right"))
        yield pairs[start:end].repeat(counts[start:end], axis=0).tolist()
        start = end
