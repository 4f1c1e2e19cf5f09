"""The figures of a comparison. Each `draw_` function returns the files that it wrote."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import LogNorm, Normalize
from matplotlib.transforms import ScaledTranslation

from qnexp.errors import InputError
from qnexp.figures import charts
from qnexp.figures.charts import Axes, logarithmic, spans_decades, wrapped
from qnexp.figures.labels import GROWING, brief
from qnexp.figures.means import Means, numbers
from qnexp.figures.spelling import Flat
from qnexp.figures.style import GUIDE, Look, Series, inches_of, series_of, width_of
from qnexp.network.network import Floats
from qnexp.simulation.catalog import metric_of

Lines = list[tuple[Series, list[Flat]]]
"""Those of one panel, each with its rows."""
Plot = Callable[[Axes, Lines, str], None]
"""Fills one panel of one metric."""

_MOST_PANELS, _MOST_SERIES = 12, 32
_CEILING: Look = {"color": "#888888", "linewidth": 2.6, "alpha": 0.45, "zorder": 1.8}
_SHARES = ("_ratio", "handling_rate", "_fidelity", "_fairness")


class Chart:
    """A panel for each scenario and a series for each scheduler, whose rows differ only in `x`.

    A lone scheduler's scenarios share a panel. Where the rows are of flows or classes, those are
    the series, and each scheduler has its own panels.
    """

    def __init__(self, means: Means, x: str | None = None, one_panel: bool = False) -> None:
        self.means = means
        self._without = without = means.in_step_with(x) if x else []
        lone = len({means.scheduler(row, *without) for row in means.rows}) == 1
        having_x = {row["scheduler"] for row in means.rows if x and row[x] is not None}
        panels: dict[str, dict[tuple[str, str], list[Flat]]] = defaultdict(dict)
        for row in means.rows:
            name, title = row["scheduler"], means.scenario(row, *without)
            label = means.scheduler(row, *without)
            if means.part:
                title = title if x == "scheduler" or (lone and one_panel) else _listed(label, title)
                label = means.wording.value(means.part, name := row[f"_{means.part}"])
            elif lone:
                title, label = "", title or label
            if one_panel:
                title, label = "", _listed(label, title)
            if x in means.swept_numbers and row[x] is None and row["scheduler"] in having_x:
                label = _listed(label, means.wording.setting(x, None))
            panels[title].setdefault((name, label), []).append(row)
        every = list(dict.fromkeys(each for lines in panels.values() for each in lines))
        every.sort(key=lambda each: means.wording.rank("scheduler", each[0]))
        series = series_of(every[:_MOST_SERIES], are_schedulers=not means.part)
        self.legend, self.note = list(series.values()), _note(means, len(panels), len(every))
        self.panels = {
            title: [(series[each], lines[each]) for each in series if each in lines]
            for title, lines in list(panels.items())[:_MOST_PANELS]
        }

    def _draw(self, file: Path, metrics: Sequence[str], plot: Plot) -> list[Path]:
        def fill(panels: list[Axes], metric: str) -> None:
            for axes, lines in zip(panels, self.panels.values(), strict=True):
                plot(axes, lines, metric)
                axes.set_ylabel(self.means.wording.metric(metric))

        # The user's height is meant for the figures against settings.
        form = self.means.form if self._without else replace(self.means.form, height=None)
        return charts.facets(file, metrics, [*self.panels], fill, form, self.legend, self.note)

    def draw_tradeoff(self, file: Path, y: str, x: str) -> list[Path]:
        """One metric against another, with a point for each experiment."""

        def plot(axes: Axes, lines: Lines, _: str) -> None:
            for series, rows in lines:
                _points(axes, numbers(rows, x), rows, y, xerr=_error_bars(rows, x), **series.look)
            axes.set_xlabel(self.means.wording.metric(x))
            if spans_decades(x, numbers(self.means.rows, x)):
                logarithmic(axes, "x")

        return self._draw(file, [y], plot)

    def draw_tables(self, file: Path, tables: list[pl.DataFrame], metrics: list[str]) -> list[Path]:
        """A line through the table of each row of the frame, and the level of any heuristic."""

        def plot(axes: Axes, lines: Lines, metric: str) -> None:
            own = [(series, tables[rows[0]["_place"]]) for series, rows in lines]
            charts.plot_windows(axes, own, metric)
            for (_, rows), line in zip(lines, axes.lines, strict=True):
                _mark_growing(axes, rows, np.asarray(line.get_xydata())[-1:])
            rival = metric.replace("held_out_", "heuristic_")
            levels: set[Any] = {table[rival].mean() for _, table in own if rival != metric}
            for level in levels - {None}:
                axes.axhline(level, **GUIDE)

        return self._draw(file, metrics, plot)


class Sweep(Chart):
    """Metrics against the setting `x`, with their 95% intervals and their ceilings."""

    def __init__(
        self, means: Means, metrics: Sequence[str], x: str | None = None, one_panel: bool = False
    ) -> None:
        super().__init__(means, x := x or means.x, one_panel)
        self._x, self._metrics, self._is_numeric = x, metrics, x in means.swept_numbers
        self._places = {v: v if self._is_numeric else n for n, v in enumerate(means.values(x))}
        if not self._is_numeric:
            self.legend = [Series(name, own | {"linestyle": "none"}) for name, own in self.legend]
        if x == "scheduler" and not means.part and len(self.legend) == len(self._places):
            self.legend = []  # The axis names them.
        if any(np.isfinite(numbers(means.rows, f"{name}_ceiling")).any() for name in metrics):
            self.legend.append(Series(means.wording.own("ceiling") or "Ceiling", _CEILING))

    def draw(self, file: Path) -> list[Path]:
        return self._draw(file, self._metrics, self._plot)

    def plot_on(self, axes: Axes, legend: bool) -> None:
        self._plot(axes, self.panels[""], self._metrics[0])
        if legend and (self.legend or self.note):
            charts.add_legend(axes, self.legend, inches_of(axes)[0], title=self.note)

    def _plot(self, axes: Axes, lines: Lines, metric: str) -> None:
        x, places, wording = self._x, self._places, self.means.wording
        every = [row for _, rows in lines for row in rows]
        # Only among names may series stand side by side. On a numeric axis a place is a value.
        are_crowded = not self._is_numeric and len({row[x] for row in every}) < len(every)
        step = min(6, 43 * inches_of(axes)[0] / len(places) / len(lines)) if are_crowded else 0
        for turn, (series, rows) in enumerate(lines):
            style: Look = series.look | {"label": series.label}
            if self._is_numeric and rows[0][x] is None:  # It has no such number.
                _level(axes, rows[0], metric, style)
                continue
            style |= {"capsize": 1.5} if self._is_numeric else {"linestyle": "none"}
            shift = step * (turn - (len(lines) - 1) / 2)
            rows = sorted(rows, key=lambda row: places[row[x]])
            _points(axes, [places[row[x]] for row in rows], rows, metric, shift, **style)
        self._plot_ceilings(axes, every, f"{metric}_ceiling")
        if self._is_numeric:
            charts.swept_axis(axes, places.keys() - {None}, self.means.form.wants_log("x"))
        else:
            charts.name_ticks(axes, [wording.value(x, value) for value in places])
            axes.set_xlim(-0.5, len(places) - 0.5)
            axes.grid(False, axis="x")
        heights, log = numbers(self.means.rows, metric), self.means.form.wants_log("y")
        if np.isfinite(heights).any() and (spans_decades(metric, heights) if log is None else log):
            logarithmic(axes, "y", heights)
        axes.set(xlabel="" if x == "scheduler" else wording.key(x), ylabel=wording.metric(metric))

    def _plot_ceilings(self, axes: Axes, rows: Sequence[Flat], column: str) -> None:
        """One for each scenario, which all its schedulers share."""
        by_scenario: dict[str, dict[float, float]] = defaultdict(dict)
        for row in rows:
            if row.get(column) is not None and (place := self._places[row[self._x]]) is not None:
                by_scenario[self.means.scenario(row, *self._without)][place] = row[column]
        for points in by_scenario.values():
            apart: Look = {"linestyle": "none", "marker": "_", "markersize": 26, "mew": 2.6}
            style = _CEILING if self._is_numeric and len(points) > 1 else _CEILING | apart
            axes.plot(*np.transpose(sorted(points.items())), label="Ceiling", **style)


class Heatmap:
    """Metrics over two settings, with a panel for the rows that differ in nothing else."""

    def __init__(self, means: Means, x: str, y: str) -> None:
        self._means, self._x, self._y = means, x, y
        self._panels: dict[str, list[Flat]] = defaultdict(list)
        without = [*means.in_step_with(x), *means.in_step_with(y)]
        for row in means.rows:
            scheduler = "" if "scheduler" in without else means.scheduler(row, *without)
            self._panels[_listed(scheduler, means.scenario(row, *without))].append(row)

    def draw(self, file: Path, metrics: Sequence[str]) -> list[Path]:
        titles, note = [*self._panels][:_MOST_PANELS], _note(self._means, len(self._panels))
        return charts.facets(file, metrics, titles, self._plot, self._means.form, note=note)

    def plot_on(self, axes: Axes, metric: str) -> None:
        if len(self._panels) > 1:
            others = (key for key in self._means.keys if key not in (self._x, self._y))
            raise InputError(
                f"a heatmap has one value for each {self._x} and {self._y}, but these runs also "
                f"differ in {', '.join(others)}; filter the frame first"
            )
        self._plot([axes], metric)

    def _plot(self, panels: list[Axes], metric: str) -> None:
        """The panels share a colour scale."""
        x, y, wording = self._x, self._y, self._means.wording
        across, up = self._means.values(x), self._means.values(y)
        values = numbers(self._means.rows, metric)
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        log = self._means.form.wants_log("y")
        log = spans_decades(metric, values) if log is None else log and values.min() > 0
        norm = (LogNorm if log else Normalize)(values.min(), values.max())
        longest = max(brief(values.min()), brief(values.max()), key=len)
        for axes, rows in zip(panels, self._panels.values(), strict=False):
            (width, height), cells = inches_of(axes), np.full((len(up), len(across)), np.nan)
            fits = width_of(longest, 7.5) < width / len(across) and height / len(up) > 0.11
            for row, value in zip(rows, numbers(rows, metric), strict=True):
                cells[place := (up.index(row[y]), across.index(row[x]))] = value
                text = (brief(value) if fits else "") + GROWING * bool(row.get("queue_growing"))
                if text and np.isfinite(value):
                    ink = "white" if norm(value) < 0.55 else "black"
                    axes.text(*place[::-1], text, size=6, color=ink, ha="center", va="center")
            axes.grid(False)
            centres = range(len(across)), range(len(up))
            mesh = axes.pcolormesh(*centres, cells, norm=norm, cmap="viridis")
            names = [wrapped(wording.value(y, value), 1.3) for value in up]
            step = -(-len(up) // max(6, int(height * 8)))
            axes.set_yticks(range(0, len(up), step), names[::step])
            charts.name_ticks(axes, [wording.value(x, value) for value in across])
            axes.set(xlabel=wording.key(x), ylabel=wording.key(y))
        # Beside the last of several panels, so that it does not make that one narrower.
        beside = axes.inset_axes((1.05, 0, 0.07, 1)) if panels[1:] else None
        label = wrapped(wording.metric(metric), height + 0.4)
        bar = axes.figure.colorbar(mesh, beside, axes, label=label, pad=0.03)
        if log:
            logarithmic(bar.ax, "y")
        else:
            bar.ax.locator_params("y", nbins=5)


def _listed(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _note(means: Means, panels: int, series: int = 0) -> str | None:
    """What was left out for lack of room, and what the mark means."""
    notes = {
        f"The first {_MOST_PANELS} of {panels:,} panels": panels > _MOST_PANELS,
        f"The first {_MOST_SERIES} of {series:,} series": series > _MOST_SERIES,
        f"{GROWING} The queue kept growing": any(row.get("queue_growing") for row in means.rows),
    }
    return ". ".join(text for text, holds in notes.items() if holds) or None


def _error_bars(rows: Sequence[Flat], metric: str) -> Floats:
    """The lengths of the rows' intervals down and up, within what one of our metrics can be."""
    means, half = numbers(rows, metric), numbers(rows, f"{metric}_ci95")
    if not metric_of(metric) or metric.endswith("reward"):
        return np.array([half, half])
    most = 1 if metric.endswith(_SHARES) else np.inf
    return np.minimum(half, [means, most - means]).clip(0)


