"""A run's summary as the terminal shows it: the figures that its kind of scenario is about."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from qnexp.causes import CAUSES
from qnexp.messages import printable
from qnexp.runs.result import Result
from qnexp.simulation.metrics import flow_rates


class _Row(NamedTuple):
    """One entry of the summary, with the kinds of scenario in which it is shown."""

    label: str
    kinds: Sequence[str]
    style: str = "{:,}"
    unit: str = ""


_RATE, _SHARE = "{:,.1f}", "{:.3f}"
_KEY, _PAIRS, _JOBS = ["key_flows"], ["pair_flows"], ["jobs", "timed_jobs"]
_FLOWS, _REQUESTS = _KEY + _PAIRS, ["paper", "requests", "needs"]
_ALL = _FLOWS + _REQUESTS + _JOBS
_ROWS = {
    "jobs": _Row("Jobs arrived", _JOBS),
    "jobs_succeeded": _Row("  succeeded", _JOBS),
    "jobs_rejected": _Row("  rejected", _JOBS),
    "job_success_ratio": _Row("Job success ratio", _JOBS, _SHARE),
    "admitted_success_ratio": _Row("  of those admitted", _JOBS, _SHARE),
    "mean_job_us": _Row("Mean completion time", _JOBS, _RATE, "µs"),
    "p95_job_us": _Row("  95th percentile", _JOBS, _RATE, "µs"),
    "makespan_us": _Row("Makespan", _JOBS, _RATE, "µs"),
    "mean_job_fidelity": _Row("Mean job fidelity", _JOBS, _SHARE),
    "arrived": _Row("Requests arrived", _REQUESTS),
    **{key: _Row(f"  {key}", _REQUESTS) for key in ("succeeded", "failed", "pending")},
    **{key: _Row(f"  {key}", _REQUESTS) for key in ("unroutable", "dropped", "rejected")},
    "success_ratio": _Row("Success ratio", _REQUESTS, _SHARE),
    "value_ratio": _Row("Value ratio", ["needs"], _SHARE),
    "mean_delay_us": _Row("Mean delay", _REQUESTS, _RATE, "µs"),
    "p95_delay_us": _Row("95th percentile delay", _REQUESTS, _RATE, "µs"),
    "key_bits_per_s": _Row("Secret key", _KEY, _RATE, "bits a second"),
    "min_flow_key_bits_per_s": _Row("  to the least flow", _KEY, _RATE, "bits a second"),
    "qber": _Row("Error rate (QBER)", _KEY, "{:.2%}"),
    "pairs_per_s": _Row("Pairs delivered", _FLOWS, _RATE, "a second"),
    "pairs_per_slot": _Row("  in each slot", _PAIRS, "{:,.2f}", "pairs"),
    "min_flow_pairs_per_s": _Row("  to the least flow", _FLOWS, _RATE, "a second"),
    "rate_fairness": _Row("Fairness of rates", _PAIRS, _SHARE, "(Jain's index)"),
    "mean_fidelity": _Row("Mean fidelity", ["requests", "needs", *_PAIRS], _SHARE),
    "pairs_made": _Row("Pairs made", _ALL),
    **{f"pairs_{fate}": _Row(f"  {fate}", _ALL) for fate in ("used", "expired", "lost", "left")},
    "mean_pair_age_slots": _Row("Mean age at use", _ALL, "{:,.2f}", "slots"),
    "capacity_utilization": _Row("Capacity utilization", _REQUESTS + _JOBS, _SHARE, "of channels"),
    "handling_rate": _Row("Handling rate", ["paper"], _SHARE, "of the queue"),
    "scheduling_ms_per_slot": _Row("Scheduling time", _ALL, _SHARE, "ms/slot"),
}
_HIDDEN_AT_ZERO = {"pending", "unroutable", "dropped", "rejected", "jobs_rejected", "pairs_lost"}
_OF_REQUESTS = {"arrived": "Arrived", "success_ratio": "Success", "mean_delay_us": "Delay µs"}
_COLUMNS = {
    "key_flows": {"key_bits_per_s": "Key bits/s", "qber": "QBER", "pairs_per_s": "Pairs/s"},
    "pair_flows": {"pairs_per_s": "Pairs/s", "mean_fidelity": "Fidelity"},
} | dict.fromkeys(_REQUESTS + _JOBS, _OF_REQUESTS | {"mean_fidelity": "Fidelity"})
"""Of the tables of flows and of classes."""
_PHRASES = {
    "jobs_succeeded": "{} of {jobs:,} jobs succeeded",
    "mean_job_us": "in {} µs on average",
    "succeeded": "{} of {arrived:,} succeeded",
    "value_ratio": "value ratio {}",
    "mean_delay_us": "mean delay {} µs",
    "key_bits_per_s": "{} key bits a second",
    "min_flow_key_bits_per_s": "{} to the least flow",
    "pairs_per_s": "{} pairs a second",
    "min_flow_pairs_per_s": "{} to the least flow",
    "pairs_per_slot": "{} pairs a slot",
}
_MOST_CAUSES, _MOST_CLASSES, _MOST_FLOWS, _WIDEST_NAME = 4, 12, 21, 44


def summary_table(result: Result) -> str:
    """For a single run: its figures, why requests failed, and its flows and classes."""
    summary, kind, lines = result.summary, result.summary["kind"], []
    for key in _shown(summary):
        unit = "" if summary[key] is None else _ROWS[key].unit
        lines.append(f"{_ROWS[key].label:<22}{_cell(key, summary[key]):>11} {unit}".rstrip())
    columns = {key: title for key, title in _COLUMNS[kind].items() if key not in _hidden(summary)}
    if kind not in _FLOWS:
        lines += _causes(summary, "Why requests failed" if kind in _JOBS else "Why not the others")
    elif not summary["pairs_per_s"]:
        lines += _causes(summary, "Why no pairs")
    if kind in _FLOWS and summary["min_flow_pairs_per_s"] is not None:
        flows = _flows(result, next(iter(columns)))
        lines += _table("Flow", flows, columns, _MOST_FLOWS, "Result.node_pairs")
    if kind in _KEY:
        lines += _block_times(result)
    counts = (key for key in summary if key.startswith("class.") and key.endswith(".arrived"))
    names = [key.removeprefix("class.").removesuffix(".arrived") for key in counts]
    if len(names) > 1:
        rows = [(name, {k: summary.get(f"class.{name}.{k}") for k in columns}) for name in names]
        lines += _table("Class", rows, columns, _MOST_CLASSES, "summary.json")
    return "\n".join(lines)


def summary_line(summary: Mapping[str, Any]) -> str:
    """For one run of a sweep."""
    shown = [key for key in _PHRASES if key in _shown(summary) and summary[key] is not None]
    phrases = [_PHRASES[key].format(_cell(key, summary[key]), **summary) for key in shown]
    if summary["kind"] in _REQUESTS and summary["queue_growing"]:
        phrases.append("and the queue kept growing")
    return ", ".join(phrases)


def _shown(summary: Mapping[str, Any]) -> list[str]:
    known = summary.keys() - _hidden(summary)
    return [key for key, row in _ROWS.items() if key in known and summary["kind"] in row.kinds]


def _hidden(summary: Mapping[str, Any]) -> set[str]:
    hidden = {key for key in _HIDDEN_AT_ZERO if not summary.get(key)}
    if summary.get("queue_growing"):  # The delay then grows with the length of the run.
        hidden |= {"mean_delay_us", "p95_delay_us"}
    if "jobs_rejected" in hidden:
        hidden.add("admitted_success_ratio")
    if summary.get("min_flow_pairs_per_s") is None:  # The flows are drawn anew in each slot.
        hidden |= {"min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness"}
    return hidden


def _flows(result: Result, rate: str) -> list[tuple[str, dict[str, Any]]]:
    """Where they are too many to list, those with the lowest rates come first."""
    flows = flow_rates(result.tables, result.seconds)
    if flows.height > _MOST_FLOWS:
        flows = flows.sort(rate, maintain_order=True)
    return [(f"{row['source']}–{row['destination']}", row) for row in flows.iter_rows(named=True)]


def _block_times(result: Result) -> Iterator[str]:
    """Key is made for each route, so a flow's first block is that of its busiest route."""
    if (size := result.settings.get("physics.key_block_pairs")) and result.routes.height:
        busiest = result.routes.group_by("flow", "source", "destination").agg(pl.max("pairs"))
        seconds = (size * result.seconds / busiest["pairs"]).sort()
        times = dict.fromkeys(_cell("pairs_per_s", seconds[end]) for end in (0, -1))
        yield f"A flow fills a key block of {size:,} pairs in {' to '.join(times)} s"


