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
from qnexp.physics.key import key_fractions, key_fractions_of
from qnexp.simulation.recording import Tables
from qnexp.traffic.needs import FLOW_PAIRS

FORMAT_VERSION = 1
"""Of the run directory. It rises only with a migration in `load_run`."""

WINDOW_SLOTS = 50
_MOST_WINDOWS = 500
_OUTCOMES = ("succeeded", "failed", "pending", "unroutable", "dropped")
_PERCENTILES = (50, 95, 99)
_PARTS = 10**12
"""Reals are summed as whole numbers of these, so that the order of the chunks cannot matter."""
_ERRORS = ("error_x", "error_z")
FLOW_FIGURES = ("min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness")
"""Every run of flows has these, but they are null unless its flows last."""


def summarize(
    tables: Tables, network: Network, queue_limit: int, slots: int | None = None
) -> dict[str, Any]:
    """The figures of summary.json that every release has had. `delivery` adds the others.

    Rows of the table of slots from number `slots` on are the cooldown, and are left out.
    """
    if slots is not None:
        tables = tables._replace(slots=tables.slots.filter(pl.col("slot") < slots))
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
        "mean_fidelity": _mean(
            *_value_counts(tables.requests, pl.col("fidelity").round(9), _fidelity_weight())
        ),
        "capacity_utilization": int(loads["links_used"].sum()) / slots / _channels(network),
        "handling_rate": _ratio(handled, int(busy["len"].sum())),
        "jain_fairness": _jain_index(tables.requests),
        "longest_wait_slots": by_status["wait"].max(),
        "queue_growing": queue_kept_growing(tables.slots, slots, arrived, queue_limit),
    }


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
    requests: pl.LazyFrame, seconds: float, lasting_flows: bool = False, slots: int | None = None
) -> dict[str, Any]:
    """What a run delivered, in all and by class, and why the rest was not.

    `seconds` and `slots` are the time that rates are taken over. There are figures by class only
    if requests state needs.
    """
    has_classes = "secret_bits" in requests.collect_schema()
    outcomes = _sums(requests, "class", "cause", pl.col("value").fill_null(1.0))
    queries = [outcomes, _key_of(requests), *([_key_of(requests, "class")] if has_classes else ())]
    by_outcome, key, *key_by_class = pl.collect_all(queries, engine="streaming")
    groups = by_outcome.to_dicts()
    causes, classes = Counter[str | None](), defaultdict(list)
    for group in groups:
        causes[group["cause"]] += group["requests"]
        classes[group["class"]].append(group)
    figures = _rates(groups, key.item(), seconds)
    if slots:
        figures["pairs_per_slot"] = _total(groups, "rated_pairs") / slots
    if lasting_flows:
        figures |= _least_flows(flow_rates(requests, seconds))
    figures |= {f"cause.{name}": causes[name] for name in NAMES}
    for name, bits in sorted(key_by_class[0].rows()) if has_classes else ():
        of_class = _outcomes(classes[name]) | _rates(classes[name], bits, seconds)
        figures |= {f"class.{name}.{key}": value for key, value in of_class.items()}
    return figures


def node_pairs(requests: pl.LazyFrame, seconds: float) -> pl.DataFrame:
    """One row for each unordered pair of nodes that had a request, in the order of their first."""
    return _rate_table(requests, seconds, *_unordered_ends())


def flow_rates(requests: pl.LazyFrame, seconds: float) -> pl.DataFrame:
    """The same columns for each flow, where every slot has the same flows in the same order."""
    first_slot = pl.col("arrival_slot") == pl.col("arrival_slot").min()
    flows = _collect(requests.select(first_slot.sum())).item() or 1
    return _rate_table(requests, seconds, (pl.col("request") % flows).alias("flow"))


def _rate_table(requests: pl.LazyFrame, seconds: float, *by: pl.Expr) -> pl.DataFrame:
    sums = _sums(requests, *by)
    ends = requests.select("request", "source", "destination")
    table = _collect(sums.join(ends, "request")).sort("request")
    return table.select(
        "source",
        "destination",
        pl.col("requests", "succeeded", "pairs").cast(pl.Int64),
        pairs_per_s=pl.col("rated_pairs") / seconds,
        mean_fidelity=_quotient("fidelity", "weight"),
        qber=(_quotient("error_x", "known_pairs") + _quotient("error_z", "known_pairs")) / 2,
        key_bits_per_s=_key_bits() / seconds,
    ).fill_nan(None)


