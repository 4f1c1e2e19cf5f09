"""A run's summary as an HTML table, for notebooks."""

from collections.abc import Mapping
from html import escape
from typing import Any

from qnexp.figures.labels import Wording
from qnexp.figures.spelling import printable, shortened, typed

_NOT_FIGURES = ("format_version", "slots", "warnings", "queue_growing")
_HIDDEN_AT_ZERO = ("pending", "unroutable", "dropped", "cause.")
_LONGEST_VALUE = 80


def summary_html(summary: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    wording = Wording()
    scheduler = wording.value("scheduler", settings["scheduler"])
    length = f"{summary['slots']:,} slots, seed {settings['seed']}"
    title = f"{scheduler} on {settings.get('topology.name') or settings['topology']}, {length}"
    rows = [
        f'<tr><th style="text-align: left">{_text(wording.metric(name))}</th>'
        f'<td style="padding: 0 1em">{_text(_figure(value))}</td>'
        f'<td style="text-align: left"><code>{_text(name)}</code></td></tr>'
        for name, value in summary.items()
        if name not in _NOT_FIGURES and (value or not name.startswith(_HIDDEN_AT_ZERO))
    ]
    warnings = (f"<p>Warning: {_text(warning)}</p>" for warning in summary.get("warnings", ()))
    # These classes keep Jupyter from setting the text between two dollars as a formula.
    start = '<div class="tex2jax_ignore mathjax_ignore">'
    table = [f"<table><caption>{_text(title)}</caption>", *rows, "</table>"]
    return "\n".join([start, *table, *warnings, "</div>"])


def _text(text: str) -> str:
    return escape(printable(text))


def _figure(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "–" if value is None else shortened(typed(value), _LONGEST_VALUE)
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1000 else f"{value:.4g}"
