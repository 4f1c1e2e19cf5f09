"""A run's summary as the terminal shows it: the figures that its kind of scenario is about."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import polars as pl

from qnexp.causes import CAUSES
from qnexp.messages import printable
from qnexp.runs.result import Result
from qnexp.simulation.metrics import flow_rates


class _Row(NamedTuple):
    label: str
    style: str = "{:,}"
    unit: str = ""


_RATE, _SHARE = "{:,.1f}", "{:.3f}"
_ROWS = {
    "jobs": _Row("Jobs arrived"),
    "jobs_succeeded": _Row("  succeeded"),
    "jobs_rejected": _Row("  rejected"),
    "job_success_ratio": _Row("Job success ratio", _SHARE),
    "admitted_success_ratio": _Row("  of those admitted", _SHARE),
    "mean_job_us": _Row("Mean completion time", _RATE, "µs"),
    "p95_job_us": _Row("  95th percentile", _RATE, "µs"),
    "makespan_us": _Row("Makespan", _RATE, "µs"),
    "mean_job_fidelity": _Row("Mean job fidelity", _SHARE),
    "arrived": _Row("Requests arrived"),
    "succeeded": _Row("  succeeded"),
    "failed": _Row("  failed"),
    "pending": _Row("  pending"),
    "unroutable": _Row("  unroutable"),
    "dropped": _Row("  dropped"),
    "rejected": _Row("  rejected"),
    "success_ratio": _Row("Success ratio", _SHARE),
    "value_ratio": _Row("Value ratio", _SHARE),
    "mean_delay_us": _Row("Mean delay", _RATE, "µs"),
    "p95_delay_us": _Row("95th percentile delay", _RATE, "µs"),
    "key_bits_per_s": _Row("Secret key", _RATE, "bits a second"),
    "min_flow_key_bits_per_s": _Row("  to the least flow", _RATE, "bits a second"),
    "qber": _Row("Error rate (QBER)", "{:.2%}"),
    "pairs_per_s": _Row("Pairs delivered", _RATE, "a second"),
    "pairs_per_slot": _Row("  in each slot", "{:,.2f}", "pairs"),
    "min_flow_pairs_per_s": _Row("  to the least flow", _RATE, "a second"),
    "rate_fairness": _Row("Fairness of rates", _SHARE, "(Jain's index)"),
    "mean_fidelity": _Row("Mean fidelity", _SHARE),
    "pairs_made": _Row("Pairs made"),
    "pairs_used": _Row("  used"),
    "pairs_expired": _Row("  expired"),
    "pairs_lost": _Row("  lost"),
    "pairs_left": _Row("  left"),
    "mean_pair_age_slots": _Row("Mean age at use", "{:,.2f}", "slots"),
    "capacity_utilization": _Row("Capacity utilization", _SHARE, "of channels"),
    "handling_rate": _Row("Handling rate", _SHARE, "of the queue"),
    "scheduling_ms_per_slot": _Row("Scheduling time", _SHARE, "ms/slot"),
}
_COLUMNS = {
    **{"arrived": "Arrived", "success_ratio": "Success", "mean_delay_us": "Delay µs"},
    **{"key_bits_per_s": "Key bits/s", "qber": "QBER"},
    **{"pairs_per_s": "Pairs/s", "mean_fidelity": "Fidelity"},
}


def _between(first: str, last: str) -> list[str]:
    keys = list(_ROWS)
    return keys[keys.index(first) : keys.index(last) + 1]


_OF_REQUESTS = [*_between("arrived", "success_ratio"), "mean_delay_us", "p95_delay_us"]
_OF_JOBS = [*_between("jobs", "mean_job_fidelity"), "capacity_utilization"]
_SHOWN = {
    "paper": [*_OF_REQUESTS, "capacity_utilization", "handling_rate"],
    "requests": [*_OF_REQUESTS, "mean_fidelity", "capacity_utilization"],
    "needs": [*_OF_REQUESTS, "value_ratio", "mean_fidelity", "capacity_utilization"],
    "key_flows": [*_between("key_bits_per_s", "pairs_per_s"), "min_flow_pairs_per_s"],
    "pair_flows": _between("pairs_per_s", "mean_fidelity"),
    "jobs": _OF_JOBS,
    "timed_jobs": _OF_JOBS,
}
"""By kind of scenario. The figures of stored pairs and the scheduling time follow in all."""
_ALWAYS = [*_between("pairs_made", "mean_pair_age_slots"), "scheduling_ms_per_slot"]
_HIDDEN_AT_ZERO = {"pending", "unroutable", "dropped", "rejected", "jobs_rejected", "pairs_lost"}
_FLOW_COLUMNS = {
    "key_flows": ("key_bits_per_s", "qber", "pairs_per_s"),
    "pair_flows": ("pairs_per_s", "mean_fidelity"),
}
_MOST_CAUSES, _MOST_CLASSES, _MOST_FLOWS, _WIDEST_NAME = 4, 12, 21, 44


def summary_table(result: Result) -> str:
    summary, kind = result.summary, result.summary["kind"]
    hidden = {key for key in _HIDDEN_AT_ZERO if not summary.get(key)}
    if summary.get("queue_growing"):  # The delay then grows with the length of the run.
        hidden |= {"mean_delay_us", "p95_delay_us"}
    if "jobs_rejected" in hidden:
        hidden.add("admitted_success_ratio")
    if columns := _FLOW_COLUMNS.get(kind):
        tables = [] if summary["pairs_per_s"] else [*_causes(summary, "Why no pairs")]
        if summary["min_flow_pairs_per_s"] is None:  # The flows are drawn anew in each slot.
            hidden |= {"min_flow_pairs_per_s", "min_flow_key_bits_per_s", "rate_fairness"}
        else:
            tables += _table("Flow", _flows(result, columns[0]), columns, _MOST_FLOWS)
        tables += _block_times(result) if kind == "key_flows" else ()
    else:
        wanted = "arrived", "success_ratio", "mean_delay_us", "mean_fidelity"
        columns = tuple(key for key in wanted if key not in hidden)
        tables = [
            *_causes(summary, "Why requests failed" if "jobs" in summary else "Why not the others")
        ]
    if len(classes := _classes(summary)) > 1:
        tables += _table("Class", classes, columns, _MOST_CLASSES)
    shown = {*_SHOWN[kind], *_ALWAYS}.intersection(summary) - hidden
    return "\n".join([*(_row(key, summary[key]) for key in _ROWS if key in shown), *tables])


def summary_line(summary: Mapping[str, Any]) -> str:
    """For one run of a sweep."""

    def cell(key: str) -> str:
        return _cell(summary[key], _ROWS[key].style)

    kind = summary["kind"]
    if kind in _FLOW_COLUMNS:
        least = summary[f"min_flow_{(key := _FLOW_COLUMNS[kind][0])}"]
        line = f"{cell(key)} {'key bits' if kind == 'key_flows' else 'pairs'} a second"
        if least is None:
            return f"{line}, {cell('pairs_per_slot')} pairs a slot"
        return f"{line}, {_cell(least, _RATE)} to the least flow"
    if "jobs" in summary:
        line = f"{cell('jobs_succeeded')} of {cell('jobs')} jobs succeeded"
        return f"{line}, in {cell('mean_job_us')} µs on average" if summary["mean_job_us"] else line
    line = f"{cell('succeeded')} of {cell('arrived')} succeeded"
    if kind == "needs":
        line += f", value ratio {cell('value_ratio')}"
    if summary["queue_growing"]:
        return f"{line}, and the queue kept growing"
    return (
        line
        if summary["mean_delay_us"] is None
        else f"{line}, mean delay {cell('mean_delay_us')} µs"
    )


def _row(key: str, value: float | None) -> str:
    label, style, unit = _ROWS[key]
    return f"{label:<22}{_cell(value, style):>11} {'' if value is None else unit}".rstrip()


def _classes(summary: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    starts = (key.removesuffix("arrived") for key in summary if key.endswith(".arrived"))
    return {
        start[len("class.") : -1]: {key: summary.get(start + key) for key in _COLUMNS}
        for start in starts
        if start.startswith("class.")
    }


def _flows(result: Result, rate: str) -> dict[str, dict[str, Any]]:
    """Where they are too many to list, those with the lowest rates come first."""
    flows = flow_rates(result.tables, result.seconds)
    if flows.height > _MOST_FLOWS:
        flows = flows.sort(rate, maintain_order=True)
    rows: dict[str, dict[str, Any]] = {}
    for number, row in enumerate(flows.iter_rows(named=True), start=1):
        name = f"{row['source']}–{row['destination']}"
        rows[f"{name} ({number})" if name in rows else name] = row
    return rows


def _block_times(result: Result) -> list[str]:
    """Key is made for each route, so a flow's first block is that of its busiest route."""
    size = result.settings.get("physics.key_block_pairs")
    if not size or result.routes.is_empty():
        return []
    busiest = result.routes.group_by("flow", "source", "destination").agg(pl.max("pairs"))["pairs"]
    seconds = (size * result.seconds / busiest).sort()
    times = dict.fromkeys(_cell(seconds[end], _RATE) for end in (0, -1))
    return [f"A flow fills a key block of {size:,} pairs in {' to '.join(times)} s"]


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
    title: str,
    rows: Mapping[str, Mapping[str, Any]],
    keys: Sequence[str],
    most: int,
) -> Iterator[str]:
    shown = [(printable(name), row) for name, row in islice(rows.items(), most)]
    width = min(max([20, *(len(name) for name, _ in shown)]), _WIDEST_NAME)
    if shown:
        yield f"{title:<{width + 2}}" + "".join(f"{_COLUMNS[key]:>11}" for key in keys)
    for name, row in shown:
        cells = (_cell(row.get(key), _ROWS[key].style) for key in keys)
        yield f"  {name:<{width}}" + "".join(f"{cell:>11}" for cell in cells)
    if len(rows) > most:
        where = "summary.json" if title == "Class" else "Result.node_pairs"
        yield f"  and {len(rows) - most:,} more in {where}"


def _cell(value: float | None, style: str) -> str:
    if value is None:
        return "–"
    # A rate that would round to 0.0 or 0.1 keeps two digits.
    return f"{value:.2g}" if style == _RATE and 0 < value < 1 else style.format(value)
