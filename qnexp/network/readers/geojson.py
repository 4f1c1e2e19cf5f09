"""GeoJSON fibre maps. Points are nodes, and lines are links, measured along their course."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qnexp.formats.columns import END_PAIRS, plain
from qnexp.formats.text import BY_GDAL
from qnexp.formats.trees import JsonObject, objects_under
from qnexp.limits import MAX_LINKS
from qnexp.messages import listed, quoted, some
from qnexp.network.names import as_known
from qnexp.network.network import Floats
from qnexp.network.readers import geometry
from qnexp.network.readers.attributes import MEASURED, Attributes, Quantity, node_name
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.node_link import end_keys
from qnexp.network.readers.vocabulary import Conventions, is_blank, meaning_of, states

_AT_A_POINT_KM = 0.1
_TOUCHING_KM = 0.001
_COORDINATES = ("longitude", "latitude", "x", "y", "pos")


class _Line(NamedTuple):
    line: int
    values: dict[str, Any]
    ends: tuple[Any, Any]
    """As its properties state them: names, objects, or None."""
    pieces: list[Floats]


def is_geojson(root: JsonObject) -> bool:
    return root.get("type") in ("FeatureCollection", "Feature")


def read_geojson(draft: Draft, path: Path, root: JsonObject) -> None:
    """A line whose properties name its two ends joins those nodes.

    Any other line ends at the nearest point within 100 m. Where there is none, a node is added
    and named by its coordinates, and lines that end within 1 m of each other share that node.
    Coordinates are degrees, or metres where the file's `crs` is a UTM zone or a like grid.
    """
    draft.format = "GeoJSON"
    fibre_map = _Map(draft, _kind_of_coordinates(draft, root))
    lines, others = [], set()
    for feature in [root] if root["type"] == "Feature" else objects_under(path, root, "features"):
        shape, values = (
            dict(feature[key]) if isinstance(feature.get(key), dict) else {}
            for key in ("geometry", "properties")
        )
        kind, coordinates = str(shape.get("type")), shape.get("coordinates")
        if kind == "MultiPoint" and isinstance(coordinates, list) and len(coordinates) == 1:
            kind, coordinates = "Point", coordinates[0]  # As GIS programs often export a point.
        keys = _end_keys(tuple(values))
        names_ends = not any(key is None or is_blank(values[key]) for key in keys)
        if kind == "Point":
            point = fibre_map.points(feature.line, [coordinates])[0]
            fibre_map.add_site(feature.line, feature.get("id"), values, point)
        elif kind in ("LineString", "MultiLineString") or (not shape and names_ends):
            parts = coordinates if kind == "MultiLineString" and coordinates else [coordinates]
            parts = parts if isinstance(parts, list) else [parts]
            pieces = [fibre_map.points(feature.line, part, 2) for part in parts if shape]
            ends = [values.pop(key) if key and names_ends else None for key in keys]
            lines.append(_Line(feature.line, values, (ends[0], ends[1]), pieces))
        else:
            others.add(kind if shape else "null")
    if not lines:
        raise draft.error(root.line, "the GeoJSON has no LineString, and so no links")
    if sum(len(line.pieces) for line in lines) > MAX_LINKS:
        raise draft.error(None, f"more lines than the limit of {MAX_LINKS:,}")
    fibre_map.add_lines(lines)
    if others:
        draft.warn(f"features whose geometry is {listed(sorted(others))} are not read")


@lru_cache(maxsize=64)
def _end_keys(keys: tuple[str, ...]) -> Sequence[str | None]:
    """A matching pair wins, since on a map "source" often credits the data."""
    spelled = {plain(key): key for key in keys}
    for source, target in (map(plain, pair) for pair in END_PAIRS):
        if source in spelled and target in spelled:
            return spelled[source], spelled[target]
    return end_keys(keys)


def _kind_of_coordinates(draft: Draft, root: JsonObject) -> str:
    """The standard has only degrees. Older files and GIS programs may name another system."""
    crs = root.get("crs")
    name = crs.get("properties", crs) if isinstance(crs, dict) else crs
    stated, _ = Conventions().with_graph({"crs": name})
    if name is None or stated.geographic:
        return "degrees"
    if stated.plane_unit is None:
        raise draft.error(root.line, f"lengths cannot be measured in {quoted(name)}. {BY_GDAL}")
    draft.conventions = draft.conventions._replace(plane_unit="m")
    return "plane"


class _Map:
    """Finds the nodes at which lines end."""

    def __init__(self, draft: Draft, kind: str) -> None:
        self._draft, self._kind = draft, kind
        self._by_name: dict[str, str | None] = {}
        """The key of the node that has an id or a label; None for a label that several have."""

    def points(self, line: int, coordinates: Any, fewest: int = 1) -> Floats:
        """Without their altitudes."""
        try:
            points = np.array([position[:2] for position in coordinates], np.float64)
        except (TypeError, ValueError, KeyError, OverflowError):
            points = np.empty(0)
        if points.shape[1:] != (2,) or len(points) < fewest or not (abs(points) < 1e15).all():
            needed = "two numbers" if fewest == 1 else "two or more positions of two numbers each"
            raise self._draft.error(line, f"the coordinates must be {needed}")
        if self._kind == "degrees" and (abs(points) > (360, 90)).any():
            raise self._draft.error(
                line,
                "the coordinates are no longitudes and latitudes, in that order. If they are "
                f"projected, state the file's crs. {BY_GDAL}",
            )
        return points

    def add_site(
        self, line: int, identifier: Any, values: dict[str, Any], at: Floats | None
    ) -> str:
        draft = self._draft
        if at is not None:  # The geometry wins over any copy of it among the properties.
            axes = ("longitude", "latitude") if self._kind == "degrees" else ("x", "y")
            values = {key: each for key, each in values.items() if not states(key, *_COORDINATES)}
            values |= dict(zip(axes, at.tolist(), strict=True))
        own = (each for key, each in values.items() if key.lower() == "id")
        ids = [self._name(line, each) for each in (*own, identifier) if not is_blank(each)]
        labels = (each for key, each in values.items() if states(key, "label"))
        names = [self._name(line, each) for each in labels if not is_blank(each)]
        place = ", ".join(f"{each:.10g}" for each in ([] if at is None else at))
        key = name = next(iter([*ids, *names, place]))
        if key in draft.nodes and not ids:
            self._by_name[name] = None
            key = f"{name} at {len(draft.nodes)}"
        draft.add_node(line, key, values if names else {**values, "label": name})
        for each in {*ids, *names, name} - {key}:
            self._by_name[each] = None if each in self._by_name else key
        return key

    def add_lines(self, lines: list[_Line]) -> None:
        draft, has_sites = self._draft, bool(self._draft.nodes)
        named = [line for line in lines if line.ends[0] is not None]
        for line in named:
            tips = (line.pieces[0][0], line.pieces[-1][-1]) if line.pieces else (None, None)
            ends = zip(line.ends, tips, strict=True)
            self._add_link(line, *(self._named(line.line, *end, has_sites) for end in ends))
        known = len(draft.nodes)
        unnamed = [run for line in lines if line.ends[0] is None for run in self._runs(line)]
        keys = self._nodes_at_tips(unnamed)
        for line, source, target in zip(unnamed, keys[::2], keys[1::2], strict=True):
            self._add_link(line, source, target)
        if added := list(draft.nodes)[known:]:
            (draft.warn if known else draft.note)(
                f"added {some(len(added), 'node')} where lines end more than "
                f"{1000 * _AT_A_POINT_KM:g} m from any point: {listed(added)}"
            )
        if unitless := [name for name in draft.unread["link"] if states(name, "length")]:
            draft.warn(
                f"{listed(unitless)} has no unit, so the lines are measured instead; "
                "topology.length_unit=m or km reads it"
            )

    def _name(self, line: int, value: Any) -> str:
        with self._draft.at(line):
            return node_name(value)

    def _named(self, line: int, end: Any, tip: Floats | None, has_sites: bool) -> str:
        """An end may be an object that describes its node, as in the Open Fibre Data Standard."""
        values = dict(end) if isinstance(end, dict) else {"id": end}
        name = self._name(line, values.get("id", values.get("name")))
        if self._by_name.get(name, name) is None:
            raise self._draft.error(line, f"a line ends at {quoted(name)}, which names two points")
        if key := as_known(name, self._draft.nodes) or self._by_name.get(name):
            return key
        if isinstance(location := values.pop("location", None), dict):
            tip = self.points(line, [location.get("coordinates")])[0]
        elif has_sites:
            cause = f"a line ends at {quoted(name)}, which is no point's id or name"
            raise self._draft.error(line, cause)
        return self.add_site(line, name, values, tip)

    def _runs(self, line: _Line) -> Iterator[_Line]:
        """Pieces that do not follow one another are links of their own."""
        gaps = [np.array([one[-1], other[0]]) for one, other in pairwise(line.pieces)]
        breaks = [at for at, gap in enumerate(gaps, 1) if self._length_km(gap) > _TOUCHING_KM]
        values = line.values
        if breaks and (totals := [key for key in values if self._is_a_total(key)]):
            self._draft.warn(f"line {line.line}: not read for a line with gaps: {listed(totals)}")
            values = {key: each for key, each in values.items() if key not in totals}
        for start, stop in pairwise([0, *breaks, len(line.pieces)]):
            yield line._replace(values=values, pieces=line.pieces[start:stop])

    def _is_a_total(self, heading: str) -> bool:
        meaning = meaning_of(heading, self._draft.conventions.length_attribute)
        return meaning is not None and meaning.of in ("length", "loss")

    def _nodes_at_tips(self, lines: list[_Line]) -> list[str]:
        """Each tip is at the nearest point, or else at one node with the tips that it touches."""
        if not lines:
            return []
        from scipy.spatial import KDTree

        tips = np.array([(line.pieces[0][0], line.pieces[-1][-1]) for line in lines]).reshape(-1, 2)
        space, keys = self._in_space(tips), [""] * len(tips)
        if sites := {key: node.point[:2] for key, node in self._draft.nodes.items() if node.point}:
            spans, nearest = KDTree(self._in_space(np.array(list(sites.values())))).query(space)
            names = list(sites)
            keys = [
                names[site] if span <= _AT_A_POINT_KM else ""
                for span, site in zip(spans, nearest, strict=True)
            ]
        tree = KDTree(space)
        for tip, at in enumerate(tips):
            if not keys[tip]:
                key = self.add_site(lines[tip // 2].line, None, {}, at)
                for touching in tree.query_ball_point(space[tip], _TOUCHING_KM):
                    keys[touching] = keys[touching] or key
        return keys

    def _add_link(self, line: _Line, source: str, target: str) -> None:
        """A stated length wins if its unit is known. GIS programs write metres or even degrees."""
        draft, values, conventions = self._draft, line.values, self._draft.conventions
        if not (conventions.length_attribute or conventions.length_unit) and line.pieces:
            with draft.at(line.line):
                length = Attributes(values, conventions._replace(set_unit="m")).length
            if length and length.basis == "set":
                draft.skip("link", {length.heading: "…"})
                values = {key: each for key, each in values.items() if not states(key, "length")}
        draft.add_link(line.line, source, target, values)
        if line.pieces and not draft.links[-1].length:
            measured = Quantity(sum(map(self._length_km, line.pieces)), MEASURED, "km", "stated")
            draft.links[-1] = draft.links[-1]._replace(length=measured)

    def _length_km(self, points: Floats) -> float:
        steps = np.arange(len(points) - 1)[:, None] + np.array([0, 1])
        length = float(geometry.distances_km(points, self._kind, steps).sum())
        return length if self._kind == "degrees" else length / 1000

    def _in_space(self, points: Floats) -> Floats:
        return geometry.on_the_globe_km(points) if self._kind == "degrees" else points / 1000
