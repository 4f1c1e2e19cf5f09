"""Coordinate systems, distances on the globe or on a plane, and where a map's lines join."""

import re
from bisect import bisect, insort
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from networkx.utils import UnionFind
from numpy.typing import NDArray

from qnexp.errors import InputError
from qnexp.messages import quoted

Floats = NDArray[np.float64]
BY_GDAL = "Convert it with GDAL: ogr2ogr -t_srs EPSG:4326 NEW.geojson FILE"
EARTH_RADIUS_KM = 6371.0088
REACH_KM = 0.1
"""A line's end, or a site, joins any line that is this near."""
_TOUCHING_KM = 0.001
_EPSG = r"\bepsg(\W{1,2}|\W[\d.]+\W)"
_DEGREES = re.compile(rf"(?i)longlat|latlong|crs84|^wgs\W?84$|{_EPSG}(4326|4258|4269|4979)$")
_TRUE_TO_SCALE = re.compile(
    rf"(?i)\butm\b(?!.*units=(?!m\b))|{_EPSG}(32[67]\d\d|258\d\d|27700|28992|2154)$"
)
"""UTM and national grids, whose metres are those on the ground to about 0.1%."""


def located(points: Floats, crs: str) -> tuple[Floats, bool]:
    """The points as degrees or as km on a plane, and whether they are degrees."""
    if _TRUE_TO_SCALE.search(crs := crs.strip()):
        return points / 1000, False
    degrees = points
    if not _DEGREES.search(crs):
        degrees = np.column_stack(_projection(crs)(*points.T, inverse=True))
    if (abs(degrees) > (360, 90)).any():
        raise InputError(
            "the coordinates are no longitudes and latitudes, in that order. If they are "
            f"projected, state the file's crs. {BY_GDAL}"
        )
    return degrees, True


@lru_cache(maxsize=1)  # Setting one up is slow.
def _projection(crs: str) -> Any:
    try:
        import pyproj

        return pyproj.Proj(crs)  # The datum stays as it is, so PROJ has no grid to fetch.
    except ImportError:
        raise InputError(f"the crs {quoted(crs)} needs: pip install 'qnexp[maps]'") from None
    except RuntimeError:
        raise InputError(f"the crs {quoted(crs)} is not known. {BY_GDAL}") from None


def _in_space(points: Floats, are_degrees: bool) -> Floats:
    """Points in km, whose straight distances are those on the ground if they are short."""
    if not are_degrees:
        return points
    east, north = np.radians(points).T
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.asarray(EARTH_RADIUS_KM * np.column_stack(unit))


def distances_km(starts: Floats, ends: Floats, are_degrees: bool) -> Floats:
    """Great circles between degrees, or straight lines on a plane."""
    if not are_degrees:
        return np.asarray(np.linalg.norm(ends - starts, axis=1))
    # Stored policies hold a hash of the lengths, so not even the last digit may change.
    starts, ends = np.radians(starts), np.radians(ends)
    east, north = np.sin((ends - starts).T / 2) ** 2
    haversine = north + np.cos(starts[:, 1]) * np.cos(ends[:, 1]) * east
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1))))


def along_km(line: Floats, are_degrees: bool) -> Floats:
    """How far each of a line's points is from its first."""
    return np.append(0, distances_km(line[:-1], line[1:], are_degrees).cumsum())


