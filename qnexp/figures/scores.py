"""The figure of `qnexp evaluate`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.ticker import MaxNLocator

from qnexp.figures.charts import grid, group_digits, keep_first, wrapped
from qnexp.figures.labels import metric_label
from qnexp.figures.style import GUIDE, Series, look
from qnexp.simulation.catalog import is_lower_better

_MOST_PANELS, _LINE_INCHES = 24, 0.125
_ROLES = {
    "evaluated": Series("Evaluated", look(4, linestyle="none", marker="D")),
    "baseline": Series("Baseline", look(0, linestyle="none")),
    "reference": Series("Sees more, so is no rival", look(0, linestyle="none", fillstyle="none")),
}


class Scores(NamedTuple):
    title: str
    metric: str
    ceiling: float | None
    rows: Sequence[tuple[str, str, float | None, float | None]]
    """From the best scheduler down: its label, role, mean and the half-width of its interval."""


def draw_scores(panels: Sequence[Scores], file: Path) -> None:
    """A panel for each scenario. Its rows are as high as the longest label needs."""
    panels, columns = panels[:_MOST_PANELS], min(len(panels), 2)
    labels = [
        [wrapped(label.replace(" scheduler.", " "), 1.7) for label, *_ in panel.rows]
        for panel in panels
    ]
    lines = [len(some) * (1.4 + max(each.count("\n") for each in some)) for some in labels]
    heights = [_LINE_INCHES * max(lines[n : n + columns]) for n in range(0, len(lines), columns)]
    roles = {role for panel in panels for _, role, *_ in panel.rows}
    legend = [series for role, series in _ROLES.items() if role in roles]
    legend += [Series("Ceiling", GUIDE)] if any(panel.ceiling for panel in panels) else []
    size = max(3.6 * columns, 4.5), sum(heights) + 0.62 * len(heights)
    with grid(file, (math.ceil(len(panels) / columns), columns), size, legend) as every:
        kept = keep_first([axes for row in every for axes in row], len(panels))
        if layout := kept[0].get_gridspec():
            layout.set_height_ratios(heights)
        for axes, panel, names in zip(kept, panels, labels, strict=True):
            for place, (_, role, mean, ci95) in enumerate(panel.rows):
                if mean is None:
                    where = axes.get_yaxis_transform()
                    axes.text(0.02, place, "no result", transform=where, va="center", size=7)
                else:
                    axes.errorbar(mean, place, xerr=ci95, **_ROLES[role].look)
            if panel.ceiling is not None:
                axes.axvline(panel.ceiling, **GUIDE)
            if is_lower_better(panel.metric):  # So that better is to the right in every panel.
                axes.invert_xaxis()
            axes.set_yticks(range(len(names)), names)
            axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=metric_label(panel.metric))
            axes.xaxis.set_major_locator(MaxNLocator(3))
            axes.set_title(wrapped(panel.title, 2.4), loc="left")
            group_digits(axes)