def _points(
    axes: Axes, along: Any, rows: Sequence[Flat], metric: str, shift: float = 0, **style: Any
) -> None:
    """Means with their intervals, `shift` points to the right, and marked if the queue grew."""
    up = numbers(rows, metric)
    bars = axes.errorbar(along, up, _error_bars(rows, metric), elinewidth=0.8, **style)
    moved = axes.transData + ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
    for artist in bars.get_children() if shift else ():
        artist.set_transform(moved)
    _mark_growing(axes, rows, zip(along, up, strict=True), shift)


def _mark_growing(axes: Axes, rows: Sequence[Flat], points: Any, shift: float = 0) -> None:
    beside: Look = {"textcoords": "offset points", "ha": "right", "size": 7, "in_layout": False}
    for row, point in zip(rows, points, strict=False):
        if row.get("queue_growing") and np.isfinite(point).all():
            axes.annotate(GROWING, tuple(point), (shift - 2.5, 2.5), **beside)


def _level(axes: Axes, row: Flat, metric: str, style: Look) -> None:
    """A mean as a line to compare with, in the band of its interval."""
    if (mean := row[metric]) is not None:
        below, above = np.nan_to_num(_error_bars([row], metric)[:, 0])
        axes.axhline(mean, **style)
        axes.axhspan(mean - below, mean + above, color=style["color"], alpha=0.12, linewidth=0)
