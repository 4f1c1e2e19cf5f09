"""Coordinate systems, and distances on the globe or on a plane."""

import re

import numpy as np
from numpy.typing import NDArray

from qnexp.errors import InputError
from qnexp.formats.text import BY_GDAL
from qnexp.messages import quoted

Floats = NDArray[np.float64]
EARTH_RADIUS_KM = 6371.0088
_EPSG = r"\bepsg(\W{1,2}|\W[\d.]+\W)"
_DEGREES = re.compile(rf"(?i)longlat|latlong|crs84|^wgs\W?84$|{_EPSG}(4326|4258|4269|4979)$")
_TRUE_TO_SCALE = re.compile(
    rf"(?i)\butm\b(?!.*units=(?!m\b))|{_EPSG}(32[67]\d\d|258\d\d|27700|28992|2154)$"
)
"""UTM and national grids, whose metres are those on the ground to about 0.1%."""


def located(points: Floats, crs: object) -> tuple[Floats, bool]:
    """The points as degrees or as km on a plane, and whether they are degrees."""
    name = str(crs).strip()
    if _TRUE_TO_SCALE.search(name):
        return points / 1000, False
    degrees = points if _DEGREES.search(name) else _unprojected(points, name)
    if (abs(degrees) > (360, 90)).any():
        raise InputError(
            "the coordinates are no longitudes and latitudes, in that order. If they are "
            f"projected, state the file's crs. {BY_GDAL}"
        )
    return degrees, True


def _unprojected(points: Floats, crs: str) -> Floats:
    try:
        import pyproj
    except ImportError:
        raise InputError(f"the crs {quoted(crs)} needs: pip install 'qnexp[maps]'") from None
    try:  # The datum stays as it is, so PROJ has no grid to fetch.
        return np.column_stack(pyproj.Proj(crs)(points[:, 0], points[:, 1], inverse=True))
    except pyproj.exceptions.ProjError:
        raise InputError(f"the crs {quoted(crs)} is not known. {BY_GDAL}") from None


def in_space(points: Floats, are_degrees: bool) -> Floats:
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
    starts, ends = np.radians(starts), np.radians(ends)
    east, north = np.sin((ends - starts).T / 2) ** 2
    haversine = north + np.cos(starts[:, 1]) * np.cos(ends[:, 1]) * east
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1))))


def along_km(line: Floats, are_degrees: bool) -> Floats:
    """How far each of a line's points is from its first."""
    return np.append(0, distances_km(line[:-1], line[1:], are_degrees).cumsum())
