"""Where to draw the nodes of a network whose file gives coordinates."""

import cmath
import math
from collections import deque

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
    corner = points[placed].min(axis=0)
    size = np.ptp(points[placed], axis=0).max() or 1.0
    neighbours: list[list[int]] = [[] for _ in points]
    for source, target in links.tolist():
        neighbours[source].append(target)
        neighbours[target].append(source)
    frontier = deque(np.flatnonzero(placed).tolist())
    while frontier:
        for node in neighbours[frontier.popleft()]:
            if not placed[node]:
                anchors = [other for other in neighbours[node] if placed[other]]
                step = cmath.rect(0.04 * size, node * _GOLDEN_ANGLE)
                points[node] = points[anchors].mean(axis=0) + np.array([step.real, step.imag])
                placed[node] = True
                frontier.append(node)
    points[~placed, 0] = corner[0] + np.linspace(0, size, np.count_nonzero(~placed))
    points[~placed, 1] = corner[1] - 0.1 * size
    return points
