"""A run's summary as the terminal shows it."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import polars as pl

from qnexp.causes import CAUSES
from qnexp.figures.spelling import printable
from qnexp.simulation.metrics import FLOW_FIGURES, node_pairs

_ROWS = (
    ("Requests arrived", "arrived", "{:,}", ""),
    ("  succeeded", "succeeded", "{:,}", ""),
    ("  failed", "failed", "{:,}", ""),
    ("  pending", "pending", "{:,}", ""),
    ("  unroutable", "unroutable", "{:,}", ""),
    ("  dropped", "dropped", "{:,}", ""),
    ("Success ratio", "success_ratio", "{:.3f}", ""),
    ("Value ratio", "value_ratio", "{:.3f}", ""),
    ("Mean delay", "mean_delay_us", "{:,.1f}", "µs"),
    ("95th percentile delay", "p95_delay_us", "{:,.1f}", "µs"),
    ("Mean fidelity", "mean_fidelity", "{:.3f}", ""),
    ("Pairs delivered", "pairs_per_s", "{:,.1f}", "a second"),
    ("  in each slot", "pairs_per_slot", "{:,.2f}", "pairs"),
    ("  to the least flow", "min_flow_pairs_per_s", "{:,.1f}", "a second"),
    ("Fairness of rates", "rate_fairness", "{:.3f}", "(Jain's index)"),
    ("Error rate (QBER)", "qber", "{:.2%}", ""),
    ("Secret key", "key_bits_per_s", "{:,.1f}", "bits a second"),
    ("  to the least flow", "min_flow_key_bits_per_s", "{:,.1f}", "bits a second"),
    ("Pairs made", "pairs_made", "{:,}", ""),
    ("  used", "pairs_used", "{:,}", ""),
    ("  expired", "pairs_expired", "{:,}", ""),
    ("  lost", "pairs_lost", "{:,}", ""),
    ("  left", "pairs_left", "{:,}", ""),
    ("Mean age at use", "mean_pair_age_slots", "{:,.2f}", "slots"),
    ("Capacity utilization", "capacity_utilization", "{:.3f}", "of channels"),
    ("Handling rate", "handling_rate", "{:.3f}", "of the queue"),
    ("Scheduling time", "scheduling_ms_per_slot", "{:.3f}", "ms/slot"),
)
_HIDDEN_AT_ZERO = {"pending", "unroutable", "dropped", "pairs_lost"}
_OF_PAIRS = {"mean_fidelity", "pairs_per_s", "qber", "key_bits_per_s"}
_OF_REQUESTS = {
    *("arrived", "succeeded", "failed", "pending", "unroutable", "dropped"),
    *("success_ratio", "value_ratio", "mean_delay_us", "p95_delay_us", "handling_rate"),
}
_RATE_COLUMNS = {
    "pairs_per_s": ("Pairs/s", "{:,.1f}"),
    "mean_fidelity": ("Fidelity", "{:.3f}"),
    "qber": ("QBER", "{:.2%}"),
    "key_bits_per_s": ("Key bits/s", "{:,.1f}"),
}
_CLASS_COLUMNS = {
    "arrived": ("Arrived", "{:,}"),
    "success_ratio": ("Success", "{:.3f}"),
    "mean_delay_us": ("Delay µs", "{:,.0f}"),
    **{key: _RATE_COLUMNS[key] for key in ("mean_fidelity", "pairs_per_s", "key_bits_per_s")},
}
_MOST_CAUSES, _MOST_CLASSES, _MOST_FLOWS, _WIDEST_NAME = 4, 12, 21, 44


def summary_table(
    summary: Mapping[str, Any], settings: Mapping[str, Any], requests: pl.LazyFrame | None = None
) -> str:
    """The figures that say something about this kind of run. `requests` gives each flow's."""
    classes = {
        key[6:-8]: {name: summary.get(key[:-7] + name) for name in _CLASS_COLUMNS | _RATE_COLUMNS}
        for key in summary
        if key.startswith("class.") and key.endswith(".arrived")
    }
    if not _has_flows(summary):
        hidden = {"pairs_per_slot"} if classes else {"pairs_per_slot", "value_ratio"}
        if not classes and "physics.link_efficiency" not in settings:
            hidden |= _OF_PAIRS
        tables = [*_causes(summary), *_table("Class", classes, _CLASS_COLUMNS, _MOST_CLASSES)]
        return "\n".join([*_rows(summary, hidden), *tables])
    hidden, tables = _OF_REQUESTS, []
    if summary["min_flow_pairs_per_s"] is None:
        hidden = hidden | set(FLOW_FIGURES)
    elif requests is not None:
        seconds = summary["slots"] * settings["physics.slot_us"] * 1e-6
        tables += _table("Flow", _flows(node_pairs(requests, seconds)), _RATE_COLUMNS, _MOST_FLOWS)
    if len(classes) > 1:
        tables += _table("Class", classes, _RATE_COLUMNS, _MOST_CLASSES)
    causes = [] if summary["pairs_per_s"] else _causes(summary, "Why no pairs")
    return "\n".join([*_rows(summary, hidden), *causes, *tables])


