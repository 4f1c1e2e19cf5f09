"""Fibre maps in GeoJSON, KML and KMZ. Points are nodes, and lines are links."""

import io
import math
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

from qnexp.formats.draft import Draft, Values, as_known, is_blank, node_name
from qnexp.formats.geometry import REACH_KM, Floats, along_km, located, stops_along
from qnexp.formats.graphs import end_keys
from qnexp.formats.text import blaming, decode, objects_under, parse
from qnexp.formats.workbook import check_unpacked
from qnexp.messages import file_error, listed, quoted, some

_COORDINATE = re.compile(r"(?i)lat(itude)?|lon(g|gitude)?|lng|x|y|pos")


class _Arc(NamedTuple):
    """The stretch of a line between two junctions."""

    first: int
    last: int
    km: float
    course: tuple[Floats, float, float] | None
    """Its piece of line, and from which km of it to which. None if it is too short for a ring."""


def from_kmz(path: Path, content: bytes) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked(path, archive)
            names = [n for n in archive.namelist() if re.fullmatch(r"(?i)(?!__MACOSX).*\.kml", n)]
            return from_kml(*(parse(path, decode(path, archive.read(n)), "XML") for n in names))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise file_error(path, None, f"is a damaged, cut-off or locked archive ({error})") from None


def from_kml(*roots: Element) -> dict[str, Any]:
    """The placemarks as GeoJSON. A link to another file is not followed."""
    features = []
    for mark in (mark for root in roots for mark in root.iter("Placemark")):
        values, shapes = {"name": mark.findtext("name")}, []
        values |= {data.get("name", ""): data.findtext("value") for data in mark.iter("Data")}
        values |= {data.get("name", ""): data.text for data in mark.iter("SimpleData")}
        for shape in (s for s in mark.iter() if s.tag in ("Point", "LineString", "Polygon")):
            text = re.sub(r"\s*,\s*", ",", shape.findtext("coordinates", ""))
            points: Any = [point.split(",") for point in text.split()]
            at = points[0] if len(points) == 1 else points
            shapes.append({"type": shape.tag, "coordinates": at})
        features.append({"properties": values, "geometry": {"geometries": shapes}})
    return {"type": "FeatureCollection", "format": "KML", "features": features}


