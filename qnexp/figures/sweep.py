"""A metric against a setting, with its 95% intervals."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.transforms import ScaledTranslation

from qnexp.figures.charts import (
    Axes,
    add_legend,
    group_digits,
    logarithmic,
    pages,
    share_y,
    small_multiples,
    spans_decades,
    swept_axis,
    wrapped,
)
from qnexp.figures.formats import Format
from qnexp.figures.labels import GROWING
from qnexp.figures.means import Means, Row, numbers
from qnexp.figures.style import Look, Series, inches_of, look, scheduler_looks, variant
from qnexp.network.network import Floats

Line = tuple[Series, list[Row]]
Plot = Callable[[Axes, list[Line], str], None]
"""Draws the lines of one panel, for one metric."""
MOST_PANELS, _MOST_SERIES = 12, 32


_CEILING = Series("Ceiling", {"color": "#888888", "linewidth": 2.6, "alpha": 0.45, "zorder": 1.8})
_DODGE_POINTS, _FLOWS_APART = 6, 20
GROWING_NOTE = f"{GROWING} The queue kept growing"


class Arrangement(NamedTuple):
    panels: dict[str, list[Line]]
    """By their titles."""
    legend: list[Series]
    note: str | None
    """What was left out for lack of room, and what the mark means."""


def arrange(means: Means, x: str | None = None, one_panel: bool = False) -> Arrangement:
    """A panel for each scenario and a series for each scheduler. A lone scheduler's scenarios
    share a panel. Where the rows are of flows or classes, those are the series, and each scheduler
    has its own panels. Rows that differ only in `x` make one line."""
    without = means.in_step_with(x) if x else []
    lone = len({means.scheduler(row, without) for row in means.rows}) == 1
    having_x = {row["scheduler"] for row in means.rows if x and row[x] is not None}
    panels: dict[str, dict[tuple[str, str], list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in means.in_order(means.rows):
        name, title = row["scheduler"], means.scenario(row, without)
        label = means.scheduler(row, without)
        if means.part:
            title = title if x == "scheduler" or (lone and one_panel) else _listed(label, title)
            name, label = row[means.part], means.wording.value(means.part, row[means.part])
        elif lone:
            title, label = "", title or label
        if one_panel:
            title, label = "", _listed(label, title)
        if x in means.swept_numbers and row[x] is None and row["scheduler"] in having_x:
            label = _listed(label, means.wording.setting(x, None))
        panels[title][name, label].append(row)
    every = list(dict.fromkeys(each for lines in panels.values() for each in lines))
    every.sort(key=lambda each: means.wording.rank("scheduler", each[0]))
    series = _series(every[:_MOST_SERIES], are_schedulers=not means.part)
    drawn = {
        title: [(series[each], lines[each]) for each in series if each in lines]
        for title, lines in list(panels.items())[:MOST_PANELS]
    }
    counts = ("scenarios", len(drawn), len(panels)), ("series", len(series), len(every))
    notes = [
        f"The first {kept} of {count:,} {what}" for what, kept, count in counts if kept < count
    ]
    notes += [GROWING_NOTE] if any(row.get("queue_growing") for row in means.rows) else []
    return Arrangement(drawn, list(series.values()), ". ".join(notes) or None)


def _listed(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _series(
    lines: Sequence[tuple[str, str]], are_schedulers: bool
) -> dict[tuple[str, str], Series]:
    """Lines of one name are variants of one look. If all have one name, colours tell them apart."""
    names, seen, series = list(dict.fromkeys(name for name, _ in lines)), Counter[str](), {}
    looks = scheduler_looks(names) if are_schedulers else {k: look(n) for n, k in enumerate(names)}
    for turn, (name, label) in enumerate(lines):
        own = look(turn) if len(names) == 1 < len(lines) else variant(looks[name], seen[name])
        series[name, label] = Series(label, own)
        seen[name] += 1
    return series


def draw_panels(
    arranged: Arrangement, metrics: Sequence[str], plot: Plot, form: Format, file: Path
) -> list[Path]:
    """A panel for each metric, and for each scenario if there are several. Returns the files."""
    titles, legend, note = list(arranged.panels), arranged.legend, arranged.note
    files = dict(pages(file, metrics, len(titles), form))
    for page, some in files.items():
        with small_multiples(page, len(some), titles, form, legend, note) as panels:
            for metric, row in zip(some, panels.by_metric, strict=True):
                for axes, lines in zip(row, arranged.panels.values(), strict=True):
                    plot(axes, lines, metric)
                share_y(row)
    return list(files)


def draw_sweep(
    means: Means, metrics: Sequence[str], x: str, form: Format, file: Path
) -> list[Path]:
    arranged = arrange(means, x)
    arranged = arranged._replace(legend=_legend(means, arranged, metrics, x))
    return draw_panels(arranged, metrics, partial(_plot, means, x, form), form, file)


def plot_sweep(axes: Axes, means: Means, metric: str, x: str, form: Format, legend: bool) -> None:
    arranged = arrange(means, x, one_panel=True)
    _plot(means, x, form, axes, arranged.panels[""], metric)
    group_digits(axes)
    if legend and (entries := _legend(means, arranged, [metric], x)):
        add_legend(axes, entries, inches_of(axes)[0], title=arranged.note)


def mark_growing(axes: Axes, rows: Sequence[Row], points: Iterable[Any], shift: float = 0) -> None:
    beside: Any = {"textcoords": "offset points", "ha": "right", "size": 7, "in_layout": False}
    for row, point in zip(rows, points, strict=True):
        if row.get("queue_growing") and np.isfinite(point).all():
            axes.annotate(GROWING, point, (shift - 2.5, 2.5), **beside)


def _legend(means: Means, arranged: Arrangement, metrics: Sequence[str], x: str) -> list[Series]:
    series = arranged.legend
    if x not in means.swept_numbers:
        series = [Series(label, look | {"linestyle": "none"}) for label, look in series]
    if x == "scheduler" and not means.part and len(series) == len(means.values(x)):
        series = []  # The axis names them.
    capped = any(row.get(f"{name}_ceiling") is not None for row in means.rows for name in metrics)
    ceiling = _CEILING._replace(label=means.wording.own("ceiling") or _CEILING.label)
    return [*series, ceiling] if capped else series


def _plot(means: Means, x: str, form: Format, axes: Axes, lines: list[Line], metric: str) -> None:
    values, numeric, inches = means.values(x), x in means.swept_numbers, inches_of(axes)[0]
    places = {value: value if numeric else place for place, value in enumerate(values)}
    heights, log = numbers(means.rows, metric), form.wants_log("y")
    if log is None and means.part == "flow":  # One fast flow would flatten all the others.
        log = spans_decades(metric, heights[heights > 0], _FLOWS_APART)
    # Only among names may series stand side by side. On a numeric axis a place is a value.
    step = 0 if numeric else min(_DODGE_POINTS, 0.6 * 72 * inches / len(values) / (len(lines) or 1))
    for turn, (series, rows) in enumerate(lines):
        style: Look = series.look | {"label": series.label}
        if numeric and rows[0][x] is None:  # It has no such number: a level to compare with.
            _level(axes, rows[0][metric], means.error_bars(rows[:1], metric), style)
            continue
        rows = sorted(rows, key=lambda row: places[row[x]])
        style |= {"elinewidth": 0.8, "capsize": 1.5} if numeric else {"linestyle": "none"}
        along, up = [places[row[x]] for row in rows], numbers(rows, metric)
        bars = axes.errorbar(along, up, means.error_bars(rows, metric), **style)
        if shift := step * (turn - (len(lines) - 1) / 2):
            moved = ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
            for artist in bars.get_children():
                artist.set_transform(axes.transData + moved)
        mark_growing(axes, rows, zip(along, up, strict=True), shift)
    if f"{metric}_ceiling" in means.columns:
        _ceilings(axes, means, lines, f"{metric}_ceiling", x, places)
    if numeric:
        swept_axis(axes, [value for value in values if value is not None], form.wants_log("x"))
    else:
        name_ticks(axes, [means.wording.value(x, value) for value in values], inches)
        axes.set_xlim(-0.5, len(values) - 0.5)
        axes.grid(False, axis="x")
    if np.isfinite(heights).any() and (spans_decades(metric, heights) if log is None else log):
        logarithmic(axes, "y", heights)
    axes.set_xlabel("" if x == "scheduler" else means.wording.key(x))
    axes.set_ylabel(means.wording.metric(metric))


def name_ticks(axes: Axes, names: Sequence[str], inches: float) -> None:
    """Along the x axis at 0, 1 and so on: wrapped if that is enough, and otherwise slanted."""
    step, room = -(-len(names) // max(6, int(inches * 9))), inches / len(names)
    if max(len(word) for name in names for word in name.split() or [""]) + 0.5 <= 16 * room:
        axes.set_xticks(range(len(names)), [wrapped(name, room) for name in names])
    else:
        slanted: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        short = [wrapped(name, 1.4) for name in names[::step]]
        axes.set_xticks(range(0, len(names), step), short, **slanted)


def _level(axes: Axes, mean: float | None, bars: Floats, style: Look) -> None:
    if mean is not None:
        below, above = np.nan_to_num(bars[:, 0])
        axes.axhline(mean, **style)
        axes.axhspan(mean - below, mean + above, color=style["color"], alpha=0.12, linewidth=0)


def _ceilings(
    axes: Axes, means: Means, lines: list[Line], column: str, x: str, places: dict[Any, Any]
) -> None:
    """One for each scenario, which all its schedulers share."""
    by_scenario: dict[str, dict[Any, Row]] = defaultdict(dict)
    without = means.in_step_with(x)
    for row in (row for _, rows in lines for row in rows):
        if row.get(column) is not None and places[row[x]] is not None:
            by_scenario[means.scenario(row, without)].setdefault(places[row[x]], row)
    for rows in by_scenario.values():
        along = sorted(rows)
        heights = numbers([rows[place] for place in along], column)
        if x in means.swept_numbers and len(along) > 1:
            axes.plot(along, heights, label=_CEILING.label, **_CEILING.look)
        else:
            marks: Look = {"linestyle": "none", "marker": "_", "markersize": 26, "mew": 2.6}
            axes.plot(along, heights, label=_CEILING.label, **_CEILING.look | marks)