def _unordered_ends() -> tuple[pl.Expr, pl.Expr]:
    ends = "source", "destination"
    return pl.min_horizontal(ends).alias("low"), pl.max_horizontal(ends).alias("high")


def _fidelity_weight() -> pl.Expr:
    """A flow counts by its pairs, and any other request once."""
    return pl.when(pl.col("pairs") == FLOW_PAIRS).then("pairs_delivered").otherwise(1)


def _sums(
    requests: pl.LazyFrame, *by: str | pl.Expr, only: Sequence[str] | None = None
) -> pl.LazyFrame:
    """Counts and sums for each group of requests: all of them, or only those that are named."""
    terms = _terms(frozenset(requests.collect_schema()))
    return requests.group_by(*by).agg(terms[name] for name in only or terms)


@cache
def _terms(present: frozenset[str]) -> dict[str, pl.Expr]:
    """For a table of requests with these columns."""
    fidelity, pairs = pl.col("fidelity"), pl.col("pairs_delivered")
    rated = pairs - pl.col("cooldown_pairs") if "cooldown_pairs" in present else pairs
    bits = pl.col("secret_bits") if "secret_bits" in present else key_fractions(fidelity) * rated
    werner = 2 * (1 - fidelity) / 3  # Runs of earlier releases recorded no error rates.
    error_x, error_z = (pl.col(each) if each in present else werner for each in _ERRORS)
    counts = {
        "requests": pl.col("request").is_not_null(),
        "succeeded": pl.col("cause").is_null(),
        "pairs": pairs,
        "rated_pairs": rated,
        "known_pairs": rated * error_x.is_not_null(),
        "weight": _fidelity_weight() * fidelity.is_not_null(),
        "unknown_bits": bits.is_null() & (rated > 0),
    }
    reals = {
        "delay_us": pl.col("delay_us"),
        "fidelity": fidelity * _fidelity_weight(),
        "secret_bits": bits,
        "error_x": error_x * rated,
        "error_z": error_z * rated,
    }
    terms = {name: each.cast(pl.Int64) for name, each in counts.items()}
    terms |= {name: _in_parts(each) for name, each in reals.items()}
    sums = {name: each.sum().alias(name) for name, each in terms.items()}
    return sums | {"request": pl.min("request")}


def _in_parts(real: pl.Expr) -> pl.Expr:
    return (real * _PARTS).round().cast(pl.Int128, strict=False)


def _quotient(real: str, count: str) -> pl.Expr:
    return (pl.col(real).cast(pl.Float64) / _PARTS / pl.col(count)).fill_nan(None)


@cache
def _key_bits() -> pl.Expr:
    """Of a group of pairs, from their mean error rates. Null if none of those is known."""
    fraction = key_fractions_of(*(_quotient(each, "known_pairs") for each in _ERRORS))
    known = pl.when(pl.col("known_pairs") > 0).then(fraction * pl.col("rated_pairs"))
    return known.when(pl.col("rated_pairs") == 0).then(0.0)


def _key_of(requests: pl.LazyFrame, *by: str) -> pl.LazyFrame:
    """The key of each pair of nodes is judged apart, and then summed."""
    ends = _sums(requests, *by, *_unordered_ends(), only=("rated_pairs", "known_pairs", *_ERRORS))
    bits = _in_parts(_key_bits()).sum().alias("bits")
    return ends.group_by(by).agg(bits) if by else ends.select(bits)


def _rates(groups: Sequence[dict[str, Any]], key: int, seconds: float) -> dict[str, Any]:
    total = partial(_total, groups)
    asked = math.fsum(each["value"] * each["requests"] for each in groups)
    won = math.fsum(each["value"] * each["succeeded"] for each in groups)
    pairs, known, bits = total("rated_pairs"), total("known_pairs"), total("secret_bits") / _PARTS
    return {
        "value_ratio": _ratio(won, asked),
        "pairs_per_s": pairs / seconds,
        "secret_bits_per_s": None if total("unknown_bits") else bits / seconds,
        "key_bits_per_s": None if pairs and not known else key / _PARTS / seconds,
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
