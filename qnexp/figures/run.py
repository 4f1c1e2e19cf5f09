"""A run's pictures: maps of its network, its load and a slot, and what it achieved."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from io import BytesIO
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform, Transform

from qnexp.figures.charts import tick_label
from qnexp.figures.labels import brief, metric_label
from qnexp.figures.maps import FAINT, INK, LIST_LEFT, LIST_RIGHT, SHEET_INCHES, Map, Parent, Sheet
from qnexp.figures.spelling import percent
from qnexp.figures.style import COLOURS, Look, figure, width_of
from qnexp.messages import printable, shortened, some
from qnexp.network.network import Floats, Network

# Both darken steadily, so they survive greyscale. Their palest ends would vanish on white.
_LOSS = ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 128)))
_USE = ListedColormap(colormaps["magma_r"](np.linspace(0.09, 0.85, 128)))
_FAILED = (0, (1.6, 1.3))
_RING: Look = {"mfc": "white", "color": COLOURS[0], "mew": 1.8, "zorder": 3.5}
_LIST_TOP, _MOST_LINKS, _MOST_BUSIEST, _MOST_QUEUED = 4.6, 20_000, 8, 16
MOST_JOBS, _MOST_FLOWS = 40, 30
_STATUSES = {"succeeded": "#9ccbe8", "pending": "#cccccc", "failed": "#f0ad7e"}

_networks: dict[object, bytes] = {}
"""The latest pictures of networks, since the runs of a sweep share theirs."""


def page(file: Path | BytesIO, inches: float = SHEET_INCHES[1]) -> AbstractContextManager[Figure]:
    """A bare figure of this height for a sheet, which is saved as a PNG on leaving."""
    return figure(file, size=(SHEET_INCHES[0], inches), layout=None)


def network_png(network: Network) -> bytes:
    """A run's network.png as bytes, which is also how a notebook shows a network.

    Args:
        network: Its links are coloured by their attenuation.
    """
    key = network.fingerprint(), None if network.positions is None else network.positions.tobytes()
    if key not in _networks:
        if len(_networks) >= 32:
            _networks.clear()
        with page(file := BytesIO()) as drawing:
            plot_attenuation(drawing, network)
        _networks[key] = file.getvalue()
    return _networks[key]


def plot_attenuation(parent: Parent, network: Network) -> None:
    count, km = len(network.links), network.length_km.mean()
    title = f"{some(len(network.nodes), 'node')}, {some(count, 'link')} of {km:,.1f} km on average"
    title += f"; {_MOST_LINKS:,} are drawn" if count > _MOST_LINKS else ""
    drawn = np.linspace(0, count - 1, min(count, _MOST_LINKS)).round().astype(int)
    sheet, attenuation = Map(parent, network, title, with_list=False), network.attenuation_db_km
    low, high = min(attenuation.min(), 0.15), max(attenuation.max(), 0.35)
    colours = _LOSS((attenuation[drawn] - low) / (high - low))
    sheet.lines(sheet.places[network.links[drawn]], 1.2 if sheet.few else 0.4, colors=colours)
    sheet.colour_key("Attenuation (dB/km)", _LOSS, [f"{x:.3g}" for x in np.linspace(low, high, 3)])
    sheet.nodes()


def plot_use(
    parent: Parent,
    network: Network,
    use: Floats,
    sites: Sequence[int] = (),
    pairs_per_s: Floats | None = None,
) -> None:
    """A fibre that repeaters split is counted and named once.

    Args:
        use: The mean share of each link's channels that carried a path.
        sites: The ends of flows.
        pairs_per_s: For each flow that lasts and each link, what came through.
    """
    fibres = np.arange(len(use)) if network.fibres is None else network.fibres
    _, first_links, fibres = np.unique(fibres, return_index=True, return_inverse=True)
    by_fibre = np.bincount(fibres, use) / np.bincount(fibres)
    what, unused = "link" if len(by_fibre) == len(use) else "fibre", (by_fibre == 0).sum()
    title = f"Use of {some(len(by_fibre), what)}: {percent(by_fibre.mean())} on average"
    title += f", {unused:,} never used" if unused else ""
    title += f"; the busiest {_MOST_LINKS:,} links are drawn" if len(use) > _MOST_LINKS else ""
    sheet, top = Map(parent, network, title, with_list=True), use.max() or 1
    drawn = np.argsort(use, kind="stable")[-_MOST_LINKS:]  # The busiest lie on top.
    shares = use[drawn] / top
    colours = np.where(shares[:, None] > 0, _USE(shares), (0.85, 0.85, 0.85, 1))
    widths = (0.7 if len(drawn) < 500 else 0.35) + 2.6 * shares**1.5
    sheet.lines(sheet.places[network.links[drawn]], widths, colors=colours, capstyle="round")
    sheet.colour_key("Share of channels in use", _USE, ["0%", percent(top)])
    if sites:
        sheet.dots(sheet.places[list(sites)], 18 if sheet.is_numbered else 10, **_RING)
        sheet.keep_clear(sheet.places[list(sites)], 0.075)
        sheet.key("Ends of flows", 10, "o", **_RING)
    rows = _busiest(by_fibre, None if pairs_per_s is None else pairs_per_s[:, first_links])
    ends = [network.fibre_ends(first_links[fibre]) for fibre in rows]
    sheet.nodes(first=[*sites[:30], *(n for pair in ends for n in pair if n in network.endpoints)])
    heading = f"Busiest {what}s" + ("" if pairs_per_s is None else ", in pairs/s")
    sheet.text(LIST_LEFT, _LIST_TOP, heading if rows else "No path was allocated", 9)
    bars = []
    for place, (length, number, note) in enumerate(rows.values()):
        y, names = _LIST_TOP - 0.5 - 0.48 * place, (sheet.name(node, 15) for node in ends[place])
        sheet.text(LIST_LEFT, y + 0.15, " – ".join(names), 7.5)
        sheet.text(LIST_RIGHT, y, number, 7.5, ha="right")
        if note:
            sheet.text(LIST_LEFT, y - 0.13, note, 6.5, color="#555555")
        bars += [[(LIST_LEFT, y), (LIST_LEFT + 1.65 * share, y)] for share in (1, length)]
    sheet.lines(bars, 5, colors=[FAINT, COLOURS[0]])


def _busiest(use: Floats, pairs: Floats | None) -> dict[int, tuple[float, str, str]]:
    """For each fibre to list: the length of its bar, its figure, and a note.

    Flows keep most of their fibres busy all the time, so those that they share come first. Of a
    stretch of fibres that carry the same pairs, one stands for all.
    """
    order = [int(fibre) for fibre in np.argsort(-use, kind="stable") if use[fibre]]
    if pairs is None:
        return {n: (use[n], percent(use[n]), "") for n in order[:_MOST_BUSIEST]}
    flows, total = (pairs > 0).sum(axis=0), pairs.sum(axis=0)
    distinct = {pairs[:, fibre].tobytes(): fibre for fibre in reversed(order)}.values()
    rows = sorted(distinct, key=lambda n: (-use[n].round(1), -flows[n], -total[n]))[:_MOST_BUSIEST]
    notes = {n: f"{some(flows[n], 'flow')}, {percent(use[n])} in use" for n in rows}
    return {n: (total[n] / (total[rows].max() or 1), brief(total[n]), notes[n]) for n in rows}


def plot_queue(parent: Parent, network: Network, slot: int, queue: pl.DataFrame) -> None:
    """`queue` is a table from `runs.pictures.queue_in`."""
    served = queue.drop_nulls("success")
    paths = served.explode("nodes", "success")
    are_flows = queue["flow_pairs"].is_not_null().any()
    title = (
        f"Slot {slot:,}: {some(len(queue), 'flow') if are_flows else f'{len(queue):,} queued'}, "
        f"{len(served):,} served, {paths['success'].sum():,} of {len(paths):,} paths succeeded"
    )
    sheet = Map(parent, network, title, with_list=True)
    links = network.links[:: -(-len(network.links) // _MOST_LINKS)]
    sheet.lines(sheet.places[links], 0.6 if sheet.few else 0.3, colors=FAINT)
    colours = {each: COLOURS[turn % len(COLOURS)] for turn, each in enumerate(served["request"])}
    turns = 2.4 * np.arange(len(paths))  # Each is shifted another way, so that none hides another.
    shifts = 0.03 * np.column_stack([np.cos(turns), np.sin(turns)])
    sheet.lines(
        [sheet.places[nodes] + shifts[n] for n, nodes in enumerate(paths["nodes"].to_list())],
        2 if len(paths) < 60 else 1,
        colors=[colours[request] for request in paths["request"]],
        linestyles=["-" if success else _FAILED for success in paths["success"]] or "-",
        zorder=3,
    )
    sheet.key("Path succeeded", 2, colors=INK)
    sheet.key("Path failed", 2, colors=INK, linestyles=[_FAILED])
    # The served come first where the queue is too long to list.
    listed = queue.sort(pl.col("success").is_null(), "request").head(_MOST_QUEUED).sort("request")
    sheet.nodes(first=[node for ends in listed["source", "destination"].rows() for node in ends])
    heading = "Flows" if are_flows else "Queue, oldest first"
    sheet.text(LIST_LEFT, _LIST_TOP, heading if len(queue) else "The queue is empty", 9)
    left, y = LIST_LEFT + 0.3, _LIST_TOP + 0.01
    for request, source, destination, waited, pairs, _, success in listed.iter_rows():
        y -= 0.25
        sheet.text(left, y, f"{sheet.name(source, 14)} → {sheet.name(destination, 14)}", 7)
        age = f"#{request}, waited {waited:,}" if waited else f"#{request}, new"
        sheet.text(left, y - 0.11, some(pairs, "pair") if are_flows else age, 6, color="#666666")
        outcome = f"{sum(success)} of {len(success)} succeeded" if success else "no path"
        sheet.text(LIST_RIGHT, y - 0.11, outcome, 6, color="#666666", ha="right")
        if success:
            style = {"colors": colours[request], "linestyles": ["-" if any(success) else _FAILED]}
            sheet.lines([[(LIST_LEFT, y), (left - 0.07, y)]], 2, **style)
    if len(queue) > len(listed):
        sheet.text(left, y - 0.29, f"and {len(queue) - len(listed):,} more", 6.5)


def _panel(sheet: Sheet, box: Bbox, label: str, across: float, up: float = 0) -> Transform:
    """Frames a box for data from 0 to `across` and `up`, and returns where these data go.

    Without `up`, heights stay in inches.
    """
    sheet.text((box.x0 + box.x1) / 2, box.y0 - 0.3, label, 8, ha="center")
    data = Bbox([(0, 0), (across, up)] if up else [(0, box.y0), (across, box.y1)])
    to_sheet, ticks, grid = BboxTransform(data, box), MaxNLocator(4, steps=[1, 2, 2.5, 5]), []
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
    with page(file, 4.9) as drawing:
        sheet = Sheet(drawing, f"Means over {windows['slots'][0]:,}-slot windows")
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
    with page(file, 0.25 * len(flows) + 0.8) as drawing:
        sheet = Sheet(drawing, title)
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
    with page(file, box.y1 + 0.4) as drawing:
        sheet = Sheet(drawing, title)
        place = _panel(sheet, box, f"Time ({unit})", 1.03 * (jobs.select(end.max()).item() or 1))
        for job, program, y in jobs["job", "program", "y"].rows():
            label = f"{shortened(printable(program), 14)} #{job}"
            sheet.text(box.x0 - 0.06, y, label, 7, ha="right")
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
