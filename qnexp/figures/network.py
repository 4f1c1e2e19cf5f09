"""A network's links, coloured by their attenuation or by their use."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from qnexp.figures.maps import FAINT, LIST_LEFT, LIST_RIGHT, LIST_TOP, MOST_LINKS, Axes, Map
from qnexp.network.network import Floats, Network

# Both darken steadily, so they survive greyscale. Their palest ends would vanish on white.
_LOSS = ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 128)))
_USE = ListedColormap(colormaps["magma_r"](np.linspace(0.09, 0.85, 128)))
_LETTERS = "ABCDEFGH"
_MARKED = 5


def plot_attenuation(axes: Axes, network: Network) -> None:
    count, relays = len(network.links), len(network.nodes) - len(network.endpoints)
    title = (
        f"{len(network.nodes):,} nodes{f' ({relays:,} relay only)' * (relays > 0)}, "
        f"{count:,} link{'s' * (count > 1)} of {network.length_km.mean():,.1f} km on average"
    )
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


def plot_use(axes: Axes, network: Network, use: Floats) -> None:
    """`use` is the mean share of each link's channels that carried a path."""
    unused = int((use == 0).sum())
    title = f"Use of {len(use):,} link{'s' * (len(use) > 1)}: {_percent(use.mean())} on average"
    title += f", {unused:,} never used" * (unused > 0)
    title += f"; the busiest {MOST_LINKS:,} are drawn" * (len(use) > MOST_LINKS)
    sheet, top = Map(axes, network, title, with_list=True), use.max() or 1
    ranked = np.argsort(-use, kind="stable")
    drawn = ranked[:MOST_LINKS][::-1]  # The busiest lie on top.
    shares = use[drawn] / top
    colours = _USE(shares)
    colours[shares == 0] = 0.85, 0.85, 0.85, 1
    # In a crowd, the quiet links recede.
    widths = (0.7 if len(drawn) < 500 else 0.35) + 2.6 * shares ** (1.5 if len(drawn) < 500 else 2)
    sheet.lines(sheet.places[network.links[drawn]], widths, colors=colours, capstyle="round")
    busiest = [link for link in ranked[: len(_LETTERS)] if use[link]]
    ends = network.links[busiest[:_MARKED]]
    _letter(sheet, sheet.places[ends])
    sheet.nodes(
        first=[node for node in ends.ravel().tolist() if sheet.few and node in network.endpoints]
    )
    sheet.colour_key(_USE, "Share of channels in use", ["0%", _percent(top)])
    _list_busiest(sheet, {link: use[link] for link in busiest})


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


def _list_busiest(sheet: Map, busiest: dict[int, float]) -> None:
    sheet.text(LIST_LEFT, LIST_TOP, "Busiest links" if busiest else "No path was allocated", 9)
    rows = LIST_TOP - 0.4 - 0.45 * np.arange(len(busiest))
    for letter, y, (link, use) in zip(_LETTERS, rows, busiest.items(), strict=False):
        ends = " – ".join(sheet.name(node, 15) for node in sheet.network.links[link])
        sheet.text(LIST_LEFT, y, f"{letter}   {ends}", 7.5)
        sheet.text(LIST_RIGHT, y - 0.16, _percent(use), 7.5, ha="right")
    uses, room = np.array([*busiest.values()]), LIST_RIGHT - 0.5 - LIST_LEFT
    for lengths, colours in ((np.ones(len(uses)), FAINT), (uses, _USE(uses / uses.max(initial=0)))):
        bars = [
            [(LIST_LEFT, y), (LIST_LEFT + room * length, y)]
            for y, length in zip(rows - 0.16, lengths, strict=True)
        ]
        sheet.lines(bars, 5, colors=colours)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
