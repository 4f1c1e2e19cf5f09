"""The picture of what a run achieved: its metrics over time, its flows' rates, or its jobs.

Every run of a sweep draws one, so margins are fixed: working them out takes as long as drawing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qnexp.figures.labels import brief, metric_label
from qnexp.figures.maps import SHEET_INCHES
from qnexp.figures.style import COLOURS, ROUND_STEPS, SCREEN_DPI, keep_as_written, quick_png, styled
from qnexp.messages import printable, shortened

MOST_JOBS, _MOST_FLOWS = 40, 30
_STATUSES = {"succeeded": "#9ccbe8", "pending": "#cccccc", "failed": "#f0ad7e"}


@contextmanager
def _panels(
    file: Path, title: str, shape: tuple[int, int], inches: float, left: float, **options: Any
) -> Iterator[Any]:
    """Rows of panels that are `inches` high together, and start `left` inches from the edge."""
    width, height = SHEET_INCHES[0], inches + 1
    with styled({"axes.titley": 1, "xtick.major.size": 0, "ytick.major.size": 0}):
        drawing = Figure((width, height), SCREEN_DPI)
        drawing.subplots_adjust(left / width, 0.5 / height, 0.97, 1 - 0.5 / height, 0.3, 0.12)
        drawing.suptitle(title, size=10, y=1 - 0.1 / height)
        panels: Any = drawing.subplots(*shape, squeeze=False, **options)
        yield panels
        keep_as_written(label for axes in panels[:, 0] for label in axes.get_yticklabels())
        quick_png(drawing, file)


def draw_metrics(windows: pl.DataFrame, metrics: Sequence[str], file: Path) -> None:
    """A panel for each of these columns of the run's windows."""
    ends, rows = (windows["first_slot"] + windows["slots"]).to_numpy(), len(metrics) // 2
    windows = windows.with_columns(successes_per_slot=pl.col("succeeded") / pl.col("slots"))
    title = f"Means over {windows['slots'][0]:,}-slot windows"
    with _panels(file, title, (rows, 2), 1.9 * rows, left=0.85, sharex=True) as panels:
        for axes, metric in zip(panels.flat, metrics, strict=True):
            values = windows[metric].cast(pl.Float64).to_numpy()
            axes.plot(ends, values, "o-", color=COLOURS[0], markersize=3 * (len(ends) <= 50))
            axes.set(xlim=(0, 1.03 * ends[-1]), ylim=(0, 1.15 * np.nanmax(values, initial=0) or 1))
            axes.set(xlabel="Slot" if axes in panels[-1] else "", ylabel=metric_label(metric))
            axes.yaxis.set_label_coords(-0.195, 0.5)
            axes.xaxis.set_label_coords(0.5, -0.16)
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=ROUND_STEPS))
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=ROUND_STEPS))
            axes.ticklabel_format(scilimits=(-3, 6))


def draw_flows(flows: pl.DataFrame, metrics: Sequence[str], file: Path) -> None:
    """A bar for each row of `Result.node_pairs`, in a panel for each of these columns."""
    flows, title = flows.sort(metrics, descending=True, nulls_last=True), "What each flow got"
    if len(flows) > _MOST_FLOWS:
        title = f"The {_MOST_FLOWS // 2} fastest and slowest of {len(flows):,} flows"
        flows = pl.concat([flows.head(_MOST_FLOWS // 2), flows.tail(_MOST_FLOWS // 2)])
    ends = flows.select("source", "destination").rows()
    names = [" – ".join(shortened(printable(node), 15) for node in pair) for pair in ends]
    left, inches = 0.4 + 0.07 * max(map(len, names), default=0), 0.5 + 0.2 * len(flows)
    with _panels(file, title, (1, len(metrics)), inches, left, sharey=True) as (panels,):
        for axes, metric, colour in zip(panels, metrics, COLOURS, strict=False):
            values = flows[metric].fill_null(0).to_numpy()
            bars = axes.barh(range(len(flows)), values, 0.65, color=colour)
            axes.bar_label(bars, [brief(each) for each in flows[metric]], padding=3, size=8)
            axes.set(xlim=(0, 1.2 * values.max(initial=0) or 1), xticks=[])
            axes.set_xlabel(metric_label(metric))
            axes.grid(False)
        panels[0].set_yticks(range(len(flows)), names, size=8)
        panels[0].set_ylim(len(flows) - 0.3, -0.7)


def draw_jobs(jobs: pl.DataFrame, tasks: pl.DataFrame, slot_ms: float, file: Path) -> None:
    """The first jobs on a time line. `tasks` has each finished task's `job` and `end_slot`."""
    title = f"{(jobs['status'] == 'succeeded').sum():,} of {len(jobs):,} jobs succeeded"
    title += f"; these are the first {MOST_JOBS}" if len(jobs) > MOST_JOBS else ""
    jobs = jobs.head(MOST_JOBS).with_row_index("row")
    scale, unit = (slot_ms / 1e3, "s") if slot_ms >= 10 else (slot_ms, "ms")
    start, end = pl.col("arrival_slot") * scale, (pl.col("end_slot") + 1) * scale
    status = pl.col("status").cast(pl.String).replace(["dropped", "unroutable"], "failed")
    names = [
        f"{shortened(printable(name), 14)} #{job}" for job, name in jobs["job", "program"].rows()
    ]
    with _panels(file, title, (1, 1), 0.8 + 0.13 * len(jobs), left=1.3) as ((axes,),):
        for name, colour in _STATUSES.items():
            if len(bars := jobs.filter(status == name).select("row", end - start, start)):
                rows, lengths, starts = bars.to_numpy().T
                axes.barh(rows, lengths, 0.75, starts, color=colour, label=name.capitalize())
        marks = {
            ("A task ends", "|", COLOURS[0]): tasks.join(jobs["job", "row"], "job").select(
                end, "row"
            ),
            ("Rejected", "x", COLOURS[4]): jobs.filter(status == "rejected").select(start, "row"),
        }
        for (label, marker, colour), points in marks.items():
            if len(points):
                axes.plot(*points.unique().to_numpy().T, marker, ms=4, color=colour, label=label)
        axes.set_yticks(range(len(jobs)), names, size=7)
        axes.set(xlabel=f"Time ({unit})", xlim=(0, None), ylim=(len(jobs) - 0.3, -0.7))
        axes.grid(False, axis="y")
        if len(jobs):
            axes.legend(
                loc="lower right", bbox_to_anchor=(1, 0.99), ncols=5, fontsize=8, borderpad=0
            )