class Map:
    """Reads the points of a GeoJSON object into a draft's nodes, and its lines into links."""

    def __init__(self, draft: Draft, root: dict[str, Any]) -> None:
        self._draft = draft
        self._lines: list[tuple[dict[str, Any], list[Floats]]] = []
        self._by_name: dict[str, str | None] = {}
        """The key of the node that has another id or a label; None for one that several have."""
        self._crs = crs = root.get("crs") or "EPSG:4326"
        if isinstance(crs, dict) and isinstance(stated := crs.get("properties", crs), dict):
            self._crs = stated.get("name") or f"EPSG:{stated.get('code')}"
        draft.format, others = "KML" if root.get("format") == "KML" else "GeoJSON", set()
        draft.graph["has_ids"], self._are_degrees = True, True
        for feature in objects_under(draft.origin, root, "features") or [root]:
            shapes = list(self._shapes(feature.get("geometry")))
            values = dict(own) if isinstance(own := feature.get("properties"), dict) else {}
            others |= {kind for kind, _ in shapes} - {"Point", "LineString"}
            if (pieces := [each for kind, each in shapes if kind == "LineString"]) or not shapes:
                self._lines.append((values, pieces))
            for at in (each[0] for kind, each in shapes if kind == "Point" and not pieces):
                self._add_site(values, at, feature.get("id") if len(shapes) == 1 else None)
        if others:
            draft.warn(f"features whose geometry is {listed(sorted(others))} are not read")

    def _shapes(self, shape: Any) -> Iterator[tuple[str, Floats]]:
        """A geometry's single points and lines, in degrees or km, without their altitudes."""
        if not isinstance(shape, dict):
            return
        kind, parts = str(shape.get("type")), shape.get("coordinates")
        for inner in objects_under(self._draft.origin, shape, "geometries"):
            yield from self._shapes(inner)
        if (single := kind.removeprefix("Multi")) not in ("Point", "LineString"):
            yield from [] if "geometries" in shape else [(kind, np.empty((0, 2)))]
            return
        try:
            filled = filter(None, (parts or []) if single != kind else [parts])
            lists = ([each] if single == "Point" else each for each in filled)
            arrays = [np.array([(x, y) for x, y, *_ in each], float) for each in lists]
        except (TypeError, ValueError, OverflowError):
            arrays = [np.full((1, 2), np.nan)]
        for points in arrays:
            if points.ndim != 2 or not (abs(points) < 1e15).all():
                cause = f"{quoted(parts)} of a {kind} must be positions of two numbers"
                raise self._draft.error(f"the coordinates {cause}")
            with blaming(self._draft.origin):
                points, self._are_degrees = located(points, str(self._crs))
            yield from [(single, points)] if single == "Point" or len(points) > 1 else []

    def _add_site(self, values: Values, at: Floats | None, identifier: Any = None) -> str:
        """A site without an id or a name is called by its coordinates."""
        draft, lower = self._draft, {key.lower(): value for key, value in values.items()}
        own = (*map(lower.get, ("id", "label", "name")), identifier)
        names = [node_name(each, draft.origin) for each in own if not is_blank(each)]
        key = name = names[0] if names or at is None else f"{at[0]:.10g}, {at[1]:.10g}"
        if key in draft.nodes:
            key, values = f"{name} at {len(draft.nodes)}", {"name": name, **values}
            self._by_name[name] = None
        # The geometry wins over any copy of it among the properties.
        draft.add_node(key, {k: each for k, each in values.items() if not _COORDINATE.fullmatch(k)})
        if at is not None:
            draft.nodes[key]["point"] = *at.tolist(), "degrees" if self._are_degrees else "km"
        for each in set(names) - {name}:
            self._by_name[each] = None if each in self._by_name else key
        return key

    def _named(self, end: Any, tip: Floats | None, has_sites: bool) -> str:
        """An end may be an object that describes its node, as in the Open Fibre Data Standard."""
        values = dict(end) if isinstance(end, dict) else {"id": end}
        name = node_name(values.get("id", values.get("name")), self._draft.origin)
        if self._by_name.get(name, name) is None:
            raise self._draft.error(f"a line ends at {quoted(name)}, which names two points")
        if key := as_known(name, self._draft.nodes) or self._by_name.get(name):
            return key
        if has_sites:
            raise self._draft.error(f"a line ends at {quoted(name)}, which is no point's name")
        return self._add_site({k: each for k, each in values.items() if k != "location"}, tip)

    def add_links(self) -> None:
        """A line joins the nodes that its properties name, or else whatever its ends are near."""
        draft, has_sites = self._draft, bool(self._draft.nodes)
        drawn, named = list[tuple[Values, Floats]](), dict[int, str]()
        for values, pieces in self._lines:
            keys = end_keys(tuple(values), draft.options.ends)
            if not any(is_blank(values.get(key)) for key in keys):
                tips = (pieces[0][0], pieces[-1][-1]) if pieces else (None, None)
                ends = [self._named(values.pop(keys[n]), tips[n], has_sites) for n in (0, 1)]
                if len(pieces) != 1 or not all("point" in draft.nodes[end] for end in ends):
                    km = sum(along_km(piece, self._are_degrees)[-1] for piece in pieces)
                    self._add_link(ends, values, km if pieces else None)
                    continue
                # It may be drawn from its target to its source.
                ends.sort(key=lambda end: math.dist(pieces[0][0], draft.nodes[end]["point"][:2]))
                named |= dict(enumerate(ends, 2 * len(drawn)))
            drawn += [(values, piece) for piece in pieces]
        if drawn:
            self._add_drawn(drawn, named)
        if not draft.links:
            raise draft.error("has no lines, and so no links; points can be a topology.node_table")

    def _add_link(self, ends: Sequence[str], values: Values, km: Any, share: float = 1) -> None:
        """The link is that `share` of its line, and so of the line's stated length and loss."""
        link = self._draft.add_link(ends[0], ends[1], values)
        is_named = self._draft.options.length_attribute
        if km is not None and link.lacks_unit("length_km") and not is_named:
            del link["length_km"]  # A GIS program's length may be in metres or even in degrees.
            self._draft.unread["link"][f"{link.sources['length_km'].heading} (no unit)"] = None
        link |= {name: link[name] * share for name in ("length_km", "loss_db") if name in link}
        if km is not None and "length_km" not in link:
            link.derive("length_km", float(km), "the lines' coordinates")

    def _add_drawn(self, drawn: list[tuple[Values, Floats]], named: dict[int, str]) -> None:
        """Each piece has its line's values, and two tips. `named` has the site of some tips."""
        draft, pieces = self._draft, [piece for _, piece in drawn]
        known = len(draft.nodes)
        keys = dict(enumerate(key for key, node in draft.nodes.items() if "point" in node))
        sites = np.array([draft.nodes[key]["point"][:2] for key in keys.values()]).reshape(-1, 2)
        numbers = {key: number for number, key in keys.items()}
        tied = {len(sites) + tip: numbers[key] for tip, key in named.items()}
        stops = stops_along(pieces, sites, tied, self._are_degrees)
        degrees = Counter(stop[1] for each in stops for pair in pairwise(each) for stop in pair)
        points = np.vstack([sites, *(piece[[0, -1]] for piece in pieces)])
        lines: dict[int, tuple[Values, list[_Arc]]] = {}
        for (values, piece), along in zip(drawn, stops, strict=True):
            _, own = lines.setdefault(id(values), (values, []))
            for (start, first), (end, last) in pairwise(along):
                course = (piece, start, end) if end - start > 3 * REACH_KM else None
                own.append(_Arc(first, last, end - start, course))
        for values, own in lines.values():
            total_km, pairs = sum(arc.km for arc in own), set()
            for arc in _without_seams(own, lambda stop: stop >= len(sites) and degrees[stop] == 2):
                for stop in (each for each in arc[:2] if each not in keys):
                    keys[stop] = self._add_site({}, points[stop])
                way = [keys[arc.first], keys[arc.last]]
                if arc.course and (arc.first == arc.last or frozenset(way) in pairs):
                    # As one link, a ring would be dropped as a loop or as a parallel link.
                    way[1:1] = [self._add_site({}, at) for at in self._thirds(*arc.course)]
                pairs.add(frozenset(way))
                km = arc.km / (len(way) - 1)
                for ends in pairwise(way):
                    self._add_link(ends, values, km, km / total_km if total_km else 1)
        if added := list(draft.nodes)[known:]:
            where = f"where lines end or join more than {1000 * REACH_KM:g} m from any point"
            draft.note(f"added {some(len(added), 'node')} {where}: {listed(added)}")

    def _thirds(self, piece: Floats, start_km: float, end_km: float) -> Floats:
        """The two points that divide a stretch of the piece into three."""
        kms, thirds = along_km(piece, self._are_degrees), np.linspace(start_km, end_km, 4)[1:3]
        return np.column_stack([np.interp(thirds, kms, axis) for axis in piece.T])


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
            kept[min(places)] = _Arc(*ends, one.km + other.km, one.course or other.course)
            at_stop[far][at_stop[far].index(max(places))] = min(places)
    return list(kept.values())
