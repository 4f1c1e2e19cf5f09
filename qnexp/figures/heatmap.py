"""A metric over two settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from qnexp.errors import InputError
from qnexp.figures.charts import Axes, logarithmic, pages, small_multiples, spans_decades, wrapped
from qnexp.figures.formats import Format
from qnexp.figures.labels import GROWING, brief
from qnexp.figures.means import Means, Row, numbers
from qnexp.figures.spelling import is_scheduler_key
from qnexp.figures.style import inches_of
from qnexp.figures.sweep import GROWING_NOTE, MOST_PANELS, name_ticks

_CELL_POINTS = 6


def sheets(means: Means, x: str, y: str) -> dict[str, list[Row]]:
    """By title, the rows that differ only in `x` and `y`."""
    if x == y:
        raise InputError(f"{x} is on both axes; a heatmap needs two settings")
    without = [*means.in_step_with(x), *means.in_step_with(y)]
    found: dict[str, list[Row]] = {}
    for row in means.in_order(means.rows):
        scheduler = "" if "scheduler" in without else means.scheduler(row, without)
        title = ", ".join(filter(None, [scheduler, means.scenario(row, without)]))
        found.setdefault(title, []).append(row)
    # A scheduler that does not take one of the keys has nothing to show here.
    having = {
        title: rows
        for title, rows in found.items()
        if all(any(row[key] is not None for row in rows) for key in (x, y))
    }
    return having or found


def draw_heatmaps(
    means: Means, metrics: Sequence[str], x: str, y: str, form: Format, file: Path
) -> list[Path]:
    """The panels of one metric share a colour scale. Returns the files."""
    every = sheets(means, x, y)
    drawn = dict(list(every.items())[:MOST_PANELS])
    rows = [row for sheet in drawn.values() for row in sheet]
    notes = [f"The first {len(drawn)} of {len(every):,}"] if len(drawn) < len(every) else []
    notes += [GROWING_NOTE] if any(row.get("queue_growing") for row in rows) else []
    files = dict(pages(file, metrics, len(drawn), form))
    for page, some in files.items():
        with small_multiples(page, len(some), list(drawn), form) as panels:
            width, height = panels.inches
            inches = width - 0.1 - 1.1 / min(len(drawn), panels.columns), height - 0.6
            for metric, line in zip(some, panels.by_metric, strict=True):
                colours = _colours(rows, metric, form)
                for axes, sheet in zip(line, drawn.values(), strict=True):
                    _cells(axes, means, sheet, metric, (x, y), colours, inches)
                    if len(line) > 1 and (at := axes.get_subplotspec()) and not at.is_first_col():
                        axes.set(ylabel="", yticklabels=[])
                _colour_bar(line, colours, wrapped(means.wording.metric(metric), inches[1] + 0.4))
            if notes:
                axes.figure.supxlabel(". ".join(notes), size=7)
    return list(files)


def only_sheet(means: Means, x: str, y: str) -> list[Row]:
    first, *others = sheets(means, x, y).values()
    if others:
        keys = [key for key in means.keys if first[0][key] != others[0][0][key]]
        raise InputError(
            f"a heatmap has one value for each {x} and {y}, but these runs also differ in "
            f"{', '.join(key for key in keys if key not in (x, y))}; filter the frame first"
        )
    return first


def plot_heatmap(
    axes: Axes, means: Means, rows: list[Row], metric: str, keys: tuple[str, str], form: Format
) -> None:
    colours = _colours(rows, metric, form)
    width, height = inches_of(axes)
    _cells(axes, means, rows, metric, keys, colours, (0.8 * width, height))
    _colour_bar([axes], colours, means.wording.metric(metric))


def _colours(rows: Sequence[Row], metric: str, form: Format) -> ScalarMappable:
    values = numbers(rows, metric)
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    log = form.wants_log("y")
    log = spans_decades(metric, values) if log is None else log and values.min() > 0
    return ScalarMappable((LogNorm if log else Normalize)(values.min(), values.max()), "viridis")


def _colour_bar(panels: Sequence[Axes], colours: ScalarMappable, label: str) -> None:
    bar = panels[0].figure.colorbar(colours, ax=panels, label=label, pad=0.03)
    if isinstance(colours.norm, LogNorm):
        logarithmic(bar.ax, "y")
    else:
        bar.ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _cells(
    axes: Axes,
    means: Means,
    rows: Sequence[Row],
    metric: str,
    keys: tuple[str, str],
    colours: ScalarMappable,
    inches: tuple[float, float],
) -> None:
    (x, y), wording = keys, means.wording
    across, up = ({value: n for n, value in enumerate(_values(means, key))} for key in keys)
    cells, growing = np.full((len(up), len(across)), np.nan), set()
    for row, value in zip(rows, numbers(rows, metric), strict=True):
        if row[y] in up and row[x] in across:
            cells[place := (up[row[y]], across[row[x]])] = value
            if row.get("queue_growing"):
                growing.add(place)
    edges = np.arange(len(across) + 1) - 0.5, np.arange(len(up) + 1) - 0.5
    norm: Any = colours.norm
    axes.grid(False)
    axes.pcolormesh(*edges, cells, norm=norm, cmap=colours.cmap)
    step = -(-len(up) // max(6, int(inches[1] * 8)))
    names = [wrapped(wording.value(y, value), 1.3) for value in up]
    axes.set_yticks(range(0, len(up), step), names[::step])
    width = max(0.5, inches[0] - 0.055 * (max(map(len, names)) - 2))
    name_ticks(axes, [wording.value(x, value) for value in across], width)
    axes.set(xlabel=wording.key(x), ylabel=wording.key(y))
    ends = (brief(end or 0) for end in (norm.vmin, norm.vmax))
    longest = max(map(len, ends)) * 0.6 * _CELL_POINTS / 72
    roomy = bool(longest <= width / len(across) and inches[1] / len(up) >= 0.11)
    for place, value in np.ndenumerate(cells):
        text = (brief(value) if roomy else "") + (GROWING if place in growing else "")
        if np.isfinite(value) and text:
            ink = "white" if norm(value) < 0.55 else "black"
            axes.text(*place[::-1], text, size=_CELL_POINTS, color=ink, ha="center", va="center")


def _values(means: Means, key: str) -> list[object]:
    """Among the keys of schedulers, null stands for those that do not take it."""
    return [each for each in means.values(key) if each is not None or not is_scheduler_key(key)]
