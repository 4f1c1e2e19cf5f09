"""The figures of the reproduction."""

from collections.abc import Mapping, Sequence
from itertools import chain, product
from pathlib import Path

import numpy as np
import polars as pl

from qnexp.figures.charts import Axes, facets, grid, plot_windows
from qnexp.figures.labels import Wording, metric_label
from qnexp.figures.style import Series, look, scheduler_looks

_PUBLISHED = look(4, linestyle="none", marker="D", fillstyle="none")
_OURS = look(0, linestyle="none")


def draw_beside_published(values: pl.DataFrame, file: Path) -> None:
    """The successes and delays in reproduction.csv, with a panel for each network and retries."""
    cases = values.partition_by("topology", "retries.max", as_dict=True)
    names = values["scheduler"].unique(maintain_order=True).to_list()
    panels = product(["succeeded", "mean_delay_us"], cases)
    legend = [Series("Published (Ni and Ho)", _PUBLISHED), Series("qnexp, 95% interval", _OURS)]
    with grid(file, (2, len(cases)), (9.5, 4), legend) as every:
        for axes, (metric, case) in zip(chain(*every), panels, strict=True):
            rows = cases[case].filter(metric=metric)
            places = list(map(names.index, rows["scheduler"]))
            published, means, widths = rows.select("published", "mean", "ci95").to_numpy().T
            axes.plot(published, places, **_PUBLISHED)
            axes.errorbar(means, places, xerr=widths, **_OURS)
            # The wide interval of a scheduler with few seeds may run off the panel.
            shown = np.where(rows["runs"] == rows["runs"].max(), np.nan_to_num(widths), 0)
            ends = [published, means - shown, means + shown]
            margin = 0.1 * (np.nanmax(ends) - np.nanmin(ends))
            axes.set_xlim(np.nanmin(ends) - margin, np.nanmax(ends) + margin)
            axes.set(xlabel=metric_label(metric), ylim=(len(names) - 0.5, -0.5))
            axes.set_yticks(range(len(names)), (Wording().value("scheduler", x) for x in names))
            axes.tick_params(labelleft=case == next(iter(cases)))
            axes.set_title(f"{case[0]}, retries {case[1]}", loc="left")
            axes.locator_params("x", nbins=3)


def draw_window_grid(
    cases: Mapping[str, Mapping[str, pl.DataFrame]], metrics: Sequence[str], file: Path
) -> list[Path]:
    """A row of panels for each metric. A case holds each scheduler's windows."""
    looks = scheduler_looks(chain(*cases.values()))
    series = {name: Series(Wording().value("scheduler", name), own) for name, own in looks.items()}

    def plot(panels: list[Axes], metric: str) -> None:
        for axes, windows in zip(panels, cases.values(), strict=True):
            plot_windows(axes, [(series[name], windows[name]) for name in windows], metric)

    return facets(file, metrics, list(cases), plot, legend=list(series.values()))
