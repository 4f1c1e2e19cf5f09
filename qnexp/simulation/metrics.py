"""The summary of a run, and its metrics over windows of slots."""

import math
from collections.abc import Iterator
from typing import Any

import polars as pl

from qnexp.causes import NAMES
from qnexp.network.network import Network
from qnexp.simulation.recording import STATUSES, Tables
from qnexp.traffic.needs import DEFAULT_CLASS, FLOW_PAIRS

WINDOW_SLOTS = 50
_MOST_WINDOWS = 500
_PERCENTILES = (50, 95, 99)
_PARTS = 10**12
_RATES = ("value_ratio", "pairs_per_s", "key_bits_per_s", "qber")
_OF_A_CLASS = ("arrived", "succeeded", "success_ratio", "mean_delay_us", "mean_fidelity", *_RATES)
_OF_NODE_PAIRS = (
    *("source", "destination", "requests", "succeeded", "pairs"),
    *("pairs_per_s", "mean_fidelity", "qber", "key_bits_per_s"),
)
_UNORDERED_ENDS = (
    pl.min_horizontal("source", "destination").alias("low"),
    pl.max_horizontal("source", "destination").alias("high"),
)
FLOW_FIGURES = ("min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness")
"""Every run of flows has these, but they are null unless its flows last."""


def summarize(
    tables: Tables, network: Network, queue_limit: int, slots: int | None = None
) -> dict[str, Any]:
    """What became of the requests and the jobs. `delivery` adds the means, rates and causes.

    Rows of the table of slots from number `slots` on are the cooldown, and are left out.
    """
    if slots is not None:
        tables = tables._replace(slots=tables.slots.filter(pl.col("slot") < slots))
    by_status = _collect(
        tables.requests.group_by("status").agg(
            pl.len(), wait=(pl.col("end_slot") - pl.col("arrival_slot")).max()
        )
    )
    counts = dict.fromkeys(STATUSES, 0) | dict(by_status.select("status", "len").iter_rows())
    arrived = sum(counts.values())
    loads = _collect(tables.slots.group_by("queued").agg(pl.len(), pl.sum("served", "links_used")))
    slots, busy = int(loads["len"].sum()), loads.filter(pl.col("queued") > 0)
    handled = math.fsum(busy["served"] / busy["queued"])
    summary: dict[str, Any] = {
        "slots": slots,
        "arrived": arrived,
        **counts,
        "success_ratio": _ratio(counts["succeeded"], arrived),
        **{f"p{rank}_delay_us": delay for rank, delay in _percentiles(tables.requests, "delay_us")},
        "capacity_utilization": int(loads["links_used"].sum()) / slots / _channels(network),
        "handling_rate": _ratio(handled, int(busy["len"].sum())),
        "jain_fairness": _jain_index(tables.requests),
        "longest_wait_slots": by_status["wait"].max(),
        "queue_growing": queue_kept_growing(tables.slots, slots, arrived, queue_limit),
    }
    if not (jobs := tables.jobs.collect()).is_empty():
        summary |= _of_jobs(jobs)
        summary["rejected"] += summary["jobs_rejected"]
        # One large job fills the queue for a while, so jobs must be piling up too.
        left = jobs.filter(pl.col("end_slot") >= pl.max("arrival_slot")).height
        summary["queue_growing"] &= left > 2 * math.sqrt(jobs.height)
    return summary


def _of_jobs(jobs: pl.DataFrame) -> dict[str, Any]:
    """Times and fidelities are those of the jobs that succeeded."""
    won, rejected = jobs.filter(status="succeeded"), jobs.filter(status="rejected").height
    return {
        "jobs": jobs.height,
        "jobs_succeeded": won.height,
        "jobs_rejected": rejected,
        "job_success_ratio": won.height / jobs.height,
        "admitted_success_ratio": _ratio(won.height, jobs.height - rejected),
        "mean_job_us": _ratio(math.fsum(won["completion_us"]), won.height),
        "p95_job_us": dict(_percentiles(won.lazy(), "completion_us"))[95],
        "mean_job_fidelity": _ratio(math.fsum(won["fidelity"].drop_nulls()), won.height),
    }


