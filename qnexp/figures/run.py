"""The maps of a run: its network, its load and one of its slots.

Every run of a sweep draws them, so what can be is drawn only once.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from io import BytesIO
from itertools import pairwise
from pathlib import Path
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
    SHEET_DPI,
    SHEET_INCHES,
    Map,
)
from qnexp.figures.style import COLOURS, keep_as_written, quick_png, styled
from qnexp.messages import some
from qnexp.network.network import Floats, Network

_MOST_KEPT_NETWORKS = 32
_networks: dict[object, bytes] = {}


# Both darken steadily, so they survive greyscale. Their palest ends would vanish on white.
_LOSS = ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 128)))
_USE = ListedColormap(colormaps["magma_r"](np.linspace(0.09, 0.85, 128)))
_LETTERS = "ABCDEFGH"
_MARKED, _NAMED_SITES = 5, 30


_MOST_ROWS = 28
_ROW_INCHES = 0.145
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
    drawing = Figure(SHEET_INCHES, SHEET_DPI)
    return drawing, drawing.add_axes((0, 0, 1, 1))


def plot_attenuation(axes: Axes, network: Network) -> None:
    count, passive = len(network.links), 0 if network.passive is None else network.passive.sum()
    repeaters = len(network.nodes) - len(network.endpoints) - passive
    kinds = [some(repeaters, "repeater")] * bool(repeaters) + [f"{passive:,} passive"] * bool(
        passive
    )
    title = some(len(network.nodes), "node") + f" ({', '.join(kinds)})" * bool(kinds)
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
    flows: Floats | None = None
    """How many flows used each link."""
    pairs_per_s: Floats | None = None
    """Of the flows' pairs that came through each link."""


def plot_use(axes: Axes, network: Network, load: LinkUse) -> None:
    """A fibre that repeaters split is counted and named once."""
    use, sites = load.use, load.sites
    fibres = np.arange(len(use)) if network.fibres is None else network.fibres
    _, first_parts, fibres = np.unique(fibres, return_index=True, return_inverse=True)
    by_fibre = np.bincount(fibres, use) / np.bincount(fibres)
    count, unused = len(by_fibre), int((by_fibre == 0).sum())
    what = ("link" if count == len(use) else "fibre") + "s" * (count > 1)
    title = f"Use of {count:,} {what}: {_percent(by_fibre.mean())} on average"
    title += f", {unused:,} never used" * (unused > 0)
    title += f"; the busiest {MOST_LINKS:,} links are drawn" * (len(use) > MOST_LINKS)
    sheet, top = Map(axes, network, title, with_list=True), use.max() or 1
    ranked = np.argsort(-use, kind="stable")
    drawn = ranked[:MOST_LINKS][::-1]  # The busiest lie on top.
    shares = use[drawn] / top
    colours = _USE(shares)
    colours[shares == 0] = 0.85, 0.85, 0.85, 1
    # In a crowd, the quiet links recede.
    widths = (0.7 if len(drawn) < 500 else 0.35) + 2.6 * shares ** (1.5 if len(drawn) < 500 else 2)
    sheet.lines(sheet.places[network.links[drawn]], widths, colors=colours, capstyle="round")
    # Flows keep most of their links busy all the time, so those that they share come first.
    sharing = by_fibre if load.flows is None else load.flows[first_parts]
    order = np.lexsort((-by_fibre, -sharing, -by_fibre.round(1)))[: len(_LETTERS)]
    busiest = [
        (
            network.fibre_ends(first_parts[fibre]),
            by_fibre[fibre],
            _carried(load, first_parts[fibre]),
        )
        for fibre in order
        if by_fibre[fibre]
    ]
    ends = np.array([nodes for nodes, *_ in busiest[:_MARKED]], np.int64).reshape(-1, 2)
    _letter(sheet, sheet.places[ends])
    if sites:
        sheet.mark(sites, "Ends of flows")
    named = [node for node in ends.ravel().tolist() if sheet.few and node in network.endpoints]
    sheet.nodes(first=[*sites[:_NAMED_SITES], *named])
    sheet.colour_key(_USE, "Share of channels in use", ["0%", _percent(top)])
    _list_busiest(sheet, busiest, what.removesuffix("s"))


def _carried(load: LinkUse, link: int) -> str:
    flows = [] if load.flows is None else [some(load.flows[link], "flow")]
    pairs = [] if load.pairs_per_s is None else [f"{brief(load.pairs_per_s[link])} pairs/s"]
    return ", ".join([*flows, *pairs])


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
    for letter, (x, y) in zip(_LETTERS, placed, strict=False):
        sheet.text(x, y, letter, 7.5, ha="center", color="white")


def _list_busiest(sheet: Map, busiest: Sequence[tuple[Any, float, str]], what: str) -> None:
    sheet.text(LIST_LEFT, LIST_TOP, f"Busiest {what}s" if busiest else "No path was allocated", 9)
    rows = LIST_TOP - 0.35 - 0.48 * np.arange(len(busiest))
    for letter, y, (nodes, use, carried) in zip(_LETTERS, rows, busiest, strict=False):
        ends = " – ".join(sheet.name(node, 15) for node in nodes)
        sheet.text(LIST_LEFT, y, f"{letter}   {ends}", 7.5)
        sheet.text(LIST_RIGHT, y - 0.15, _percent(use), 7.5, ha="right")
        sheet.text(LIST_LEFT, y - 0.28, carried, 6.5, color="#555555")
    uses, room = np.array([use for _, use, _ in busiest]), LIST_RIGHT - 0.5 - LIST_LEFT
    for lengths, colours in ((np.ones(len(uses)), FAINT), (uses, _USE(uses / uses.max(initial=0)))):
        bars = [
            [(LIST_LEFT, y), (LIST_LEFT + room * length, y)]
            for y, length in zip(rows - 0.15, lengths, strict=True)
        ]
        sheet.lines(bars, 5, colors=colours)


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
    what = "flow" + "s" * (len(queue) > 1) if flows else "queued"
    title = (
        f"Slot {slot:,}: {len(queue):,} {what}, {len(served):,} served, "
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
    left, y, roomy = LIST_LEFT + 0.3, LIST_TOP - 0.1, len(listed) <= _MOST_ROWS // 2
    for each in listed:
        y -= _ROW_INCHES * (2 if roomy else 1)
        successes, length = sum(success for _, success in each.paths), 15 if roomy else 9
        outcome = f"{successes} of {len(each.paths)}" if each.paths else "no path"
        ends = f"{sheet.name(each.source, length)} → {sheet.name(each.destination, length)}"
        note: Any = {"points": 6, "color": "#666666"}
        if roomy:
            age = f"waited {each.waited_slots:,}" if each.waited_slots else "new"
            sheet.text(left, y + 0.12, ends, 7.5)
            got = f"{each.flow_pairs or 0:,} pair{'s' * (each.flow_pairs != 1)}"
            sheet.text(left, y, got if flows else f"#{each.request}, {age}", **note)
            outcome += " succeeded" * bool(each.paths)
        else:
            sheet.text(left, y, ends, 6.5)
        sheet.text(LIST_RIGHT, y, outcome, ha="right", **note)
        if each.paths:
            style = {"colors": colours[each.request], "linestyles": ["-" if successes else _FAILED]}
            sheet.lines([[(x, y + 0.12 * roomy) for x in (LIST_LEFT, left - 0.07)]], 2, **style)
    if left_out:
        sheet.text(left, y - 1.3 * _ROW_INCHES, f"and {left_out:,} more", 6.5)
