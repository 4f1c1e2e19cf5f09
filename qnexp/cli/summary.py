"""A run's summary as the terminal shows it."""

from collections.abc import Mapping
from typing import Any

_ROWS = (
    ("Requests arrived", "arrived", "{:,}", ""),
    ("  succeeded", "succeeded", "{:,}", ""),
    ("  failed", "failed", "{:,}", ""),
    ("  pending", "pending", "{:,}", ""),
    ("  unroutable", "unroutable", "{:,}", ""),
    ("  dropped", "dropped", "{:,}", ""),
    ("Success ratio", "success_ratio", "{:.3f}", ""),
    ("Mean delay", "mean_delay_us", "{:,.1f}", "µs"),
    ("95th percentile delay", "p95_delay_us", "{:,.1f}", "µs"),
    ("Capacity utilization", "capacity_utilization", "{:.3f}", "of channels"),
    ("Handling rate", "handling_rate", "{:.3f}", "of the queue"),
    ("Scheduling time", "scheduling_ms_per_slot", "{:.3f}", "ms/slot"),
)
_HIDDEN_AT_ZERO = {"pending", "unroutable", "dropped"}


def summary_table(summary: Mapping[str, Any]) -> str:
    lines = []
    for label, key, style, unit in _ROWS:
        if summary[key] or key not in _HIDDEN_AT_ZERO:
            value, unit = ("–", "") if summary[key] is None else (style.format(summary[key]), unit)
            lines.append(f"{label:<22}{value:>11} {unit}".rstrip())
    return "\n".join(lines)


def summary_line(summary: Mapping[str, Any]) -> str:
    delay_us = summary["mean_delay_us"]
    delay = "" if delay_us is None else f", mean delay {delay_us:,.1f} µs"
    return f"{summary['succeeded']:,} of {summary['arrived']:,} succeeded{delay}"
