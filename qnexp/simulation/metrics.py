"""The summary of a run, and its metrics over windows of slots."""

import math
from typing import Any

import polars as pl

from qnexp.causes import NAMES, STATUSES
from qnexp.network.network import Network
from qnexp.simulation.recording import Tables
from qnexp.traffic.needs import DEFAULT_CLASS, FLOW_PAIRS

_WINDOW_SLOTS, _MOST_WINDOWS = 50, 500
_PARTS, _MANY_ROWS = 10**12, 50_000
_RATES = ("value_ratio", "pairs_per_s", "key_bits_per_s", "qber")
_OF_A_CLASS = ("arrived", "succeeded", "success_ratio", "mean_delay_us", "mean_fidelity", *_RATES)
_OF_NODE_PAIRS = (
    *("source", "destination", pl.col("arrived").alias("requests"), "succeeded", "pairs"),
    *("pairs_per_s", "mean_fidelity", "qber", "key_bits_per_s"),
)
_UNORDERED_ENDS = (
    pl.min_horizontal("source", "destination").alias("low"),
    pl.max_horizontal("source", "destination").alias("high"),
)
_OF_THE_FIRST = pl.first("request", "source", "destination")
FLOW_FIGURES = ("min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness")
"""Every run of flows has these, but they are null unless its flows last."""


def summarize(tables: Tables, network: Network, queue_limit: int, slots: int) -> dict[str, Any]:
    """What became of the requests and the jobs. `delivery` adds the means, rates and causes.

    Rows of the table of slots from number `slots` on are the cooldown, and are left out.
    """
    requests, wait = tables.requests, pl.col("end_slot") - pl.col("arrival_slot")
    directed = requests.group_by("source", "destination").agg(pl.len(), pl.count("delay_us"))
    by_status, by_ends, delays, load, jobs = _collect(
        tables,
        requests.group_by("status").agg(pl.len(), wait=wait.max()),
        directed.group_by(_UNORDERED_ENDS).agg(ratio=pl.sum("delay_us") / pl.sum("len")),
        requests.select("delay_us").drop_nulls().group_by("delay_us").len().sort("delay_us"),
        _by_quarter(tables.slots, slots),
        tables.jobs,
    )
    counts = dict.fromkeys(STATUSES, 0) | {status: count for status, count, _ in by_status.rows()}
    arrived, channels = sum(counts.values()), int(network.channels.sum())
    summary: dict[str, Any] = {
        "slots": slots,
        "arrived": arrived,
        **counts,
        "success_ratio": _ratio(counts["succeeded"], arrived),
        **{f"p{rank}_delay_us": _percentile(rank, delays) for rank in (50, 95, 99)},
        "capacity_utilization": sum(load["links_used"]) / slots / channels,
        "handling_rate": _ratio(math.fsum(load["handled"]), sum(load["busy"])),
        "jain_fairness": _jain(by_ends["ratio"]),
        "longest_wait_slots": by_status["wait"].max(),
        "queue_growing": _has_backlog(load, slots, arrived, queue_limit),
    }
    if not jobs.is_empty():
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
        "p95_job_us": _percentile(95, won.group_by("completion_us").len().sort("completion_us")),
        "mean_job_fidelity": _ratio(math.fsum(won["fidelity"].drop_nulls()), won.height),
    }


def makespan_us(jobs: pl.LazyFrame, slot_us: float) -> float | None:
    """From the first job's arrival to the last completion."""
    arrival_us = (pl.col("arrival_slot") - pl.min("arrival_slot")) * slot_us
    return jobs.select((arrival_us + pl.col("completion_us")).max()).collect().item()  # type: ignore[no-any-return]


def windowed(slots: pl.LazyFrame, network: Network, count: int) -> pl.DataFrame:
    """Metrics per window of 50 slots, or of a multiple of 50 that gives at most 500 windows."""
    width = _WINDOW_SLOTS * math.ceil(count / _WINDOW_SLOTS / _MOST_WINDOWS)
    slots = slots.filter(pl.col("slot") < count)
    windows = slots.group_by(first_slot=pl.col("slot") // width * width).agg(
        slots=pl.len().cast(pl.Int64),
        arrived=pl.sum("arrived"),
        succeeded=pl.sum("succeeded"),
        mean_delay_us=pl.sum("total_delay_us") / pl.sum("succeeded"),
        capacity_utilization=pl.mean("links_used") / int(network.channels.sum()),
        handling_rate=(pl.col("served") / pl.col("queued")).fill_nan(None).mean(),
        mean_queue=pl.mean("queued"),
        **({"mean_stock": pl.mean("stock")} if "stock" in slots.collect_schema() else {}),
    )
    return windows.collect(engine="streaming").fill_nan(None).sort("first_slot")


def _collect(tables: Tables, *queries: pl.LazyFrame) -> list[pl.DataFrame]:
    """Streaming bounds the memory that long tables take, but is slow to start."""
    rows = [table.select(pl.len()) for table in (tables.requests, tables.slots)]
    if all(each.collect(engine="in-memory").item() < _MANY_ROWS for each in rows):
        return pl.collect_all(queries, engine="in-memory")
    # One by one, since queries that run together hold the whole table that they share.
    return [query.collect(engine="streaming") for query in queries]


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _percentile(rank: int, tally: pl.DataFrame) -> float | None:
    """Of sorted values and their counts, the least that so many percent do not exceed."""
    values, counts = (column.to_numpy() for column in tally)
    below = counts.cumsum(dtype=int)
    return values.item((100 * below).searchsorted(rank * below[-1])) if len(values) else None


