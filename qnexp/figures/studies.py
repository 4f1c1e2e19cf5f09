"""The figures of `qnexp solve`, `sensitivity`, `evaluate` and `reproduce`."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain, groupby, product
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from qnexp.figures.charts import (
    Axes,
    facets,
    grid,
    logarithmic,
    plot_windows,
    spans_decades,
    swept_axis,
    wrapped,
)
from qnexp.figures.labels import Wording, in_a_sentence, metric_label, split_unit
from qnexp.figures.spelling import typed
from qnexp.figures.style import COLOURS, GUIDE, Series, look, scheduler_looks, series_of
from qnexp.messages import printable, shortened
from qnexp.simulation.catalog import is_lower_better

_MOST_PANELS = 24
_BAND = {"linewidth": 6, "solid_capstyle": "butt"}
_ROLES = {
    "evaluated": Series("Evaluated", look(4, linestyle="none", marker="D")),
    "baseline": Series("Baseline", look(0, linestyle="none")),
    "reference": Series("Sees more, so is no rival", look(0, linestyle="none", fillstyle="none")),
}

Rows = Sequence[Mapping[str, Any]]
_PUBLISHED = look(4, linestyle="none", marker="D", fillstyle="none")
_OURS = look(0, linestyle="none")


def draw_search(entries: Rows, metric: str, target: float, log: bool, file: Path) -> None:
    """Each case's trials against the target, with a band over the interval of its answer."""
    if not (entries := [each for each in entries if each["trials"]]):
        return
    names = [printable(" ".join(each["overrides"])).removeprefix("scheduler=") for each in entries]
    lines = [(name, Wording().value("scheduler", name)) for name in names]
    series = series_of(lines, are_schedulers=True).values()
    legend = [each for each in series if each.label] + [Series(f"Target: {typed(target)}", GUIDE)]
    if any(each["met"] for each in entries):
        legend.append(Series("Interval of the answer", _BAND | {"color": "#dddddd"}))
    with grid(file, (1, 1), (5.2, 3.2), legend) as ((axes,),):
        axes.axhline(target, **GUIDE)
        for entry, (_, style) in zip(entries, series, strict=True):
            values, means, widths = _columns(entry["trials"], "value", "mean", "ci95")
            # An interval of a positive quantity ends above 0.
            below = widths if (means < 0).any() else np.minimum(widths, 0.9 * means)
            axes.errorbar(values, means, (below, widths), elinewidth=0.7, **style)
            if entry["met"]:
                axes.axvspan(entry["low"], entry["high"], color=style["color"], alpha=0.15, lw=0)
                axes.axvline(entry["value"], color=style["color"], linewidth=0.7)
        values, means = _columns([t for each in entries for t in each["trials"]], "value", "mean")
        swept_axis(axes, values, log)
        if spans_decades(metric, [*means, target]):
            logarithmic(axes, "y", [*means, target])
        axes.set(xlabel=Wording().key(entries[0]["key"]), ylabel=metric_label(metric))


def draw_effects(rows: Rows, metric: str, sides: Sequence[str], file: Path) -> None:
    """A panel for each case, with two bars for each key."""
    panels = [list(own) for _, own in groupby(rows, itemgetter("overrides"))][:_MOST_PANELS]
    height = sum(0.26 * len(own) + 0.7 for own in panels) + 0.2
    colours = {"better": COLOURS[0], "worse": COLOURS[4]}
    labels = f"Imperfection {sides[0]}", f"Imperfection {sides[1]}, or added to a perfect part"
    legend = list(map(Series, labels, (_BAND | {"color": each} for each in colours.values())))
    with grid(file, (len(panels), 1), (6.6, height), legend) as every:
        for (axes,), own in zip(every, panels, strict=True):
            for shift, (side, colour) in zip((-0.19, 0.19), colours.items(), strict=True):
                sizes, widths = 100 * _columns(own, side, f"{side}_ci95")
                places = np.arange(len(own)) + shift
                axes.barh(places, sizes, 0.38, xerr=widths, color=colour, error_kw={"lw": 0.8})
            axes.axvline(0, color="black", linewidth=0.6)
            axes.use_sticky_edges = False
            axes.grid(False, axis="y")
            axes.sharex(every[0][0])
            _list_down(
                axes, [shortened(printable(row["key"]), 44) for row in own], own[0]["overrides"]
            )
        axes.autoscale(axis="x")
        axes.set_xlabel(f"Change of {in_a_sentence(split_unit(metric_label(metric))[0])} (%)")