def _causes(summary: Mapping[str, Any], title: str) -> Iterator[str]:
    counts = {cause: summary.get(f"cause.{cause.name}", 0) for cause in CAUSES}
    main = sorted(filter(counts.get, counts), key=lambda cause: -counts[cause])[:_MOST_CAUSES]
    width = max([20, *(len(cause.label) for cause in main)])
    if main:
        yield title
    for cause in main:
        hint = f"  see {summary['hint']}" if cause is main[0] and summary.get("hint") else ""
        share = counts[cause] / sum(counts.values())
        yield f"  {cause.label:<{width}}{counts[cause]:>11,} {share:>4.0%}{hint}"


def _table(
    title: str, rows: Sequence[tuple[str, Any]], columns: Mapping[str, str], most: int, rest: str
) -> Iterator[str]:
    """The first `most` of the named rows. `rest` says where the others are."""
    shown = [(printable(name), row) for name, row in rows[:most]]
    width = min(max([20, *(len(name) for name, _ in shown)]), _WIDEST_NAME)
    if shown:
        yield f"{title:<{width + 2}}" + "".join(f"{each:>11}" for each in columns.values())
    for name, row in shown:
        yield f"  {name:<{width}}" + "".join(f"{_cell(key, row.get(key)):>11}" for key in columns)
    if len(rows) > most:
        yield f"  and {len(rows) - most:,} more in {rest}"


def _cell(key: str, value: float | None) -> str:
    if value is None:
        return "–"
    style = _ROWS[key].style
    # A rate that would round to 0.0 or 0.1 keeps two digits.
    return f"{value:.2g}" if style == _RATE and 0 < value < 1 else style.format(value)
