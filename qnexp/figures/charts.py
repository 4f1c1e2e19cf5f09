"""Figures of several panels that share one legend."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import polars as pl
from matplotlib.axes import Axes as Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from qnexp.figures.style import figure
from qnexp.simulation.metrics import LABELS

# Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
_COLOURS = ("#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#000000", "#999999")
_MARKERS = "osD^vPXh"
_DASHES = ("-", "--", ":", "-.")
_MOST_LEGEND_ENTRIES = 32
_CHARACTERS_PER_INCH = 13


def look(series: int, **changes: Any) -> dict[str, Any]:
    """The colour, marker and dashes of the series with this number, the same in every figure."""
    lap, colour = divmod(series, len(_COLOURS))
    return {
        "color": _COLOURS[colour],
        "marker": _MARKERS[(colour + lap) % len(_MARKERS)],
        "linestyle": _DASHES[lap % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.3,
        **changes,
    }


def crossed(pairs: Sequence[tuple[str, str]]) -> list[int]:
    """Series numbers that give each first name a colour and each second its dashes, if they fit.

    >>> crossed([("milp", "ws10"), ("ppo", "ws10"), ("ppo", "ws20")])
    [0, 1, 9]
    """
    firsts, seconds = (list(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
    if not 1 < len(firsts) <= len(_COLOURS) or len(seconds) > len(_DASHES):
        return list(range(len(pairs)))
    return [firsts.index(first) + len(_COLOURS) * seconds.index(second) for first, second in pairs]


def logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """Call it after plotting. The usual tick labels are formulas, which our style turns off."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if high < (40 if which == "x" else 200) * low else (1,))
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def wrapped(text: str, inches: float) -> str:
    """At most three lines of about that width."""
    lines = textwrap.wrap(text, int(inches * _CHARACTERS_PER_INCH))
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], "…" + lines[-1]])


@contextmanager
def panels(
    file: Path,
    count: int,
    columns: int,
    legend: Mapping[int, str],
    inches: tuple[float, float] = (3.3, 2.6),
) -> Iterator[list[Axes]]:
    """`count` panels of `inches` each, saved as the PNG `file` and as a PDF beside it.

    `legend` names the series, by number.
    """
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width = max(5.5, inches[0] * columns)
    labels = [wrapped(label, width - 1) for label in legend.values()][:_MOST_LEGEND_ENTRIES]
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    across = max(1, min(len(labels), int(width * _CHARACTERS_PER_INCH / (longest + 5))))
    across = math.ceil(len(labels) / math.ceil(len(labels) / across))  # Fills rows evenly.
    legend_lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / across)
    height = max(3.6 if count == 1 else 0, inches[1] * rows) + 0.2 * legend_lines
    with figure(file, file.with_suffix(".pdf"), size=(width, height)) as drawing:
        yield [drawing.add_subplot(rows, columns, place + 1) for place in range(count)]
        if any(labels):
            handles = [Line2D([], [], **look(series)) for series in legend][: len(labels)]
            cut = f"The first {len(labels)} of {len(legend)}" if len(labels) < len(legend) else None
            drawing.legend(handles, labels, loc="outside lower center", ncols=across, title=cut)
        # Lay out once, not again for each format.
        drawing.draw_without_rendering()
        drawing.set_layout_engine("none")


def plot_windows(axes: Axes, windows: dict[int, pl.DataFrame], metric: str) -> None:
    """One metric over the run, for each numbered series."""
    for series, table in windows.items():
        style = look(series, markevery=max(1, len(table) // 5), markersize=3)
        axes.plot(table["last_slot"], table[metric].cast(pl.Float64), **style)
    label = "Successes per slot" if metric == "succeeded" else LABELS[metric]
    axes.set(xlabel="Slot", ylabel=label, xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
