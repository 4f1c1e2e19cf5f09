"""Lengths and drawing positions from the nodes' coordinates."""

import cmath
import math
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.network.readers.attributes import Point

_EARTH_RADIUS_KM = 6371.0088
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def of_one_kind(points: Sequence[Point | None]) -> tuple[Floats, str | None]:
    """The points of the commonest kind, NaN for the other nodes, and that kind."""
    kinds = Counter(point.kind for point in points if point)
    kind = max(kinds, key=kinds.__getitem__, default=None)
    rows = [point[:2] if point and point.kind == kind else (np.nan, np.nan) for point in points]
    return np.array(rows, np.float64), kind


def distances_km(points: Floats, kind: str | None, links: Integers) -> Floats:
    """Great circles between degrees, straight lines on a plane, and otherwise NaN."""
    starts, ends = points[links[:, 0]], points[links[:, 1]]
    if kind == "plane":
        return np.asarray(np.linalg.norm(ends - starts, axis=1))
    if kind != "degrees":
        return np.full(len(links), np.nan)
    starts, ends = np.radians(starts), np.radians(ends)
    east, north = np.sin((ends - starts).T / 2) ** 2
    haversine = north + np.cos(starts[:, 1]) * np.cos(ends[:, 1]) * east
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1))))


def on_the_globe_km(degrees: Floats) -> Floats:
    """Points in space, whose straight distances are those on the ground if they are short."""
    east, north = np.radians(degrees).T
    across = np.cos(north)
    unit = np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])
    return np.asarray(_EARTH_RADIUS_KM * unit)


def positions(points: Floats, kind: str | None, links: Integers) -> Floats | None:
    """Where to draw every node, if any has coordinates."""
    if kind is None:
        return None
    return _completed(_projected(points) if kind == "degrees" else points, links)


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
