"""A run's summary as the terminal shows it."""

from collections.abc import Iterator, Mapping
from typing import Any

from qnexp.causes import CAUSES, Cause
from qnexp.figures.spelling import printable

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
    ("Secret key", "secret_bits_per_s", "{:,.1f}", "bits a second"),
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
_CLASS_COLUMNS = {
    "arrived": ("Arrived", "{:,}"),
    "success_ratio": ("Success", "{:.3f}"),
    "mean_delay_us": ("Delay µs", "{:,.0f}"),
    "mean_fidelity": ("Fidelity", "{:.3f}"),
    "pairs_per_s": ("Pairs/s", "{:,.1f}"),
    "secret_bits_per_s": ("Key bits/s", "{:,.1f}"),
}
_MOST_CAUSES, _MOST_CLASSES = 4, 12


def summary_table(summary: Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> str:
    """`settings` fit the advice to the run."""
    classes = [
        key[6:-8] for key in summary if key.startswith("class.") and key.endswith(".arrived")
    ]
    with_memory = "physics.link_efficiency" in (settings or {})
    hidden = set() if classes else {"value_ratio"}
    if not (classes or with_memory):
        hidden |= {"mean_fidelity", "pairs_per_s", "secret_bits_per_s"}
    lines = []
    for label, key, style, unit in _ROWS:
        if key in summary and key not in hidden and (summary[key] or key not in _HIDDEN_AT_ZERO):
            unit = "" if summary[key] is None else unit
            lines.append(f"{label:<22}{_cell(summary[key], style):>11} {unit}".rstrip())
    return "\n".join([*lines, *_causes(summary, settings or {}), *_classes(summary, classes)])


def summary_line(summary: Mapping[str, Any]) -> str:
    delay_us = summary["mean_delay_us"]
    delay = "" if delay_us is None else f", mean delay {delay_us:,.1f} µs"
    return f"{summary['succeeded']:,} of {summary['arrived']:,} succeeded{delay}"


def _causes(summary: Mapping[str, Any], settings: Mapping[str, Any]) -> Iterator[str]:
    counts = {cause: summary.get(f"cause.{cause.name}", 0) for cause in CAUSES}
    main = sorted(filter(counts.get, counts), key=lambda cause: -counts[cause])[:_MOST_CAUSES]
    if main:
        yield "Why not the others"
    for cause in main:
        key = _key(cause, summary, settings) if cause is main[0] else ""
        share = counts[cause] / sum(counts.values())
        yield f"  {cause.label:<20}{counts[cause]:>11,} {share:>4.0%}{f'  see {key}' * bool(key)}"


def _key(cause: Cause, summary: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """The setting that bears on the cause in this run."""
    with_memory, stored = "physics.link_efficiency" in settings, "pairs_made" in summary
    if cause.name in ("photons_lost", "no_pairs") and with_memory:
        cut = stored and settings.get("pairs.cutoff_slots") is not None
        return cause.key if cut else "physics.modes or topology.repeater_spacing_km"
    if cause.name == "low_fidelity" and "physics.fidelity_threshold" in settings:
        return f"{cause.key} or physics.fidelity_threshold"
    if cause.name == "deadline" and any(key.startswith("class.") for key in summary):
        return "deadline_slots or max_wait_slots"
    if cause.name == "no_route" and settings.get("topology.memories") is not None:
        return "topology.memories"
    return cause.key


def _classes(summary: Mapping[str, Any], names: list[str]) -> Iterator[str]:
    if names:
        yield f"{'Class':<22}" + "".join(f"{title:>11}" for title, _ in _CLASS_COLUMNS.values())
    for name in names[:_MOST_CLASSES]:
        cells = (
            _cell(summary.get(f"class.{name}.{key}"), style)
            for key, (_, style) in _CLASS_COLUMNS.items()
        )
        yield f"  {printable(name):<20}" + "".join(f"{cell:>11}" for cell in cells)
    if len(names) > _MOST_CLASSES:
        yield f"  and {len(names) - _MOST_CLASSES:,} more in summary.json"


def _cell(value: float | None, style: str) -> str:
    return "–" if value is None else style.format(value)
