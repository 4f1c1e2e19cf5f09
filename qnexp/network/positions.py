"""Where to draw the nodes of a network whose file gives coordinates."""

import math
from itertools import chain

import networkx as nx
import numpy as np

from qnexp.network.network import Floats, Integers

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def positions(points: Floats, are_degrees: bool, links: Integers) -> Floats:
    """A place for every node, from the points of some."""
    return _completed(_projected(points) if are_degrees else points, links)


def _projected(degrees: Floats) -> Floats:
    """A map that is true to scale at its middle latitude, cut where it has no nodes."""
    longitudes, latitudes = degrees[:, 0] % 360, degrees[:, 1]
    taken = np.sort(longitudes[~np.isnan(longitudes)])
    west = taken[np.diff(taken, prepend=taken[-1] - 360).argmax()]
    shrink = math.cos(math.radians(np.nanmean(latitudes)))
    return np.column_stack([(longitudes - west) % 360 * shrink, latitudes])


def _completed(points: Floats, links: Integers) -> Floats:
    """Nodes without a place go near their placed neighbours, or else in a row underneath."""
    points, placed = points.copy(), ~np.isnan(points[:, 0])
    if placed.all():
        return points
    corner, size = points[placed].min(axis=0), np.ptp(points[placed], axis=0).max() or 1.0
    graph = nx.empty_graph(len(points))
    graph.add_edges_from(links.tolist())
    for node in chain.from_iterable(nx.bfs_layers(graph, np.flatnonzero(placed).tolist())):
        if not placed[node]:
            step = (
                0.04 * size * np.array([math.cos(angle := node * _GOLDEN_ANGLE), math.sin(angle)])
            )
            points[node], placed[node] = np.nanmean(points[list(graph[node])], axis=0) + step, True
    points[~placed, 0] = corner[0] + np.linspace(0, size, np.count_nonzero(~placed))
    points[~placed, 1] = corner[1] - 0.1 * size
    return points
