"""The figures of `qnexp solve` and `qnexp sensitivity`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qnexp.figures.charts import (
    grid,
    group_digits,
    logarithmic,
    spans_decades,
    swept_axis,
    wrapped,
)
from qnexp.figures.labels import Wording, in_a_sentence, split_unit
from qnexp.figures.spelling import typed
from qnexp.figures.style import COLOURS, Series, look, scheduler_looks
from qnexp.messages import printable, shortened

_GUIDE: dict[str, Any] = {"color": "#555555", "linestyle": (0, (4, 2)), "linewidth": 0.9}
_ROW_INCHES = 0.26
_MOST_PANELS = 24
_LONGEST_NAME = 44


class Curve(NamedTuple):
    overrides: Sequence[str]
    points: Sequence[tuple[float, float | None, float | None]]
    """Each value of the key, with the metric's mean and the half-width of its interval."""
    crossing: Sequence[float | None]
    """The answer, and the two ends of its interval."""


class Bars(NamedTuple):
    key: str
    values: Sequence[float]
    """The key's own, the better and the worse."""
    better: tuple[float | None, float | None]
    """The change of the metric as a share, and the half-width of its interval."""
    worse: tuple[float | None, float | None]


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


def draw_effects(
    panels: Sequence[tuple[Sequence[str], Sequence[Bars]]],
    metric: str,
    sides: Sequence[str],
    file: Path,
) -> None:
    """A panel for each case, given by its overrides, with two bars for each key."""
    panels = [each for each in panels if each[1]][:_MOST_PANELS]
    height = _ROW_INCHES * sum(len(rows) + 1 for _, rows in panels) + 0.45 * len(panels) + 0.2
    name = in_a_sentence(split_unit(Wording().metric(metric))[0])
    colours = COLOURS[0], COLOURS[4]
    labels = f"Imperfection {sides[0]}", f"Imperfection {sides[1]}, or added to a perfect part"
    legend = [
        Series(label, {"color": colour, "linewidth": 6, "solid_capstyle": "butt"})
        for label, colour in zip(labels, colours, strict=True)
    ]
    with grid(file, (len(panels), 1), (6.6, height), legend) as every:
        for (axes,), (overrides, rows) in zip(every, panels, strict=True):
            for side, colour in enumerate(colours):
                sizes, widths = 100 * np.array([row[2 + side] for row in rows], np.float64).T
                places, lines = np.arange(len(rows)) + 0.38 * side - 0.19, {"elinewidth": 0.8}
                axes.barh(places, sizes, 0.38, xerr=widths, color=colour, error_kw=lines)
            axes.axvline(0, color="black", linewidth=0.6)
            axes.set_yticks(range(len(rows)), map(_label, rows))
            axes.set_ylim(len(rows) - 0.4, -0.6)
            axes.use_sticky_edges = False
            axes.grid(False, axis="y")
            axes.set_title(wrapped(printable(" ".join(overrides)), 3.5), loc="left")
            if axes is not every[0][0]:
                axes.sharex(every[0][0])
        axes.autoscale(axis="x")
        axes.set_xlabel(wrapped(f"Change of {name} (%)", 3.2))


def _label(row: Bars) -> str:
    own, *others = row.values
    tried = " / ".join(f"{each:.4g}" for each in others if each != own)
    return f"{shortened(printable(row.key), _LONGEST_NAME)}: {own:.4g}" + (tried and f" → {tried}")
