"""The plot functions. Each draws on the caller's axes, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import polars as pl

from qnexp.analysis.api import Directory, Runs, compare_runs
from qnexp.analysis.comparison import listed
from qnexp.errors import InputError
from qnexp.figures import heatmap, sweep
from qnexp.figures.charts import Axes
from qnexp.figures.formats import Format
from qnexp.figures.labels import Wording
from qnexp.figures.maps import SHEET_INCHES
from qnexp.figures.means import Means
from qnexp.figures.run import plot_attenuation, plot_queue, plot_use
from qnexp.figures.style import drawing_on
from qnexp.network.network import Network
from qnexp.network.topology import Topology, as_network
from qnexp.runs.directory import load_run
from qnexp.runs.pictures import link_use, queue_in
from qnexp.runs.result import Result


def plot_sweep(
    runs: pl.DataFrame | Runs,
    metric: str = "success_ratio",
    x: str | None = None,
    *,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
    order: str | Sequence[Any] | None = None,
    log: str = "auto",
    legend: bool = True,
) -> Axes:
    """A metric against the setting `x`, with a series for each scheduler and 95% intervals.

    `runs` is a frame from `compare_runs`, or whatever that takes.
    """
    form, means = Format(log=log), _means(runs, metric, labels, order)
    means.values(x := x or means.usual_x())
    with drawing_on(ax) as axes:
        sweep.plot_sweep(axes, means, metric, x, form, legend)
    return axes


def plot_heatmap(
    runs: pl.DataFrame | Runs,
    metric: str,
    x: str,
    y: str,
    *,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
    order: str | Sequence[Any] | None = None,
    log: str = "auto",
) -> Axes:
    """A metric's means over two settings. The runs may differ in nothing else but their seeds."""
    form, means = Format(log=log), _means(runs, metric, labels, order)
    rows = heatmap.only_sheet(means, x, y)
    with drawing_on(ax) as axes:
        heatmap.plot_heatmap(axes, means, rows, metric, (x, y), form)
    return axes


def plot_network(network: Network | Topology | Any, *, ax: Axes | None = None) -> Axes:
    """The picture in a run's network.png."""
    built = as_network(network)
    with drawing_on(ax, SHEET_INCHES) as axes:
        plot_attenuation(axes, built)
    return axes


def plot_load(result: Result | Directory, *, ax: Axes | None = None) -> Axes:
    """The picture in a run's load.png: each link's use, and the busiest by name."""
    run = _opened(result)
    with drawing_on(ax, SHEET_INCHES) as axes:
        plot_use(axes, run.network, link_use(run))
    return axes


def plot_slot(result: Result | Directory, slot: int, *, ax: Axes | None = None) -> Axes:
    """One slot: the queue, the paths that were allocated, and which succeeded."""
    run = _opened(result)
    queue = queue_in(run, slot)
    with drawing_on(ax, SHEET_INCHES) as axes:
        plot_queue(axes, run.network, slot, queue)
    return axes


def _means(runs: Any, metric: str, labels: Any, order: Any) -> Means:
    if not isinstance(runs, pl.DataFrame):
        runs = compare_runs(runs, metrics=[metric.removesuffix("_diff")])
    means = Means(runs, Wording.of(labels, listed(order)))
    means.check_metric(metric)
    return means


def _opened(result: object) -> Result:
    if isinstance(result, str | PathLike):
        return load_run(result)
    if not isinstance(result, Result):
        raise InputError(f"pass one result or its directory, not a {type(result).__name__}")
    return result
