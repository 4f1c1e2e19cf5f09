"""The maps of a run: its network, its load and one of its slots."""

from collections import Counter
from collections.abc import Callable, Sequence
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from qnexp.figures.labels import brief
from qnexp.figures.maps import FAINT, INK, LIST_LEFT, LIST_RIGHT, SHEET_INCHES, Map, Parent
from qnexp.figures.spelling import percent
from qnexp.figures.style import COLOURS, Look, figure
from qnexp.messages import some
from qnexp.network.network import Floats, Network

# Both darken steadily, so they survive greyscale. Their palest ends would vanish on white.
_LOSS = ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 128)))
_USE = ListedColormap(colormaps["magma_r"](np.linspace(0.09, 0.85, 128)))
_FAILED = (0, (1.6, 1.3))
_RING: Look = {"mfc": "white", "color": COLOURS[0], "mew": 1.8, "zorder": 3.5}
_LETTER: Look = {"color": "white", "bbox": {"boxstyle": "square,pad=0.3", "fc": "black", "lw": 0}}
_LIST_TOP, _MOST_LINKS, _MOST_BUSIEST, _MOST_QUEUED = 4.6, 20_000, 8, 16

_networks: dict[object, bytes] = {}
"""The latest pictures of networks, since the runs of a sweep share theirs."""


def draw_map(file: Path | BytesIO, plot: Callable[..., None], *arguments: Any) -> None:
    """A PNG of one of the `plot_` functions."""
    with figure(file, size=SHEET_INCHES, layout=None) as drawing:
        plot(drawing, *arguments)


def network_png(network: Network) -> bytes:
    """A run's network.png as bytes, which is also how a notebook shows a network.

    Args:
        network: Its links are coloured by their attenuation.
    """
    key = network.fingerprint(), None if network.positions is None else network.positions.tobytes()
    if key not in _networks:
        if len(_networks) >= 32:
            _networks.clear()
        draw_map(file := BytesIO(), plot_attenuation, network)
        _networks[key] = file.getvalue()
    return _networks[key]


def plot_attenuation(parent: Parent, network: Network) -> None:
    count, passive = len(network.links), 0 if network.passive is None else network.passive.sum()
    repeaters = len(network.nodes) - len(network.endpoints) - passive
    kinds = {some(repeaters, "repeater"): repeaters, f"{passive:,} passive": passive}
    title = some(len(network.nodes), "node")
    if repeaters or passive:
        title += f" ({', '.join(text for text in kinds if kinds[text])})"
    title += f", {some(count, 'link')} of {network.length_km.mean():,.1f} km on average"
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
    # In a crowd, the quiet links recede.
    widths = 0.7 + 2.6 * shares**1.5 if len(drawn) < 500 else 0.35 + 2.6 * shares**2
    sheet.lines(sheet.places[network.links[drawn]], widths, colors=colours, capstyle="round")
    sheet.colour_key("Share of channels in use", _USE, ["0%", percent(top)])
    if sites:
        sheet.dots(sheet.places[list(sites)], 18 if sheet.is_numbered else 10, **_RING)
        sheet.keep_clear(sheet.places[list(sites)], 0.075)
        sheet.key("Ends of flows", 10, "o", **_RING)
    rows = _busiest(by_fibre, None if pairs_per_s is None else pairs_per_s[:, first_links])
    ends = [network.fibre_ends(first_links[fibre]) for fibre in rows]
    for letter, (start, end) in zip("ABCDE", sheet.places[np.array(ends, int)], strict=False):
        on_it = [-0.04] if np.hypot(*(end - start)) > 0.6 else []
        sheet.label(place := 0.6 * start + 0.4 * end, letter, [*on_it, 0.2, 0.35], **_LETTER)
        sheet.keep_clear(place[None], 0.1)
    named = [node for pair in ends[:5] for node in pair if sheet.few and node in network.endpoints]
    sheet.nodes(first=[*sites[:30], *named])
    heading = f"Busiest {what}s" + ("" if pairs_per_s is None else ", in pairs/s")
    sheet.text(LIST_LEFT, _LIST_TOP, heading if rows else "No path was allocated", 9)
    for place, (length, number, note) in enumerate(rows.values()):
        y, names = _LIST_TOP - 0.5 - 0.48 * place, (sheet.name(node, 15) for node in ends[place])
        sheet.text(LIST_LEFT, y + 0.15, f"{ascii_uppercase[place]}   {' – '.join(names)}", 7.5)
        sheet.text(LIST_RIGHT, y, number, 7.5, ha="right")
        sheet.text(LIST_LEFT, y - 0.13, note, 6.5, color="#555555")
        bars = [[(LIST_LEFT, y), (LIST_LEFT + 1.65 * share, y)] for share in (1, length)]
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
    sheet, lanes = Map(parent, network, title, with_list=True), Counter[frozenset[int]]()
    links = network.links[:: -(-len(network.links) // _MOST_LINKS)]
    sheet.lines(sheet.places[links], 0.6 if sheet.few else 0.3, colors=FAINT)
    colours = {each: COLOURS[turn % len(COLOURS)] for turn, each in enumerate(served["request"])}
    sheet.lines(
        [_in_free_lanes(sheet.places, nodes, lanes) for nodes in paths["nodes"].to_list()],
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


def _in_free_lanes(places: Floats, nodes: Sequence[int], lanes: Counter[frozenset[int]]) -> Floats:
    """Paths that share a link run side by side."""
    points = []
    for hop in pairwise(nodes):
        lane = lanes[frozenset(hop)] % 7
        lanes[frozenset(hop)] += 1
        along = places[max(hop)] - places[min(hop)]
        across = np.array([-along[1], along[0]]) / (np.hypot(*along) or 1)
        points.append(places[list(hop)] + 0.036 * ((lane + 1) // 2) * (-1) ** lane * across)
    return np.concatenate(points)
