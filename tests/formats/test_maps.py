import io
import sys
import zipfile

import networkx as nx
import numpy as np
import pytest

from qnexp import InputError, from_networkx
from tests.formats.samples import collection, feature, lengths

DEGREE_KM = 111.195
"""Of a meridian or of the equator."""
CORNER = [[1, 0], [0, 0], [0, 2]]
SITES = feature("Point", [1, 0], name="A"), feature("Point", [0, 2], name="B")


def test_a_line_is_measured_along_its_course_and_ends_at_the_nearest_points(load):
    near = [[1.0005, 0], *CORNER[1:]]
    network = load("map.json", collection(feature("LineString", near), *SITES))
    assert lengths(network) == {("A", "B"): pytest.approx(3.0005 * DEGREE_KM, abs=0.01)}


def test_lines_alone_meet_where_their_ends_touch(load):
    pieces = [[[179, 0], [180, 0]], [[-180, 0], [-179, 0]], [[0, 0], [0, 1]]]
    lines = feature("MultiLineString", pieces), feature("LineString", [[0, 1], [0, 4]])
    network = load("map.geojson", collection(*lines))
    assert network.nodes == ("179, 0", "-179, 0", "0, 0", "0, 1", "0, 4")
    assert network.length_km / DEGREE_KM == pytest.approx([2, 1, 3], rel=1e-5)


def test_an_end_far_from_any_point_gets_a_node(load):
    network = load("map.geojson", collection(feature("LineString", CORNER[:2]), *SITES))
    assert "added 1 node where lines end or join more than 100 m from any point" in network.notes[0]


def test_ends_may_describe_their_nodes_and_a_length_needs_a_unit(load):
    start, end = (
        {"id": place, "name": site["properties"]["name"], "location": site["geometry"]}
        for place, site in enumerate(SITES)
    )
    span = {"source": "a survey", "start": start, "end": end, "fibreLength": 340_000}
    text = collection(feature("LineString", CORNER, **span))
    measured = load("spans.geojson", text)
    assert lengths(measured) == {("A", "B"): pytest.approx(3 * DEGREE_KM, abs=0.01)}
    assert "not read: 'fibreLength (no unit)'" in measured.notes[0]
    assert load("spans.geojson", text, length_unit="m").length_km.tolist() == [340]
    with pytest.raises(InputError, match=r"no link of spans\.geojson has it"):
        load("spans.geojson", text, length_attribute="cable")


def in_crs(name):
    line = feature("LineString", [[5e5, 5e6], [503_000, 5_004_000]])
    return collection(line, crs={"type": "name", "properties": {"name": name}})


def test_projected_coordinates_are_metres(load):
    assert load("utm.geojson", in_crs("urn:ogc:def:crs:EPSG::25832")).length_km.tolist() == [5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (in_crs("EPSG:1"), "'EPSG:1' is not known.* ogr2ogr"),
        (in_crs("EPSG:4326"), "no longitudes and latitudes"),
        (collection(*SITES), "has no lines"),
        (collection(feature("LineString", [[0], [1]])), "positions of two numbers"),
        (collection(*SITES, feature("LineString", CORNER, u="A", v="C")), "'C', which is no point"),
        (collection(*SITES, SITES[0], feature("LineString", CORNER, u="A", v="B")), "two points"),
    ],
    ids=lambda value: value[:12],
)
def test_mistakes_in_maps(load, text, message):
    with pytest.raises(InputError, match=rf"map.geojson: .*{message}"):
        load("map.geojson", text)


def drawn(load, *lines, sites=(), **properties):
    """A map near the equator, of lines and named sites whose coordinates are in km."""
    features = [feature("Point", [x / DEGREE_KM, y / DEGREE_KM], name=n) for n, x, y in sites]
    for line in lines:
        points = np.array(line) / DEGREE_KM
        kind = "LineString" if points.ndim == 2 else "MultiLineString"
        features.append(feature(kind, points.tolist(), **properties))
    return load("map.geojson", collection(*features))


TRUNK, SQUARE = [[0, 0], [10, 0]], [[0, 0], [6, 0], [6, 6], [0, 6], [0, 0]]


