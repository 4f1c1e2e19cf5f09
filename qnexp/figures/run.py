"""The maps of a run: its network, its load and one of its slots.

Every run of a sweep draws them, so what can be is drawn only once.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from qnexp.figures.labels import brief
from qnexp.figures.maps import (
    FAINT,
    INK,
    LIST_LEFT,
    LIST_RIGHT,
    LIST_TOP,
    MOST_LINKS,
    SHEET_INCHES,
    Map,
)
from qnexp.figures.style import COLOURS, SCREEN_DPI, keep_as_written, quick_png, styled
from qnexp.messages import some
from qnexp.network.network import Floats, Network

_MOST_KEPT_NETWORKS = 32
_networks: dict[object, bytes] = {}


# Both darken steadily, so they survive greyscale. Their palest ends would vanish on white.
_LOSS = ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 128)))
_USE = ListedColormap(colormaps["magma_r"](np.linspace(0.09, 0.85, 128)))
_LISTED, _MARKED, _NAMED_SITES = 8, 5, 30
_Row = tuple[float, str, str]
"""In the list of links: the length of its bar, its figure, and a note."""
_MOST_ROWS, _ROW_INCHES = 16, 0.25
_FAILED = (0, (1.6, 1.3))


def network_png(network: Network) -> bytes:
    """A run's network.png as bytes, which is also how a notebook shows a network.

    Args:
        network: Its links are coloured by their attenuation.
    """
    key = network.fingerprint(), None if network.positions is None else network.positions.tobytes()
    if key not in _networks:
        if len(_networks) >= _MOST_KEPT_NETWORKS:
            _networks.clear()
        draw_sheet(lambda axes: plot_attenuation(axes, network), file := BytesIO())
        _networks[key] = file.getvalue()
    return _networks[key]


def draw_sheet(plot: Callable[[Axes], object], file: Path | BytesIO) -> None:
    """A PNG of one of the maps."""
    with styled():
        drawing, axes = _sheet()
        try:
            plot(axes)
            keep_as_written(axes.texts)
            quick_png(drawing, file)
        finally:
            for artist in [*axes.texts, *axes.lines, *axes.collections]:
                artist.remove()


@lru_cache(maxsize=1)
def _sheet() -> tuple[Figure, Axes]:
    drawing = Figure(SHEET_INCHES, SCREEN_DPI)
    return drawing, drawing.add_axes((0, 0, 1, 1))


def plot_attenuation(axes: Axes, network: Network) -> None:
    count, passive = len(network.links), 0 if network.passive is None else network.passive.sum()
    repeaters = len(network.nodes) - len(network.endpoints) - passive
    kinds = {some(repeaters, "repeater"): repeaters, f"{passive:,} passive": passive}
    title = some(len(network.nodes), "node")
    if repeaters or passive:
        title += f" ({', '.join(text for text in kinds if kinds[text])})"
    title += f", {some(count, 'link')} of {network.length_km.mean():,.1f} km on average"
    drawn = np.arange(count)
    if count > MOST_LINKS:
        drawn = np.linspace(0, count - 1, MOST_LINKS).astype(int)
        title += f"; {MOST_LINKS:,} are drawn"
    sheet, attenuation = Map(axes, network, title, with_list=False), network.attenuation_db_km
    low, high = min(attenuation.min(), 0.15), max(attenuation.max(), 0.35)
    colours = _LOSS((attenuation[drawn] - low) / (high - low))
    sheet.lines(sheet.places[network.links[drawn]], 1.2 if sheet.few else 0.4, colors=colours)
    sheet.nodes()
    ticks = [f"{value:.3g}" for value in np.linspace(low, high, 3)]
    sheet.colour_key(_LOSS, "Attenuation (dB/km)", ticks)


class LinkUse(NamedTuple):
    use: Floats
    """The mean share of each link's channels that carried a path."""
    sites: Sequence[int] = ()
    """The ends of flows."""
    pairs_per_s: Floats | None = None
    """Under flows that last: for each flow and link, what came through."""


