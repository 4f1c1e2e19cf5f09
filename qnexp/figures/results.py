"""The picture of what a run achieved: its metrics over time, its flows' rates, or its jobs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform, Transform

from qnexp.figures.charts import ROUND_STEPS, tick_label
from qnexp.figures.labels import brief, metric_label
from qnexp.figures.maps import FAINT, INK, SHEET_INCHES, Sheet
from qnexp.figures.style import COLOURS, figure, width_of
from qnexp.messages import printable, shortened

MOST_JOBS, _MOST_FLOWS = 40, 30
_STATUSES = {"succeeded": "#9ccbe8", "pending": "#cccccc", "failed": "#f0ad7e"}


@contextmanager
def _sheet(file: Path, title: str, inches: float) -> Iterator[Sheet]:
    with figure(file, size=(SHEET_INCHES[0], inches), layout=None) as drawing:
        yield Sheet(drawing, title)


def _panel(sheet: Sheet, box: Bbox, label: str, across: float, up: float = 0) -> Transform:
    """Frames a box for data from 0 to `across` and `up`, and returns where these data go.

    Without `up`, heights stay in inches.
    """
    sheet.text((box.x0 + box.x1) / 2, box.y0 - 0.3, label, 8, ha="center")
    data = Bbox([(0, 0), (across, up)] if up else [(0, box.y0), (across, box.y1)])
    to_sheet, ticks, grid = BboxTransform(data, box), MaxNLocator(4, steps=ROUND_STEPS), []
    for tick in (each for each in ticks.tick_values(0, across) if each <= across):
        x = box.x0 + box.width * tick / across
        sheet.text(x, box.y0 - 0.11, tick_label(tick), 8, ha="center")
        grid.append([(x, box.y0), (x, box.y1)])
    for tick in (each for each in ticks.tick_values(0, up) if up and each <= up):
        y = box.y0 + box.height * tick / up
        sheet.text(box.x0 - 0.06, y, tick_label(tick), 8, ha="right")
        grid.append([(box.x0, y), (box.x1, y)])
    sheet.lines(grid, 0.6, colors=FAINT, zorder=1)
    sheet.lines([[(box.x0, box.y1), box.p0, (box.x1, box.y0)]], 0.8, colors=INK)
    return to_sheet + sheet.inches


def draw_metrics(windows: pl.DataFrame, metrics: Sequence[str], file: Path) -> None:
    """A panel for each of these four columns of the run's windows."""
    ends = (windows["first_slot"] + windows["slots"]).to_numpy()
    windows = windows.with_columns(successes_per_slot=pl.col("succeeded") / pl.col("slots"))
    with _sheet(file, f"Means over {windows['slots'][0]:,}-slot windows", 4.9) as sheet:
        for (row, column), metric in zip(np.ndindex(2, 2), metrics, strict=True):
            box = Bbox.from_bounds(0.8 + 3.7 * column, 2.75 - 2.25 * row, 2.85, 1.5)
            values = windows[metric].cast(pl.Float64).to_numpy()
            top = 1.15 * np.nanmax(values, initial=0) or 1
            place = _panel(sheet, box, "Slot", 1.03 * ends[-1], top)
            sheet.text(box.x0, box.y1 + 0.12, metric_label(metric), 9)
            points, size = np.column_stack([ends, values]), 3 if len(ends) <= 50 else 0
            sheet.dots(points, size, color=COLOURS[0], linestyle="-", transform=place)


def draw_flows(flows: pl.DataFrame, metrics: Sequence[str], file: Path) -> None:
    """A bar for each row of `Result.node_pairs`, in a column for each of two metrics."""
    flows, title = flows.sort(metrics, descending=True, nulls_last=True), "What each flow got"
    if len(flows) > _MOST_FLOWS:
        title = f"The {_MOST_FLOWS // 2} fastest and slowest of {len(flows):,} flows"
        flows = pl.concat([flows.head(_MOST_FLOWS // 2), flows.tail(_MOST_FLOWS // 2)])
    ends = flows.select("source", "destination").rows()
    names = [" – ".join(shortened(printable(node), 15) for node in pair) for pair in ends]
    left = 0.4 + max((width_of(name, 8) for name in names), default=0)
    width, heights = (SHEET_INCHES[0] - left) / 2, 0.25 * np.arange(len(flows), 0, -1)
    with _sheet(file, title, 0.25 * len(flows) + 0.8) as sheet:
        for name, y in zip(names, heights, strict=True):
            sheet.text(left - 0.1, y, name, 8, ha="right")
        for x, metric, colour in zip((left, left + width), metrics, COLOURS, strict=False):
            sheet.text(x, 0.25 * len(flows) + 0.25, metric_label(metric), 9)
            values = flows[metric].fill_null(0).to_numpy()
            tips = x + (width - 0.75) * values / (values.max(initial=0) or 1)
            for value, tip, y in zip(flows[metric], tips, heights, strict=True):
                sheet.lines([[(x, y), (tip, y)]], 12, colors=colour)
                sheet.text(tip + 0.05, y, brief(value), 8)


def draw_jobs(jobs: pl.DataFrame, tasks: pl.DataFrame, slot_ms: float, file: Path) -> None:
    """The first jobs on a time line. `tasks` has each finished task's `job` and `end_slot`."""
    title = f"{(jobs['status'] == 'succeeded').sum():,} of {len(jobs):,} jobs succeeded"
    title += f"; these are the first {MOST_JOBS}" if len(jobs) > MOST_JOBS else ""
    jobs = jobs.head(MOST_JOBS).with_columns(y=0.92 + 0.14 * pl.int_range(pl.len(), 0, -1))
    scale, unit = (slot_ms / 1e3, "s") if slot_ms >= 10 else (slot_ms, "ms")
    start, end = pl.col("arrival_slot") * scale, (pl.col("end_slot") + 1) * scale
    status = pl.col("status").cast(pl.String).replace(["dropped", "unroutable"], "failed")
    box = Bbox.from_bounds(1.3, 0.92, 6, 0.14 * (len(jobs) + 1))
    with _sheet(file, title, box.y1 + 0.4) as sheet:
        place = _panel(sheet, box, f"Time ({unit})", 1.03 * (jobs.select(end.max()).item() or 1))
        for job, program, y in jobs["job", "program", "y"].rows():
            sheet.text(
                box.x0 - 0.06, y, f"{shortened(printable(program), 14)} #{job}", 7, ha="right"
            )
        for name, colour in _STATUSES.items():
            if bars := jobs.filter(status == name).select(start, end, "y").rows():
                lines = [[(first, y), (last, y)] for first, last, y in bars]
                sheet.lines(lines, 7.5, colors=colour, transform=place)
                sheet.key(name.capitalize(), 7.5, colors=colour)
        for label, points, marker, colour in (
            ("A task ends", tasks.join(jobs["job", "y"], "job").select(end, "y"), "|", COLOURS[0]),
            ("Rejected", jobs.filter(status == "rejected").select(start, "y"), "x", COLOURS[4]),
        ):
            if len(points):
                sheet.dots(points.unique().to_numpy(), 4, marker, color=colour, transform=place)
                sheet.key(label, 4, marker, color=colour)
