"""A metric against a setting, with its 95% intervals."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.transforms import ScaledTranslation

from qnexp.figures.charts import (
    Axes,
    add_legend,
    group_digits,
    logarithmic,
    share_y,
    small_multiples,
    spans_decades,
    swept_axis,
    wrapped,
)
from qnexp.figures.formats import Format
from qnexp.figures.means import Means, Row, numbers
from qnexp.figures.style import Look, Series, inches_of, look, scheduler_looks, variant

Line = tuple[Series, list[Row]]
MOST_PANELS, MOST_SERIES = 12, 32


_CEILING = Series("Ceiling", {"color": "#888888", "linewidth": 2.6, "alpha": 0.45, "zorder": 1.8})
_DODGE_POINTS, _WIDEST_DODGE_POINTS = 2.5, 12


@dataclass(frozen=True)
class Arrangement:
    panels: list[tuple[str, list[Line]]]
    """Each with its title."""
    legend: list[Series]
    note: str | None
    """What was left out for lack of room."""


def arrange(means: Means, x: str | None = None, one_panel: bool = False) -> Arrangement:
    """A panel for each scenario and a series for each scheduler. A lone scheduler's
    scenarios share a panel. Rows that differ only in `x` make one line."""
    without = means.in_step_with(x) if x else []
    lone = len({means.scheduler(row, without) for row in means.rows}) == 1
    numeric = x in means.swept_numbers
    places: dict[tuple[str, str, str, bool], list[Row]] = {}
    for row in means.in_order(means.rows):
        names = row["scheduler"], means.scheduler(row, without), means.scenario(row, without)
        places.setdefault((*names, bool(x and numeric and row[x] is None)), []).append(row)
    panels: dict[str, dict[tuple[str, str], list[Row]]] = {}
    for (name, scheduler, scenario, level), rows in places.items():
        title, parts = scenario, [scheduler]
        if lone or one_panel:
            title, parts = "", [scenario or scheduler] if lone else [scheduler, scenario]
        if x and level and (name, scheduler, scenario, False) in places:
            parts.append(means.wording.setting(x, None))
        label = ", ".join(filter(None, parts))
        panels.setdefault(title, {}).setdefault((name, label), []).extend(rows)
    names_and_labels = list(dict.fromkeys(each for lines in panels.values() for each in lines))
    names_and_labels.sort(key=lambda each: means.wording.rank("scheduler", each[0]))
    series = _series(names_and_labels[:MOST_SERIES])
    cuts = [
        f"{most} of {count:,} {what}"
        for most, count, what in [
            (MOST_PANELS, len(panels), "scenarios"),
            (MOST_SERIES, len(names_and_labels), "series"),
        ]
        if count > most
    ]
    drawn = [
        (title, [(series[each], lines[each]) for each in series if each in lines])
        for title, lines in list(panels.items())[:MOST_PANELS]
    ]
    note = f"The first {' and '.join(cuts)}" if cuts else None
    return Arrangement(drawn, list(series.values()), note)


def _series(names_and_labels: Sequence[tuple[str, str]]) -> dict[tuple[str, str], Series]:
    looks, seen = scheduler_looks(name for name, _ in names_and_labels), Counter[str]()
    series = {}
    for name, label in names_and_labels:
        # With no other scheduler to tell it from, colours are free to tell its settings apart.
        recoloured = len(looks) == 1 and seen[name] > 0
        own = variant(looks[name], seen[name])
        if recoloured:
            others = [n for n in range(2 * MOST_SERIES) if look(n)["color"] != looks[name]["color"]]
            own["color"] = look(others[seen[name] - 1])["color"]
        series[name, label] = Series(label, own)
        seen[name] += 1
    return series


def draw_sweep(means: Means, metrics: Sequence[str], x: str, form: Format, file: Path) -> None:
    """A panel for each metric, and for each scenario if there are several."""
    arranged = arrange(means, x)
    titles, legend = [title for title, _ in arranged.panels], _legend(means, arranged, metrics, x)
    with small_multiples(file, len(metrics), titles, form, legend, arranged.note) as panels:
        for metric, row in zip(metrics, panels.by_metric, strict=True):
            for axes, (_, lines) in zip(row, arranged.panels, strict=True):
                _plot(axes, means, lines, metric, x, form, panels.inches[0] - 0.5)
            share_y(row)


def plot_sweep(axes: Axes, means: Means, metric: str, x: str, form: Format, legend: bool) -> None:
    arranged = arrange(means, x, one_panel=True)
    inches = inches_of(axes)[0]
    _plot(axes, means, arranged.panels[0][1], metric, x, form, inches)
    group_digits(axes)
    if legend and (entries := _legend(means, arranged, [metric], x)):
        add_legend(axes, entries, inches, title=arranged.note)


def _legend(means: Means, arranged: Arrangement, metrics: Sequence[str], x: str) -> list[Series]:
    series = arranged.legend
    if x not in means.swept_numbers:
        series = [Series(label, look | {"linestyle": "none"}) for label, look in series]
    if x == "scheduler" and all(len(lines) == 1 for lines in _by_scheduler(arranged).values()):
        series = []  # The axis names them.
    capped = any(row.get(f"{name}_ceiling") is not None for row in means.rows for name in metrics)
    ceiling = _CEILING._replace(label=means.wording.own("ceiling") or _CEILING.label)
    return series + [ceiling] * capped


def _by_scheduler(arranged: Arrangement) -> dict[str, set[str]]:
    labels = defaultdict(set)
    for series, rows in (line for _, lines in arranged.panels for line in lines):
        labels[rows[0]["scheduler"]].add(series.label)
    return labels


def _plot(
    axes: Axes, means: Means, lines: list[Line], metric: str, x: str, form: Format, inches: float
) -> None:
    values, numeric = means.values(x), x in means.swept_numbers
    places = {value: value if numeric else place for place, value in enumerate(values)}
    shifts = _shifts(lines, metric, x, always=not numeric)
    if any(shifts):
        axes.set_xmargin(0.03 + (shifts[-1] + 3) / 72 / max(inches, 0.5))
    for (series, rows), shift in zip(lines, shifts, strict=True):
        style: Look = series.look | {"label": series.label}
        if numeric and rows[0][x] is None:  # It has no such number: a level to compare with.
            _level(axes, rows[0][metric], rows[0][f"{metric}_ci95"], style)
            continue
        rows = sorted(rows, key=lambda row: places[row[x]])
        style |= {"elinewidth": 0.8} if numeric else {"linestyle": "none"}
        points = [places[row[x]] for row in rows], numbers(rows, metric)
        bars = axes.errorbar(*points, numbers(rows, f"{metric}_ci95"), **style)
        moved = axes.transData + ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
        for artist in bars.get_children() if shift else ():
            artist.set_transform(moved)
    if f"{metric}_ceiling" in means.columns:
        _ceilings(axes, means, lines, f"{metric}_ceiling", x, places)
    if numeric:
        swept_axis(axes, [value for value in values if value is not None], form.wants_log("x"))
    else:
        name_ticks(axes, [means.wording.value(x, value) for value in values], inches)
        axes.set_xlim(-0.5, len(values) - 0.5)
        axes.grid(False, axis="x")
    heights, log = numbers(means.rows, metric), form.wants_log("y")
    if np.isfinite(heights).any() and (spans_decades(metric, heights) if log is None else log):
        logarithmic(axes, "y", heights)
    axes.set(xlabel=means.wording.key(x) * (x != "scheduler"), ylabel=means.wording.metric(metric))


def name_ticks(axes: Axes, names: Sequence[str], inches: float) -> None:
    """Along the x axis at 0, 1 and so on: wrapped if that is enough, and otherwise slanted."""
    step = -(-len(names) // max(1, int(inches * 7)))
    room = inches / len(names)
    if max(map(len, names)) <= 4:  # Numbers need not all be named.
        every = math.ceil((max(map(len, names)) + 1) / (14 * room))
        axes.set_xticks(range(0, len(names), every), names[::every])
        return
    if max(len(word) for name in names for word in name.split() or [""]) <= 16 * room:
        axes.set_xticks(range(len(names)), [wrapped(name, room) for name in names])
    else:
        slanted: Any = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        short = [wrapped(name, 1.4) for name in names[::step]]
        axes.set_xticks(range(0, len(names), step), short, **slanted)


def _level(axes: Axes, mean: float | None, ci95: float | None, style: Look) -> None:
    if mean is None:
        return
    axes.axhline(mean, **style)
    if ci95:
        axes.axhspan(mean - ci95, mean + ci95, color=style["color"], alpha=0.12, linewidth=0)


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


def _shifts(lines: list[Line], metric: str, x: str, always: bool) -> list[float]:
    """How many points each series moves sideways, so that no interval hides another."""
    spans = defaultdict(list)
    for row in (row for _, rows in lines for row in rows):
        if row[metric] is not None and (always or row[x] is not None):
            half = row[f"{metric}_ci95"] or 0
            spans[row[x]].append((row[metric] - half, row[metric] + half))
    neighbours = [pair for each in spans.values() for pair in pairwise(sorted(each))]
    if not any(always or upper[0] <= lower[1] for lower, upper in neighbours):
        return [0] * len(lines)
    step = (2 if always else 1) * min(_DODGE_POINTS, _WIDEST_DODGE_POINTS / (len(lines) - 1 or 1))
    return [step * (place - (len(lines) - 1) / 2) for place in range(len(lines))]