@pytest.mark.parametrize(
    ("lines", "expected_km", "parts"),
    [
        pytest.param([TRUNK, [[4, 0.09], [4, 5.09]]], [4, 5, 6], 1, id="a spur"),
        pytest.param([TRUNK, [[4, 0.11], [4, 5.11]]], [5, 10], 2, id="too far"),
        pytest.param([TRUNK, [[4, -1], [4, 1]]], [2, 10], 2, id="a crossing"),
        pytest.param([TRUNK, [[10.05, 0], [12.05, 0]]], [2, 10], 1, id="a gap"),
        pytest.param(
            [TRUNK, [[4, 0], [4, 1]], [[4.03, -2], [4.03, 0]]], [1, 2, 4, 6], 1, id="two spurs"
        ),
        pytest.param([TRUNK, [[4, 0], [4, 0.08]]], [0.08, 4, 6], 1, id="a short spur"),
        pytest.param(
            [[[n / 20, 0], [(n + 1) / 20, 0]] for n in range(9)], [0.05] * 9, 1, id="short lines"
        ),
        pytest.param([SQUARE], [8, 8, 8], 1, id="a ring"),
        pytest.param([SQUARE, [[6, 0], [9, 0]]], [3, 8, 8, 8], 1, id="a ring with a spur"),
        pytest.param([[[-2, 0], *SQUARE]], [2, 8, 8, 8], 1, id="a line that ends on itself"),
        pytest.param([[[[5, 0], [3, 0]], [[5, 0], [9, 0]], [[0, 0], [3, 0]]]], [9], 1, id="pieces"),
    ],
)
def test_lines_join_where_one_ends_near_another(load, lines, expected_km, parts):
    network = drawn(load, *lines)
    assert sorted(network.length_km) == pytest.approx(expected_km, abs=0.035)
    assert nx.number_connected_components(network.to_networkx()) == parts


def test_a_line_stops_at_sites_and_shares_its_stated_length_and_loss(load):
    sites = [("A", 0, 0), ("B", 2.5, 0.05), ("C", 10, 0)]
    network = drawn(load, TRUNK, sites=sites, length_km=20, loss_db=6)
    assert lengths(network) == pytest.approx({("A", "B"): 5, ("B", "C"): 15})
    assert network.attenuation_db_km == pytest.approx([0.3, 0.3])
    assert lengths(drawn(load, TRUNK, sites=sites, source="C", target="A")) == pytest.approx(
        {("A", "C"): 10}, abs=0.01
    )


def test_a_spur_joins_a_long_segment_where_the_map_draws_it(load):
    """The great circle between the trunk's ends passes 20 km further north."""
    lines = [[0, 60], [10, 60]], [[5, 60], [5, 59]]
    network = load("map.geojson", collection(*(feature("LineString", each) for each in lines)))
    assert (len(network.nodes), len(network.links)) == (4, 3)


KML = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder>
<Placemark><name>Évora</name><Point><coordinates>1,0,12</coordinates></Point></Placemark>
<Placemark><name>Duct</name>
  <ExtendedData><Data name="channels"><value>4</value></Data></ExtendedData>
  <MultiGeometry><LineString><coordinates>
    1, 0, 0
    0,0,0 0,2,0
  </coordinates></LineString></MultiGeometry>
</Placemark></Folder></Document></kml>
"""


def test_kml_and_kmz(load):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", KML)
    for network in (load("map.kml", KML), load("map.kmz", packed.getvalue())):
        assert lengths(network) == pytest.approx({("Évora", "0, 2"): 3 * DEGREE_KM}, abs=0.01)
        assert network.channels.tolist() == [4]
    with pytest.raises(InputError, match="cut-off"):
        load("map.kmz", packed.getvalue()[:-30])


@pytest.mark.parametrize("ends", ["1,2", "A,B"])
def test_a_map_of_points_is_a_node_table(load, tmp_path, ends):
    points = (
        feature("Point", [0, n], id=n, name=name, memories=n) for n, name in enumerate("AB", 1)
    )
    (tmp_path / "sites.geojson").write_text(collection(*points))
    network = load(
        "links.csv", f"from,to\n{ends}\n", node_table=tmp_path / "sites.geojson", detour=1
    )
    assert network.length_km == pytest.approx([DEGREE_KM], abs=0.01)
    assert network.memories.tolist() == [1, 2]


def test_web_mercator_is_not_true_to_scale(load, monkeypatch):
    """At 60° north, its metres are half as long as they claim."""
    north = 6378137 * np.arctanh(np.sin(np.radians(60)))
    graph = nx.Graph([("a", "b")], crs="+proj=merc +a=6378137 +b=6378137 +units=m")
    nx.set_node_attributes(graph, {"a": {"x": 0, "y": north}, "b": {"x": 20_000, "y": north}})
    assert from_networkx(graph, detour=1).length_km == pytest.approx([10], rel=2e-3)
    line = feature("LineString", [[0, north], [20_000, north]])
    text = collection(line, crs={"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}})
    assert load("map.geojson", text).length_km == pytest.approx([10], rel=2e-3)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(InputError, match=r"qnexp\[maps\]"):
        load("map.geojson", text.replace("3857", "3395"))
    wgs84 = {"properties": {"name": "http://www.opengis.net/def/crs/EPSG/0/4326"}}
    network = load("map.geojson", collection(feature("LineString", CORNER), crs=wgs84))
    assert network.length_km == pytest.approx([3 * DEGREE_KM], abs=0.01)