def _jain(values: pl.Series) -> float | None:
    shares = values.to_numpy()
    return _ratio(math.fsum(shares) ** 2, len(shares) * math.fsum(shares**2))


def _by_quarter(slots: pl.LazyFrame, count: int) -> pl.LazyFrame:
    """Sums over each quarter of the first `count` slots."""
    slot, queued = pl.col("slot"), pl.col("queued")
    quarters = slots.filter(slot < count).group_by(quarter=slot * 4 // count)
    handled = _exact_sum(pl.col("served") / queued)
    sums = pl.len(), pl.sum("queued", "served", "links_used")
    return quarters.agg(*sums, least=queued.min(), busy=(queued > 0).sum(), handled=handled)


def _has_backlog(load: pl.DataFrame, count: int, arrived: int, limit: int) -> bool:
    """Whether the last quarter holds a backlog, well above the first half's or at the limit.

    Bursts make backlogs too, but those clear: so it must also last the whole quarter. Requests
    that are being served for many slots are no backlog: so some must be waiting unserved.
    """
    if load.height < 4:
        return False
    first, second, _, last = sorted(load.to_dicts(), key=lambda row: row["quarter"])
    early = (first["queued"] + second["queued"]) / (first["len"] + second["len"])
    late, usual = last["queued"] / last["len"], max(1, arrived / count)
    unserved = late - last["served"] / last["len"]
    # A stable queue near its capacity wanders by about half the root of the arrivals.
    grew = late > max(1.5 * early, early + math.sqrt(arrived) / 2) or late > 0.9 * limit
    return bool(grew and late > 5 * usual and min(last["least"], unserved) > usual)


def delivery(
    tables: Tables, seconds: float, lasting_flows: bool = False, slots: int | None = None
) -> dict[str, Any]:
    """What a run delivered, in all and by class, and why the rest was not.

    `seconds` and `slots` are the time that rates are taken over. If some requests have been left
    out of the tables, the pairs of the others give the run's mean key for each pair.
    """
    lost = tables.requests.select("cause").drop_nulls().group_by("cause").len()
    whole = _figures(tables, seconds).row(0, named=True)
    causes = dict(_collect(tables, lost)[0].rows())
    figures = {name: whole[name] for name in ("mean_delay_us", "mean_fidelity", *_RATES)}
    if slots:
        figures["pairs_per_slot"] = whole["rated_pairs"] / slots
    if lasting_flows:
        flows = flow_rates(tables, seconds)
        pairs, key = flows["pairs_per_s"], flows["key_bits_per_s"]
        figures |= zip(FLOW_FIGURES, (pairs.min(), key.min(), _jain(pairs)), strict=True)
    figures |= {f"cause.{name}": causes.get(name, 0) for name in NAMES}
    if whole["has_classes"]:
        for row in _figures(tables, seconds, pl.col("class")).sort("class").to_dicts():
            figures |= {f"class.{row['class']}.{name}": row[name] for name in _OF_A_CLASS}
    return figures


def node_pairs(tables: Tables, seconds: float) -> pl.DataFrame:
    """One row for each unordered pair of nodes that had a request, in the order of their first."""
    return _figures(tables, seconds, *_UNORDERED_ENDS).select(_OF_NODE_PAIRS)


def flow_rates(tables: Tables, seconds: float) -> pl.DataFrame:
    """The same columns for each flow, and its number. Without numbers, ends tell flows apart."""
    if "flow" not in tables.requests.collect_schema():
        return node_pairs(tables, seconds).with_columns(flow=pl.int_range(pl.len()))
    return _figures(tables, seconds, pl.col("flow")).select(*_OF_NODE_PAIRS, "flow")


def _figures(tables: Tables, seconds: float, *by: pl.Expr) -> pl.DataFrame:
    """Counts, means and rates for all requests, or for each group with its first one's ends."""
    pairs, fidelity, error_x = pl.col("pairs_delivered"), pl.col("fidelity"), pl.col("error_x")
    has_cooldown = "cooldown_pairs" in tables.requests.collect_schema()
    rated = pairs - pl.col("cooldown_pairs") if has_cooldown else pairs
    won, value = pl.col("cause").is_null(), pl.col("value").fill_null(1)
    # A flow's fidelity counts by its pairs, and any other request's once.
    weight = pl.when(pl.col("pairs") == FLOW_PAIRS).then(pairs).otherwise(1) * won
    sums = {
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
        table = tables.requests.group_by(by).agg(_OF_THE_FIRST, **sums)
        names = [each.meta.output_name() for each in by]
        table = table.join(tables.routes.group_by(by).agg(key), names, "left").sort("request")
    else:
        table = tables.requests.select(**sums).join(tables.routes.select(key), how="cross")
    rate = pl.col("rated_pairs") / seconds
    table = table.with_columns(
        success_ratio=pl.col("succeeded") / pl.col("arrived"),
        pairs_per_s=rate,
        key_bits_per_s=pl.when(rate > 0).then(rate * pl.col("key_fraction")).otherwise(rate),
    )
    return _collect(tables, table.fill_nan(None))[0]


def _exact_sum(reals: pl.Expr) -> pl.Expr:
    """Summed as whole numbers of small parts, so that the order of the chunks cannot matter."""
    return (reals * _PARTS).round().cast(pl.Int128, strict=False).sum().cast(pl.Float64) / _PARTS
