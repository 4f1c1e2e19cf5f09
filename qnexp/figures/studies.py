"""The figures of `qnexp solve`, `qnexp sensitivity` and `qnexp evaluate`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from qnexp.figures.charts import (
    grid,
    group_digits,
    keep_first,
    logarithmic,
    spans_decades,
    swept_axis,
    wrapped,
)
from qnexp.figures.labels import Wording, in_a_sentence, split_unit
from qnexp.figures.spelling import printable, shortened, typed
from qnexp.figures.style import COLOURS, Series, look, scheduler_looks

_GUIDE: dict[str, Any] = {"color": "#555555", "linestyle": (0, (4, 2)), "linewidth": 0.9}
_ROW_INCHES = 0.21
_MOST_PANELS = 24
_LONGEST_NAME = 44


class Curve(NamedTuple):
    overrides: Sequence[str]
    points: Sequence[tuple[float, float | None, float | None]]
    """Each value of the key, with the metric's mean and the half-width of its interval."""
    crossing: Sequence[float | None]
    """The answer, and the two ends of its interval."""


class Bar(NamedTuple):
    key: str
    size: float | None
    ci95: float | None
    note: str


class Score(NamedTuple):
    label: str
    mean: float | None
    ci95: float | None
    is_evaluated: bool


class Scores(NamedTuple):
    title: str
    metric: str
    ceiling: float | None
    scores: Sequence[Score]


def draw_search(
    curves: Sequence[Curve], key: str, metric: str, target: float, log: bool, file: Path
) -> None:
    """Each case's trials against the target, with a band over the interval of its answer."""
    wording, series = Wording(), _series([each.overrides for each in curves])
    legend = [each for each in series if each.label] + [Series(f"Target: {typed(target)}", _GUIDE)]
    if any(each.crossing[0] is not None for each in curves):
        band = {"color": "#dddddd", "linewidth": 7, "solid_capstyle": "butt"}
        legend.append(Series("Interval of the answer", band))
    tables = [np.array(each.points, np.float64) for each in curves]
    with grid(file, (1, 1), (5.2, 3.2), legend) as ((axes,),):
        axes.axhline(target, **_GUIDE)
        for curve, table, (_, style) in zip(curves, tables, series, strict=True):
            values, means, widths = table.T
            # An interval of a positive quantity ends above 0.
            below = widths if (means < 0).any() else np.minimum(widths, 0.9 * means)
            axes.errorbar(values, means, (below, widths), elinewidth=0.7, **style)
            value, low, high = curve.crossing
            if value is not None and low is not None and high is not None:
                axes.axvspan(low, high, color=style["color"], alpha=0.15, linewidth=0)
                axes.axvline(value, color=style["color"], linewidth=0.7)
        values, means, _ = np.concatenate(tables).T
        if log:
            logarithmic(axes, "x", values)
        else:
            swept_axis(axes, values, log=False)
        if spans_decades(metric, [*means, target]):
            logarithmic(axes, "y", [*means, target])
        group_digits(axes)
        axes.set(xlabel=wrapped(wording.key(key), 4.5), ylabel=wrapped(wording.metric(metric), 2.8))


def _series(cases: Sequence[Sequence[str]]) -> list[Series]:
    """Cases that differ only in their scheduler look as that scheduler does everywhere."""
    if all(len(each) == 1 and each[0].startswith("scheduler=") for each in cases):
        names = [each[0].removeprefix("scheduler=") for each in cases]
        looks = scheduler_looks(names)
        return [Series(Wording().value("scheduler", name), looks[name]) for name in names]
    return [Series(printable(" ".join(each)), look(n)) for n, each in enumerate(cases)]


def draw_elasticities(
    panels: Sequence[tuple[Sequence[str], Sequence[Bar]]], metric: str, file: Path
) -> None:
    """A panel for each case, given by its overrides, with a bar for each key."""
    panels = [each for each in panels if each[1]][:_MOST_PANELS]
    rows = [len(bars) + 1 for _, bars in panels]
    height = _ROW_INCHES * sum(rows) + 0.45 * len(panels) + 0.3
    name = in_a_sentence(split_unit(Wording().metric(metric))[0])
    with grid(file, (len(panels), 1), (6.2, height)) as every:
        for (axes,), (overrides, bars) in zip(every, panels, strict=True):
            sizes, widths = np.array([bar[1:3] for bar in bars], np.float64).T
            colours = [COLOURS[0 if size > 0 else 4] for size in sizes]
            lines = {"elinewidth": 0.8, "capsize": 2, "capthick": 0.8}
            axes.barh(range(len(bars)), sizes, 0.65, xerr=widths, color=colours, error_kw=lines)
            axes.axvline(0, color="black", linewidth=0.6)
            labels = (
                shortened(printable(bar.key), _LONGEST_NAME) + f" ({bar.note})" * bool(bar.note)
                for bar in bars
            )
            axes.set_yticks(range(len(bars)), labels)
            axes.set_ylim(len(bars) - 0.4, -0.6)
            axes.use_sticky_edges = False
            axes.grid(False, axis="y")
            axes.set_title(wrapped(printable(" ".join(overrides)), 3.5), loc="left")
            if axes is not every[0][0]:
                axes.sharex(every[0][0])
        axes.autoscale(axis="x")
        axes.set_xlabel(wrapped(f"Elasticity of {name}", 3.4) + "\n(% for each % of the key)")


def draw_scores(panels: Sequence[Scores], file: Path) -> None:
    """A panel for each scenario, with its schedulers from the best down, and its ceiling."""
    panels = panels[:_MOST_PANELS]
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    height = rows * (_ROW_INCHES * max(len(each.scores) for each in panels) + 0.8)
    own, other = look(4, linestyle="none", marker="D"), look(0, linestyle="none")
    legend = [Series("Evaluated", own), Series("Baseline", other), Series("Ceiling", _GUIDE)]
    with grid(file, (rows, columns), (max(3.5 * columns, 4.5), height), legend) as every:
        kept = keep_first([axes for row in every for axes in row], len(panels))
        for axes, panel in zip(kept, panels, strict=True):
            scores = sorted(panel.scores, key=lambda s: math.inf if s.mean is None else -s.mean)
            for place, score in enumerate(scores):
                if score.mean is None:
                    where = axes.get_yaxis_transform()
                    axes.text(0.02, place, "no result", transform=where, va="center", size=7)
                else:
                    style = own if score.is_evaluated else other
                    axes.errorbar(score.mean, place, xerr=score.ci95, **style)
            if panel.ceiling is not None:
                axes.axvline(panel.ceiling, **_GUIDE)
            axes.set_yticks(range(len(scores)), [wrapped(each.label, 1.5) for each in scores])
            axes.set_ylim(len(scores) - 0.5, -0.5)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.set_title(wrapped(panel.title, 2.4), loc="left")
            axes.set_xlabel(Wording().metric(panel.metric))
