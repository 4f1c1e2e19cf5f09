"""The figures of a comparison that have a panel for each scenario."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.figures.charts import (
    Axes,
    logarithmic,
    plot_windows,
    share_y,
    small_multiples,
    spans_decades,
)
from qnexp.figures.formats import Format
from qnexp.figures.means import Means, numbers
from qnexp.figures.style import Look, Series
from qnexp.figures.sweep import Line, arrange

TableOf = Callable[[int], pl.DataFrame]
"""The table of the experiment in this row of the frame."""
_BESIDE_POINT: Any = {"textcoords": "offset points", "ha": "right", "size": 7}


def draw_tradeoff(means: Means, form: Format, file: Path) -> None:
    note = "† The queue kept growing" * any(row["queue_growing"] for row in means.rows)
    for axes, lines in _panels(means, form, file, note, linestyle="none"):
        for series, rows in lines:
            columns = ("mean_delay_us", "succeeded", "succeeded_ci95", "mean_delay_us_ci95")
            delay_us, succeeded, yerr, xerr = (numbers(rows, column) for column in columns)
            style: Look = series.look | {"linestyle": "none", "elinewidth": 0.8}
            axes.errorbar(delay_us, succeeded, yerr, xerr, **style)
            if rows[0]["queue_growing"]:
                point = delay_us[0], succeeded[0]
                axes.annotate("†", point, (-3, 3), in_layout=False, **_BESIDE_POINT)
        label = means.wording.metric
        axes.set(xlabel=label("mean_delay_us"), ylabel=label("succeeded"))
        if spans_decades("mean_delay_us", numbers([r[0] for _, r in lines], "mean_delay_us")):
            logarithmic(axes, "x")


def draw_delays(means: Means, delays: TableOf, form: Format, file: Path) -> None:
    """A table of `delays` has `delay_us` in rising order, and `requests`."""
    for axes, lines in _panels(means, form, file):
        for series, rows in lines:
            if not (counts := delays(rows[0]["_place"])).is_empty():
                share = counts["requests"].cum_sum() / counts["requests"].sum()
                style: Look = series.look | {"markevery": [-1], "where": "post"}
                axes.step([counts["delay_us"][0], *counts["delay_us"]], [0, *share], **style)
        if axes.lines:
            logarithmic(axes, "x")
        axes.set(xlabel="Delay (µs)", ylabel="Cumulative share", ylim=(0, 1.03))


def draw_windows(
    means: Means, windows: TableOf, metrics: Sequence[str], form: Format, file: Path
) -> None:
    arranged = arrange(means)
    titles = [title for title, _ in arranged.panels]
    tables = [
        [(series, windows(rows[0]["_place"])) for series, rows in lines]
        for _, lines in arranged.panels
    ]
    with small_multiples(
        file, len(metrics), titles, form, arranged.legend, arranged.note
    ) as panels:
        for metric, row in zip(metrics, panels.by_metric, strict=True):
            log = metric == "mean_delay_us" and spans_decades(metric, numbers(means.rows, metric))
            for axes, each in zip(row, tables, strict=True):
                plot_windows(axes, each, metric)
                per_slot = "successes_per_slot" if metric == "succeeded" else metric
                axes.set_ylabel(means.wording.metric(per_slot))
                if log and any(table[metric].count() for _, table in each):
                    logarithmic(axes, "y")
            share_y(row)


def _panels(
    means: Means, form: Format, file: Path, note: str | None = None, **changes: Any
) -> Iterator[tuple[Axes, list[Line]]]:
    arranged = arrange(means)
    titles = [title for title, _ in arranged.panels]
    legend = [Series(label, look | changes) for label, look in arranged.legend]
    note = ". ".join(filter(None, [arranged.note, note])) or None
    with small_multiples(file, 1, titles, form, legend, note, narrowest=2.2) as panels:
        yield from zip(panels.by_metric[0], (lines for _, lines in arranged.panels), strict=True)
