"""Fibre maps in GeoJSON, KML and KMZ. Points are nodes, and lines are links."""

import io
import re
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from qnexp.formats.draft import Draft, as_known, blaming, is_blank, node_name
from qnexp.formats.geometry import Floats, along_km, located
from qnexp.formats.junctions import REACH_KM, stops_along
from qnexp.formats.node_link import end_keys
from qnexp.formats.text import decode
from qnexp.formats.trees import objects_under, parse_xml
from qnexp.formats.vocabulary import meaning_of
from qnexp.formats.workbook import check_unpacked
from qnexp.messages import file_error, listed, quoted, some

_KML_SHAPES = ("Point", "LineString", "Polygon")
_COORDINATES = ("longitude", "latitude", "x", "y", "pos")


class _Line(NamedTuple):
    """One feature."""

    values: dict[str, Any]
    pieces: list[Floats]
    ends: Sequence[Any]
    """As its properties state them, by name or as objects; none if they do not."""


class _Arc(NamedTuple):
    """The stretch of a line between two junctions."""

    first: int
    last: int
    km: float
    inner: Floats | None
    """Two points within it, at which a ring is divided."""


def from_kmz(path: Path, content: bytes) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked(path, archive)
            names = [n for n in archive.namelist() if re.fullmatch(r"(?i)(?!__MACOSX).*\.kml", n)]
            texts = [decode(path, archive.read(name)) for name in names]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise file_error(path, None, f"is a damaged, cut-off or locked archive ({error})") from None
    return from_kml(*(parse_xml(path, text) for text in texts))


def from_kml(*roots: Element) -> dict[str, Any]:
    """The placemarks as GeoJSON. A link to another file is not followed."""

    def shapes(mark: Element) -> Iterator[dict[str, Any]]:
        for shape in (each for each in mark.iter() if each.tag in _KML_SHAPES):
            text = re.sub(r"\s*,\s*", ",", shape.findtext("coordinates", ""))
            points: Any = [point.split(",") for point in text.split()]
            yield {"type": shape.tag, "coordinates": points[0] if len(points) == 1 else points}

    features = []
    for mark in (mark for root in roots for mark in root.iter("Placemark")):
        values = {"name": mark.findtext("name")}
        values |= {data.get("name", ""): data.findtext("value") for data in mark.iter("Data")}
        values |= {data.get("name", ""): data.text for data in mark.iter("SimpleData")}
        geometry = {"type": "GeometryCollection", "geometries": list(shapes(mark))}
        features.append({"properties": values, "geometry": geometry})
    return {"type": "FeatureCollection", "format": "KML", "features": features}


