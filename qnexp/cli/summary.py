"""A run's summary as the terminal shows it: the figures that its kind of scenario is about."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from qnexp.causes import CAUSES, STATUSES
from qnexp.messages import printable
from qnexp.runs.result import Result
from qnexp.simulation.catalog import METRICS
from qnexp.simulation.metrics import flow_rates

_FATES = ("pairs_used", "pairs_expired", "pairs_lost", "pairs_left")
_INDENTED = (*STATUSES, *_FATES, "jobs_succeeded", "jobs_rejected")
_REQUESTS = ("arrived", *STATUSES, "success_ratio", "mean_delay_us", "p95_delay_us")
_JOBS = (
    *("jobs", "jobs_succeeded", "jobs_rejected", "job_success_ratio", "admitted_success_ratio"),
    *("mean_job_us", "p95_job_us", "makespan_us", "mean_job_fidelity", "capacity_utilization"),
)
_PAIRS = ("pairs_per_s", "min_flow_pairs_per_s")
_ROWS = {
    "paper": (*_REQUESTS, "capacity_utilization", "handling_rate"),
    "requests": (*_REQUESTS, "mean_fidelity", "capacity_utilization"),
    "needs": (*_REQUESTS, "value_ratio", "mean_fidelity", "capacity_utilization"),
    "key_flows": ("key_bits_per_s", "min_flow_key_bits_per_s", "qber", *_PAIRS),
    "pair_flows": (*_PAIRS, "pairs_per_slot", "rate_fairness", "mean_fidelity"),
    "jobs": _JOBS,
    "timed_jobs": _JOBS,
}
_LAST_ROWS = ("pairs_made", *_FATES, "mean_pair_age_slots", "scheduling_ms_per_slot")
_HIDDEN_AT_ZERO = ("pending", "unroutable", "dropped", "rejected", "jobs_rejected", "pairs_lost")
_IN_A_LINE = (
    *("value_ratio", "mean_delay_us", "mean_job_us", "key_bits_per_s"),
    *("min_flow_key_bits_per_s", *_PAIRS, "pairs_per_slot"),
)
_REQUEST_COLUMNS = ("arrived", "success_ratio", "mean_delay_us", "mean_fidelity")
_FLOW_COLUMNS = {
    "key_flows": ("key_bits_per_s", "qber", "pairs_per_s"),
    "pair_flows": ("pairs_per_s", "mean_fidelity"),
}
_MOST_CAUSES, _MOST_CLASSES, _MOST_FLOWS = 4, 12, 21


def summary_table(result: Result) -> str:
    """For a single run: its figures, why requests failed, and its flows and classes."""
    summary, kind, lines = result.summary, result.summary["kind"], []
    for key in _shown(summary, (*_ROWS[kind], *_LAST_ROWS)):
        label = f"  {key.rpartition('_')[2]}" if key in _INDENTED else METRICS[key].label
        unit = "" if summary[key] is None else METRICS[key].unit
        lines.append(f"{label:<32}{_cell(key, summary[key]):>12} {unit}".rstrip())
    columns = _shown(summary, _FLOW_COLUMNS.get(kind, _REQUEST_COLUMNS))
    if kind not in _FLOW_COLUMNS:
        lines += _causes(summary, "Why requests failed")
    else:
        lines += [] if summary["pairs_per_s"] else _causes(summary, "Why no pairs")
        lines += _flows(result, columns)
    counts = (key for key in summary if key.startswith("class.") and key.endswith(".arrived"))
    names = [key.removeprefix("class.").removesuffix(".arrived") for key in counts]
    if len(names) > 1:
        rows = [(name, {k: summary.get(f"class.{name}.{k}") for k in columns}) for name in names]
        lines += _table("Class", rows, columns, _MOST_CLASSES, "summary.json")
    return "\n".join(lines)


def summary_line(summary: Mapping[str, Any]) -> str:
    """For one run of a sweep."""
    phrases = []
    if "jobs" in summary:
        phrases.append(f"{summary['jobs_succeeded']:,} of {summary['jobs']:,} jobs succeeded")
    elif summary["kind"] not in _FLOW_COLUMNS:
        phrases.append(f"{summary['succeeded']:,} of {summary['arrived']:,} succeeded")
    for key in _shown(summary, _ROWS[summary["kind"]]):
        if key in _IN_A_LINE and summary[key] is not None:
            label, unit, _ = METRICS[key]
            phrases.append(f"{label.lower()} {_cell(key, summary[key])} {unit}".rstrip())
    if summary.get("queue_growing"):
        phrases.append("and the queue kept growing")
    return ", ".join(phrases)


def _shown(summary: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    """Those of the keys that say something of this run."""
    hidden = {key for key in _HIDDEN_AT_ZERO if not summary.get(key)}
    if summary.get("queue_growing"):  # The delay then grows with the length of the run.
        hidden |= {"mean_delay_us", "p95_delay_us"}
    if "jobs_rejected" in hidden:
        hidden.add("admitted_success_ratio")
    if summary.get("min_flow_pairs_per_s") is None:  # The flows are drawn anew in each slot.
        hidden |= {"min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness"}
    return [key for key in keys if key in summary and key not in hidden]


def _flows(result: Result, columns: Sequence[str]) -> Iterator[str]:
    """Where they are too many to list, those with the lowest rates come first."""
    if result.summary["min_flow_pairs_per_s"] is not None:
        flows = flow_rates(result.tables, result.seconds)
        if flows.height > _MOST_FLOWS:
            flows = flows.sort(columns[0], maintain_order=True)
        rows = [(f"{row['source']}–{row['destination']}", row) for row in flows.to_dicts()]
        yield from _table("Flow", rows, columns, _MOST_FLOWS, "Result.node_pairs")
    size = result.settings.get("physics.key_block_pairs")
    if size and "qber" in columns and result.routes.height:
        # Key is made for each route, so a flow's first block is that of its busiest route.
        busiest = result.routes.group_by("flow", "source", "destination").agg(pl.max("pairs"))
        seconds = (size * result.seconds / busiest["pairs"]).sort()
        times = dict.fromkeys(_rounded(seconds[end]) for end in (0, -1))
        yield f"A flow fills a key block of {size:,} pairs in {' to '.join(times)} s"


def _causes(summary: Mapping[str, Any], title: str) -> Iterator[str]:
    counts = {cause: summary.get(f"cause.{cause.name}", 0) for cause in CAUSES}
    main = sorted(filter(counts.get, counts), key=lambda cause: -counts[cause])[:_MOST_CAUSES]
    if main:
        yield title
    for cause in main:
        hint = f"  see {summary['hint']}" if cause is main[0] and summary.get("hint") else ""
        share = counts[cause] / sum(counts.values())
        yield f"  {cause.label:<30}{counts[cause]:>12,} {share:>4.0%}{hint}"


def _table(
    title: str, rows: Sequence[tuple[str, Any]], columns: Sequence[str], most: int, rest: str
) -> Iterator[str]:
    """The first `most` of the named rows. `rest` says where the others are."""
    from tabulate import tabulate

    cells = [[printable(name), *(_cell(key, row[key]) for key in columns)] for name, row in rows]
    headings = [title, *(METRICS[key].title for key in columns)]
    sides = ["left", *["right"] * len(columns)]
    if rows:
        yield tabulate(cells[:most], headings, "plain", disable_numparse=True, colalign=sides)
    if len(rows) > most:
        yield f"and {len(rows) - most:,} more in {rest}"


def _cell(key: str, value: float | None) -> str:
    if value is None:
        return "–"
    if key == "qber":
        return f"{value:.2%}"
    if key.endswith(("_us", "_per_s")):
        return _rounded(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.3f}"


def _rounded(value: float) -> str:
    """A value that would round to 0.0 or 0.1 keeps two digits."""
    return f"{value:.2g}" if 0 < value < 1 else f"{value:,.1f}"
