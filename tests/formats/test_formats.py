import gzip
import io
import json
import re
import subprocess
import tracemalloc

import networkx as nx
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnexp import FileTopology, InputError
from qnexp.formats.networks import sndlib_demands
from qnexp.formats.text import tidy
from tests.formats import samples
from tests.formats.samples import LINKS, NODES, SAMPLES, lengths


@pytest.mark.parametrize("name", samples.WITH_LENGTHS)
def test_stated_lengths_are_read_in_their_unit(load, name):
    network = load(name, SAMPLES[name])
    assert network.nodes == NODES
    assert lengths(network) == pytest.approx(LINKS)


@pytest.mark.parametrize("name", samples.WITH_DEGREES)
def test_longitude_comes_first_and_demands_are_no_links(load, name):
    # A degree of a great circle is 111.2 km, and the 60th parallel is half as long as the equator.
    expected = {("Évora", "NA"): 55.6, ("NA", "007"): 111.2}
    assert lengths(load(name, SAMPLES[name], detour=1)) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("name", "old", "new", "length_km"),
    [("sndlib.xml", "geographical", "pixel", 1), ("sndlib.txt", "10.00 60", "311.00 60", 300)],
)
def test_sndlib_pixels_are_neither_degrees_nor_km(load, name, old, new, length_km):
    text = SAMPLES[name].replace(old, new)
    with pytest.raises(InputError, match=r"coordinates have no unit.*length_unit=km.*mean_link_km"):
        load(name, text)
    assert load(name, text, detour=1, length_unit="km").length_km[0] == length_km
    assert load(name, text, mean_link_km=10).length_km.mean() == pytest.approx(10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", SAMPLES)
def test_encoding_line_ends_and_file_name_do_not_matter(load, name, encoding):
    text = SAMPLES[name].replace("\n", "\r\n")
    if encoding == "cp1252":
        text = text.replace("UTF-8", "ISO-8859-1").replace("utf-8", "windows-1252")
    assert load("nameless", text.encode(encoding)).digest() == load(name, SAMPLES[name]).digest()


@pytest.mark.parametrize("name", SAMPLES)
def test_any_format_may_be_compressed(load, name):
    packed = load(f"{name}.gz", gzip.compress(SAMPLES[name].encode()))
    assert packed.fingerprint() == load(name, SAMPLES[name]).fingerprint()


def test_a_compressed_file_is_measured_before_it_is_kept(load, monkeypatch):
    monkeypatch.setattr("qnexp.formats.networks.MAX_NETWORK_BYTES", 20_000_000)
    packed = gzip.compress(bytes(1_000_000)) * 500
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to more than the limit of 20,000,000"):
        load("bomb.gz", packed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000
    with pytest.raises(InputError, match="cut-off gzip"):
        load("edges.csv.gz", gzip.compress(samples.CSV.encode())[:-9])


def test_the_advice_on_a_brite_file_gives_its_network(load, tmp_path):
    text = (
        "Topology: ( 3 Nodes, 2 Edges )\n\nNodes: ( 3 )\n0 1 1 1 1 -1 RT_NODE\n\nEdges: ( 2 )\n"
        "0\t0\t1\t7.5\t0.1\t10.0\t-1\t-1\tE_RT\tU\n1\t1\t2\t9.0\t0.1\t10.0\t-1\t-1\tE_RT\tU\n"
    )
    with pytest.raises(InputError, match="BRITE") as refusal:
        load("net.brite", text)
    (tmp_path / "FILE").write_text(text)
    subprocess.run(re.search("awk.*", str(refusal.value))[0], shell=True, cwd=tmp_path, check=True)
    network = load("links.txt", (tmp_path / "links.txt").read_text())
    assert lengths(network) == {("0", "1"): 7.5, ("1", "2"): 9}


def test_sndlib_demands_need_no_links(tmp_path):
    path = tmp_path / "demands"
    for text in (
        re.sub("(?s)<links>.*</links>", "", samples.SNDLIB_XML),
        re.sub(r"(?s)LINKS \(.*?\n\)", "LINKS ( )", samples.SNDLIB_NATIVE),
    ):
        path.write_bytes(gzip.compress(text.encode("utf-16")))
        assert sndlib_demands(path) == {("Évora", "007"): 195}
        with pytest.raises(InputError, match="has 0 links"):
            FileTopology(path=path).build()
    path.write_text(samples.CSV)
    assert sndlib_demands(path) is None


def test_an_edge_list_may_be_parquet(load):
    stored = io.BytesIO()
    pl.read_csv(samples.CSV.encode(), infer_schema=False).write_parquet(stored)
    assert lengths(load("edges.parquet", stored.getvalue())) == LINKS


def test_sequence_units_memories_and_midpoint_stations(load):
    network = load("sequence.json", samples.SEQUENCE)
    assert network.attenuation_db_km.tolist() == [0.35, pytest.approx(0.07 / 0.35)]
    assert network.memories.tolist() == [50, 50, 50]


def test_a_row_that_may_be_a_comment_is_reported(load, caplog):
    assert "#b" in load("edges.csv", "source,target,km\na,b,1\n#b,c,1\n").nodes
    assert "line 3: '#b' is read as a node" in caplog.text


WRITERS = {
    "written.gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "written.graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "written.json": lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
}


@settings(max_examples=30)
@given(
    names=st.sets(st.text("aé北 &<\"'[]#;0").map(tidy).filter(bool), min_size=2, max_size=6),
    data=st.data(),
)
@pytest.mark.parametrize("name", WRITERS)
def test_what_networkx_writes_is_read_back(load, name, names, data):
    graph = nx.path_graph(sorted(names - {"[]"} | {"x"}))  # networkx takes "[]" for a list.
    for _, values in graph.nodes(data=True):
        values["memories"] = data.draw(st.integers(0, 99))
    for *_, values in graph.edges(data=True):
        values["length_km"] = data.draw(st.floats(0, 1e4))
        values["channels"] = data.draw(st.integers(1, 9))
    network = load(name, WRITERS[name](graph))
    assert network.nodes == tuple(graph)
    assert network.memories.tolist() == [count for _, count in graph.nodes(data="memories")]
    assert lengths(network) == nx.get_edge_attributes(graph, "length_km")
    assert network.channels.tolist() == [count for *_, count in graph.edges(data="channels")]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("edges.csv", "350", "-350", "line 3: length_m is '-350'; it must be at least 0"),
        ("edges.csv", "from,to,length_m", "a,b,km", "the header has no column source"),
        ("zoo.gml", "12.5", "-1", "link 'Évora–NA': Distance is '-1'; it must be at least 0"),
        ("zoo.gml", "350 m", "350 rods", "link 'NA–007': length is in 'rods'; use km, m"),
        ("zoo.gml", "target 2", "target 3", "ends at '3', which is no node"),
        ("zoo.gml", "id 2", "id 1", "a second node has the id '1'"),
        ("zoo.gml", "Internal 1", "lat 91 lon 0", "node '1': lat is '91'; it must be at most 90"),
        ("zoo.gml", "Internal 1", "memories 1.5", "node '1': .* a whole number"),
        ("zoo.gml", 'id "e1"', "channels 0", "channels is '0'; it must be at least 1"),
        ("zoo.gml", "source 1", "source 1 2", "is not valid GML.* near line 10"),
        ("zoo.gml", "Internal 1 ]", "Internal 1", "is not valid GML"),
        ("zoo.graphml", "0.35", "far", r"link 'NA–007': Length \(km\) is 'far'; .* a number"),
        ("zoo.graphml", 'target="007"', 'target="7"', "ends at '7', which is no node"),
        ("zoo.graphml", 'id="007"', 'id="n1"', "a second node has the id 'n1'"),
        ("zoo.graphml", '<node id="007"/>', "<hyperedge/>", "no <hyperedge>"),
        ("zoo.graphml", "</graph>", "</graph><graph/>", "must hold one <graph>"),
        ("node_link.json", "350", "true", "link 'NA–007': length is True; it must be a number"),
        ("node_link.json", "350", "9" * 5000, "is not valid JSON"),
        ("node_link.json", '"unit"', '"length"', "the key 'length' twice"),
        ("node_link.json", '"source"', '"one"', "lacks an end; topology.ends"),
        ("node_link.json", "Évora", r"\ud800", "node '5': .* not valid text"),
        ("sequence.json", '"distance": 250', '"far": 250', "link 'NA–007': the length is empty"),
        ("sndlib.txt", "( NA 007 )", "NA 007", r"line 12: expected NAME \("),
        ("sndlib.xml", "network", "gexf", "is XML, but neither GraphML"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named_with_file_place_and_cause(load, name, old, new, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load(name, SAMPLES[name].replace(old, new))


@pytest.mark.parametrize("name", sorted(SAMPLES.keys() - {"squidasm.yaml"}))
def test_a_cut_off_file_is_refused(load, name):
    with pytest.raises(InputError, match=rf"{name}.*cut off"):
        load(name, SAMPLES[name][:-7])


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE graphml [<!ENTITY a "aaaa"><!ENTITY name "&a;&a;">]>',
        '<!DOCTYPE graphml [<!ENTITY name SYSTEM "other.txt">]>',
        '<!DOCTYPE graphml SYSTEM "other.dtd">',
    ],
)
def test_xml_entities_are_not_expanded(load, doctype):
    text = samples.GRAPHML.replace("?>", f"?>{doctype}").replace("Évora", "&name;")
    with pytest.raises(InputError, match=r"not expanded|undefined entity"):
        load("entities.graphml", text)


@pytest.mark.parametrize(
    ("name", "opening"), [("deep.json", '{"a":['), ("deep.gml", "graph [ "), ("deep.xml", "<a>")]
)
def test_deep_nesting_is_refused(load, name, opening):
    with pytest.raises(InputError, match="is nested more than 100 levels"):
        load(name, opening * 100_000 + "</a>" * 100_000)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("formats.text.MAX_OPENINGS", "more tags or brackets than the limit of 1"),
        ("formats.draft.MAX_NODES", "more nodes than the limit of 1"),
        ("formats.draft.MAX_LINKS", "more links than the limit of 1"),
        ("formats.networks.MAX_NETWORK_BYTES", "bytes; the limit is 1"),
    ],
)
def test_size_limits(load, monkeypatch, limit, message):
    monkeypatch.setattr(f"qnexp.{limit}", 1)
    with pytest.raises(InputError, match=message):
        load("zoo.gml", samples.GML)


@pytest.mark.parametrize(("name", "node"), [("big.gml", "node [\n"), ("big.graphml", "<node>\n")])
def test_too_many_nodes_are_refused_before_parsing(load, name, node):
    with pytest.raises(InputError, match="more nodes than the limit of 10,000"):
        load(name, node * 20_000)


def test_gml_gives_a_repeated_key_as_a_list_and_takes_any_key(load):
    nodes = "node [ id 0 pos 0 pos 0 Ho\u0308he 3 ] node [ id 1 pos 3e0 pos 4 ]"
    text = f"graph [ {nodes} edge [ source 0 target 1 ] ]"
    assert load("pos.gml", text, detour=1, length_unit="km").length_km.tolist() == [5]
    with pytest.raises(InputError, match="amiss near line 2"):
        load("pos.gml", f"{text}\n]")


def test_a_table_of_links_may_give_its_ends_types_and_warns_once_of_comments(load):
    network = load("types.csv", "source,target,km,Target type\n#a,r,1,repeater\n#b,r,1,\n")
    assert [network.nodes[node] for node in network.endpoints] == ["#a", "#b"]
    assert network.warnings == ("types.csv: line 2: '#a' is read as a node, not as a comment",)