def summary_line(summary: Mapping[str, Any]) -> str:
    if _has_flows(summary):
        key = _cell(summary["key_bits_per_s"], "{:,.1f}")
        return (
            f"{summary['pairs_per_slot']:,.2f} pairs a slot; "
            f"{summary['pairs_per_s']:,.1f} pairs and {key} key bits a second"
        )
    delay_us = summary["mean_delay_us"]
    delay = "" if delay_us is None else f", mean delay {delay_us:,.1f} µs"
    return f"{summary['succeeded']:,} of {summary['arrived']:,} succeeded{delay}"


def _has_flows(summary: Mapping[str, Any]) -> bool:
    return all(key in summary for key in FLOW_FIGURES)


def _rows(summary: Mapping[str, Any], hidden: set[str]) -> Iterator[str]:
    for label, key, style, unit in _ROWS:
        if key in summary and key not in hidden and (summary[key] or key not in _HIDDEN_AT_ZERO):
            unit = "" if summary[key] is None else unit
            yield f"{label:<22}{_cell(summary[key], style):>11} {unit}".rstrip()


def _causes(summary: Mapping[str, Any], title: str = "Why not the others") -> Iterator[str]:
    counts = {cause: summary.get(f"cause.{cause.name}", 0) for cause in CAUSES}
    main = sorted(filter(counts.get, counts), key=lambda cause: -counts[cause])[:_MOST_CAUSES]
    if main:
        yield title
    for cause in main:
        key = summary.get("hint") if cause is main[0] else None
        share = counts[cause] / sum(counts.values())
        yield f"  {cause.label:<20}{counts[cause]:>11,} {share:>4.0%}{f'  see {key}' * bool(key)}"


def _flows(pairs: pl.DataFrame) -> dict[str, dict[str, Any]]:
    """Where they are too many to list, those with the lowest rates come first."""
    if pairs.height > _MOST_FLOWS:
        pairs = pairs.sort("pairs_per_s", maintain_order=True)
    return {f"{row['source']}–{row['destination']}": row for row in pairs.iter_rows(named=True)}


def _table(
    title: str,
    rows: Mapping[str, Mapping[str, Any]],
    columns: Mapping[str, tuple[str, str]],
    most: int,
) -> Iterator[str]:
    shown = [(printable(name), row) for name, row in islice(rows.items(), most)]
    width = min(max([20, *(len(name) for name, _ in shown)]), _WIDEST_NAME)
    if shown:
        yield f"{title:<{width + 2}}" + "".join(f"{label:>11}" for label, _ in columns.values())
    for name, row in shown:
        cells = (_cell(row[key], style) for key, (_, style) in columns.items())
        yield f"  {name:<{width}}" + "".join(f"{cell:>11}" for cell in cells)
    if len(rows) > most:
        where = "summary.json" if title == "Class" else "Result.node_pairs"
        yield f"  and {len(rows) - most:,} more in {where}"


def _cell(value: float | None, style: str) -> str:
    if value is None:
        return "–"
    # A rate that would round to 0.0 or 0.1 keeps two digits.
    return f"{value:.2g}" if style == "{:,.1f}" and 0 < value < 1 else style.format(value)
