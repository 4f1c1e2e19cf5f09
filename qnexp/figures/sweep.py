"""A metric against a setting, with its 95% intervals."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.markers import CARETDOWNBASE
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
MOST_PANELS, MOST_SERIES = 12, 32


_CEILING = Series("Ceiling", {"color": "#888888", "linewidth": 2.6, "alpha": 0.45, "zorder": 1.8})
_DODGE_POINTS, _FLOWS_APART = 6, 20
GROWING_NOTE = f"{GROWING} The queue kept growing"
CUT_SHORT: Look = {"linestyle": "none", "markersize": 4}
"""An arrowhead at the end of an interval that goes on below a logarithmic axis."""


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
    if means.part:
        return _by_part(means, means.part, without, one_panel)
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
    return _fitted(panels, _series(names_and_labels[:MOST_SERIES]), len(names_and_labels))


def _by_part(means: Means, part: str, without: Sequence[str], one_panel: bool) -> Arrangement:
    """A series for each flow or class, and a panel for each scheduler and scenario."""
    numbered = {name: number for number, name in enumerate(means.values(part))}
    titles = [
        ", ".join(filter(None, [scheduler, means.scenario(row, without)]))
        for row in means.rows
        for scheduler in [means.scheduler(row, without) * ("scheduler" not in without)]
    ]
    turns = {title: turn for turn, title in enumerate(dict.fromkeys(titles))}
    panels: dict[str, dict[tuple[str, str], list[Row]]] = {}
    series = {}
    for row in means.in_order(means.rows):
        title, label = titles[row["_place"]], means.wording.value(part, row[part])
        own = look(numbered[row[part]])
        if one_panel and len(turns) > 1:
            title, label, own = "", f"{label}, {title}", variant(own, turns[title])
        series[row[part], label] = Series(label, own)
        panels.setdefault(title, {}).setdefault((row[part], label), []).append(row)
    return _fitted(panels, dict(list(series.items())[:MOST_SERIES]), len(series))


def _fitted(
    panels: dict[str, dict[tuple[str, str], list[Row]]],
    series: dict[tuple[str, str], Series],
    series_count: int,
) -> Arrangement:
    cuts = [
        f"{most} of {count:,} {what}"
        for most, count, what in [
            (MOST_PANELS, len(panels), "scenarios"),
            (MOST_SERIES, series_count, "series"),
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


def draw_sweep(
    means: Means, metrics: Sequence[str], x: str, form: Format, file: Path
) -> list[Path]:
    """A panel for each metric, and for each scenario if there are several. Returns the files."""
    arranged = arrange(means, x)
    titles, note = [title for title, _ in arranged.panels], notes_on(means, arranged)
    files = dict(pages(file, metrics, len(titles), form))
    for page, some in files.items():
        legend = _legend(means, arranged, some, x)
        with small_multiples(page, len(some), titles, form, legend, note) as panels:
            for metric, row in zip(some, panels.by_metric, strict=True):
                for axes, (_, lines) in zip(row, arranged.panels, strict=True):
                    _plot(axes, means, lines, metric, x, form, panels.inches[0] - 0.5)
                share_y(row)
    return list(files)


def plot_sweep(axes: Axes, means: Means, metric: str, x: str, form: Format, legend: bool) -> None:
    arranged = arrange(means, x, one_panel=True)
    inches = inches_of(axes)[0]
    _plot(axes, means, arranged.panels[0][1], metric, x, form, inches)
    group_digits(axes)
    if legend and (entries := _legend(means, arranged, [metric], x)):
        add_legend(axes, entries, inches, title=notes_on(means, arranged))


def notes_on(means: Means, arranged: Arrangement) -> str | None:
    growing = any(row.get("queue_growing") for row in means.rows)
    return ". ".join(filter(None, [arranged.note, GROWING_NOTE * growing])) or None


def error_bars(means: Means, rows: Sequence[Row], metric: str, log: bool) -> tuple[Floats, Floats]:
    """Their lengths down and up, and where a log axis cuts each short (NaN if it does not)."""
    values, (low, high) = numbers(rows, metric), means.interval(rows, metric, log)
    cut = (low > 0) & (low > values - numbers(rows, f"{metric}_ci95"))
    return np.array([values - low, high - values]), np.where(cut, low, np.nan)


def mark_growing(axes: Axes, rows: Sequence[Row], points: Iterable[Any], shift: float = 0) -> None:
    beside: Any = {"textcoords": "offset points", "ha": "right", "size": 7, "in_layout": False}
    for row, point in zip(rows, points, strict=True):
        if row.get("queue_growing") and np.isfinite(point).all():
            axes.annotate(GROWING, point, (shift - 2.5, 2.5), **beside)


def _legend(means: Means, arranged: Arrangement, metrics: Sequence[str], x: str) -> list[Series]:
    series = arranged.legend
    if x not in means.swept_numbers:
        series = [Series(label, look | {"linestyle": "none"}) for label, look in series]
    if (
        x == "scheduler"
        and not means.part
        and all(len(lines) == 1 for lines in _by_scheduler(arranged).values())
    ):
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
    heights, wanted = numbers(means.rows, metric), form.wants_log("y")
    if wanted is None and means.part == "flow":  # One fast flow would flatten all the others.
        wanted = np.nanmax(heights, initial=0) > _FLOWS_APART * heights[heights > 0].min(
            initial=np.inf
        )
    log = bool(
        np.isfinite(heights).any()
        and (spans_decades(metric, heights) if wanted is None else wanted)
    )
    # Only among names may series stand side by side. On a numeric axis a place is a value.
    step = 0 if numeric else min(_DODGE_POINTS, 0.6 * 72 * inches / len(values) / (len(lines) or 1))
    for turn, (series, rows) in enumerate(lines):
        style: Look = series.look | {"label": series.label}
        if numeric and rows[0][x] is None:  # It has no such number: a level to compare with.
            _level(axes, rows[0][metric], means.interval(rows[:1], metric, log), style)
            continue
        rows = sorted(rows, key=lambda row: places[row[x]])
        style |= {"elinewidth": 0.8, "capsize": 1.5} if numeric else {"linestyle": "none"}
        along, up = [places[row[x]] for row in rows], numbers(rows, metric)
        lengths, cut = error_bars(means, rows, metric, log)
        artists = list(axes.errorbar(along, up, lengths, **style).get_children())
        if np.isfinite(cut).any():
            artists += axes.plot(
                along, cut, color=style["color"], marker=CARETDOWNBASE, **CUT_SHORT
            )
        if shift := step * (turn - (len(lines) - 1) / 2):
            moved = ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
            for artist in artists:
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
    if log:
        logarithmic(axes, "y", heights)
    axes.set(xlabel=means.wording.key(x) * (x != "scheduler"), ylabel=means.wording.metric(metric))


def name_ticks(axes: Axes, names: Sequence[str], inches: float) -> None:
    """Along the x axis at 0, 1 and so on: wrapped if that is enough, and otherwise slanted."""
    step = -(-len(names) // max(6, int(inches * 9)))
    room = inches / len(names)
    if (longest := max(map(len, names))) <= 6 and " " not in "".join(names):
        upright = longest + 0.5 > 15 * room
        axes.set_xticks(range(0, len(names), step), names[::step], rotation=90 * upright)
        return
    if max(len(word) for name in names for word in name.split() or [""]) <= 16 * room:
        axes.set_xticks(range(len(names)), [wrapped(name, room) for name in names])
    else:
        slanted: Any = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        short = [wrapped(name, 1.4) for name in names[::step]]
        axes.set_xticks(range(0, len(names), step), short, **slanted)


def _level(axes: Axes, mean: float | None, ends: tuple[Floats, Floats], style: Look) -> None:
    if mean is None:
        return
    axes.axhline(mean, **style)
    if (low := ends[0].item()) < (high := ends[1].item()):
        axes.axhspan(low, high, color=style["color"], alpha=0.12, linewidth=0)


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
