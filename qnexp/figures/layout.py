"""A comparison's panels at a paper's width: metrics side by side, or a row for each."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from qnexp.figures.charts import Axes, grid, keep_first, letter, wrapped
from qnexp.figures.formats import COLUMNS, Format, inches
from qnexp.figures.looks import Series
from qnexp.figures.scales import group_digits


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
    narrowest: float = 1.6,
) -> Iterator[Panels]:
    """`narrowest` is the least width of a scenario's panel, in inches."""
    count = metrics * len(titles)
    width = inches(form.width or list(COLUMNS)[count > 1])
    if len(titles) == 1:
        columns = _evenly(metrics, most=2 if metrics == 4 else int(width / 2.2))
        rows = math.ceil(metrics / columns)
    else:
        columns = _evenly(len(titles), most=int(width / narrowest))
        rows = metrics * math.ceil(len(titles) / columns)
    usual = min(max(0.72 * width / columns, 1.75), 2.4 if rows == 1 else 2)
    title_inches = (width - 0.5) / columns - 0.05
    # With a row for each metric, the titles at the top and the labels at the bottom serve all.
    stacked = len(titles) == columns > 1
    lines = max(wrapped(f"(a) {title}", title_inches).count("\n") for title in titles)
    usual_height = rows * usual + 0.13 * lines * (1 if stacked else rows)
    height = inches(form.height, "height") if form.height else usual_height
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
        letter(used, [*titles, *below * (metrics - 1)], title_inches)
        yield Panels(by_metric, (width / columns, height / rows), columns)
        for axes in used:
            group_digits(axes)
            label = axes.get_xlabel() * (not stacked or axes in by_metric[-1])
            axes.set_xlabel(wrapped(label, title_inches + 0.15))
            axes.set_ylabel(wrapped(axes.get_ylabel(), height / rows - 0.35))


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