class Map:
    """Reads the points of a GeoJSON object into a draft's nodes, and its lines into links."""

    def __init__(self, draft: Draft, root: dict[str, Any]) -> None:
        self._draft, self._lines = draft, list[_Line]()
        self._sites: dict[str, Floats] = {}
        self._by_name: dict[str, str | None] = {}
        """The key of the node that has an id or a label; None for a label that several have."""
        crs = root.get("crs") or "EPSG:4326"
        if isinstance(crs, dict) and isinstance(stated := crs.get("properties", crs), dict):
            crs = stated.get("name") or f"EPSG:{stated.get('code')}"
        draft.format = "KML" if root.get("format") == "KML" else "GeoJSON"
        features = objects_under(draft.origin, root, "features") or [root]
        found = [(feature, list(self._shapes(feature.get("geometry")))) for feature in features]
        # One call converts all the points, since setting up a projection is slow.
        arrays = [points for _, shapes in found for _, points in shapes]
        self._crs, cuts = crs, np.cumsum(list(map(len, arrays)))
        points, self._are_degrees = self._located(np.vstack([np.empty((0, 2)), *arrays]))
        converted, others = iter(np.split(points, cuts)), set()
        for feature, shapes in found:
            shapes = [(kind, next(converted)) for kind, _ in shapes]
            others |= {kind for kind, _ in shapes} - {"Point", "LineString"}
            self._add_feature(feature, shapes)
        if others:
            draft.warn(f"features whose geometry is {listed(sorted(others))} are not read")

    def _located(self, points: Floats) -> tuple[Floats, bool]:
        with blaming(self._draft.origin):
            return located(points, self._crs)

    def _shapes(self, shape: Any) -> Iterator[tuple[str, Floats]]:
        """A geometry's single points and lines, without their altitudes."""
        if not isinstance(shape, dict):
            return
        kind, parts = str(shape.get("type")), shape.get("coordinates")
        for inner in objects_under(self._draft.origin, shape, "geometries"):
            yield from self._shapes(inner)
        if (single := kind.removeprefix("Multi")) not in ("Point", "LineString"):
            yield from [] if "geometries" in shape else [(kind, np.empty((0, 2)))]
            return
        try:
            for part in filter(None, (parts or []) if single != kind else [parts]):
                points = np.array([at[:2] for at in ([part] if single == "Point" else part)], float)
                if points.shape[1:] != (2,) or not (abs(points) < 1e15).all():
                    raise ValueError
                if single == "Point" or len(points) > 1:
                    yield single, points
        except (TypeError, ValueError, KeyError, OverflowError):
            cause = f"the coordinates {quoted(parts)} of a {kind} must be positions of two numbers"
            raise self._draft.error(cause) from None

    def _add_feature(self, feature: dict[str, Any], shapes: list[tuple[str, Floats]]) -> None:
        values = dict(stated) if isinstance(stated := feature.get("properties"), dict) else {}
        pieces = [points for kind, points in shapes if kind == "LineString"]
        keys = end_keys(tuple(values), self._draft.options.ends)
        names_ends = not any(is_blank(values.get(key)) for key in keys)
        if pieces or (names_ends and not shapes):
            ends = [values.pop(key) for key in keys] if names_ends else []
            self._lines.append(_Line(values, pieces, ends))
            return
        for points in [points for kind, points in shapes if kind == "Point"]:
            self._add_site(feature.get("id") if len(shapes) == 1 else None, values, points[0])

    def _add_site(self, identifier: Any, values: dict[str, Any], at: Floats | None) -> str:
        """A site without an id or a name is called by its coordinates."""
        draft, meanings = self._draft, {key: meaning_of(key, "node") for key in values}
        stated = {key: meaning.of if meaning else key.lower() for key, meaning in meanings.items()}
        own = [values[key] for kind in ("id", "label") for key in values if stated[key] == kind]
        with blaming(draft.origin):
            names = [node_name(each) for each in (*own, identifier) if not is_blank(each)]
        key = name = names[0] if names or at is None else f"{at[0]:.10g}, {at[1]:.10g}"
        if key in draft.nodes:
            self._by_name[name], key = None, f"{name} at {len(draft.nodes)}"
        if at is not None:  # The geometry wins over any copy of it among the properties.
            axes = ("longitude", "latitude") if self._are_degrees else ("x (km)", "y (km)")
            values = {k: each for k, each in values.items() if stated[k] not in _COORDINATES}
            values |= dict(zip(axes, at.tolist(), strict=True))
            self._sites[key] = at
        draft.add_node(key, values if key == name else {"label": name, **values})
        for each in set(names) - {key, name}:
            self._by_name[each] = None if each in self._by_name else key
        return key

    def _named(self, end: Any, tip: Floats | None, has_sites: bool) -> str:
        """An end may be an object that describes its node, as in the Open Fibre Data Standard."""
        values = dict(end) if isinstance(end, dict) else {"id": end}
        with blaming(self._draft.origin):
            name = node_name(values.get("id", values.get("name")))
        if self._by_name.get(name, name) is None:
            raise self._draft.error(f"a line ends at {quoted(name)}, which names two points")
        if key := as_known(name, self._draft.nodes) or self._by_name.get(name):
            return key
        if location := list(self._shapes(values.pop("location", None))):
            tip = self._located(location[0][1])[0][0]
        elif has_sites:
            raise self._draft.error(f"a line ends at {quoted(name)}, which is no point's name")
        return self._add_site(name, values, tip)

    def add_links(self) -> None:
        """A line joins the nodes that its properties name, or else whatever its ends are near."""
        draft, has_sites = self._draft, bool(self._draft.nodes)
        if not self._lines:
            raise draft.error("has no lines, and so no links; points can be a topology.node_table")
        drawn: list[tuple[_Line, Floats]] = []
        named: dict[int, str] = {}
        for line in self._lines:
            tips = (line.pieces[0][0], line.pieces[-1][-1]) if line.pieces else (None, None)
            ends = [self._named(*end, has_sites) for end in zip(line.ends, tips, strict=False)]
            if ends and (len(line.pieces) != 1 or not set(ends) <= self._sites.keys()):
                length_km = sum(map(self._length_km, line.pieces)) if line.pieces else None
                draft.add_link(ends[0], ends[1], line.values, drawn_km=length_km)
                continue
            if ends:  # It may be drawn from its target to its source.
                gaps = [self._length_km(np.array([tips[0], self._sites[end]])) for end in ends]
                named |= dict(enumerate(ends if gaps[0] <= gaps[1] else ends[::-1], 2 * len(drawn)))
            drawn += [(line, piece) for piece in line.pieces]
        if drawn:
            self._add_drawn(drawn, named)

    def _length_km(self, points: Floats) -> float:
        return float(along_km(points, self._are_degrees)[-1])

    def _add_drawn(self, drawn: list[tuple[_Line, Floats]], named: dict[int, str]) -> None:
        """`named` has the site of each tip that a property names. Each piece has two tips."""
        draft, pieces = self._draft, [piece for _, piece in drawn]
        keys, sites = dict(enumerate(self._sites)), np.array([*self._sites.values()]).reshape(-1, 2)
        numbers = {key: number for number, key in keys.items()}
        tied = {len(sites) + tip: numbers[key] for tip, key in named.items()}
        stops = stops_along(pieces, sites, tied, self._are_degrees)
        degrees = Counter(stop[1] for each in stops for pair in pairwise(each) for stop in pair)
        arcs: dict[int, tuple[_Line, list[_Arc]]] = {}
        for (line, piece), along in zip(drawn, stops, strict=True):
            arcs.setdefault(id(line), (line, []))[1].extend(self._arcs(piece, along))
        points, known = np.vstack([sites, *(piece[[0, -1]] for piece in pieces)]), len(draft.nodes)

        def key_of(number: int) -> str:
            if number not in keys:
                keys[number] = self._add_site(None, {}, points[number])
            return keys[number]

        for line, own in arcs.values():
            total_km, pairs = sum(arc.km for arc in own), set()
            for arc in _without_seams(own, lambda stop: stop >= len(sites) and degrees[stop] == 2):
                way = [key_of(arc.first), key_of(arc.last)]
                if arc.inner is not None and (arc.first == arc.last or frozenset(way) in pairs):
                    # As one link, a ring would be dropped as a loop or as a parallel link.
                    way[1:1] = [self._add_site(None, {}, at) for at in arc.inner]
                pairs.add(frozenset(way))
                km = arc.km / (len(way) - 1)
                for source, target in pairwise(way):
                    share = km / total_km if total_km else 1.0
                    draft.add_link(source, target, line.values, drawn_km=km, share=share)
        if added := list(draft.nodes)[known:]:
            draft.note(
                f"added {some(len(added), 'node')} where lines end or join more than "
                f"{1000 * REACH_KM:g} m from any point: {listed(added)}"
            )

    def _arcs(self, piece: Floats, stops: list[tuple[float, int]]) -> Iterator[_Arc]:
        kms = along_km(piece, self._are_degrees)
        for (start_km, first), (end_km, last) in pairwise(stops):
            thirds = start_km + (end_km - start_km) * np.array([1, 2]) / 3
            inner = np.column_stack([np.interp(thirds, kms, axis) for axis in piece.T])
            km = end_km - start_km
            yield _Arc(first, last, km, inner if km > 3 * REACH_KM else None)


def _without_seams(arcs: list[_Arc], is_bare: Callable[[int], bool]) -> list[_Arc]:
    """Pieces of one line, in any order, are one link where nothing else meets them."""
    kept, at_stop = dict(enumerate(arcs)), defaultdict(list)
    for place, arc in kept.items():
        at_stop[arc.first].append(place)
        at_stop[arc.last].append(place)
    for stop, places in at_stop.items():
        if len(set(places)) == 2 and is_bare(stop):
            one, other = kept[min(places)], kept.pop(max(places))
            far = other.last if other.first == stop else other.first
            ends = (far, one.last) if one.first == stop else (one.first, far)
            inner = other.inner if one.inner is None else one.inner
            kept[min(places)] = _Arc(*ends, one.km + other.km, inner)
            at_stop[far][at_stop[far].index(max(places))] = min(places)
    return list(kept.values())
