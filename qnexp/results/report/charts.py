"""Figures of several panels that share one legend."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from qnexp.results.style import figure

# Paul Tol's "muted" colours, which colour-blind readers can tell apart.
_COLOURS = ("#332288", "#88ccee", "#117733", "#999933", "#cc6677", "#aa4499", "#882255", "#44aa99")
_MARKERS = "osD^vPX"
_DASHES = ("-", "--", ":", "-.")
_MOST_LEGEND_ENTRIES = 32
_CHARACTERS_PER_INCH = 13


def look(series: int) -> dict[str, Any]:
    """The colour, marker and dashes of the series with this number, the same in every figure."""
    lap, colour = divmod(series, len(_COLOURS))
    return {
        "color": _COLOURS[colour],
        "marker": _MARKERS[series % len(_MARKERS)],
        "linestyle": _DASHES[lap % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.3,
    }


def logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """Call it after plotting. The usual tick labels are formulas, which our style turns off."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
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
    legend: Sequence[str] = (),
    inches: tuple[float, float] = (3.3, 2.6),
) -> Iterator[list[Axes]]:
    """`count` panels of `inches` each, saved as the PNG `file` and as a PDF beside it."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width = max(5.5, inches[0] * columns)
    labels = [wrapped(label, width - 1) for label in legend[:_MOST_LEGEND_ENTRIES]]
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    across = max(1, min(len(labels), int(width * _CHARACTERS_PER_INCH / (longest + 5))))
    legend_lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / across)
    height = max(3.6 if count == 1 else 0, inches[1] * rows) + 0.2 * legend_lines
    with figure(file, file.with_suffix(".pdf"), size=(width, height)) as drawing:
        yield [drawing.add_subplot(rows, columns, place + 1) for place in range(count)]
        if any(labels):
            handles = [Line2D([], [], **look(series)) for series in range(len(labels))]
            cut = f"The first {len(labels)} of {len(legend)}" if len(labels) < len(legend) else None
            drawing.legend(handles, labels, loc="outside lower center", ncols=across, title=cut)
        # Lay out once, not again for each format.
        drawing.draw_without_rendering()
        drawing.set_layout_engine("none")
