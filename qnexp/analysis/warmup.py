"""A run's figures without its first slots."""

import math
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.runs.result import Result
from qnexp.simulation.metrics import delivery, summarize
from qnexp.simulation.recording import Tables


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
    seconds = (length - slots) * result.settings.get("physics.slot_us", math.nan) * 1e-6
    figures = summarize(tables, result.network, result.settings["queue_limit"])
    figures |= delivery(tables.requests, seconds) | per_slot(tables)
    # In overload the later slots serve earlier requests, and that is still throughput.
    rates = delivery(_delivered_from(slots, whole), seconds)
    return figures | {name: rate for name, rate in rates.items() if name.endswith("_per_s")}, tables


def per_slot(tables: Tables) -> dict[str, Any]:
    """Means over slots that the summary lacks."""
    columns = {"successes_per_slot": "succeeded", "mean_queue": "queued", "mean_stock": "stock"}
    present = tables.slots.collect_schema()
    means = {name: pl.mean(column) for name, column in columns.items() if column in present}
    return tables.slots.select(**means).collect().row(0, named=True)


def _delivered_from(slot: int, whole: Tables) -> pl.LazyFrame:
    """The requests that were still open then, without the pairs that they already had."""
    requests = whole.requests.filter(pl.col("end_slot") >= slot)
    if "secret_bits" not in requests.collect_schema():  # Each needs just one pair.
        return requests
    earlier = whole.paths.filter("success", pl.col("slot") < slot).group_by("request").len("had")
    delivered = pl.col("pairs_delivered")
    later = (delivered - pl.col("had").fill_null(0)).clip(0)
    return requests.join(earlier, "request", "left").with_columns(
        pairs_delivered=later, secret_bits=pl.col("secret_bits") * later / delivered.clip(1)
    )
