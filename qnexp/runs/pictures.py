"""The pictures of a run, and what they show. matplotlib loads only when one is drawn."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from qnexp.errors import InputError
from qnexp.network.network import Floats
from qnexp.runs.record import replacing
from qnexp.runs.result import Result
from qnexp.shell import pasteable
from qnexp.traffic.needs import FLOW_PAIRS

if TYPE_CHECKING:
    from qnexp.figures.run import Queued

log = logging.getLogger(__name__)

FIGURES = ("network.png", "metrics.png", "load.png")


def draw_pictures(result: Result, directory: Path, names: Sequence[str] = FIGURES) -> None:
    from qnexp.figures.run import draw_load, draw_metrics, draw_network

    drawers = {
        "network.png": lambda file: draw_network(result.network, file),
        "metrics.png": lambda file: draw_metrics(result.windows, file),
        "load.png": lambda file: draw_load(
            result.network, link_use(result), file, flow_sites(result)
        ),
    }
    for name in names:
        # Half a picture would pass for a whole one, and never be drawn again.
        with replacing(directory / name) as partial:
            drawers[name](partial)


def draw_missing(result: Result, directory: Path) -> list[str]:
    """Draws those that the directory lacks, and returns their names."""
    if missing := _missing(directory):
        draw_pictures(result, directory, missing)
    return missing


def complete_pictures(result: Result, directory: Path) -> None:
    """The same for a run that is finished without them: one that fails costs only a warning."""
    failures = {}
    for name in _missing(directory):
        try:
            draw_pictures(result, directory, [name])
        except Exception as error:
            failures[name] = getattr(error, "strerror", None) or str(error) or repr(error)
    if failures:
        log.warning(
            f"the run is finished, but {', '.join(failures)} could not be written "
            f"({'; '.join(dict.fromkeys(failures.values()))}). To try again: "
            + pasteable("qnexp", "draw", directory)
        )


def _missing(directory: Path) -> list[str]:
    return [name for name in FIGURES if not (directory / name).is_file()]


def draw_slot(result: Result, slot: int, file: Path) -> None:
    from qnexp.figures.run import draw_sheet, plot_queue

    queue = queue_in(result, slot)
    draw_sheet(lambda axes: plot_queue(axes, result.network, slot, queue), file)


def link_use(result: Result) -> Floats:
    """The mean share of each link's channels that carried a path, with both ways under duplex."""
    network, nodes = result.network, pl.col("nodes")
    measured = result.tables.paths.filter(pl.col("slot") < result.summary["slots"])  # No cooldown.
    hops = measured.select(start=nodes.list.head(nodes.list.len() - 1), end=nodes.list.slice(1))
    counts = hops.explode("start", "end").group_by("start", "end").len().collect(engine="streaming")
    names = pl.Enum(network.nodes)
    ends = counts.select(pl.col("start", "end").cast(names).to_physical().cast(pl.Int64)).to_numpy()
    codes = np.sort(network.links, axis=1) @ (len(network.nodes), 1)
    by_code = np.argsort(codes)
    links = by_code[
        np.searchsorted(codes, np.sort(ends, axis=1) @ (len(network.nodes), 1), sorter=by_code)
    ]
    paths = np.bincount(links, counts["len"].to_numpy(), len(codes))
    use: Floats = paths / result.summary["slots"] / (1 + network.duplex) / network.channels.clip(1)
    return use


def flow_sites(result: Result) -> list[int]:
    """The nodes at which flows end. Of flows that change, only if most nodes have none."""
    if "min_flow_pairs_per_s" not in result.summary:
        return []
    ends = result.tables.requests.select("source", "destination").unique().collect()
    names, nodes = {*ends["source"], *ends["destination"]}, result.network.nodes
    few = 2 * len(names) <= len(nodes) or result.summary["min_flow_pairs_per_s"] is not None
    return [number for number, name in enumerate(nodes) if name in names and few]


def queue_in(result: Result, slot: int) -> "list[Queued]":
    """The requests that the scheduler saw in this slot, oldest first, with their paths."""
    from qnexp.figures.run import Queued

    last, given = result.tables.slots.select(pl.len()).collect().item() - 1, slot
    if isinstance(given, bool) or not isinstance(given, Integral) or not 0 <= slot <= last:
        raise InputError(f"slot {slot!r}: this run has the slots 0 to {last:,}")
    tables, number = result.tables, {name: n for n, name in enumerate(result.network.nodes)}
    paths = defaultdict(list)
    allocated = tables.paths.filter(slot=slot).select("request", "nodes", "success").collect()
    for request, nodes, success in allocated.iter_rows():
        paths[request].append(([number[name] for name in nodes], success))
    arrival = pl.col("arrival_slot")
    turned_away = (pl.col("status") == "unroutable") & (arrival == pl.col("end_slot"))
    present = tables.requests.filter(arrival <= slot, pl.col("end_slot") >= slot, ~turned_away)
    # Those that found the queue full are the newest.
    queued = tables.slots.filter(slot=slot).select("queued").collect().item()
    of_flow = pl.when(pl.col("pairs") == FLOW_PAIRS).then("pairs_delivered")
    columns = "request", "source", "destination", slot - arrival, of_flow
    rows = present.select(columns).head(queued).collect()
    return [
        Queued(request, number[source], number[destination], waited, paths[request], pairs)
        for request, source, destination, waited, pairs in rows.iter_rows()
    ]
