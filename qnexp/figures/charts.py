"""Figures of several panels that share one legend."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import polars as pl
from matplotlib.axes import Axes as Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from qnexp.figures.labels import metric_label
from qnexp.figures.looks import Series
from qnexp.figures.looks import look as look
from qnexp.figures.scales import logarithmic as logarithmic
from qnexp.figures.style import figure

_CHARACTERS_PER_INCH = 15.5
_LEGEND_CHARACTERS_PER_INCH = 18
_HANDLE_CHARACTERS = 9


def wrapped(text: str, inches: float) -> str:
    """At most three lines of about that width."""
    wide = sum(each.isupper() + 2 * (ord(each) >= 0x1100) for each in text) / (len(text) or 1)
    room = inches * _CHARACTERS_PER_INCH / (1 + 0.5 * max(0, wide - 0.2))
    lines = textwrap.wrap(text, max(8, int(room)))
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], "…" + lines[-1]])


def add_legend(
    parent: Axes | Figure, legend: Sequence[Series], inches: float, **options: Any
) -> None:
    handles = [Line2D([], [], **series.look) for series in legend]
    # matplotlib 3.9 would leave out a label that starts with an underscore.
    added = parent.legend(handles, [" "] * len(legend), **options)
    for text, series in zip(added.get_texts(), legend, strict=True):
        text.set_text(wrapped(series.label, inches))


@contextmanager
def grid(
    file: Path,
    shape: tuple[int, int],
    size: tuple[float, float],
    legend: Sequence[Series] = (),
    legend_title: str | None = None,
    in_print: bool = True,
) -> Iterator[list[list[Axes]]]:
    """Rows of panels over a legend, saved as the PNG `file` and as a PDF beside it.

    The legend adds to the height in `size`.
    """
    width, height = size
    labels = [wrapped(series.label, width - 0.6) for series in legend]
    across = _legend_columns(labels, width if in_print else width * 7 / 9)
    lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / across) + bool(legend_title)
    size = (width, height + (0.15 if in_print else 0.2) * lines)
    with figure(file, file.with_suffix(".pdf"), size=size, in_print=in_print) as drawing:
        yield drawing.subplots(*shape, squeeze=False).tolist()
        if any(labels):
            place = "outside lower center"
            add_legend(drawing, legend, width - 0.6, loc=place, ncols=across, title=legend_title)


@contextmanager
def panels(
    file: Path,
    count: int,
    columns: int,
    legend: Mapping[int, str] | Sequence[Series],
    inches: tuple[float, float] = (3.3, 2.6),
) -> Iterator[list[Axes]]:
    """`count` panels of `inches` each, for the screen. A mapping names the series by number."""
    if isinstance(legend, Mapping):
        legend = [Series(label, look(number)) for number, label in legend.items()]
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = max(5.5, inches[0] * columns), max(3.6 if count == 1 else 0, inches[1] * rows)
    with grid(file, (rows, columns), size, legend, in_print=False) as every:
        yield keep_first([axes for row in every for axes in row], count)


def keep_first(panels: list[Axes], count: int) -> list[Axes]:
    for axes in panels[count:]:
        axes.remove()
    return panels[:count]


def letter(panels: Sequence[Axes], titles: Sequence[str], inches: float) -> None:
    """Titles that start with (a), (b) and so on, for a caption to refer to."""
    lettered = 1 < len(panels) <= len(ascii_lowercase)
    for place, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        text = f"({ascii_lowercase[place]}) {title}" if lettered else title
        axes.set_title(wrapped(text, inches), loc="left", y=1)


def plot_windows(axes: Axes, windows: Sequence[tuple[Series, pl.DataFrame]], metric: str) -> None:
    """One metric over the run, for each series."""
    for place, (series, table) in enumerate(windows):
        step = max(1, len(table) // 5)
        marks = {"markevery": (place % step, step), "markersize": 0.8 * series.look["markersize"]}
        axes.plot(table["last_slot"], table[metric].cast(pl.Float64), **series.look | marks)
    label = metric_label("successes_per_slot" if metric == "succeeded" else metric)
    axes.set(xlabel="Slot", ylabel=label, xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    """The most that fit, with the rows filled evenly."""
    lengths = [max(map(len, label.split("\n"))) + _HANDLE_CHARACTERS for label in labels]
    for rows in range(1, len(labels)):
        across = math.ceil(len(labels) / rows)
        # matplotlib fills column by column, and gives the first ones what is left over.
        each, extra = divmod(len(labels), across)
        starts = [column * each + min(column, extra) for column in range(across + 1)]
        widths = (max(lengths[starts[column] : starts[column + 1]]) for column in range(across))
        if sum(widths) <= inches * _LEGEND_CHARACTERS_PER_INCH:
            return across
    return 1
