"""The pictures of a run, and what they show. matplotlib loads only when one is drawn."""

from itertools import pairwise
from numbers import Integral
from pathlib import Path

import numpy as np
import polars as pl

from qnexp.errors import InputError
from qnexp.messages import warn
from qnexp.network.network import Floats
from qnexp.runs.data import RunData
from qnexp.shell import pasteable
from qnexp.storing import replacing
from qnexp.traffic.needs import FLOW_PAIRS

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
            warn(
                f"the run is finished, but {name} could not be written ({reason}). "
                f"To try again: {pasteable('qnexp', 'draw', directory)}"
            )


def _draw(result: RunData, file: Path, slot: int | None) -> None:
    from qnexp.figures import run

    network, kind = result.network, result.summary["kind"]
    with replacing(file) as partial:  # Half a picture would never be drawn again.
        if slot is not None:
            with run.page(partial) as drawing:
                run.plot_queue(drawing, network, slot, queue_in(result, slot))
        elif file.name == "network.png":
            partial.write_bytes(run.network_png(network))
        elif file.name == "load.png":
            with run.page(partial) as drawing:
                run.plot_use(drawing, network, *link_use(result))
        elif kind in _OF_FLOWS:
            run.draw_flows(result.node_pairs, _OF_FLOWS[kind], partial)
        elif kind.endswith("jobs"):
            shown = pl.col("job").is_in(result.jobs["job"].head(run.MOST_JOBS).implode())
            tasks = result.tables.requests.filter(shown, status="succeeded").collect()
            slot_ms = 1e3 * result.seconds / result.summary["slots"]
            run.draw_jobs(result.jobs, tasks, slot_ms, partial)
        else:
            last = "handling_rate" if kind == "paper" else "mean_queue"
            last = "mean_stock" if "mean_stock" in result.windows else last
            metrics = "successes_per_slot", "mean_delay_us", "capacity_utilization", last
            run.draw_metrics(result.windows, metrics, partial)


def link_use(result: RunData) -> tuple[Floats, list[int], Floats | None]:
    """What `plot_use` draws. Under duplex, both directions of a link count as channels."""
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
        return use, [], None
    flows = result.node_pairs.select("source", "destination").rows()
    sites = sorted({number[name] for ends in flows for name in ends})
    routes = result.routes.drop_nulls("nodes").partition_by("flow")
    pairs = [by_link(each.lazy(), pl.sum("pairs")) for each in routes]
    return use, sites, np.array(pairs) / result.seconds if pairs else None


def queue_in(result: RunData, slot: int) -> pl.DataFrame:
    """The requests that the scheduler saw in this slot, oldest first, with nodes as numbers.

    The columns are `request`, `source`, `destination`, `waited_slots`, a flow's `flow_pairs`, and
    for a request that was served, the `nodes` and the `success` of each of its paths.
    """
    tables, given = result.tables, slot
    last = tables.slots.select(pl.len()).collect().item() - 1
    if isinstance(given, bool) or not isinstance(given, Integral) or not 0 <= slot <= last:
        run = result.provenance.directory or "this run"
        raise InputError(f"slot {slot!r}: {run} has the slots 0 to {last:,}")
    number = {name: place for place, name in enumerate(result.network.nodes)}
    nodes = pl.col("nodes").list.eval(pl.element().cast(pl.String).replace_strict(number))
    paths = tables.paths.filter(slot=slot).with_columns(nodes).group_by("request")
    arrival, end = pl.col("arrival_slot"), pl.col("end_slot")
    turned_away = pl.col("status").is_in(["unroutable", "rejected"]) & (arrival == end)
    present = tables.requests.filter(arrival <= slot, end >= slot, ~turned_away).select(
        "request",
        pl.col("source", "destination").cast(pl.String).replace_strict(number),
        waited_slots=slot - arrival,
        flow_pairs=pl.when(pairs=FLOW_PAIRS).then(pl.col("pairs_delivered") * (end == slot)),
    )
    # Those that found the queue full are the newest.
    queue = present.head(tables.slots.filter(slot=slot).select("queued").collect().item())
    return queue.join(paths.agg("nodes", "success"), "request", "left").sort("request").collect()
