"""Panels that share a legend, at the size of a paper, and their axes' scales."""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from string import ascii_lowercase
from typing import Any, Literal

import numpy as np
import polars as pl
from matplotlib.axes import Axes as Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from qnexp.figures.formats import Format, inches
from qnexp.figures.labels import metric_label
from qnexp.figures.style import Look, Series, figure, inches_of, width_of

_ROWS_ON_A_PAGE = 4
_ALONG = {"last_slot": "Slot", "steps": "Environment steps", "delay_us": "Delay (µs)"}
_STEPS = {"cumulative_share": "steps-post", "share_this_late": "steps-pre"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def wrapped(text: str, inches: float) -> str:
    """At most three lines of about that width. Text that has lines already keeps them."""
    if "\n" in text or width_of(text, 8) <= inches:
        return text
    lines = textwrap.wrap(text, max(8, int(len(text) * inches / width_of(text, 8))))
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], "…" + lines[-1]])


def add_legend(
    parent: Axes | Figure, legend: Sequence[Series], inches: float, **options: Any
) -> Legend:
    handles = [Line2D([], [], **series.look) for series in legend]
    return parent.legend(handles, [wrapped(series.label, inches) for series in legend], **options)


@contextmanager
def grid(
    file: Path,
    shape: tuple[int, int],
    size: tuple[float, float],
    legend: Sequence[Series] = (),
    note: str | None = None,
) -> Iterator[list[list[Axes]]]:
    """Rows of panels over a legend, saved on leaving as the PNG `file` and as a PDF beside it.

    Titles on the left and labels are wrapped, and a panel without data or a label is removed. The
    legend adds to the height in `size`.
    """
    width, height = size
    with figure(file, file.with_suffix(".pdf"), size=size, layout=None, in_print=True) as drawing:
        panels = drawing.subplots(*shape, squeeze=False)
        yield panels.tolist()
        for axes in (each for each in panels.flat if each in drawing.axes):
            axes.set_ylabel(wrapped(axes.get_ylabel(), height / shape[0] - 0.45))
            if not (axes.has_data() or axes.get_xlabel() or axes.get_ylabel()):
                axes.remove()
        below = 0.0
        if legend or note:
            widest = max((width_of(series.label, 7) for series in legend), default=0)
            ncols = _evenly(len(legend) or 1, most=int(width / (widest + 0.5)))
            place: Look = {"loc": "lower center", "ncols": ncols, "borderaxespad": 0.1}
            added = add_legend(drawing, legend, width - 0.6, title=note, **place)
            below = added.get_window_extent().height / drawing.dpi
        drawing.set_figheight(whole := drawing.get_figheight() + below)
        _lay_out(drawing, bottom=below / whole)


def _lay_out(drawing: Figure, bottom: float) -> None:
    """A layout allows for the heights of titles and x labels, but not for their lengths."""
    layout = TightLayoutEngine(pad=0.5, w_pad=1, rect=(0, bottom, 1, 1))
    layout.execute(drawing)
    for axes in drawing.axes:
        width = inches_of(axes)[0]
        axes.set_title(wrapped(axes.get_title("left"), width + 0.05), loc="left")
        axes.set_xlabel(wrapped(axes.get_xlabel(), width + 0.12))
    if any("\n" in axes.get_title("left") + axes.get_xlabel() for axes in drawing.axes):
        layout.execute(drawing)


def facets(
    file: Path,
    metrics: Sequence[str],
    titles: Sequence[str],
    plot: Callable[[list[Axes], str], object],
    form: Format | None = None,
    legend: Sequence[Series] = (),
    note: str | None = None,
) -> list[Path]:
    """For each metric, `plot` fills a panel for each title, and these share their y axis.

    What would be taller than a page goes on in NAME_2.png and so on, unless the user chose the
    height. Returns the files.
    """
    form, count = form or Format(), len(titles)
    width = inches(form.width or ("two-column" if len(metrics) * count > 1 else "one-column"))
    if count == 1:
        columns, stride = _evenly(len(metrics), int(width / 2.2)), 1
    else:  # Each metric starts a row.
        columns = _evenly(count, int(width / 1.6))
        stride = columns * math.ceil(count / columns)
    on_a_page = len(metrics) if form.height else _ROWS_ON_A_PAGE * columns // stride
    on_a_page, files = _evenly(len(metrics), on_a_page), list[Path]()
    for start in range(0, len(metrics), on_a_page):
        files.append(file.with_stem(f"{file.stem}_{len(files) + 1}") if files else file)
        some = metrics[start : start + on_a_page]
        rows = math.ceil(len(some) * stride / columns)
        usual = 2.5 if rows == 1 else rows * np.clip(0.72 * width / columns, 1.85, 2)
        size = width, max(inches(form.height), 0.95 * rows) if form.height else usual
        with grid(files[-1], (rows, columns), size, legend, note) as every:
            flat = [axes for row in every for axes in row]
            blocks = [flat[place * stride :][:count] for place in range(len(some))]
            for metric, panels in zip(some, blocks, strict=True):
                for axes in panels[1:]:
                    axes.sharey(panels[0])
                plot(panels, metric)
            _caption(blocks, titles, columns)
            if not form.height and flat[0].xaxis.majorTicks[0].label1.get_rotation():
                flat[0].figure.set(figheight=usual + 0.8 * rows)  # Room for slanted names.
    return files


