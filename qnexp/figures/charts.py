"""Panels that share a legend, at the width of a paper or a screen, and their axes' scales."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from string import ascii_lowercase
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes as Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from qnexp.figures.formats import COLUMNS, Format, inches
from qnexp.figures.labels import metric_label
from qnexp.figures.style import ROUND_STEPS, Series, figure

_CHARACTERS_PER_INCH = 15.5
_LEGEND_CHARACTERS_PER_INCH = 18
_HANDLE_CHARACTERS = 9
_NARROWEST_INCHES, _PAGE_INCHES, _ROWS_ON_A_PAGE = 1.6, 8.5, 4


Which = Literal["x", "y"]
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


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
) -> Iterator[list[list[Axes]]]:
    """Rows of panels over a legend, saved as the PNG `file` and as a PDF beside it.

    The legend adds to the height in `size`.
    """
    width, height = size
    labels = [wrapped(series.label, width - 0.6) for series in legend]
    across = _legend_columns(labels, width)
    lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / across) + bool(legend_title)
    size = (width, height + 0.15 * lines)
    with figure(file, file.with_suffix(".pdf"), size=size, in_print=True) as drawing:
        yield drawing.subplots(*shape, squeeze=False).tolist()
        if any(labels):
            place = "outside lower center"
            add_legend(drawing, legend, width - 0.6, loc=place, ncols=across, title=legend_title)


def keep_first(panels: list[Axes], count: int) -> list[Axes]:
    for axes in panels[count:]:
        axes.remove()
    return panels[:count]


def plot_windows(axes: Axes, windows: Sequence[tuple[Series, pl.DataFrame]], metric: str) -> None:
    """One metric over the run, for each series."""
    for place, (series, table) in enumerate(windows):
        step = max(1, len(table) // 5)
        marks = {"markevery": (place % step, step), "markersize": 0.8 * series.look["markersize"]}
        axes.plot(table["last_slot"], table[metric].cast(pl.Float64), **series.look | marks)
    axes.set(xlabel="Slot", ylabel=metric_label(metric), xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=ROUND_STEPS))


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    """As many as fit, with the rows filled evenly."""
    widest = max((len(line) for label in labels for line in label.split("\n")), default=0)
    most = inches * _LEGEND_CHARACTERS_PER_INCH // (widest + _HANDLE_CHARACTERS)
    return _evenly(len(labels) or 1, int(most))


class Panels(NamedTuple):
    by_metric: list[list[Axes]]
    """For each metric, one for each title."""
    inches: tuple[float, float]
    """Of one panel, with its labels."""
    columns: int


@contextmanager
def small_multiples(
    file: Path,
    metrics: int,
    titles: Sequence[str],
    form: Format,
    legend: Sequence[Series] = (),
    note: str | None = None,
) -> Iterator[Panels]:
    """A lettered panel for each metric and each title, saved on leaving."""
    width, rows, columns = _shape(metrics, len(titles), form)
    usual = 2.4 if rows == 1 else min(max(0.72 * width / columns, 1.75), 2)
    title_inches = (width - 0.5) / columns - 0.05
    # With a row for each metric, the titles at the top and the labels at the bottom serve all.
    stacked = len(titles) == columns > 1
    lines = max(wrapped(f"(a) {title}", title_inches).count("\n") for title in titles)
    usual_height = rows * usual + 0.13 * lines * (1 if stacked else rows)
    height = inches(form.height, "height") if form.height else min(usual_height, _PAGE_INCHES)
    with grid(file, (rows, columns), (width, height), legend, note) as every:
        flat = [axes for row in every for axes in row]
        if len(titles) == 1:
            by_metric = [[axes] for axes in keep_first(flat, metrics)]
        else:
            step = len(flat) // metrics
            blocks = (flat[start : start + step] for start in range(0, len(flat), step))
            by_metric = [keep_first(block, len(titles)) for block in blocks]
        used = [axes for block in by_metric for axes in block]
        below = [""] * len(titles) if stacked else [*titles]
        for place, title in enumerate([*titles, *below * (metrics - 1)]):
            letter = f"({ascii_lowercase[place]}) " if 1 < len(used) <= 26 else ""
            used[place].set_title(wrapped(letter + title, title_inches), loc="left", y=1)
        yield Panels(by_metric, (width / columns, height / rows), columns)
        for axes in used:
            group_digits(axes)
            label = axes.get_xlabel() if not stacked or axes in by_metric[-1] else ""
            axes.set_xlabel(wrapped(label, title_inches + 0.15))
            axes.set_ylabel(wrapped(axes.get_ylabel(), height / rows - 0.35))


def pages(
    file: Path, metrics: Sequence[str], titles: int, form: Format
) -> Iterator[tuple[Path, Sequence[str]]]:
    """Files and their metrics. What would be taller than a page goes on in NAME_2.png and so on,
    unless the user chose the height."""
    size = len(metrics)
    while not form.height and size > 1 and _shape(size, titles, form)[1] > _ROWS_ON_A_PAGE:
        size -= 1
    size = _evenly(len(metrics), most=size)
    for page, start in enumerate(range(0, len(metrics), size), 1):
        yield (
            file.with_stem(f"{file.stem}_{page}") if start else file,
            metrics[start : start + size],
        )


def _shape(metrics: int, titles: int, form: Format) -> tuple[float, int, int]:
    """The width in inches, the rows and the columns."""
    width = inches(form.width or list(COLUMNS)[metrics * titles > 1])
    if titles == 1:
        columns = _evenly(metrics, most=2 if metrics == 4 else int(width / 2.2))
        return width, math.ceil(metrics / columns), columns
    columns = _evenly(titles, most=int(width / _NARROWEST_INCHES))
    return width, metrics * math.ceil(titles / columns), columns


def share_y(panels: Sequence[Axes]) -> None:
    """Call it last. Only the first panel of each row keeps its labels."""
    ends = [axes.get_ylim() for axes in panels if axes.has_data()] or [(0, 1)]
    for axes in panels if len(panels) > 1 else ():
        axes.update_datalim([(0, end) for pair in ends for end in pair], updatex=False)
        axes.autoscale(axis="y")
        axes.set_ylim(panels[0].get_ylim())
        if (place := axes.get_subplotspec()) and not place.is_first_col():
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)


def _evenly(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / max(1, most)))


class _Roomy(LogLocator):
    """Decades, with 2 and 5 or more between them where the axis has room when it is drawn."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        across = 0.6 if vmax >= 1e4 else 0.8  # Labels such as 20,000 are wide.
        room = max(2, axis.get_tick_space() * (across if axis.axis_name == "x" else 1))
        if vmin > 0 and vmax < 4 * vmin:
            return MaxNLocator(int(min(room, 5)), steps=ROUND_STEPS).tick_values(vmin, vmax)
        decades = math.log10(vmax / vmin) if vmin > 0 else math.inf
        subs = (1, 2, 5) if 3 * decades <= min(room, 8) else (1, 3) if decades < 2 else (1,)
        self.set_params(subs=subs)
        return super().tick_values(vmin, vmax)