def makespan_us(jobs: pl.LazyFrame, slot_us: float) -> float | None:
    """From the first job's arrival to the last completion."""
    arrival_us = (pl.col("arrival_slot") - pl.min("arrival_slot")) * slot_us
    return jobs.select((arrival_us + pl.col("completion_us")).max()).collect().item()  # type: ignore[no-any-return]


def windowed(slots: pl.LazyFrame, network: Network, count: int) -> pl.DataFrame:
    """Metrics per window of 50 slots, or of a multiple of 50 that gives at most 500 windows."""
    width = WINDOW_SLOTS * math.ceil(count / WINDOW_SLOTS / _MOST_WINDOWS)
    slots = slots.filter(pl.col("slot") < count)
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


def _percentiles(table: pl.LazyFrame, column: str) -> Iterator[tuple[int, float | None]]:
    """For each rank, the least value that at least so many percent do not exceed."""
    values, counts = _collect(table.group_by(column).len()).drop_nulls().sort(column)
    below = 100 * counts.cast(pl.Int64).cum_sum()
    for rank in _PERCENTILES:
        yield rank, values[below.search_sorted(rank * counts.sum())] if len(values) else None


def _jain_index(requests: pl.LazyFrame) -> float | None:
    """Of the success ratios of the unordered node pairs that had a request."""
    directed = requests.group_by("source", "destination").agg(pl.len(), pl.count("delay_us"))
    pairs = _collect(directed).group_by(_UNORDERED_ENDS)
    return _jain(pairs.agg(ratio=pl.sum("delay_us") / pl.sum("len"))["ratio"])


def _jain(values: pl.Series) -> float | None:
    return _ratio(math.fsum(values) ** 2, len(values) * math.fsum(values**2))


def queue_kept_growing(slots: pl.LazyFrame, count: int, arrived: int, limit: int) -> bool:
    """Whether the last quarter holds a backlog, well above the first half's or at the limit.

    Bursts make backlogs too, but those clear: so it must also last the whole quarter. Requests
    that are being served for many slots are no backlog: so some must be waiting unserved.
    """
    quarter, queued = pl.col("slot") * 4 // count, pl.col("queued")
    early, late, least, unserved = _collect(
        slots.select(
            early=queued.filter(quarter < 2).mean(),
            late=queued.filter(quarter == 3).mean(),
            least=queued.filter(quarter == 3).min(),
            unserved=(queued - pl.col("served")).filter(quarter == 3).mean(),
        )
    ).row(0)
    usual = max(1, arrived / count)
    backlog = late is not None and late > 5 * usual and min(least, unserved) > usual
    # A stable queue near its capacity wanders by about half the root of the arrivals.
    grew = backlog and late > max(1.5 * early, early + math.sqrt(arrived) / 2)
    return bool(grew or (backlog and late > 0.9 * limit))


def delivery(
    tables: Tables, seconds: float, lasting_flows: bool = False, slots: int | None = None
) -> dict[str, Any]:
    """What a run delivered, in all and by class, and why the rest was not.

    `seconds` and `slots` are the time that rates are taken over. If some requests have been left
    out of the tables, the pairs of the others give the run's mean key for each pair.
    """
    whole = _figures(tables, seconds).row(0, named=True)
    figures = {name: whole[name] for name in ("mean_delay_us", "mean_fidelity", *_RATES)}
    if slots:
        figures["pairs_per_slot"] = whole["rated_pairs"] / slots
    if lasting_flows:
        flows = flow_rates(tables, seconds)
        pairs, key = flows["pairs_per_s"], flows["key_bits_per_s"]
        figures |= zip(FLOW_FIGURES, (pairs.min(), key.min(), _jain(pairs)), strict=True)
    lost = tables.requests.select("cause").drop_nulls().group_by("cause").len()
    causes = dict(_collect(lost).iter_rows())
    figures |= {f"cause.{name}": causes.get(name, 0) for name in NAMES}
    if whole["has_classes"]:
        for row in _figures(tables, seconds, pl.col("class")).sort("class").iter_rows(named=True):
            figures |= {f"class.{row['class']}.{name}": row[name] for name in _OF_A_CLASS}
    return figures


