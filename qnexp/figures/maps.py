"""A sheet to draw on in inches, and on it a network's nodes with room for a list beside them."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from qnexp.figures.style import Look, inches_of, width_of
from qnexp.messages import printable, shortened
from qnexp.network.network import Floats, Network

Parent = Axes | Figure

SHEET_INCHES = (7.6, 5.2)
LIST_LEFT, LIST_RIGHT = 5.35, 7.5
INK, FAINT = "#333333", "#d9d9d9"
_KEY_HEIGHT = 0.33
_FEW_NODES = 60
_BACKING = {"boxstyle": "square,pad=0.03", "fc": (1, 1, 1, 0.7), "lw": 0}
_GAPS = (0.036, 0.085)
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])


class Sheet:
    """Texts, lines and dots, on a bare figure or scaled to fit the caller's axes.

    Every run of a sweep gets pictures, and matplotlib's axes would take half of their time.
    """

    def __init__(self, parent: Parent, title: str) -> None:
        self._parent, self._next_key = parent, 0.4
        if isinstance(parent, Axes):
            (width, height), self.inches = SHEET_INCHES, parent.transData
            parent.set(xlim=(0, width), ylim=(0, height), aspect="equal", autoscale_on=False)
            parent.set_axis_off()
            self._scale = min(1.4, *np.divide(inches_of(parent), SHEET_INCHES))
        else:
            (width, height), self.inches = parent.get_size_inches(), parent.dpi_scale_trans
            self._scale = 1
        self.text(width / 2, height - 0.2, title, 10, ha="center")

    def _add(self, kind: Any, *data: Any, **style: Any) -> None:
        usual = {"transform": self.inches, "in_layout": False, "clip_on": False}
        self._parent.add_artist(kind(*data, **usual | style))

    def text(self, x: float, y: float, text: str, points: float, **style: Any) -> None:
        usual: Look = {"va": "center_baseline", "zorder": 6, "size": points * self._scale}
        self._add(Text, x, y, text, **usual | style)

    def lines(self, lines: Any, widths: Any, **style: Any) -> None:
        self._add(LineCollection, lines, linewidths=np.multiply(widths, self._scale), **style)

    def dots(self, places: Any, points: float, marker: str = "o", **style: Any) -> None:
        usual: Look = {"color": INK, "zorder": 4, "linestyle": "none"}
        style["mew"] = style.get("mew", 0.7) * self._scale
        x, y = np.reshape(places, (-1, 2)).T
        self._add(Line2D, x, y, marker=marker, markersize=points * self._scale, **usual | style)

    def key(self, label: str, points: float, marker: str = "", **style: Any) -> None:
        """Explains a marker, or without one a line, in the row at the foot of the sheet."""
        start, end = self._next_key, self._next_key + (0.1 if marker else 0.35)
        if marker:
            self.dots((start + 0.03, _KEY_HEIGHT), points, marker, **style)
        else:
            self.lines([[(start, _KEY_HEIGHT), (end, _KEY_HEIGHT)]], points, **style)
        self.text(end + 0.07, _KEY_HEIGHT, label, 7.5)
        self._next_key = end + width_of(label, 7.5) + 0.25

    def colour_key(self, label: str, colours: Colormap, ticks: Sequence[str]) -> None:
        """A colour bar in that row, whose `ticks` are evenly spread."""
        self.text(self._next_key, _KEY_HEIGHT, label, 7.5)
        left, shares = self._next_key + width_of(label, 7.5) + 0.15, np.linspace(0, 1, 48)
        pieces = [[(x, _KEY_HEIGHT), (x + 0.045, _KEY_HEIGHT)] for x in left + 1.66 * shares]
        self.lines(pieces, 7, colors=colours(shares))
        for x, tick in zip(np.linspace(left, left + 1.7, len(ticks)), ticks, strict=True):
            self.text(x, _KEY_HEIGHT - 0.16, tick, 7, ha="center")
        self._next_key = left + 2.1


class Map(Sheet):
    """`places` are those of the network's nodes on the sheet."""

    def __init__(self, parent: Parent, network: Network, title: str, with_list: bool) -> None:
        super().__init__(parent, title)
        self.network, self._right = network, LIST_LEFT - 0.1 if with_list else SHEET_INCHES[0]
        low, high = np.array([(0.4, 0.7), (self._right - 0.4, SHEET_INCHES[1] - 0.6)])
        places = positions(network)
        places = places - (places.min(axis=0) + places.max(axis=0)) / 2
        self.places = places / ((np.ptp(places, axis=0) / (high - low)).max() or 1)
        self.places += (low + high) / 2
        self.few = len(network.endpoints) <= _FEW_NODES
        self.is_numbered = self.few and all(len(self.name(n)) <= 2 for n in network.endpoints)
        """Whether the names fit inside the nodes."""
        self._taken = np.empty((0, 4))
        """The centre and the half sides of each box that labels must avoid."""
        if self.few:
            self.keep_clear(self.places[network.endpoints], 0.09 if self.is_numbered else 0.03)

    def name(self, node: int, length: int = 18) -> str:
        return shortened(printable(self.network.nodes[node]), length)

    def nodes(self, first: Iterable[int] = ()) -> None:
        """Draws them all. Names the `first`, and then in a small network those that have room."""
        network, every = self.network, np.arange(len(self.places))
        size = float(np.clip(32 / np.sqrt(len(every)), 0.5, 3.8))
        passive = every[:0] if network.passive is None else every[network.passive]
        ends = np.setdiff1d(network.endpoints, passive)
        relays: list[tuple[str, Any, str, Look]] = [
            ("Repeater", np.setdiff1d(every, [*ends, *passive]), "s", {"mfc": "white", "mew": 0.5}),
            ("Passive", passive, ".", {"color": "#8a8a8a", "zorder": 3.8}),
        ]
        for label, nodes, marker, style in relays:
            if len(nodes):
                self.dots(self.places[nodes], max(0.9 * size, 2.2), marker, **style)
                self.key(label, 4, marker, **style)
        if self.is_numbered:
            self.dots(self.places[ends], 13, mfc="white")
            for node, (x, y) in zip(ends, self.places[ends], strict=True):
                self.text(x, y, self.name(node), 7.5, ha="center")
            return
        self.dots(self.places[ends], 3.8 if self.few else size, mew=0)
        named = list(dict.fromkeys([*first, *(ends if self.few else ())]))
        for place, node in enumerate(named):
            self._name_beside(node, np.delete(self.places[named], place, axis=0))

    def keep_clear(self, places: Floats, radius: float) -> None:
        boxes = np.column_stack([places, np.full((len(places), 2), radius)])
        self._taken = np.vstack([self._taken, boxes])

    def _name_beside(self, node: int, others: Floats) -> None:
        """If there is room, and on the side where it least seems to be another node's."""
        place, name = self.places[node], self.name(node)
        half = width_of(name, 6.8) / 2 + 0.01, 0.048  # Hinting widens small text.
        centres = (place + (np.reshape(_GAPS, (-1, 1, 1)) + half) * _SIDES).reshape(-1, 2)
        apart = abs(self._taken[:, :2] - centres[:, None]) >= self._taken[:, 2:] + half
        inside = abs(centres[:, 0] - self._right / 2) + half[0] <= self._right / 2
        offsets = (abs(np.vstack([place, others]) - centres[:, None]) - half).clip(0)
        distances = np.linalg.norm(offsets, axis=2)
        lead = distances[:, 1:].min(axis=1, initial=0.1) - distances[:, 0]
        fits = apart.any(axis=2).all(axis=1) & inside & (lead > 0)
        if fits.any():
            x, y = centres[fits][lead[fits].round(3).argmax()]
            self._taken = np.vstack([self._taken, [x, y, *half]])
            self.text(x, y, name, 6.5, ha="center", bbox=_BACKING)


