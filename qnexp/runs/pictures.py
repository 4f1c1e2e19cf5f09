"""The pictures of a run, and what they show. matplotlib loads only when one is drawn."""

import logging
from collections import defaultdict
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from qnexp.errors import InputError
from qnexp.network.network import Floats
from qnexp.runs.data import RunData
from qnexp.runs.record import replacing
from qnexp.shell import pasteable
from qnexp.traffic.needs import FLOW_PAIRS

if TYPE_CHECKING:
    from qnexp.figures.run import LinkUse, Queued

log = logging.getLogger(__name__)

FIGURES = ("network.png", "metrics.png", "load.png")
_OF_FLOWS = {
    "key_flows": ("key_bits_per_s", "pairs_per_s"),
    "pair_flows": ("pairs_per_s", "mean_fidelity"),
}


def draw_missing(result: RunData, directory: Path, slot: int | None = None) -> list[str]:
    """Draws the `FIGURES` that the directory lacks, or one slot, and returns the new names."""
    names = FIGURES if slot is None else [f"slot_{slot}.png"]
    for name in (missing := [name for name in names if not (directory / name).is_file()]):
        _draw(result, directory / name, slot)
    return missing


def complete_pictures(result: RunData, directory: Path) -> None:
    """The same for a run that has just finished, where a failure costs only a warning."""
    for name in (name for name in FIGURES if not (directory / name).is_file()):
        try:
            _draw(result, directory / name, None)
        except Exception as error:
            reason = getattr(error, "strerror", None) or str(error) or repr(error)
            log.warning(
                f"the run is finished, but {name} could not be written ({reason}). "
                f"To try again: {pasteable('qnexp', 'draw', directory)}"
            )


def _draw(result: RunData, file: Path, slot: int | None) -> None:
    from qnexp.figures.run import draw_sheet, network_png, plot_queue, plot_use

    network = result.network
    with replacing(file) as partial:  # Half a picture would never be drawn again.
        if slot is not None:
            queue = queue_in(result, slot)
            draw_sheet(lambda axes: plot_queue(axes, network, slot, queue), partial)
        elif file.name == "network.png":
            partial.write_bytes(network_png(network))
        elif file.name == "load.png":
            draw_sheet(lambda axes: plot_use(axes, network, link_use(result)), partial)
        else:
            _draw_outcome(result, partial)


def _draw_outcome(result: RunData, file: Path) -> None:
    from qnexp.figures import results

    kind = result.summary["kind"]
    if kind in _OF_FLOWS:
        results.draw_flows(result.node_pairs, _OF_FLOWS[kind], file)
    elif kind.endswith("jobs"):
        shown = pl.col("job").is_in(result.jobs["job"].head(results.MOST_JOBS).implode())
        tasks = result.tables.requests.filter(shown, status="succeeded").select("job", "end_slot")
        slot_ms = 1e3 * result.seconds / result.summary["slots"]
        results.draw_jobs(result.jobs, tasks.collect(), slot_ms, file)
    else:
        windows = result.windows
        last = "handling_rate" if kind == "paper" else "mean_queue"
        last = "mean_stock" if "mean_stock" in windows else last
        metrics = "successes_per_slot", "mean_delay_us", "capacity_utilization", last
        results.draw_metrics(windows, metrics, file)


def link_use(result: RunData) -> "LinkUse":
    """Under duplex, both directions of a link count as channels."""
    from qnexp.figures.run import LinkUse

    network, slots = result.network, result.summary["slots"]
    number = {name: place for place, name in enumerate(network.nodes)}
    links = {frozenset(ends): link for link, ends in enumerate(network.links.tolist())}

    def by_link(routes: pl.LazyFrame, amount: pl.Expr) -> Floats:
        total = np.zeros(len(links))
        for nodes, each in routes.group_by("nodes").agg(amount).collect().drop_nulls().iter_rows():
            total[[links[frozenset(hop)] for hop in pairwise(map(number.get, nodes))]] += each
        return total

    paths = result.tables.paths.filter(pl.col("slot") < slots)  # No cooldown.
    use = by_link(paths, pl.len()) / slots / (1 + network.duplex) / network.channels.clip(1)
    if result.summary.get("min_flow_pairs_per_s") is None:  # It has no flows that last.
        return LinkUse(use)
    flows, routes = result.node_pairs.select("source", "destination").rows(), result.tables.routes
    sites = sorted({number[name] for ends in flows for name in ends})
    if not (known := routes.drop_nulls("nodes").collect()).height:
        return LinkUse(use, sites)
    own = (by_link(each.lazy(), pl.sum("pairs")) for _, each in known.group_by("flow"))
    return LinkUse(use, sites, np.array(list(own)) / result.seconds)


def queue_in(result: RunData, slot: int) -> "list[Queued]":
    """The requests that the scheduler saw in this slot, oldest first, with their paths."""
    from qnexp.figures.run import Queued

    last, given = result.tables.slots.select(pl.len()).collect().item() - 1, slot
    if isinstance(given, bool) or not isinstance(given, Integral) or not 0 <= slot <= last:
        run = result.provenance.directory or "this run"
        raise InputError(f"slot {slot!r}: {run} has the slots 0 to {last:,}")
    tables, number = result.tables, {name: n for n, name in enumerate(result.network.nodes)}
    paths = defaultdict(list)
    allocated = tables.paths.filter(slot=slot).select("request", "nodes", "success").collect()
    for request, nodes, success in allocated.iter_rows():
        paths[request].append(([number[name] for name in nodes], success))
    arrival = pl.col("arrival_slot")
    turned_away = pl.col("status").is_in(["unroutable", "rejected"]) & (
        arrival == pl.col("end_slot")
    )
    present = tables.requests.filter(arrival <= slot, pl.col("end_slot") >= slot, ~turned_away)
    # Those that found the queue full are the newest.
    queued = tables.slots.filter(slot=slot).select("queued").collect().item()
    got = pl.col("pairs_delivered") * (pl.col("end_slot") == slot)
    of_flow = pl.when(pl.col("pairs") == FLOW_PAIRS).then(got)
    columns = "request", "source", "destination", slot - arrival, of_flow
    rows = present.select(columns).head(queued).collect()
    return [
        Queued(request, number[source], number[destination], waited, paths[request], pairs)
        for request, source, destination, waited, pairs in rows.iter_rows()
    ]