def plot_use(axes: Axes, network: Network, load: LinkUse) -> None:
    """A fibre that repeaters split is counted and named once."""
    use, sites = load.use, load.sites
    fibres = np.arange(len(use)) if network.fibres is None else network.fibres
    _, parts, fibres = np.unique(fibres, return_index=True, return_inverse=True)
    by_fibre = np.bincount(fibres, use) / np.bincount(fibres)
    count, unused = len(by_fibre), int((by_fibre == 0).sum())
    what = "link" if count == len(use) else "fibre"
    title = f"Use of {some(count, what)}: {_percent(by_fibre.mean())} on average"
    title += f", {unused:,} never used" if unused else ""
    title += f"; the busiest {MOST_LINKS:,} links are drawn" if len(use) > MOST_LINKS else ""
    sheet, top = Map(axes, network, title, with_list=True), use.max() or 1
    ranked = np.argsort(-use, kind="stable")
    drawn = ranked[:MOST_LINKS][::-1]  # The busiest lie on top.
    shares = use[drawn] / top
    colours = _USE(shares)
    colours[shares == 0] = 0.85, 0.85, 0.85, 1
    # In a crowd, the quiet links recede.
    widths = (0.7 if len(drawn) < 500 else 0.35) + 2.6 * shares ** (1.5 if len(drawn) < 500 else 2)
    sheet.lines(sheet.places[network.links[drawn]], widths, colors=colours, capstyle="round")
    order = [fibre for fibre in np.argsort(-by_fibre, kind="stable") if by_fibre[fibre]]
    heading, rows = f"Busiest {what}s", {}
    if load.pairs_per_s is None:
        rows = {
            fibre: (by_fibre[fibre], _percent(by_fibre[fibre]), "") for fibre in order[:_LISTED]
        }
    elif order:
        heading, rows = (
            f"{heading}, in pairs/s",
            _shared(order, by_fibre, load.pairs_per_s[:, parts]),
        )
    busiest = {network.fibre_ends(parts[fibre]): row for fibre, row in rows.items()}
    ends = np.array(list(busiest)[:_MARKED], np.int64).reshape(-1, 2)
    _letter(sheet, sheet.places[ends])
    if sites:
        sheet.mark(sites, "Ends of flows")
    named = [node for node in ends.ravel().tolist() if sheet.few and node in network.endpoints]
    sheet.nodes(first=[*sites[:_NAMED_SITES], *named])
    sheet.colour_key(_USE, "Share of channels in use", ["0%", _percent(top)])
    _list_busiest(sheet, heading if busiest else "No path was allocated", busiest)


def _shared(order: Sequence[int], use: Floats, pairs: Floats) -> dict[int, _Row]:
    """Flows keep most of their fibres busy all the time, so those that they share come first. Of a
    stretch of fibres that carry the same pairs, one stands for all."""
    flows, total = (pairs > 0).sum(axis=0), pairs.sum(axis=0)
    distinct = {pairs[:, fibre].tobytes(): fibre for fibre in reversed(order)}.values()
    listed = sorted(distinct, key=lambda n: (-use[n].round(1), -flows[n], -total[n]))[:_LISTED]
    notes = {n: f"{some(flows[n], 'flow')}, {_percent(use[n])} in use" for n in listed}
    return {n: (total[n] / (total[listed].max() or 1), brief(total[n]), notes[n]) for n in listed}


def _letter(sheet: Map, links: Floats) -> None:
    """Each link's letter: on it where the others are far, or on a stalk if the link is short."""
    turns = np.pi / 4 + np.arange(8) * 3 * np.pi / 4
    around = np.column_stack([np.cos(turns), np.sin(turns)])
    shares = np.linspace(0, 1, 25)[:, None]
    along = links[:, None, 0] * (1 - shares) + links[:, None, 1] * shares
    placed, feet = np.empty((0, 2)), []
    for rank, points in enumerate(along):
        long = np.hypot(*(points[-1] - points[0])) > 0.6
        stalks = points[12] + np.concatenate([0.27 * around, 0.45 * around])
        options = points[[12, 9, 15, 6, 18]] if long else stalks
        others = np.vstack([placed, *np.delete(along, rank, 0), sheet.places[: 60 * sheet.few]])
        distances = np.linalg.norm(options[:, None] - others, axis=2)
        placed = np.vstack([placed, options[distances.min(axis=1, initial=0.2).argmax()]])
        feet.append(placed[-1] if long else points[12])
    sheet.lines(list(zip(feet, placed, strict=True)), 0.6, colors="black", zorder=3)
    sheet.dots(placed, 10, "s", color="black", zorder=5)
    sheet.keep_clear(placed, 0.08)
    for letter, (x, y) in zip(ascii_uppercase, placed, strict=False):
        sheet.text(x, y, letter, 7.5, ha="center", color="white")