def stops_along(
    lines: Sequence[Floats], sites: Floats, tied: Mapping[int, int], are_degrees: bool
) -> list[list[tuple[float, int]]]:
    """The junctions along each line, with its two ends: how far along in km, and their numbers.

    Points are numbered with the sites first, and then each line's first and last tip. A junction
    has the lowest number of the points that meet at it, so it is a site's if one is there. Two
    sites never become one. The lines whose tips are `tied` to sites join nothing by themselves.
    """
    first_tip = len(sites)
    stops, junctions = [], UnionFind(range(first_tip + 2 * len(lines)))
    site_at = {site: site for site in range(first_tip)}
    # What short lines join already is not joined again, or those lines would lose their length.
    nearby = UnionFind()

    def join(one: int, other: int) -> None:
        roots = {junctions[one], junctions[other]}
        found = {site_at[root] for root in roots if root in site_at}
        if len(roots) == 2 and len(found) < 2:
            junctions.union(one, other)
            nearby.union(one, other)
            site_at.update((junctions[one], site) for site in found)

    along = [along_km(line, are_degrees) for line in lines]
    for tip, kms in zip(range(first_tip, first_tip + 2 * len(lines), 2), along, strict=True):
        stops.append([(0.0, tip), (float(kms[-1]), tip + 1)])
        if kms[-1] < 2 * REACH_KM:
            nearby.union(tip, tip + 1)
    for tip, site in tied.items():
        join(tip, site)
    for gap_km, point, line, km in _contacts(lines, along, sites, are_degrees):
        if point in tied or (point < first_tip and first_tip + 2 * line in tied):
            continue
        after = bisect(stops[line], (km,))
        around = stops[line][max(after - 1, 0) : after + 1]
        stop_km, other = min(around, key=lambda stop: abs(stop[0] - km))
        if abs(stop_km - km) > REACH_KM:
            insort(stops[line], (km, point))
        elif gap_km + abs(stop_km - km) <= _TOUCHING_KM or nearby[point] != nearby[other]:
            join(point, other)
    numbers = {junctions[min(group)]: min(group) for group in list(junctions.to_sets())}
    return [[(km, numbers[junctions[point]]) for km, point in line] for line in stops]


def _contacts(
    lines: Sequence[Floats], along: Sequence[Floats], sites: Floats, are_degrees: bool
) -> Iterable[tuple[float, int, int, float]]:
    """Each point near a line, nearest first: the gap, the point, the line, and how far along."""
    from scipy.spatial import KDTree

    points = np.vstack([sites, *(line[[0, -1]] for line in lines)])
    starts, ends = np.vstack([line[:-1] for line in lines]), np.vstack([line[1:] for line in lines])
    start_km, step_km = np.hstack([kms[:-1] for kms in along]), np.hstack(list(map(np.diff, along)))
    line_of = np.arange(len(lines)).repeat([len(line) - 1 for line in lines])

    def towards(origins: Floats, goals: Floats) -> Floats:
        """The short way round the globe."""
        return (goals - origins + 180) % 360 - 180 if are_degrees else goals - origins

    steps, space = towards(starts, ends), _in_space(points, are_degrees)
    middles = _in_space(starts + steps / 2, are_degrees)
    found = KDTree(space).query_ball_point(middles, 0.55 * step_km + REACH_KM)
    segment = np.arange(len(found)).repeat(list(map(len, found)))
    point = np.fromiter(chain.from_iterable(found), np.int64)
    # A map draws a segment straight in its own coordinates. Near the point, those are to scale.
    scale = np.ones((len(point), 2))
    scale[:, 0] = np.cos(np.radians(points[point, 1])) if are_degrees else 1
    step, offset = steps[segment] * scale, towards(starts[segment], points[point]) * scale
    share = ((step * offset).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-30)).clip(0, 1)
    nearest = starts[segment] + share[:, None] * steps[segment]
    gap = distances_km(nearest, points[point], are_degrees)
    line, km = line_of[segment], start_km[segment] + share * step_km[segment]
    # A tip meets its own line only far from itself, as where a ring closes.
    own_line, is_last = np.divmod(point - len(sites), 2)
    own_km = np.where(is_last, np.array([kms[-1] for kms in along])[line], 0)
    kept = (gap <= REACH_KM) & ((own_line != line) | (abs(km - own_km) > 3 * REACH_KM))
    contacts = sorted(zip(*(each[kept].tolist() for each in (gap, point, line, km)), strict=True))
    return sorted({contact[1:3]: contact for contact in reversed(contacts)}.values())
