"""The two figures of a run."""

from pathlib import Path

import networkx as nx
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from qnexp.figures.style import figure
from qnexp.network.network import Floats, Network
from qnexp.simulation.metrics import LABELS

_MOST_LABELLED_NODES = 60
_MOST_SPRING_NODES = 400
_LONGEST_LABEL = 18
_WINDOWED = ("succeeded", "mean_delay_us", "capacity_utilization", "handling_rate")
_COOL_TO_WARM = LinearSegmentedColormap.from_list("loss", ["#2c7bb6", "#c9b458", "#c0271c"])


def draw_network(network: Network, file: Path) -> None:
    """The links, coloured by attenuation."""
    positions, attenuation = _positions(network), network.attenuation_db_km
    labelled = len(network.nodes) <= _MOST_LABELLED_NODES
    if labelled:
        positions = _nudged_apart(positions)
    with figure(file, size=(7, 6), layout=None) as drawing:
        axes = drawing.add_axes((0.02, 0.02, 0.83, 0.91), aspect="equal", adjustable="datalim")
        links = LineCollection(
            list(positions[network.links]),
            array=attenuation,
            cmap=_COOL_TO_WARM,
            norm=Normalize(min(attenuation.min(), 0.15), max(attenuation.max(), 0.35)),
            linewidths=1.2 if labelled else 0.4,
        )
        axes.add_collection(links)
        axes.scatter(
            positions[:, 0], positions[:, 1], s=14 if labelled else 3, color="#333333", zorder=2
        )
        if labelled:
            _label_nodes(axes, network.nodes, positions)
        axes.set_axis_off()
        axes.margins(0.08)
        drawing.suptitle(
            f"{len(network.nodes):,} nodes, {len(network.links):,} links "
            f"of {network.length_km.mean():,.1f} km on average"
        )
        scale = drawing.add_axes((0.87, 0.25, 0.025, 0.5))
        drawing.colorbar(links, scale, label="Attenuation (dB/km)")


def draw_metrics(windows: pl.DataFrame, file: Path) -> None:
    """The paper's four metrics over the run."""
    ends = windows["first_slot"] + windows["slots"]
    with figure(file, size=(8, 5), layout=None) as drawing:
        # Fixed margins: an automatic layout would double the time that drawing takes.
        drawing.subplots_adjust(0.1, 0.1, 0.97, 0.91, wspace=0.28, hspace=0.12)
        panels = drawing.subplots(2, 2, sharex=True)
        for axes, metric in zip(panels.flat, _WINDOWED, strict=True):
            values, label = windows[metric].cast(pl.Float64), LABELS[metric]
            if metric == "succeeded":  # Per slot, since the last window may be short.
                values, label = values / windows["slots"], "Successes per slot"
            axes.plot(ends, values, marker="o", markersize=3 if len(ends) <= 50 else 0)
            axes.set(ylabel=label, ylim=(0, 1.15 * np.nanmax(values.to_numpy(), initial=0) or 1))
        for axes in panels[1]:
            axes.set(xlabel="Slot", xlim=(0, None))
        drawing.suptitle(f"Means over {windows['slots'][0]:,}-slot windows")


def _label_nodes(axes: Axes, names: tuple[str, ...], positions: Floats) -> None:
    if max(map(len, names)) <= 2:
        axes.scatter(
            positions[:, 0], positions[:, 1], s=190, color="white", edgecolors="#333333", zorder=3
        )
        for name, (x, y) in zip(names, positions, strict=True):
            axes.text(x, y, name, ha="center", va="center_baseline", size=8)
        return
    for name, (x, y) in zip(names, positions, strict=True):
        short = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
        axes.annotate(short, (x, y), (0, 4), textcoords="offset points", ha="center", size=6.5)


def _nudged_apart(positions: Floats) -> Floats:
    """Moves nodes that would hide each other, and no others."""
    room = 0.045 * (np.ptp(positions, axis=0).max() or 1)
    turns = np.arange(len(positions))
    moved: Floats = positions + 1e-3 * room * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(20):
        offsets = moved[:, None] - moved
        distances = np.linalg.norm(offsets, axis=2, keepdims=True).clip(min=1e-9 * room)
        moved += (offsets / distances * (room - distances).clip(min=0)).sum(1) / 3
    return moved


def _positions(network: Network) -> Floats:
    if network.positions is not None:
        return network.positions
    graph = nx.empty_graph(len(network.nodes))
    graph.add_edges_from(network.links.tolist())
    small = len(graph) <= _MOST_SPRING_NODES
    layout = nx.spring_layout(graph, seed=0) if small else nx.circular_layout(graph)
    return np.array([layout[node] for node in graph])