def _list_busiest(sheet: Map, heading: str, busiest: Mapping[tuple[int, int], _Row]) -> None:
    sheet.text(LIST_LEFT, LIST_TOP, heading, 9)
    room = LIST_RIGHT - 0.5 - LIST_LEFT
    for place, (nodes, (length, figure, note)) in enumerate(busiest.items()):
        y, ends = LIST_TOP - 0.5 - 0.48 * place, " – ".join(sheet.name(node, 15) for node in nodes)
        sheet.text(LIST_LEFT, y + 0.15, f"{ascii_uppercase[place]}   {ends}", 7.5)
        sheet.text(LIST_RIGHT, y, figure, 7.5, ha="right")
        sheet.text(LIST_LEFT, y - 0.13, note, 6.5, color="#555555")
        bars = [[(LIST_LEFT, y), (LIST_LEFT + room * share, y)] for share in (1, length)]
        sheet.lines(bars, 5, colors=[FAINT, COLOURS[0]])


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


class Queued(NamedTuple):
    request: int
    source: int
    destination: int
    waited_slots: int
    paths: Sequence[tuple[Sequence[int], bool]]
    """The nodes of each path that it got, and whether that path succeeded."""
    flow_pairs: int | None = None
    """What it got, if it is a flow."""


def plot_queue(axes: Axes, network: Network, slot: int, queue: Sequence[Queued]) -> None:
    served = [each for each in queue if each.paths]
    outcomes = [success for each in served for _, success in each.paths]
    flows = any(each.flow_pairs is not None for each in queue)
    what = some(len(queue), "flow") if flows else f"{len(queue):,} queued"
    title = (
        f"Slot {slot:,}: {what}, {len(served):,} served, "
        f"{sum(outcomes):,} of {len(outcomes):,} paths succeeded"
    )
    sheet = Map(axes, network, title, with_list=True)
    links = network.links[:: -(-len(network.links) // MOST_LINKS)]
    sheet.lines(sheet.places[links], 0.6 if sheet.few else 0.3, colors=FAINT)
    colours = {each.request: COLOURS[turn % len(COLOURS)] for turn, each in enumerate(served)}
    lanes: Counter[frozenset[int]] = Counter()
    paths = [(each.request, *path) for each in served for path in each.paths]
    sheet.lines(
        [_in_free_lanes(sheet.places, nodes, lanes) for _, nodes, _ in paths],
        2 if len(paths) < 60 else 1,
        colors=[colours[request] for request, _, _ in paths],
        linestyles=["-" if success else _FAILED for _, _, success in paths] or "-",
        zorder=3,
    )
    # The served come first where the queue is too long to list.
    listed = sorted(sorted(queue, key=lambda each: not each.paths)[:_MOST_ROWS])
    sheet.nodes(first=[node for each in listed for node in (each.source, each.destination)])
    for x, dashes, label in ((0.5, "-", "Path succeeded"), (2.1, _FAILED, "Path failed")):
        sheet.lines([[(x, 0.33), (x + 0.35, 0.33)]], 2, colors=INK, linestyles=[dashes])
        sheet.text(x + 0.43, 0.33, label, 7.5)
    _list(sheet, listed, colours, left_out=len(queue) - len(listed))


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


def _list(sheet: Map, listed: Sequence[Queued], colours: dict[int, str], left_out: int) -> None:
    flows = any(each.flow_pairs is not None for each in listed)
    heading = "Flows" if flows else "Queue, oldest first" if listed else "The queue is empty"
    sheet.text(LIST_LEFT, LIST_TOP, heading, 9)
    left, y, note = LIST_LEFT + 0.3, LIST_TOP - 0.1, dict[str, Any](points=6, color="#666666")
    for each in listed:
        y, successes = y - _ROW_INCHES, sum(success for _, success in each.paths)
        ends = f"{sheet.name(each.source, 14)} → {sheet.name(each.destination, 14)}"
        age = f"#{each.request}, " + (
            f"waited {each.waited_slots:,}" if each.waited_slots else "new"
        )
        outcome = f"{successes} of {len(each.paths)} succeeded" if each.paths else "no path"
        sheet.text(left, y + 0.11, ends, 7)
        sheet.text(left, y, some(each.flow_pairs or 0, "pair") if flows else age, **note)
        sheet.text(LIST_RIGHT, y, outcome, ha="right", **note)
        if each.paths:
            style = {"colors": colours[each.request], "linestyles": ["-" if successes else _FAILED]}
            sheet.lines([[(LIST_LEFT, y + 0.11), (left - 0.07, y + 0.11)]], 2, **style)
    if left_out:
        sheet.text(left, y - 0.7 * _ROW_INCHES, f"and {left_out:,} more", 6.5)