def logarithmic(axes: Axes, which: Which, values: Iterable[float] = ()) -> None:
    """Call it after plotting. If `values` go down to 0, the stretch around 0 is linear."""
    numbers = np.array([value for value in values if math.isfinite(value)])
    axis, set_scale = (
        (axes.xaxis, axes.set_xscale) if which == "x" else (axes.yaxis, axes.set_yscale)
    )
    if (numbers <= 0).any():
        least = abs(numbers[numbers != 0]).min(initial=abs(numbers).max() or 1)
        set_scale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.7)
        axes.autoscale(axis=which)
    else:
        set_scale("log")
        axis.set_major_locator(_Roomy())
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_formatter(NullFormatter())


def swept_axis(axes: Axes, values: Iterable[float], log: bool | None) -> None:
    """By default it is logarithmic if that spreads the values over a decade more evenly."""
    numbers = np.array(sorted(set(values)))
    positive = np.log10(numbers[numbers > 0])
    if log is None:
        decade = len(positive) > 2 and numbers[0] >= 0 and np.ptp(positive) >= 1
        log = bool(decade and 1.5 * _widest_gap(positive) < _widest_gap(numbers[numbers > 0]))
        log = log or bool(decade and np.ptp(positive) >= 2.5)
    if not log:
        whole = all(float(number).is_integer() for number in numbers)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=ROUND_STEPS))
        return
    logarithmic(axes, "x", numbers)
    if len(positive) > 1 and np.diff(positive).min() > np.ptp(positive) / 7 and numbers[-1] < 2e5:
        axes.set_xticks(numbers)
        axes.xaxis.minorticks_off()


def group_digits(axes: Axes) -> None:
    """Commas in the long numbers of linear axes, which would otherwise get a factor."""
    for axis in (axes.xaxis, axes.yaxis):
        is_long = abs(np.array(axis.get_view_interval())).max() >= 1e4
        if is_long and isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(FuncFormatter(_tick))


def spans_decades(metric: str, means: Iterable[float], factor: float = 100) -> bool:
    """Times grow without bound in overload, so one decade is enough for them."""
    numbers = [mean for mean in means if math.isfinite(mean)]
    factor = 10 if metric.endswith(("_us", "_slots", "_ms_per_slot")) else factor
    return bool(numbers) and 0 < factor * min(numbers) < max(numbers)


def _widest_gap(ordered: Any) -> float:
    return float(np.diff(ordered).max() / np.ptp(ordered))


def _tick(value: float, _: object) -> str:
    """With commas, or as a power of ten. The usual labels are formulas, which we turn off."""
    if not value or 1e-4 <= abs(value) < 1e7:
        return f"{value:,.10g}".replace("-", "−")
    digits, _, exponent = f"{value:.3e}".partition("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return f"{_tick(float(digits), None)}×{power}".removeprefix("1×")