def node_pairs(tables: Tables, seconds: float) -> pl.DataFrame:
    """One row for each unordered pair of nodes that had a request, in the order of their first."""
    return _with_ends(tables, _figures(tables, seconds, *_UNORDERED_ENDS))


def flow_rates(tables: Tables, seconds: float) -> pl.DataFrame:
    """The same columns for each flow, and its number. Without numbers, ends tell flows apart."""
    if "flow" not in tables.requests.collect_schema():
        return node_pairs(tables, seconds).with_columns(flow=pl.int_range(pl.len()))
    return _with_ends(tables, _figures(tables, seconds, pl.col("flow")), "flow")


def _with_ends(tables: Tables, figures: pl.DataFrame, *more: str) -> pl.DataFrame:
    """The ends are those of each group's first request."""
    ends = tables.requests.select("request", "source", "destination")
    table = _collect(ends.join(figures.lazy(), "request")).sort("request")
    return table.rename({"arrived": "requests"}).select(*_OF_NODE_PAIRS, *more)


def _figures(tables: Tables, seconds: float, *by: pl.Expr) -> pl.DataFrame:
    """A row of counts, means and rates for each group of requests, or else one for all."""
    pairs, fidelity, error_x = pl.col("pairs_delivered"), pl.col("fidelity"), pl.col("error_x")
    has_cooldown = "cooldown_pairs" in tables.requests.collect_schema()
    rated = pairs - pl.col("cooldown_pairs") if has_cooldown else pairs
    won, value = pl.col("cause").is_null(), pl.col("value").fill_null(1)
    # A flow's fidelity counts by its pairs, and any other request's once.
    weight = pl.when(pl.col("pairs") == FLOW_PAIRS).then(pairs).otherwise(1) * won
    sums = {
        "request": pl.min("request"),
        "has_classes": (pl.col("class") != DEFAULT_CLASS).any(),
        "arrived": pl.len().cast(pl.Int64),
        "succeeded": won.sum().cast(pl.Int64),
        "pairs": pairs.sum(),
        "rated_pairs": rated.sum(),
        "mean_delay_us": _exact_sum(pl.col("delay_us")) / won.sum(),
        "mean_fidelity": _exact_sum(fidelity * weight) / (weight * fidelity.is_not_null()).sum(),
        "value_ratio": _exact_sum(value * won) / _exact_sum(value),
        "qber": _exact_sum((error_x + pl.col("error_z")) / 2 * rated)
        / (rated * error_x.is_not_null()).sum(),
    }
    bits = pl.col("key_bits")
    key = pl.when(bits.count() > 0).then(_exact_sum(bits) / pl.sum("pairs")).alias("key_fraction")
    if by:
        table, names = tables.requests.group_by(by).agg(**sums), [e.meta.output_name() for e in by]
        table = table.join(tables.routes.group_by(by).agg(key), names, "left")
    else:
        table = tables.requests.select(**sums).join(tables.routes.select(key), how="cross")
    rate = pl.col("rated_pairs") / seconds
    table = table.with_columns(
        success_ratio=pl.col("succeeded") / pl.col("arrived"),
        pairs_per_s=rate,
        key_bits_per_s=pl.when(rate > 0).then(rate * pl.col("key_fraction")).otherwise(rate),
    )
    return _collect(table).fill_nan(None)


def _exact_sum(reals: pl.Expr) -> pl.Expr:
    """Summed as whole numbers of small parts, so that the order of the chunks cannot matter."""
    return (reals * _PARTS).round().cast(pl.Int128, strict=False).sum().cast(pl.Float64) / _PARTS
