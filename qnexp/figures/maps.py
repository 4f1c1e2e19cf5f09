"""A sheet with a network's nodes on it, and room for a list beside them.

All of it lies on one axes without ticks, which draws quickly and fits any axes of the caller's.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes as Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap

from qnexp.figures.style import inches_of
from qnexp.messages import printable, shortened
from qnexp.network.network import Floats, Integers, Network

SHEET_INCHES = (7.6, 5.2)
"""Places on the sheet are in inches of a sheet of this size."""
LIST_LEFT, LIST_RIGHT, LIST_TOP = 5.35, 7.5, 4.6
MOST_LINKS = 20_000
INK, FAINT = "#333333", "#d9d9d9"
_PASSIVE: dict[str, Any] = {"color": "#8a8a8a", "zorder": 3.8}
_MARK = "#0072b2"
_MOST_NAMED_NODES = 60
_NAME_POINTS = 6.5
_GAPS = (0.036, 0.085, 0.12, 0.22)
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])


_MOST_NUDGED_NODES = 60
_MOST_SPRING_NODES = 200
_PIVOTS = 30


class Map:
    def __init__(self, axes: Axes, network: Network, title: str, with_list: bool) -> None:
        self.axes, self.network = axes, network
        width, height = SHEET_INCHES
        axes.set(xlim=(0, width), ylim=(0, height), aspect="equal", autoscale_on=False)
        axes.set_axis_off()
        self.scale = min(1.4, *np.divide(inches_of(axes), SHEET_INCHES))
        """How large the sheet really is, which text and lines follow."""
        self._right = LIST_LEFT - 0.1 if with_list else width
        self.places = _fitted(positions(network), (0.4, 0.7), (self._right - 0.4, height - 0.6))
        self.few = len(network.endpoints) <= _MOST_NAMED_NODES
        self._taken: list[Floats] = []
        self.text(width / 2, height - 0.2, title, 10, ha="center")

    def text(self, x: float, y: float, text: str, points: float, **style: Any) -> None:
        usual: Any = {"va": "center_baseline", "in_layout": False, "zorder": 6}
        self.axes.text(x, y, text, size=points * self.scale, **usual | style)

    def lines(self, lines: Any, widths: Any, **style: Any) -> None:
        collection = LineCollection(lines, linewidths=np.multiply(widths, self.scale), **style)
        self.axes.add_collection(collection, autolim=False)

    def dots(self, places: Any, points: float, marker: str = "o", **style: Any) -> None:
        usual: Any = {"color": INK, "mew": 0.7 * self.scale, "zorder": 4, "linestyle": "none"}
        x, y = np.reshape(places, (-1, 2)).T
        self.axes.plot(x, y, marker=marker, markersize=points * self.scale, **usual | style)

    def name(self, node: int, length: int = 18) -> str:
        return shortened(printable(self.network.nodes[node]), length)

    def nodes(self, first: Iterable[int] = ()) -> None:
        """Draws them all. Names the `first`, and then in a small network those that have room."""
        network, endpoints = self.network, self.network.endpoints.tolist()
        size = float(np.clip(32 / np.sqrt(len(network.nodes)), 0.5, 3.8))
        passive = np.zeros(len(network.nodes), bool) if network.passive is None else network.passive
        repeaters = ~passive
        repeaters[endpoints] = False
        endpoints = [node for node in endpoints if not passive[node]]
        for row, (label, chosen, marker, style) in enumerate(
            [("Repeater", repeaters, "s", {"mfc": "white"}), ("Passive", passive, ".", _PASSIVE)]
        ):
            if chosen.any():
                self.dots(self.places[chosen], max(0.9 * size, 1.5), marker, **style)
                self.dots((self._right - 0.95, 0.33 - 0.16 * row), 4, marker, **style)
                self.text(self._right - 0.85, 0.33 - 0.16 * row, label, 7.5)
        if self.few and all(len(self.name(node)) <= 2 for node in endpoints):
            self.dots(self.places[endpoints], 13, mfc="white")
            for node in endpoints:
                x, y = self.places[node]
                self.text(x, y, self.name(node), 7.5, ha="center")
            return
        ink = INK if len(endpoints) < 2000 else "#aaaaaa"
        self.dots(self.places[endpoints], 3.8 if self.few else size, mew=0, color=ink)
        if self.few:
            self.keep_clear(self.places[endpoints], 0.03)
        for node in dict.fromkeys([*first, *(endpoints if self.few else ())]):
            self.name_beside(node)

    def mark(self, nodes: Sequence[int], label: str) -> None:
        """Rings the nodes, and explains the ring under the list."""
        numbered = self.few and all(len(self.name(node)) <= 2 for node in self.network.endpoints)
        ring: Any = {"mfc": "white", "color": _MARK, "mew": 1.8 * self.scale, "zorder": 3.5}
        self.dots(self.places[list(nodes)], 18 if numbered else 10, **ring)
        self.keep_clear(self.places[list(nodes)], 0.075)
        self.dots((LIST_LEFT + 0.07, 0.33), 10, **ring)
        self.text(LIST_LEFT + 0.22, 0.33, label, 7.5)

    def keep_clear(self, places: Floats, radius: float) -> None:
        self._taken += [np.array([*place, radius, radius]) for place in places]

    def colour_key(self, colours: Colormap, title: str, ticks: Sequence[str]) -> None:
        """A colour bar under the map, whose `ticks` are evenly spread."""
        left, steps = self._right / 2 - 0.7, np.linspace(0, 1, 48)
        right = left + 1.7
        edges = np.linspace(left, right, len(steps) + 1)
        pieces = [[(start, 0.33), (start + 0.045, 0.33)] for start in edges[:-1]]
        self.lines(pieces, 7, colors=colours(steps))
        self.text(left - 0.12, 0.33, title, 7.5, ha="right")
        for x, tick in zip(np.linspace(left, right, len(ticks)), ticks, strict=True):
            self.text(x, 0.17, tick, 7, ha="center")

    def name_beside(self, node: int) -> None:
        """Writes its name where there is room, if there is any."""
        name = self.name(node)
        ems = sum(_ems(character) for character in name)
        half = np.array([ems, 1.05]) * _NAME_POINTS / 72 / 2
        taken = np.reshape(self._taken, (-1, 4))
        for gap, side in product(_GAPS, _SIDES):
            centre = self.places[node] + side * (half + gap)
            clear = (abs(taken[:, :2] - centre) >= taken[:, 2:] + half).any(axis=1).all()
            if clear and half[0] <= centre[0] <= self._right - half[0]:
                self._taken.append(np.concatenate([centre, half]))
                if gap > _GAPS[1]:
                    leader = [self.places[node], self.places[node] + side * gap]
                    self.lines([leader], 0.4, colors=INK, zorder=3)
                backing = {"boxstyle": "square,pad=0.03", "fc": (1, 1, 1, 0.7), "lw": 0}
                self.text(centre[0], centre[1], name, _NAME_POINTS, ha="center", bbox=backing)
                return


def _ems(character: str) -> float:
    """About its width."""
    return 1 if ord(character) >= 0x1100 else 0.55 if character.islower() else 0.66


def _fitted(places: Floats, low: tuple[float, float], high: tuple[float, float]) -> Floats:
    """Centred in that box, and as large as it allows without distortion."""
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    spread = (np.ptp(places, axis=0) / np.subtract(high, low)).max() or 1
    fitted: Floats = (places - middle) / spread + np.add(low, high) / 2
    return fitted


def positions(network: Network) -> Floats:
    """Its own if it has any. Every picture of a network gets the same."""
    places = network.positions
    if places is None:
        places = _laid_out(len(network.nodes), network.links.astype(np.int64).tobytes())
    few = len(network.endpoints) == len(places) <= _MOST_NUDGED_NODES
    return _nudged_apart(places) if few else places


@lru_cache(maxsize=4)  # Each run of a sweep reads its network afresh.
def _laid_out(count: int, packed_links: bytes) -> Floats:
    links = np.frombuffer(packed_links, np.int64).reshape(-1, 2)
    if count > _MOST_SPRING_NODES:
        return _from_hop_counts(count, links)
    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_edges_from(links.tolist())
    if nx.is_connected(graph):
        layout = nx.kamada_kawai_layout(graph)
    else:
        layout = nx.spring_layout(graph, seed=0)
    return np.array([layout[node] for node in graph])


def _from_hop_counts(count: int, links: Integers) -> Floats:
    """Pivot MDS: the two main components of each node's distances to a few others."""
    from scipy.sparse import coo_matrix, csgraph

    rng = np.random.default_rng(0)
    graph = coo_matrix((np.ones(len(links)), tuple(links.T)), (count, count))
    pivots = rng.choice(count, _PIVOTS, replace=False)
    hops = csgraph.dijkstra(graph.tocsr(), directed=False, unweighted=True, indices=pivots).T
    squares = hops.clip(max=hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places: Floats = directions[:, :2] * np.sqrt(sizes[:2])
    # The leaves of one hub are equally far from everything, and would hide each other.
    return places + rng.normal(0, 0.004 * np.ptp(places) or 1, places.shape)


def _nudged_apart(places: Floats) -> Floats:
    """Moves nodes that would hide each other, and no others."""
    room = 0.05 * (np.ptp(places, axis=0).max() or 1)
    turns = np.arange(len(places))
    moved: Floats = places + 1e-3 * room * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(20):
        offsets = moved[:, None] - moved
        distances = np.linalg.norm(offsets, axis=2, keepdims=True).clip(min=1e-9 * room)
        moved += (offsets / distances * (room - distances).clip(min=0)).sum(1) / 3
    return moved
