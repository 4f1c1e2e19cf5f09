"""Requests replayed from a table."""

import logging
from collections.abc import Iterator

import numpy as np
import polars as pl

from qnexp.files.table import Column, Table, read_table
from qnexp.files.text import quoted
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.network.network import Integers, Network
from qnexp.settings import InputFile
from qnexp.traffic.arrivals import Arrivals, Batch
from qnexp.traffic.pairs import PAIR_COLUMNS, node_pairs

log = logging.getLogger(__name__)

_COLUMNS = (
    Column("slot", int, ("arrival_slot", "time_slot"), minimum=0),
    *PAIR_COLUMNS,
    Column("request", str, required=False, blanks=True),
)


class Trace(Arrivals):
    """A CSV or Parquet table with the columns `slot`, `source` and `destination`."""

    path: InputFile

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        table = read_table(self.path, _COLUMNS)
        pairs = node_pairs(table, network)
        table.refuse(
            pl.col("source") == pl.col("destination"),
            lambda row: f"the source and the destination are both {quoted(row['source'])}",
        )
        table.refuse(
            pl.int_range(pl.len()).over("slot") >= MAX_ARRIVALS_PER_SLOT,
            lambda row: f"slot {row['slot']} has more than {MAX_ARRIVALS_PER_SLOT:,} requests",
        )
        order = _queue_order(table)
        arrival_slots = table.frame["slot"].to_numpy()[order]
        if late := np.count_nonzero(arrival_slots >= slots):
            log.warning(
                f"{self.path}: slots={slots} leaves out {late:,} of its {len(order):,} requests; "
                f"slots={arrival_slots[-1] + 1} replays them all"
            )
        return _by_slot(arrival_slots, pairs[order], slots)


def _queue_order(table: Table) -> Integers:
    """By slot, then by request number: a run stores its requests in the order they ended."""
    numbers = table.frame["request"].cast(pl.Int64, strict=False)
    within_slot = table.frame["line"] if numbers.has_nulls() else numbers
    return np.lexsort((within_slot.to_numpy(), table.frame["slot"].to_numpy()))


def _by_slot(arrival_slots: Integers, pairs: Integers, slots: int) -> Iterator[Batch]:
    start = 0
    for slot in range(slots):
        end = int(arrival_slots.searchsorted(slot, side="right"))
        yield pairs[start:end].tolist()
        start = end
