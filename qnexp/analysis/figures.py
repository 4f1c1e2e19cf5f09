"""The figures of a comparison."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.analysis.comparison import GROWING, Comparison
from qnexp.analysis.experiments import Experiment, mean_windows
from qnexp.analysis.metrics import PAPER_METRICS
from qnexp.analysis.varying import is_number
from qnexp.figures.charts import Axes, crossed, logarithmic, look, panels, plot_windows, wrapped
from qnexp.network.network import Floats
from qnexp.simulation.metrics import LABELS

MOST_PANELS = 12
_LONGEST_KEY = 100
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_BESIDE_POINT: Any = {"textcoords": "offset points", "ha": "right", "size": 7}


class Layout(NamedTuple):
    """A panel for each scenario and a series for each scheduler, or if there is one scheduler, a
    single panel with a series for each scenario."""

    series: dict[int, str]
    panels: dict[str, dict[int, Experiment]]
    """By title, then by the number of the series."""
    left_out: int
    """Scenarios beyond `MOST_PANELS`."""

    @classmethod
    def of(cls, experiments: Sequence[Experiment]) -> "Layout":
        places = [(each.scenario, each.scheduler) for each in experiments]
        if len({scheduler for _, scheduler in places}) == 1:
            places = [(scheduler, scenario) for scenario, scheduler in places]
        series = list(dict.fromkeys(name for _, name in places))
        titled: dict[str, dict[int, Experiment]] = {}
        for (title, name), experiment in zip(places, experiments, strict=True):
            titled.setdefault(title, {})[series.index(name)] = experiment
        drawn = dict(list(titled.items())[:MOST_PANELS])
        return cls(dict(enumerate(series)), drawn, len(titled) - len(drawn))


def draw_tradeoff(layout: Layout, file: Path) -> None:
    for axes, experiments in _scenario_panels(layout, file):
        for series, experiment in experiments.items():
            delay_us, delay_ci95 = _estimates([experiment], "mean_delay_us")
            succeeded, succeeded_ci95 = _estimates([experiment], "succeeded")
            style = look(series, linestyle="none")
            axes.errorbar(delay_us, succeeded, succeeded_ci95, delay_ci95, **style)
            if experiment.growing_queues:
                point = delay_us[0], succeeded[0]
                axes.annotate(f"{GROWING} growing queue", point, (-4, 4), **_BESIDE_POINT)
        axes.set(xlabel=LABELS["mean_delay_us"], ylabel=LABELS["succeeded"])
        if _spans_decades(list(experiments.values()), "mean_delay_us"):
            logarithmic(axes, "x")


def draw_delays(layout: Layout, file: Path) -> None:
    for axes, experiments in _scenario_panels(layout, file):
        for series, experiment in experiments.items():
            pooled = pl.concat(run.delays for run in experiment.runs)
            counts = pooled.group_by("delay_us").sum().sort("delay_us")
            if not counts.is_empty():
                share = counts["requests"].cum_sum() / counts["requests"].sum()
                style = look(series, markevery=[-1], where="post")
                axes.step([counts["delay_us"][0], *counts["delay_us"]], [0, *share], **style)
        if axes.lines:
            logarithmic(axes, "x")
        axes.set(xlabel="Delay (µs)", ylabel="Share of successes within it", ylim=(0, 1.03))


def draw_windows(layout: Layout, file: Path) -> None:
    columns, rows = len(PAPER_METRICS), len(layout.panels)
    with panels(file, columns * rows, columns, layout.series, inches=(2.7, 2.2)) as grid:
        for row, (title, experiments) in enumerate(layout.panels.items()):
            windows = {series: mean_windows(each.runs) for series, each in experiments.items()}
            for axes, metric in zip(grid[row * columns :], PAPER_METRICS, strict=False):
                plot_windows(axes, windows, metric)
                if metric == "mean_delay_us" and _spans_decades([*experiments.values()], metric):
                    logarithmic(axes, "y")
            # Unlike a title, this text may run on over the row's other panels.
            grid[row * columns].set_title(" ")
            grid[row * columns].annotate(
                title, (0, 1.06), xycoords="axes fraction", in_layout=False, weight="bold"
            )


def draw_sweeps(comparison: Comparison, folder: Path) -> list[Path]:
    """A figure for each setting that takes several numbers."""
    files = []
    for key in comparison.keys:
        values = [experiment.settings.get(key) for experiment in comparison.experiments]
        if len(set(filter(is_number, values))) > 1:
            name = re.sub(r"[^A-Za-z0-9_.]", "_", key)[:_LONGEST_KEY]
            files.append(folder / f"sweep_{name}.png")
            _draw_sweep(comparison, key, files[-1])
    return files


def _draw_sweep(comparison: Comparison, key: str, file: Path) -> None:
    lines: dict[tuple[str, str], list[Experiment]] = {}
    for experiment in comparison.experiments:
        on_axis = is_number(experiment.settings.get(key))
        scheduler, scenario = (
            comparison.label(experiment.settings, [k for k in keys if k != key or not on_axis])
            for keys in (["scheduler", *comparison.scheduler_keys], comparison.scenario_keys)
        )
        lines.setdefault((scheduler, scenario), []).append(experiment)
    legend = dict(zip(crossed(list(lines)), map(" ".join, lines), strict=True))
    whole = not any(isinstance(each.settings.get(key), float) for each in comparison.experiments)
    with panels(file, len(PAPER_METRICS), 2, legend, inches=(4, 2.6)) as grid:
        for axes, metric in zip(grid, PAPER_METRICS, strict=True):
            for series, line in zip(legend, lines.values(), strict=True):
                values = [experiment.settings.get(key) for experiment in line]
                means, widths = _estimates(line, metric)
                if all(map(is_number, values)):
                    axes.errorbar(np.array(values), means, widths, **look(series))
                else:  # It has no such number, so it is a level to compare the others with.
                    axes.axhline(means[0], **look(series))
            axes.set(xlabel=wrapped(key, 4), ylabel=LABELS[metric])
            axes.locator_params("x", nbins=6, integer=whole, steps=_ROUND_STEPS)
            if metric == "mean_delay_us" and _spans_decades(comparison.experiments, metric):
                logarithmic(axes, "y")


def _scenario_panels(layout: Layout, file: Path) -> Iterator[tuple[Axes, dict[int, Experiment]]]:
    count = len(layout.panels)
    with panels(file, count, 2 if count == 4 else 3, layout.series) as grid:
        for axes, (title, experiments) in zip(grid, layout.panels.items(), strict=True):
            axes.set_title(wrapped(title, 3), size=9, weight="bold")
            yield axes, experiments


def _estimates(experiments: Sequence[Experiment], metric: str) -> Floats:
    """A row of means and a row of half-widths, with NaN where there is none."""
    return np.array([experiment.means[metric] for experiment in experiments], np.float64).T


def _spans_decades(experiments: Sequence[Experiment], metric: str) -> bool:
    means = [mean for each in experiments if (mean := each.means[metric].mean)]
    return bool(means) and max(means) > 10 * min(means)