def draw_scores(panels: Sequence[Rows], file: Path) -> Path:
    """A panel for each scenario."""
    panels, columns = panels[:_MOST_PANELS], min(len(panels), 2)
    shape = math.ceil(len(panels) / columns), columns
    roles = {row["role"] for rows in panels for row in rows}
    legend = [series for role, series in _ROLES.items() if role in roles]
    legend += [Series("Ceiling", GUIDE)] if any(rows[0]["ceiling"] for rows in panels) else []
    size = max(3.6 * columns, 4.5), shape[0] * (0.62 + 0.24 * max(map(len, panels)))
    with grid(file, shape, size, legend) as every:
        for axes, rows in zip(chain(*every), panels, strict=False):
            names = [wrapped(row["scheduler"].replace(" scheduler.", " "), 1.7) for row in rows]
            for place, row in enumerate(rows):
                if row["mean"] is None:
                    where = axes.get_yaxis_transform()
                    axes.text(0.02, place, "no result", transform=where, va="center", size=7)
                else:
                    axes.errorbar(row["mean"], place, xerr=row["ci95"], **_ROLES[row["role"]].look)
            if ceiling := rows[0]["ceiling"]:
                axes.axvline(ceiling, **GUIDE)
            # So that better is to the right in every panel.
            axes.xaxis.set_inverted(is_lower_better(rows[0]["metric"]))
            axes.set_xlabel(metric_label(rows[0]["metric"]))
            axes.locator_params("x", nbins=3)
            _list_down(axes, names, rows[0]["scenario"])
    return file


def draw_beside_published(values: pl.DataFrame, file: Path) -> None:
    """The successes and delays in reproduction.csv, with a panel for each network and retries."""
    cases = values.partition_by("topology", "retries.max", as_dict=True)
    names = values["scheduler"].unique(maintain_order=True).to_list()
    labels = [Wording().value("scheduler", name) for name in names]
    panels = product(["succeeded", "mean_delay_us"], cases)
    legend = [Series("Published (Ni and Ho)", _PUBLISHED), Series("qnexp, 95% interval", _OURS)]
    with grid(file, (2, len(cases)), (9.5, 4), legend) as every:
        for axes, (metric, case) in zip(chain(*every), panels, strict=True):
            rows = cases[case].filter(metric=metric)
            places = list(map(names.index, rows["scheduler"]))
            published, means, widths = rows.select("published", "mean", "ci95").to_numpy().T
            axes.plot(published, places, **_PUBLISHED)
            axes.errorbar(means, places, xerr=widths, **_OURS)
            axes.set_xlabel(metric_label(metric))
            _list_down(axes, labels, f"{case[0]}, retries.max={case[1]}")
            axes.tick_params(labelleft=case == next(iter(cases)))
            axes.locator_params("x", nbins=3)
            axes.margins(x=0.1)


def draw_window_grid(
    cases: Mapping[str, Mapping[str, pl.DataFrame]], metrics: Sequence[str], file: Path
) -> list[Path]:
    """A row of panels for each metric. A case holds each scheduler's windows."""
    looks = scheduler_looks(chain(*cases.values()))
    series = {name: Series(Wording().value("scheduler", name), own) for name, own in looks.items()}

    def plot(panels: list[Axes], metric: str) -> None:
        for axes, windows in zip(panels, cases.values(), strict=True):
            plot_windows(axes, [(series[name], windows[name]) for name in windows], metric)

    return facets(file, metrics, list(cases), plot, legend=list(series.values()))


def _list_down(axes: Axes, labels: Sequence[str], title: str) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.set_title(title, loc="left")


def _columns(rows: Rows, *names: str) -> Any:
    return np.array([[row[name] for row in rows] for name in names], np.float64)
