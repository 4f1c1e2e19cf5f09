"""The summary of a run, and its metrics over windows of slots."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from qnexp.causes import NAMES
from qnexp.network.network import Network
from qnexp.simulation.recording import STATUSES, Tables
from qnexp.traffic.needs import DEFAULT_CLASS, FLOW_PAIRS

WINDOW_SLOTS = 50
_MOST_WINDOWS = 500
_PERCENTILES = (50, 95, 99)
_PARTS = 10**12
"""Reals are summed as whole numbers of these, so that the order of the chunks cannot matter."""
_ERRORS = ("error_x", "error_z")
FLOW_FIGURES = ("min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness")
"""Every run of flows has these, but they are null unless its flows last."""


def summarize(
    tables: Tables, network: Network, queue_limit: int, slots: int | None = None
) -> dict[str, Any]:
    """What became of the requests and the jobs. `delivery` adds the rates and the causes.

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
    delays, delay_counts = _value_counts(tables.requests, pl.col("delay_us"))
    loads = _collect(tables.slots.group_by("queued").agg(pl.len(), pl.sum("served", "links_used")))
    slots, busy = int(loads["len"].sum()), loads.filter(pl.col("queued") > 0)
    handled = math.fsum(busy["served"] / busy["queued"])
    summary = {
        "slots": slots,
        "arrived": arrived,
        **counts,
        "success_ratio": _ratio(counts["succeeded"], arrived),
        "mean_delay_us": _mean(delays, delay_counts),
        **{f"p{rank}_delay_us": _percentile(delays, delay_counts, rank) for rank in _PERCENTILES},
        # Rounding bounds the number of distinct values when attenuation drifts.
        "mean_fidelity": _mean(
            *_value_counts(tables.requests, pl.col("fidelity").round(9), _fidelity_weight())
        ),
        "capacity_utilization": int(loads["links_used"].sum()) / slots / _channels(network),
        "handling_rate": _ratio(handled, int(busy["len"].sum())),
        "jain_fairness": _jain_index(tables.requests),
        "longest_wait_slots": by_status["wait"].max(),
        "queue_growing": queue_kept_growing(tables.slots, slots, arrived, queue_limit),
    }
    if not (jobs := tables.jobs.collect()).is_empty():
        summary |= _of_jobs(jobs)
        summary["rejected"] += summary["jobs_rejected"]
    return summary


