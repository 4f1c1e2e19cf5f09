"""The figures of a comparison that have a panel for each scenario."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl
from matplotlib.markers import CARETLEFTBASE

from qnexp.figures.charts import (
    Axes,
    logarithmic,
    pages,
    plot_windows,
    share_y,
    small_multiples,
    spans_decades,
)
from qnexp.figures.formats import Format
from qnexp.figures.means import Means, numbers
from qnexp.figures.style import GUIDE, Look, Series
from qnexp.figures.sweep import CUT_SHORT, Line, arrange, error_bars, mark_growing, notes_on

TableOf = Callable[[int], pl.DataFrame]
"""The table of the experiment in this row of the frame."""


def draw_tradeoff(means: Means, x: str, y: str, form: Format, file: Path) -> None:
    """One metric against another, with a point for each experiment."""
    log = spans_decades(x, numbers(means.rows, x))
    for axes, lines in _panels(means, form, file, marks_growing=True, linestyle="none"):
        for series, rows in lines:
            across, up = numbers(rows, x), numbers(rows, y)
            (xerr, cut), (yerr, _) = (
                error_bars(means, rows, x, log),
                error_bars(means, rows, y, False),
            )
            style: Look = series.look | {"linestyle": "none", "elinewidth": 0.8}
            axes.errorbar(across, up, yerr, xerr, **style)
            if log:
                axes.plot(cut, up, color=style["color"], marker=CARETLEFTBASE, **CUT_SHORT)
            mark_growing(axes, rows, zip(across, up, strict=True))
        axes.set(xlabel=means.wording.metric(x), ylabel=means.wording.metric(y))
        if log and any(row[x] is not None for _, rows in lines for row in rows):
            logarithmic(axes, "x")


def draw_delays(
    means: Means, delays: TableOf, form: Format, file: Path, tail: bool = False
) -> None:
    """The share of the successes within each delay, or for the `tail` beyond it, on a log axis.

    A table of `delays` has `delay_us` in rising order, and `requests`.
    """
    for axes, lines in _panels(means, form, file):
        for series, rows in lines:
            if (counts := delays(rows[0]["_place"])).is_empty():
                continue
            at, shares = counts["delay_us"], counts["requests"] / counts["requests"].sum()
            style: Look = series.look | {"markevery": [-1]}
            if tail:
                axes.step(at, shares.cum_sum(reverse=True), where="pre", **style)
            else:
                axes.step([at[0], *at], [0, *shares.cum_sum()], where="post", **style)
        if axes.lines:
            logarithmic(axes, "x")
        if tail and axes.lines:
            logarithmic(axes, "y")
        axes.set(
            xlabel="Delay (µs)", ylabel="Share this late or later" if tail else "Cumulative share"
        )
        axes.set_ylim(*(None, 1.3) if tail else (0, 1.03))


def draw_windows(
    means: Means, windows: TableOf, metrics: Sequence[str], form: Format, file: Path
) -> list[Path]:
    """Metrics over the slots of the runs. Returns the files."""

    def plot(axes: Axes, tables: list[tuple[Series, pl.DataFrame]], metric: str) -> None:
        plot_windows(axes, tables, metric)
        axes.set_ylabel(means.wording.metric(metric))

    return _draw_tables(means, windows, metrics, plot, form, file)


def draw_curves(
    means: Means, curves: TableOf, metrics: Sequence[str], heuristic: str, form: Format, file: Path
) -> list[Path]:
    """Trainings against their steps, with bands. Returns the files.

    A table of `curves` has `steps`, each metric with its `_ci95`, and for a metric `held_out_X`
    also `heuristic_X`.
    """

    def plot(axes: Axes, tables: list[tuple[Series, pl.DataFrame]], metric: str) -> None:
        levels = set[Any]()
        for series, table in tables:
            known = table.drop_nulls(metric).sort("steps")
            steps, mean, half = known.select("steps", metric, f"{metric}_ci95").to_numpy().T
            axes.plot(steps, mean, markevery=len(known) // 12 + 1, **series.look)
            low = (mean - half).clip(0 if metric.endswith("pairs_per_slot") else -math.inf)
            axes.fill_between(steps, low, mean + half, color=series.look["color"], alpha=0.15, lw=0)
            if metric.startswith("held_out_"):
                levels.add(known[metric.replace("held_out_", "heuristic_")].mean())
        for level in levels - {None}:
            axes.axhline(level, **GUIDE)
        axes.set(xlabel="Environment steps", ylabel=means.wording.metric(metric), xlim=(0, None))
        axes.locator_params("x", nbins=4)

    extra = [Series(heuristic, GUIDE)] if heuristic else []
    return _draw_tables(means, curves, metrics, plot, form, file, extra)


def _draw_tables(
    means: Means,
    table_of: TableOf,
    metrics: Sequence[str],
    plot: Callable[[Axes, list[tuple[Series, pl.DataFrame]], str], None],
    form: Format,
    file: Path,
    also_in_legend: Sequence[Series] = (),
) -> list[Path]:
    arranged = arrange(means)
    titles, legend = [title for title, _ in arranged.panels], [*arranged.legend, *also_in_legend]
    tables = [
        [(series, table_of(rows[0]["_place"])) for series, rows in lines]
        for _, lines in arranged.panels
    ]
    files = dict(pages(file, metrics, len(titles), form))
    for page, some in files.items():
        with small_multiples(page, len(some), titles, form, legend, arranged.note) as panels:
            for metric, row in zip(some, panels.by_metric, strict=True):
                for axes, each in zip(row, tables, strict=True):
                    plot(axes, each, metric)
                share_y(row)
    return list(files)


def _panels(
    means: Means, form: Format, file: Path, marks_growing: bool = False, **changes: Any
) -> Iterator[tuple[Axes, list[Line]]]:
    arranged = arrange(means)
    titles = [title for title, _ in arranged.panels]
    legend = [Series(label, look | changes) for label, look in arranged.legend]
    note = notes_on(means, arranged) if marks_growing else arranged.note
    with small_multiples(file, 1, titles, form, legend, note, narrowest=2.2) as panels:
        yield from zip(panels.by_metric[0], (lines for _, lines in arranged.panels), strict=True)
