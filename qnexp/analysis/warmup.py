"""A run's figures without its first slots."""

from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.runs.result import Result
from qnexp.simulation.metrics import summarize
from qnexp.simulation.store import Tables


class WarmupError(InputError):
    """The warm-up leaves nothing of a run. Unlike damage, that stops a comparison."""


def after_warmup(result: Result, slots: int) -> tuple[dict[str, Any], Tables]:
    """The figures that follow from the tables, and those tables: the later slots, and the
    requests that arrived in them."""
    if slots >= (length := result.summary["slots"]):
        raise WarmupError(f"a warm-up of {slots:,} slots leaves nothing of a run of {length:,}")
    whole, later = result._tables, pl.col("slot") >= slots
    tables = Tables(
        whole.requests.filter(pl.col("arrival_slot") >= slots),
        whole.paths.filter(later),
        whole.slots.filter(later).with_columns(pl.col("slot") - slots),
    )
    figures = summarize(tables, result.network, result.settings["queue_limit"])
    # In overload the later slots serve earlier requests, and that is still throughput.
    figures["successes_per_slot"] = tables.slots.select(pl.mean("succeeded")).collect().item()
    return figures, tables
