"""The figures of the reproduction."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qnexp.figures.charts import plot_windows, small_multiples
from qnexp.figures.formats import Format
from qnexp.figures.labels import SCHEDULERS, metric_label
from qnexp.figures.style import Series, figure, look, scheduler_looks


def draw_beside_published(
    cases: Mapping[str, pl.DataFrame], metrics: Sequence[str], names: Mapping[str, str], file: Path
) -> None:
    """A panel for each metric and case. A case's rows are those of reproduction.csv."""
    with figure(file, file.with_suffix(".pdf"), size=(10.5, 4.7)) as drawing:
        grid = drawing.subplots(len(metrics), len(cases), sharey=True, squeeze=False)
        for axes, (metric, values) in zip(grid.flat, product(metrics, cases.values()), strict=True):
            _plot_beside(axes, values.filter(metric=metric), list(names))
            axes.set_xlabel(metric_label(metric))
        for axes, title in zip(grid[0], cases, strict=True):
            axes.set_title(title, size=9, weight="bold")
        grid[0, 0].set_yticks(range(len(names)), names.values())
        grid[0, 0].set_ylim(len(names) - 0.5, -0.5)
        handles = grid[0, 0].get_legend_handles_labels()
        drawing.legend(*handles, loc="outside lower center", ncols=2)


def draw_window_grid(
    cases: Mapping[str, Mapping[str, pl.DataFrame]], metrics: Sequence[str], file: Path
) -> None:
    """A row of panels for each metric. A case holds each scheduler's windows."""
    looks = scheduler_looks(name for case in cases.values() for name in case)
    series = {name: Series(SCHEDULERS[name], own) for name, own in looks.items()}
    with small_multiples(file, len(metrics), list(cases), Format(), [*series.values()]) as panels:
        for metric, row in zip(metrics, panels.by_metric, strict=True):
            for axes, windows in zip(row, cases.values(), strict=True):
                plot_windows(axes, [(series[name], windows[name]) for name in windows], metric)


def _plot_beside(axes: Axes, values: pl.DataFrame, schedulers: list[str]) -> None:
    places = [schedulers.index(name) for name in values["scheduler"]]
    published, means, widths = values.select("published", "mean", "ci95").to_numpy().T
    axes.plot(
        published, places, "D", color="#c0271c", fillstyle="none", label="Published (Ni and Ho)"
    )
    style = look(0, linestyle="none", label="qnexp, with its 95% interval")
    axes.errorbar(means, places, xerr=widths, **style)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    # The wide interval of a scheduler with few seeds may run off the panel, not squeeze the rest.
    in_view = np.where(values["runs"] == values["runs"].max(), np.nan_to_num(widths), 0)
    ends = np.concatenate([published, means - in_view, means + in_view])
    margin = 0.1 * (np.nanmax(ends) - np.nanmin(ends))
    axes.set_xlim(np.nanmin(ends) - margin, np.nanmax(ends) + margin)
