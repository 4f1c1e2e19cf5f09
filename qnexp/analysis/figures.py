"""Which figures a comparison gets."""

import re
from dataclasses import replace
from pathlib import Path

from qnexp.analysis.comparison import Comparison
from qnexp.analysis.experiments import mean_windows, pooled_delays
from qnexp.analysis.frame import column_of
from qnexp.analysis.metrics import PAPER_METRICS
from qnexp.figures.heatmap import draw_heatmaps
from qnexp.figures.means import Means
from qnexp.figures.scenarios import draw_delays, draw_tradeoff, draw_windows
from qnexp.figures.sweep import draw_sweep

MOST_METRICS = 12
_LONGEST_KEY = 100


def draw_against_settings(comparison: Comparison, means: Means, folder: Path) -> list[Path]:
    """The chosen metrics against each swept number, and over the first two as a heatmap."""
    options, files = comparison.options, []
    metrics = [column_of(comparison, name) for name in comparison.shown_metrics[:MOST_METRICS]]
    for key in [options.x] if options.x else means.swept_numbers:
        files.append(_free(folder, f"sweep_{_in_a_name(key)}"))
        draw_sweep(means, metrics, key, options.form, files[-1])
    swept = means.swept_on_their_own()
    if not options.x and not swept:
        files.append(folder / "means.png")
        draw_sweep(means, metrics, means.usual_x(), options.form, files[-1])
    axes = [key for key in (options.x, options.y) if key] or swept[:2]
    if len(axes) == 2:
        x, y = axes
        files.append(_free(folder, f"heatmap_{_in_a_name(x)}_{_in_a_name(y)}"))
        draw_heatmaps(means, metrics, x, y, options.form, files[-1])
    return files


def draw_by_scenario(comparison: Comparison, means: Means, folder: Path) -> list[Path]:
    """The trade-off, the delays and the windows."""
    runs, form = [each.runs for each in comparison.experiments], comparison.options.form
    form = replace(form, height=None)
    tradeoff, delays, windows = (folder / f"{n}.png" for n in ("tradeoff", "delays", "windows"))
    draw_tradeoff(means, form, tradeoff)
    draw_delays(means, lambda place: pooled_delays(runs[place]), form, delays)
    draw_windows(means, lambda place: mean_windows(runs[place]), PAPER_METRICS, form, windows)
    return [tradeoff, delays, windows]


def _in_a_name(key: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.]", "_", key)[:_LONGEST_KEY]


def _free(folder: Path, name: str) -> Path:
    """Two keys in another alphabet can come to one name."""
    while (file := folder / f"{name}.png").exists():
        name += "_"
    return file