def positions(network: Network) -> Floats:
    """Its own if it has any. In a small network, nodes that would hide each other move apart."""
    places = network.positions
    if places is None:
        places = _laid_out(len(network.nodes), network.links.astype(np.int64).tobytes())
    if not len(network.endpoints) == len(places) <= _FEW_NODES:
        return places
    room, turns = 0.05 * (np.ptp(places, axis=0).max() or 1), np.arange(len(places))
    moved: Floats = places + 1e-3 * room * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(20):
        offsets = moved[:, None] - moved
        distances = np.linalg.norm(offsets, axis=2, keepdims=True).clip(min=1e-9 * room)
        moved += (offsets / distances * (room - distances).clip(min=0)).sum(1) / 3
    return moved


@lru_cache(maxsize=4)  # Each run of a sweep reads its network afresh.
def _laid_out(count: int, packed_links: bytes) -> Floats:
    """Places whose distances follow the hop counts: pivot MDS, and if few, stress majorization."""
    from scipy.sparse import coo_matrix, csgraph

    links, rng = np.frombuffer(packed_links, np.int64).reshape(-1, 2), np.random.default_rng(0)
    graph = coo_matrix((np.ones(len(links)), tuple(links.T)), (count, count)).tocsr()
    pivots = np.arange(count) if count <= 200 else rng.choice(count, 30, replace=False)
    hops = csgraph.dijkstra(graph, directed=False, unweighted=True, indices=pivots).T
    hops = hops.clip(max=hops[np.isfinite(hops)].max() + 1)
    centred = hops**2 - (hops**2).mean(axis=0)
    directions, sizes, _ = np.linalg.svd(centred - centred.mean(1)[:, None], full_matrices=False)
    places: Floats = directions[:, :2] * np.sqrt(sizes[:2] / 2)
    # The leaves of one hub are equally far from everything, and would hide each other.
    places += rng.normal(0, 0.004 * np.ptp(places) or 1, places.shape)
    weights = (hops > 0) / hops.clip(min=1) ** 2
    for _ in range(100 if len(pivots) == count else 0):
        offsets = places[:, None] - places
        pulls = weights * hops / np.linalg.norm(offsets, axis=2).clip(min=1e-9)
        places = (weights @ places + (pulls[..., None] * offsets).sum(1)) / weights.sum(1)[:, None]
    return places
