import pytest

from qnexp import InputError
from tests.network.readers.samples import collection, feature, lengths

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


def test_an_end_far_from_any_point_gets_a_warning(load):
    network = load("map.geojson", collection(feature("LineString", CORNER[:2]), *SITES))
    assert "added 1 node where lines end more than 100 m from any point" in network.warnings[0]


def test_ends_may_describe_their_nodes_and_a_length_needs_a_unit(load):
    start, end = (
        {"id": place, "name": site["properties"]["name"], "location": site["geometry"]}
        for place, site in enumerate(SITES)
    )
    span = {"source": "a survey", "start": start, "end": end, "fibreLength": 340_000}
    text = collection(feature("LineString", CORNER, **span))
    measured = load("spans.geojson", text)
    assert lengths(measured) == {("A", "B"): pytest.approx(3 * DEGREE_KM, abs=0.01)}
    assert "'fibreLength' has no unit" in measured.warnings[0]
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
        (in_crs("EPSG:3857"), "cannot be measured in .*3857.* ogr2ogr"),
        (in_crs("EPSG:4326"), "no longitudes and latitudes"),
        (collection(*SITES), "no LineString"),
        (collection(feature("LineString", [[0, 0]])), "two or more positions"),
        (collection(*SITES, feature("LineString", CORNER, u="A", v="C")), "'C', which is no point"),
        (collection(*SITES, SITES[0], feature("LineString", CORNER, u="A", v="B")), "two points"),
    ],
    ids=lambda value: value[:12],
)
def test_mistakes_in_maps(load, text, message):
    with pytest.raises(InputError, match=rf"map.geojson, line \d+: .*{message}"):
        load("map.geojson", text)
