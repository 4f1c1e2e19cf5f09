"""The summary of a run, and its metrics over windows of slots."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.causes import NAMES
from qnexp.network.network import Network
from qnexp.physics.key import key_fractions
from qnexp.simulation.recording import Tables

FORMAT_VERSION = 1
"""Of the run directory. It rises only with a migration in `load_run`."""

WINDOW_SLOTS = 50
_MOST_WINDOWS = 500
_OUTCOMES = ("succeeded", "failed", "pending", "unroutable", "dropped")
_PERCENTILES = (50, 95, 99)


def summarize(tables: Tables, network: Network, queue_limit: int) -> dict[str, Any]:
    """The figures of summary.json that every release has had. `delivery` adds the others."""
    by_status = _collect(
        tables.requests.group_by("status").agg(
            pl.len(), wait=(pl.col("end_slot") - pl.col("arrival_slot")).max()
        )
    )
    counts = dict.fromkeys(_OUTCOMES, 0) | dict(by_status.select("status", "len").iter_rows())
    arrived = sum(counts.values())
    delays, delay_counts = _value_counts(tables.requests, pl.col("delay_us"))
    loads = _collect(tables.slots.group_by("queued").agg(pl.len(), pl.sum("served", "links_used")))
    slots, busy = int(loads["len"].sum()), loads.filter(pl.col("queued") > 0)
    handled = math.fsum(busy["served"] / busy["queued"])
    return {
        "format_version": FORMAT_VERSION,
        "slots": slots,
        "arrived": arrived,
        **counts,
        "success_ratio": _ratio(counts["succeeded"], arrived),
        "mean_delay_us": _mean(delays, delay_counts),
        **{f"p{rank}_delay_us": _percentile(delays, delay_counts, rank) for rank in _PERCENTILES},
        # Rounding bounds the number of distinct values when attenuation drifts.
        "mean_fidelity": _mean(*_value_counts(tables.requests, pl.col("fidelity").round(9))),
        "capacity_utilization": int(loads["links_used"].sum()) / slots / _channels(network),
        "handling_rate": _ratio(handled, int(busy["len"].sum())),
        "jain_fairness": _jain_index(tables.requests),
        "longest_wait_slots": by_status["wait"].max(),
        "queue_growing": queue_kept_growing(tables.slots, slots, arrived, queue_limit),
    }


def windowed(slots: pl.LazyFrame, network: Network, count: int) -> pl.DataFrame:
    """Metrics per window of 50 slots, or of a multiple of 50 that gives at most 500 windows."""
    width = WINDOW_SLOTS * math.ceil(count / WINDOW_SLOTS / _MOST_WINDOWS)
    windows = slots.group_by(first_slot=pl.col("slot") // width * width).agg(
        slots=pl.len().cast(pl.Int64),
        arrived=pl.sum("arrived"),
        succeeded=pl.sum("succeeded"),
        mean_delay_us=pl.sum("total_delay_us") / pl.sum("succeeded"),
        capacity_utilization=pl.mean("links_used") / _channels(network),
        handling_rate=(pl.col("served") / pl.col("queued")).fill_nan(None).mean(),
        mean_queue=pl.mean("queued"),
        **({"mean_stock": pl.mean("stock")} if "stock" in slots.collect_schema() else {}),
    )
    return _collect(windows).fill_nan(None).sort("first_slot")


def _collect(query: pl.LazyFrame) -> pl.DataFrame:
    return query.collect(engine="streaming")


def _channels(network: Network) -> int:
    return int(network.channels.sum())


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _value_counts(table: pl.LazyFrame, column: pl.Expr) -> tuple[pl.Series, pl.Series]:
    """Distinct values in order: small enough to hold, and summed the same way every time."""
    counts = _collect(table.group_by(value=column).len()).drop_nulls().sort("value")
    return counts["value"], counts["len"].cast(pl.Int64)


def _mean(values: pl.Series, counts: pl.Series) -> float | None:
    return _ratio(math.fsum(values * counts), int(counts.sum()))


def _percentile(values: pl.Series, counts: pl.Series, rank: int) -> float | None:
    """The least value that at least `rank` percent do not exceed."""
    if values.is_empty():
        return None
    place = np.searchsorted(100 * counts.cum_sum().to_numpy(), rank * int(counts.sum()))
    return float(values[int(place)])


def _jain_index(requests: pl.LazyFrame) -> float | None:
    """Of the success ratios of the unordered node pairs that had a request."""
    source, destination = pl.col("source"), pl.col("destination")
    directed = requests.group_by(source, destination).agg(
        arrived=pl.len(), succeeded=pl.col("delay_us").count()
    )
    pairs = _collect(directed).group_by(
        low=pl.min_horizontal(source, destination), high=pl.max_horizontal(source, destination)
    )
    ratios = pairs.agg(ratio=pl.sum("succeeded") / pl.sum("arrived"))["ratio"]
    return _ratio(math.fsum(ratios) ** 2, len(ratios) * math.fsum(ratios**2))


def queue_kept_growing(slots: pl.LazyFrame, count: int, arrived: int, limit: int) -> bool:
    """Whether the last quarter holds a backlog, well above the first half's or at the limit.

    Bursts make backlogs too, but those clear: so it must also last the whole quarter.
    """
    quarter, queued = pl.col("slot") * 4 // count, pl.col("queued")
    early, late, least = _collect(
        slots.select(
            early=queued.filter(quarter < 2).mean(),
            late=queued.filter(quarter == 3).mean(),
            least=queued.filter(quarter == 3).min(),
        )
    ).row(0)
    usual = max(1, arrived / count)
    backlog = late is not None and late > 5 * usual and least > usual
    # A stable queue near its capacity wanders by about half the root of the arrivals.
    grew = backlog and late > max(1.5 * early, early + math.sqrt(arrived) / 2)
    return bool(grew or (backlog and late > 0.9 * limit))


_PARTS = 10**12
"""Reals are summed as whole numbers of these, so that the order of the chunks cannot matter."""


class _Alike(NamedTuple):
    """Requests of one class, cause and value, with their sums."""

    name: str
    cause: str | None
    value: float
    requests: int
    pairs: int
    rated: int
    """Those with a fidelity."""
    unrated: int
    """Those that got pairs of unknown fidelity."""
    delay_us: int
    fidelity: int
    bits: int


def delivery(requests: pl.LazyFrame, seconds: float) -> dict[str, Any]:
    """`seconds` is the simulated time. There are figures by class only if requests state needs."""
    needy = "secret_bits" in requests.collect_schema()
    fidelity, pairs = pl.col("fidelity"), pl.col("pairs_delivered")
    requests = requests if needy else requests.with_columns(secret_bits=key_fractions(fidelity))
    reals = pl.col("delay_us", "fidelity", "secret_bits")
    grouped = requests.group_by("class", "cause", pl.col("value").fill_null(1.0)).agg(
        pl.len(),
        pairs.sum(),
        fidelity.count().alias("rated"),
        (pl.col("secret_bits").is_null() & (pairs > 0)).sum().alias("unrated"),
        (reals * _PARTS).round().cast(pl.Int128, strict=False).sum(),
    )
    groups = list(map(_Alike._make, grouped.collect(engine="streaming").iter_rows()))
    causes, classes = Counter[str | None](), defaultdict(list)
    for group in groups:
        causes[group.cause] += group.requests
        classes[group.name].append(group)
    figures = _rates(groups, seconds) | {f"cause.{name}": causes[name] for name in NAMES}
    for name in sorted(classes) if needy else ():
        of_class = _outcomes(classes[name]) | _rates(classes[name], seconds)
        figures |= {f"class.{name}.{key}": value for key, value in of_class.items()}
    return figures


def _rates(groups: Sequence[_Alike], seconds: float) -> dict[str, Any]:
    asked = math.fsum(each.value * each.requests for each in groups)
    won = math.fsum(each.value * each.requests for each in groups if not each.cause)
    bits = sum(each.bits for each in groups) / _PARTS
    return {
        "value_ratio": won / asked if asked else None,
        "pairs_per_s": sum(each.pairs for each in groups) / seconds,
        "secret_bits_per_s": None if any(each.unrated for each in groups) else bits / seconds,
    }


def _outcomes(groups: Sequence[_Alike]) -> dict[str, Any]:
    arrived, rated = sum(each.requests for each in groups), sum(each.rated for each in groups)
    succeeded = sum(each.requests for each in groups if not each.cause)
    delay_us, fidelity = (
        sum(each.delay_us for each in groups),
        sum(each.fidelity for each in groups),
    )
    return {
        "arrived": arrived,
        "succeeded": succeeded,
        "success_ratio": succeeded / arrived,
        "mean_delay_us": delay_us / (_PARTS * succeeded) if succeeded else None,
        "mean_fidelity": fidelity / (_PARTS * rated) if rated else None,
    }
