"""The plot functions. Each draws on the caller's axes, or on new ones, and returns them."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import polars as pl

from qnexp.comparison.api import Directory, Runs, compare_runs, named_metrics
from qnexp.comparison.runs import MetricFunction
from qnexp.errors import InputError
from qnexp.figures.charts import Axes
from qnexp.figures.comparisons import Heatmap, Sweep
from qnexp.figures.formats import Format
from qnexp.figures.labels import Wording
from qnexp.figures.maps import SHEET_INCHES
from qnexp.figures.means import Means
from qnexp.figures.run import plot_attenuation, plot_queue, plot_use
from qnexp.figures.style import drawing_on
from qnexp.network.network import Network
from qnexp.network.sources import as_network
from qnexp.network.topology import Topology
from qnexp.runs.pictures import link_use, queue_in
from qnexp.runs.result import Result, load_run


def plot_sweep(
    runs: pl.DataFrame | Runs,
    metric: str | MetricFunction | None = None,
    x: str | None = None,
    *,
    series: Literal["flows", "classes"] | None = None,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
    order: str | Sequence[Any] | None = None,
    log: str = "auto",
    legend: bool = True,
) -> Axes:
    """A metric against the setting `x`, with a series for each scheduler and 95% intervals.

    Runs that lack the setting are a level line, with their interval as a band. Settings of one
    scheduler share its marker, and differ in fill and dashes. An interval stops where its
    metric must, as at 0 or 1, and may run off a logarithmic axis.

    Args:
        runs: A frame from `compare_runs`, some of its rows, or whatever that function takes.
        metric: Its name, or a function of a `Result`. By default `success_ratio`, and with
            `series="flows"`, `pairs_per_s`. `METRIC_diff` draws the paired differences, and
            `METRIC_diff_relative` the relative gains.
        x: The setting on the horizontal axis; by default the swept number with the most values.
        series: Draw a series for each flow or class instead.
        ax: The matplotlib axes to draw on; by default new ones.
        labels: Your own labels for keys, metrics, schedulers and values.
        order: The schedulers and values that come first.
        log: Which axes are logarithmic: `auto`, `x`, `y`, `xy` or `none`.
        legend: Whether to draw a legend.

    >>> plot_sweep("outputs/sites", "key_bits_per_s", series="flows")  # doctest: +SKIP
    """
    usual = "pairs_per_s" if series == "flows" else "success_ratio"
    form = Format(log=log, x=x)
    means, metric = _means(runs, metric or usual, Wording(labels, order), form, series)
    with drawing_on(ax) as axes:
        Sweep(means, [metric], one_panel=True).plot_on(axes, legend)
    return axes


def plot_heatmap(
    runs: pl.DataFrame | Runs,
    metric: str | MetricFunction,
    x: str,
    y: str,
    *,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
    order: str | Sequence[Any] | None = None,
    log: str = "auto",
) -> Axes:
    """A metric's means over two settings. The runs may differ in nothing else but their seeds.

    Args:
        runs: A frame from `compare_runs`, some of its rows, or whatever that function takes.
        metric: Its name, or a function of a `Result`.
        x: The key of the setting on the horizontal axis.
        y: The key of the setting on the vertical axis.
        ax: The matplotlib axes to draw on; by default new ones.
        labels: Your own labels for keys, metrics and values.
        order: The values that come first.
        log: Whether the colours are logarithmic: `auto`, `y` for yes, or `none`.

    >>> plot_heatmap("outputs/grid", "succeeded", "slots", "arrivals.rate")  # doctest: +SKIP
    """
    means, metric = _means(runs, metric, Wording(labels, order), Format(log=log, x=x, y=y))
    with drawing_on(ax) as axes:
        Heatmap(means, x, y).plot_on(axes, metric)
    return axes


def plot_network(network: Network | Topology | Any, *, ax: Axes | None = None) -> Axes:
    """The picture in a run's network.png.

    Nodes are named if at most 60 do more than relay, and as far as there is room. At most 20,000
    links are drawn. A network without coordinates is laid out by its links.

    Args:
        network: A network, a topology or a networkx graph.
        ax: The matplotlib axes to draw on; by default new ones.

    >>> plot_network(qnexp.paper_network("ws20"))  # doctest: +SKIP
    """
    return _on_a_sheet(ax, plot_attenuation, as_network(network))


def plot_load(result: Result | Directory, *, ax: Axes | None = None) -> Axes:
    """The picture in a run's load.png: each link's use, and a list of the busiest.

    A link's use is the mean share of its channels that carried a path. Under duplex both
    directions count as channels. A fibre that repeaters split is named once, by its two ends. Under
    flows, each is listed with the flows that share it and the pairs that came through it. Of more
    than 20,000 links, the busiest are drawn.

    Args:
        result: A `Result`, or a run's directory.
        ax: The matplotlib axes to draw on; by default new ones.

    >>> plot_load("outputs/first")  # doctest: +SKIP
    """
    run = _opened(result)
    return _on_a_sheet(ax, plot_use, run.network, *link_use(run))


def plot_slot(result: Result | Directory, slot: int, *, ax: Axes | None = None) -> Axes:
    """One slot: the queue, the paths that were allocated, and which succeeded.

    Of a queue longer than 16, the served requests are listed first. A flow is listed with the
    pairs that it got. Under reserved pairs, a path of width 3 is drawn three times, and each try
    that found a link without a pair is dashed.

    Args:
        result: A `Result`, or a run's directory.
        slot: The slot's number, from 0.
        ax: The matplotlib axes to draw on; by default new ones.

    >>> plot_slot("outputs/first", 10)  # doctest: +SKIP
    """
    run = _opened(result)
    return _on_a_sheet(ax, plot_queue, run.network, slot, queue_in(run, slot))


def _on_a_sheet(ax: Axes | None, plot: Callable[..., None], *arguments: Any) -> Axes:
    with drawing_on(ax, SHEET_INCHES) as axes:
        plot(axes, *arguments)
    return axes


def _means(
    runs: Any, metric: Any, wording: Wording, form: Format, series: Any = None
) -> tuple[Means, str]:
    """With the metric's name."""
    name = named_metrics([metric])[0][0]
    if not isinstance(runs, pl.DataFrame):
        wanted = metric if callable(metric) else re.sub("_diff(_relative)?$", "", name)
        runs = compare_runs(runs, metrics=[wanted], series=series)
    means = Means(runs, wording, form)
    if not series and f"{name}_ci95" not in runs:
        raise InputError(f"{name}: the frame lacks it; compare_runs(metrics=...) adds a metric")
    return means.by_part(series, [name]) if series else means, name


def _opened(result: Result | Directory) -> Result:
    return result if isinstance(result, Result) else load_run(result)