def _of_jobs(jobs: pl.DataFrame) -> dict[str, Any]:
    """Times and fidelities are those of the jobs that succeeded."""
    won, rejected = jobs.filter(status="succeeded"), jobs.filter(status="rejected").height
    times = won["completion_us"].sort()
    once = pl.repeat(1, len(times), eager=True)
    return {
        "jobs": jobs.height,
        "jobs_succeeded": won.height,
        "jobs_rejected": rejected,
        "job_success_ratio": won.height / jobs.height,
        "admitted_success_ratio": _ratio(won.height, jobs.height - rejected),
        "mean_job_us": _mean(times, once),
        "p95_job_us": _percentile(times, once, 95),
        "mean_job_fidelity": _mean(won["fidelity"], once),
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


def _value_counts(
    table: pl.LazyFrame, column: pl.Expr, weight: pl.Expr | None = None
) -> tuple[pl.Series, pl.Series]:
    """Distinct values in order: small enough to hold, and summed the same way every time."""
    count = pl.len() if weight is None else weight.sum()
    counts = _collect(table.group_by(value=column).agg(len=count)).drop_nulls().sort("value")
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
    return _jain(ratios)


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
    outcomes = _sums(tables.requests, "class", "cause", pl.col("value").fill_null(1.0))
    by_outcome, key = pl.collect_all(
        [outcomes, _key_for_each_pair(tables, "class")], engine="streaming"
    )
    fractions = dict(key.iter_rows())
    groups = by_outcome.to_dicts()
    causes, classes = Counter[str | None](), defaultdict(list)
    for group in groups:
        group["fraction"] = fractions.get(group["class"])
        causes[group["cause"]] += group["requests"]
        classes[group["class"]].append(group)
    figures = _rates(groups, seconds)
    if slots:
        figures["pairs_per_slot"] = _total(groups, "rated_pairs") / slots
    if lasting_flows:
        figures |= _least_flows(flow_rates(tables, seconds))
    figures |= {f"cause.{name}": causes[name] for name in NAMES}
    for name in sorted(classes) if classes.keys() - {DEFAULT_CLASS} else ():
        of_class = _outcomes(classes[name]) | _rates(classes[name], seconds)
        figures |= {f"class.{name}.{key}": value for key, value in of_class.items()}
    return figures


def node_pairs(tables: Tables, seconds: float) -> pl.DataFrame:
    """One row for each unordered pair of nodes that had a request, in the order of their first."""
    return _rate_table(tables, seconds, *_unordered_ends()).drop("low", "high")


def flow_rates(tables: Tables, seconds: float) -> pl.DataFrame:
    """The same columns for each flow, and its number. Without numbers, ends tell flows apart."""
    if "flow" not in tables.requests.collect_schema():
        return node_pairs(tables, seconds).with_columns(flow=pl.int_range(pl.len()))
    return _rate_table(tables, seconds, pl.col("flow"))


def _rate_table(tables: Tables, seconds: float, *by: pl.Expr) -> pl.DataFrame:
    names = [each.meta.output_name() for each in by]
    ends = tables.requests.select("request", "source", "destination")
    sums = _sums(tables.requests, *by).join(ends, "request")
    table = _collect(sums.join(_key_for_each_pair(tables, *by), names, "left")).sort("request")
    rated = pl.col("rated_pairs")
    return table.select(
        "source",
        "destination",
        pl.col("requests", "succeeded", "pairs").cast(pl.Int64),
        (rated / seconds).alias("pairs_per_s"),
        _quotient("fidelity", "weight").alias("mean_fidelity"),
        ((_quotient("error_x", "known_pairs") + _quotient("error_z", "known_pairs")) / 2).alias(
            "qber"
        ),
        (pl.when(rated > 0).then(rated * pl.col("fraction")).otherwise(0) / seconds).alias(
            "key_bits_per_s"
        ),
        *names,
    ).fill_nan(None)


def _key_for_each_pair(tables: Tables, *by: str | pl.Expr) -> pl.LazyFrame:
    """The mean `fraction` of each group of routes. It is null if no error rate is known."""
    bits = pl.col("key_bits")
    total = _in_parts(bits).sum().cast(pl.Float64) / _PARTS
    return tables.routes.group_by(*by).agg(
        fraction=pl.when(bits.count() > 0).then(total / pl.sum("pairs"))
    )


def _unordered_ends() -> tuple[pl.Expr, pl.Expr]:
    ends = "source", "destination"
    return pl.min_horizontal(ends).alias("low"), pl.max_horizontal(ends).alias("high")


def _fidelity_weight() -> pl.Expr:
    """A flow counts by its pairs, and any other request once."""
    return pl.when(pl.col("pairs") == FLOW_PAIRS).then("pairs_delivered").otherwise(1)


def _sums(requests: pl.LazyFrame, *by: str | pl.Expr) -> pl.LazyFrame:
    """Counts and sums for each group of requests."""
    return requests.group_by(*by).agg(_terms("cooldown_pairs" in requests.collect_schema()))


@cache
def _terms(has_cooldown: bool) -> list[pl.Expr]:
    fidelity, pairs = pl.col("fidelity"), pl.col("pairs_delivered")
    rated = pairs - pl.col("cooldown_pairs") if has_cooldown else pairs
    error_x, error_z = map(pl.col, _ERRORS)
    counts = {
        "requests": pl.col("request").is_not_null(),
        "succeeded": pl.col("cause").is_null(),
        "pairs": pairs,
        "rated_pairs": rated,
        "known_pairs": rated * error_x.is_not_null(),
        "weight": _fidelity_weight() * fidelity.is_not_null(),
    }
    reals = {
        "delay_us": pl.col("delay_us"),
        "fidelity": fidelity * _fidelity_weight(),
        "error_x": error_x * rated,
        "error_z": error_z * rated,
    }
    terms = {name: each.cast(pl.Int64) for name, each in counts.items()}
    terms |= {name: _in_parts(each) for name, each in reals.items()}
    return [*(each.sum().alias(name) for name, each in terms.items()), pl.min("request")]


def _in_parts(real: pl.Expr) -> pl.Expr:
    return (real * _PARTS).round().cast(pl.Int128, strict=False)


def _quotient(real: str, count: str) -> pl.Expr:
    return (pl.col(real).cast(pl.Float64) / _PARTS / pl.col(count)).fill_nan(None)


def _rates(groups: Sequence[dict[str, Any]], seconds: float) -> dict[str, Any]:
    total = partial(_total, groups)
    asked = math.fsum(each["value"] * each["requests"] for each in groups)
    won = math.fsum(each["value"] * each["succeeded"] for each in groups)
    bits = math.fsum(each["rated_pairs"] * (each["fraction"] or 0) for each in groups)
    pairs, known = total("rated_pairs"), total("known_pairs")
    return {
        "value_ratio": _ratio(won, asked),
        "pairs_per_s": pairs / seconds,
        "key_bits_per_s": None if pairs and not known else bits / seconds,
        "qber": _ratio(total("error_x") + total("error_z"), 2 * _PARTS * known),
    }


def _outcomes(groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    total = partial(_total, groups)
    return {
        "arrived": total("requests"),
        "succeeded": total("succeeded"),
        "success_ratio": total("succeeded") / total("requests"),
        "mean_delay_us": _ratio(total("delay_us"), _PARTS * total("succeeded")),
        "mean_fidelity": _ratio(total("fidelity"), _PARTS * total("weight")),
    }


def _total(groups: Sequence[dict[str, Any]], name: str) -> int:
    return sum(each[name] for each in groups)


def _least_flows(flows: pl.DataFrame) -> dict[str, Any]:
    rates = flows["pairs_per_s"]
    return {
        "min_flow_pairs_per_s": rates.min(),
        "min_flow_key_bits_per_s": flows["key_bits_per_s"].min(),
        "rate_fairness": _jain(rates),
    }
