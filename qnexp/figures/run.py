"""The pictures of a run. Every job of a sweep draws them, so what can be is drawn only once."""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qnexp.figures.fonts import keep_as_written
from qnexp.figures.labels import metric_label
from qnexp.figures.looks import COLOURS
from qnexp.figures.maps import SHEET_INCHES
from qnexp.figures.network import plot_attenuation, plot_use
from qnexp.figures.style import quick_png, styled
from qnexp.network.network import Floats, Network

_DPI = 120
_WINDOWED = ("successes_per_slot", "mean_delay_us", "capacity_utilization", "handling_rate")
_WITH_STOCK = (*_WINDOWED, "mean_stock", "mean_queue")
_MOST_KEPT_NETWORKS = 32
_networks: dict[bytes, bytes] = {}


def draw_network(network: Network, file: Path) -> None:
    file.write_bytes(network_png(network))


def network_png(network: Network) -> bytes:
    """The links, coloured by attenuation."""
    shown = (network.links, network.length_km, network.attenuation_db_km, network.endpoints)
    content = [repr(network.nodes).encode(), *(array.tobytes() for array in shown)]
    content.append(b"" if network.positions is None else network.positions.tobytes())
    key = hashlib.sha256(b"|".join(content)).digest()
    if key not in _networks:
        if len(_networks) >= _MOST_KEPT_NETWORKS:
            _networks.clear()
        draw_sheet(lambda axes: plot_attenuation(axes, network), file := BytesIO())
        _networks[key] = file.getvalue()
    return _networks[key]


def draw_load(network: Network, use: Floats, file: Path) -> None:
    draw_sheet(lambda axes: plot_use(axes, network, use), file)


def draw_sheet(plot: Callable[[Axes], object], file: Path | BytesIO) -> None:
    """A PNG of one of the maps."""
    with styled():
        drawing, axes = _sheet()
        try:
            plot(axes)
            keep_as_written(axes.texts)
            quick_png(drawing, file)
        finally:
            for artist in [*axes.texts, *axes.lines, *axes.collections]:
                artist.remove()


def draw_metrics(windows: pl.DataFrame, file: Path) -> None:
    """The paper's four metrics over the run, and under stored pairs the stock and the queue."""
    ends = (windows["first_slot"] + windows["slots"]).to_numpy()
    windows = windows.with_columns(successes_per_slot=pl.col("succeeded") / pl.col("slots"))
    metrics = _WITH_STOCK if "mean_stock" in windows.columns else _WINDOWED
    with styled():
        drawing = _panels(metrics)
        for axes, metric in zip(drawing.axes, metrics, strict=True):
            values = windows[metric].cast(pl.Float64).to_numpy()
            axes.lines[0].set(data=(ends, values), markersize=3 if len(ends) <= 50 else 0)
            axes.set(xlim=(0, 1.03 * ends[-1]), ylim=(0, 1.15 * np.nanmax(values, initial=0) or 1))
        drawing.suptitle(f"Means over {windows['slots'][0]:,}-slot windows", size=10)
        quick_png(drawing, file)


@lru_cache(maxsize=1)
def _sheet() -> tuple[Figure, Axes]:
    drawing = Figure(SHEET_INCHES, _DPI)
    return drawing, drawing.add_axes((0, 0, 1, 1))


@lru_cache(maxsize=2)
def _panels(metrics: tuple[str, ...]) -> Figure:
    """With fixed margins and labels: placing them would take as long as drawing."""
    rows = len(metrics) // 2
    height = 0.9 + 1.95 * rows
    drawing = Figure((SHEET_INCHES[0], height), _DPI)
    drawing.subplots_adjust(0.11, 0.5 / height, 0.98, 1 - 0.4 / height, wspace=0.3, hspace=0.12)
    grid: Any = drawing.subplots(rows, 2)
    for axes, metric in zip(grid.flat, metrics, strict=True):
        axes.plot([], [], marker="o", color=COLOURS[0])
        axes.set_title("", y=1)
        axes.set_ylabel(metric_label(metric))
        axes.yaxis.set_label_coords(-0.195, 0.5)
        axes.xaxis.set_label_coords(0.5, -0.16)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axes.ticklabel_format(scilimits=(-3, 6))
        axes.tick_params(labelbottom=axes in grid[-1], labelsize=8, length=0)
    for axes in grid[-1]:
        axes.set_xlabel("Slot")
    return drawing
