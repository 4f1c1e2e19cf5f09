"""The figures of a comparison that have a panel for each scenario. Each returns its files."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.figures.charts import Axes, logarithmic, plot_windows, spans_decades
from qnexp.figures.formats import Format
from qnexp.figures.means import Means, numbers
from qnexp.figures.style import GUIDE, Series
from qnexp.figures.sweep import Line, arrange, draw_panels, mark_growing

TableOf = Callable[[int], pl.DataFrame]
"""The table of the experiment in this row of the frame."""


def draw_tradeoff(means: Means, x: str, y: str, form: Format, file: Path) -> list[Path]:
    """One metric against another, with a point for each experiment."""

    def plot(axes: Axes, lines: list[Line], _: str) -> None:
        for series, rows in lines:
            across, up = numbers(rows, x), numbers(rows, y)
            bars = means.error_bars(rows, y), means.error_bars(rows, x)
            axes.errorbar(across, up, *bars, elinewidth=0.8, **series.look)
            mark_growing(axes, rows, zip(across, up, strict=True))
        axes.set(xlabel=means.wording.metric(x), ylabel=means.wording.metric(y))
        if spans_decades(x, numbers([row for _, rows in lines for row in rows], x)):
            logarithmic(axes, "x")

    return draw_panels(arrange(means), [y], plot, form, file)


def draw_delays(means: Means, delays: TableOf, tail: bool, form: Format, file: Path) -> list[Path]:
    """The share of the successes within each delay, or for the `tail` beyond it, on a log axis.

    A table of `delays` has `delay_us` in rising order, and `requests`.
    """

    def plot(axes: Axes, lines: list[Line], _: str) -> None:
        for series, counts in (each for each in _tables(lines, delays) if len(each[1])):
            at, shares = counts["delay_us"], counts["requests"] / counts["requests"].sum()
            if tail:
                axes.step(at, shares.cum_sum(reverse=True), markevery=[-1], **series.look)
            else:
                steps = [at[0], *at], [0, *shares.cum_sum()]
                axes.step(*steps, where="post", markevery=[-1], **series.look)
        if axes.lines:
            logarithmic(axes, "x")
        if axes.lines and tail:
            logarithmic(axes, "y")
        axes.set(xlabel="Delay (µs)", ylabel="Share this late" if tail else "Cumulative share")

    return draw_panels(arrange(means), ["delay"], plot, form, file)


def draw_windows(
    means: Means, windows: TableOf, metrics: Sequence[str], form: Format, file: Path
) -> list[Path]:
    """Metrics over the slots of the runs."""

    def plot(axes: Axes, lines: list[Line], metric: str) -> None:
        plot_windows(axes, _tables(lines, windows), metric)
        axes.set_ylabel(means.wording.metric(metric))

    return draw_panels(arrange(means), metrics, plot, form, file)


def draw_curves(
    means: Means, curves: TableOf, metrics: Sequence[str], heuristic: str, form: Format, file: Path
) -> list[Path]:
    """Trainings against their steps, with bands.

    A table of `curves` has `steps`, each metric with its `_ci95`, and for a metric `held_out_X`
    also `heuristic_X`.
    """

    def plot(axes: Axes, lines: list[Line], metric: str) -> None:
        levels = set[Any]()
        for series, table in _tables(lines, curves):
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

    arranged = arrange(means)
    arranged.legend.extend([Series(heuristic, GUIDE)] if heuristic else [])
    return draw_panels(arranged, metrics, plot, form, file)


def _tables(lines: list[Line], table_of: TableOf) -> list[tuple[Series, pl.DataFrame]]:
    return [(series, table_of(rows[0]["_place"])) for series, rows in lines]