def _caption(blocks: Sequence[Sequence[Axes]], titles: Sequence[str], columns: int) -> None:
    """Letters the panels, and leaves out the labels that a neighbour has too."""
    stacked = len(titles) == columns > 1
    lettered = 1 < len(blocks) * len(titles) <= len(ascii_lowercase)
    for row, panels in enumerate(blocks):
        for place, axes in enumerate(panels):
            letter = f"({ascii_lowercase[row * len(titles) + place]}) " if lettered else ""
            axes.set_title(letter + ("" if stacked and row else titles[place]), loc="left")
            if stacked and panels is not blocks[-1]:
                axes.set_xlabel("")
            if place % columns:
                axes.set_ylabel("")
                axes.tick_params(labelleft=False)


def _evenly(count: int, most: int) -> int:
    """How many go in each part, if parts hold `most` or fewer and are filled evenly."""
    return math.ceil(count / math.ceil(count / max(1, most)))


def plot_windows(axes: Axes, tables: Sequence[tuple[Series, pl.DataFrame]], metric: str) -> None:
    """Each series' column against its slots, steps or delays, in a band if it has intervals."""
    for place, ((_, look), table) in enumerate(tables):
        x, has_band = next(name for name in _ALONG if name in table), f"{metric}_ci95" in table
        table = table.drop_nulls(metric) if has_band else table
        along, up = table[x].to_numpy(), table[metric].cast(pl.Float64).to_numpy()
        step = max(1, len(up) // 5)
        marks = {"markevery": (place % step, step), "markersize": 0.8 * look["markersize"]}
        axes.plot(along, up, drawstyle=_STEPS.get(metric), **look | marks)
        if has_band:
            half = table[f"{metric}_ci95"].to_numpy()
            low = (up - half).clip(-np.inf if metric.endswith("reward") else 0)
            axes.fill_between(along, low, up + half, facecolor=look["color"], alpha=0.15)
        axes.set(xlabel=_ALONG[x], ylabel=metric_label(metric))
    if metric not in _STEPS:
        axes.locator_params("x", nbins=4, integer=True)
        axes.set_xlim(0)
    elif any(len(table) for _, table in tables):
        logarithmic(axes, "x")
        if metric == "share_this_late":
            logarithmic(axes, "y")


def logarithmic(axes: Axes, which: Literal["x", "y"], values: Iterable[float] = ()) -> None:
    """Call it after plotting. If `values` go down to 0, the stretch around 0 is linear."""
    numbers = np.array([value for value in values if math.isfinite(value)])
    axis, set_scale = getattr(axes, f"{which}axis"), getattr(axes, f"set_{which}scale")
    if (numbers <= 0).any():
        least = abs(numbers[numbers != 0]).min(initial=abs(numbers).max() or 1)
        set_scale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.7)
        axes.autoscale(axis=which)
    else:
        set_scale("log")
        low, high = axis.get_view_interval()
        steps = (1, 3) if high < 100 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=4 if which == "x" else 8))
    axis.minorticks_off()  # They are many, and slow to draw.
    axis.set_major_formatter(tick_label)


def spans_decades(metric: str, means: Iterable[float], factor: float = 100) -> bool:
    """One decade is enough for times. A difference stays linear, to show where 0 lies."""
    numbers = [mean for mean in means if math.isfinite(mean) and "_diff" not in metric]
    factor = 10 if metric.endswith(("_us", "_slots", "_ms_per_slot")) else factor
    return bool(numbers) and 0 < factor * min(numbers) < max(numbers)


def swept_axis(axes: Axes, values: Iterable[float], log: bool | None) -> None:
    """By default it is logarithmic if the values span a decade and crowd at its low end."""
    numbers = np.unique(list(values))
    steps = np.diff(np.log10(positive := numbers[numbers > 0]))
    if log is None and len(steps) > 1 and numbers[0] >= 0 and steps.sum() >= 1:
        log = np.median(positive) < 0.35 * positive[-1]
    if not log:
        axes.locator_params("x", integer=bool((numbers % 1 == 0).all()))
        return
    logarithmic(axes, "x", numbers)
    if len(steps) and steps.min() > steps.sum() / 7 and numbers[-1] < 2e5:
        axes.set_xticks(numbers)


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Along the x axis at 0, 1 and so on: wrapped if that is enough, and otherwise slanted."""
    width = inches_of(axes)[0]
    if all(width_of(word, 7.5) <= width / len(names) for name in names for word in name.split()):
        axes.set_xticks(range(len(names)), [wrapped(name, width / len(names)) for name in names])
    else:
        step = math.ceil(len(names) / max(6, 9 * width))
        slanted: Look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        short = [wrapped(name, 1.4) for name in names[::step]]
        axes.set_xticks(range(0, len(names), step), short, **slanted)


def tick_label(value: float, _: object = None) -> str:
    """With commas, or as a power of ten. matplotlib's labels are formulas, which we turn off."""
    if not value or 1e-4 <= abs(value) < 1e7:
        return f"{value:,.10g}".replace("-", "−")
    digits, _, exponent = f"{value:.3e}".partition("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return f"{tick_label(float(digits))}×{power}".removeprefix("1×")
