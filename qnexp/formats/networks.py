"""Tells the formats of networks apart by their content, and finds TopoHub's files."""

import difflib
import re
from collections.abc import Callable, Iterator
from functools import cache
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any

from qnexp.formats import markup, simulators
from qnexp.formats.draft import Draft, Options, blaming
from qnexp.formats.link_table import NETWORKX_LIST, read_links, read_networkx_list, read_node_table
from qnexp.formats.maps import Map, from_kml, from_kmz
from qnexp.formats.node_link import read_node_link
from qnexp.formats.numbers import number
from qnexp.formats.table import PARQUET_MARK
from qnexp.formats.text import AS_A_TABLE, BY_GDAL, BY_NETWORKX, decode, read_bytes, tidy
from qnexp.formats.trees import parse_json, parse_xml, parse_yaml
from qnexp.formats.workbook import ZIP_MARK, is_workbook
from qnexp.limits import MAX_LINKS, MAX_NETWORK_BYTES, MAX_NODES, MAX_TABLE_BYTES
from qnexp.messages import some

_FORMATS = (
    "Networks are read from tables (CSV, text, Parquet or Excel), GraphML, GML, node-link JSON, "
    "GeoJSON, KML, KMZ, and the files of SNDlib, SeQUeNCe, SquidASM and GNPy"
)
_FOREIGN = {
    r"^(strict )?(di)?graph\b[^\n{\[]*+\s*+\{": "a Graphviz drawing. Convert it with gv2gml",
    r"^\*(vertices|network)\b": f"a Pajek file. {BY_NETWORKX.format('pajek')}",
    r"^<gexf\b": f"GEXF. {BY_NETWORKX.format('gexf')}",
    r"^<osm\b": "OpenStreetMap's XML. Convert it with OSMnx, and save it as GraphML",
    r'^p (sp|edge|col) \d+ \d+|"ietf-network:|- node_name1:|"channels":\s*\[\s*\{\s*"slug"': (
        f"a DIMACS, IETF, NetQASM or QNE network. {AS_A_TABLE}"
    ),
    r'"type":\s*"Topology"|"geometryType":\s*"esri|\} *\n\x1e?\{\s*"type":\s*"Feature"': (
        f"a map in TopoJSON, in Esri's JSON or as a sequence of features. {BY_GDAL}"
    ),
    r"^Topology:\s*+\(\s*+\d++ Nodes": (
        "a BRITE topology. Convert it: "
        "awk 'links && NF {print $2, $3, $4} /^Edges/ {links = 1}' FILE > links.txt"
    ),
    r"^(network|module) \w++[\w. ]*+\s*+\{": (
        "an OMNeT++ (NED) network, as QuISP uses. Write a table with the columns source, target, "
        "length_km and longer_arm_km, and a row for each link between two QNodes. A midpoint "
        "station such as a BSANode is no node: the distances of its two channels add up to "
        "length_km, and the longer one is longer_arm_km"
    ),
}
"""What shows a format that is refused, and how to convert it."""
_YAML = re.compile(r"(?m)^(stacks|processing_nodes|nodes|links|edges): *+(#.*+|&\S++ *+)?(\[|$)")
_COUNTED = (
    ("nodes", MAX_NODES, r"node(?:\s*+\[|(?<=<node)[\s/>])"),
    ("links", MAX_LINKS, r"edge(?:\s*+\[|(?<=<edge)[\s/>])"),
)
_SNIFFED_CHARACTERS = 20_000


def read_network(path: Path, options: Options) -> Draft:
    draft, content = Draft(path, options), read_bytes(path, MAX_NETWORK_BYTES)
    if _is_packed_table(content):
        read_links(draft, path, content)
    elif _is_kmz(content):
        Map(draft, from_kmz(path, content)).add_links()
    else:
        _read_text(draft, path, decode(path, content))
    return draft


def _is_packed_table(content: bytes) -> bool:
    return content.startswith(PARQUET_MARK) or is_workbook(content)


def _is_kmz(content: bytes) -> bool:
    return content.startswith(ZIP_MARK) and b".kml" in content.lower() and not is_workbook(content)


def _read_text(draft: Draft, path: Path, text: str) -> None:
    top = text.lstrip()[:_SNIFFED_CHARACTERS]
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if first := NETWORKX_LIST.match(top):
        return read_networkx_list(draft, text, first[1])
    if suffix in (".csv", ".tsv"):  # Its title may start with anything.
        return read_links(draft, path, text)
    for mark, kind in _FOREIGN.items():
        if re.search(mark, top, re.IGNORECASE | re.MULTILINE):
            raise draft.error(f"is {kind}\n{_FORMATS}")
    for noun, limit, mark in _COUNTED:  # A search refuses these long before parsing would.
        if next(islice(re.finditer(mark, text), limit, None), None):
            raise draft.error(f"more {noun} than the limit of {limit:,}")
    if top.startswith("<"):
        return _read_xml(draft, parse_xml(path, text))
    if top.startswith(("{", "[")) or suffix in (".json", ".geojson"):
        return _read_tree(draft, parse_json(path, text))
    if suffix in (".yaml", ".yml") or _YAML.search(text):
        return _read_tree(draft, parse_yaml(path, text))
    if re.search(r"\bgraph\s*+\[", top) or suffix == ".gml":
        return markup.read_gml(draft, text)
    if markup.SNDLIB_MARK.search(top):
        return markup.read_sndlib_text(draft, text)
    if suffix == ".tgf":
        raise draft.error(f"is in the Trivial Graph Format. {AS_A_TABLE}")
    return read_links(draft, path, text)


def _read_xml(draft: Draft, root: Any) -> None:
    if root.tag == "graphml":
        return markup.read_graphml(draft, root)
    if root.tag == "kml":
        return Map(draft, from_kml(root)).add_links()
    if root.tag == "network" and root.find("networkStructure") is not None:
        return markup.read_sndlib_xml(draft, root)
    raise draft.error(f"is XML, but neither GraphML, KML nor SNDlib's\n{_FORMATS}")


def _read_tree(draft: Draft, root: Any) -> None:
    match list(_dialects(root)):
        case []:
            read_node_link(draft, root)
        case [(read, inner)]:
            read(draft, inner)
        case _:
            raise draft.error("holds more than one network; keep only one")


def _dialects(value: Any, levels: int = 3) -> Iterator[tuple[Callable[[Draft, Any], None], Any]]:
    """The objects of a tree that a known program wrote, each with its reader."""
    match value:
        case {"qconnections": _} | {"qchannels": _}:
            yield simulators.read_sequence, value
        case {"elements": list(), "connections": _}:
            yield simulators.read_gnpy, value
        case {"stacks": _} | {"processing_nodes": _} if "nodes" not in value:
            yield simulators.read_squidasm, value
        case {"type": "FeatureCollection" | "Feature"}:
            yield lambda draft, root: Map(draft, root).add_links(), value
        case dict() if levels and not {"links", "edges"} & value.keys():
            for inner in value.values():
                yield from _dialects(inner, levels - 1)


def read_sites(path: Path) -> Draft:
    """A node table, which may be the points of a map."""
    draft, content = Draft(path, has_ids=True), read_bytes(path, MAX_NETWORK_BYTES)
    text = "" if _is_packed_table(content) or _is_kmz(content) else decode(path, content).lstrip()
    if _is_kmz(content) or text.startswith("<"):
        Map(draft, from_kml(parse_xml(path, text)) if text else from_kmz(path, content))
    elif text.startswith("{"):
        Map(draft, {"type": None} | parse_json(path, text))
    else:
        return read_node_table(path, content)
    if not draft.nodes:
        raise draft.error("has no points; a node table is a table, or a map in GeoJSON or KML")
    for key, values in draft.nodes.items():  # As in a table, a name says which node is meant.
        keys = {heading.lower(): heading for heading in values}
        draft.aliases[key] = str(values.get(keys.get("name"), key))
        named = (keys.get("id"), keys.get("name"))
        draft.nodes[key] = {k: each for k, each in values.items() if k not in named}
    return draft


def read_demands(path: Path) -> Draft | None:
    """An SNDlib file, which need have only demands. None for any other file."""
    draft, content = Draft(path), read_bytes(path, MAX_TABLE_BYTES)
    text = "" if _is_packed_table(content) else decode(path, content).lstrip()
    if text.startswith("<"):
        markup.read_sndlib_xml(draft, parse_xml(path, text))
    elif markup.SNDLIB_MARK.search(text[:_SNIFFED_CHARACTERS]):
        markup.read_sndlib_text(draft, text)
    return draft if draft.format else None


def sndlib_demands(path: Path) -> dict[tuple[str, str], float] | None:
    """The weight of each pair of nodes in an SNDlib file. None for any other file."""
    if (draft := read_demands(path)) is None:
        return None
    weights: dict[tuple[str, str], float] = {}
    for source, target, value in draft.demands:
        pair = tidy(str(source)), tidy(str(target))
        with blaming(path):
            if (weight := number("a demand", value, 0, 1e100)) and pair[0] != pair[1]:
                weights[pair] = weights.get(pair, 0) + weight
    if not weights:
        raise draft.error("has no demand above 0 between two different nodes")
    draft.note(f"read the demands of {some(len(weights), 'pair')} from an SNDlib file")
    return weights


@cache
def catalogue() -> dict[str, Path]:
    """Each of TopoHub's files, by a name such as topozoo/Surfnet."""
    root = Path(str(resources.files("topohub"))) / "data"
    files = sorted(root.rglob("*.json"))
    return {file.relative_to(root).with_suffix("").as_posix(): file for file in files}


def listed_name(name: str) -> str:
    """The catalogue's spelling of a name in any letter case."""
    names = {listed.casefold(): listed for listed in catalogue()}
    if name.casefold() in names:
        return names[name.casefold()]
    by_ending = {key.rpartition("/")[2]: listed for key, listed in names.items()}
    close = difflib.get_close_matches(name.casefold().rpartition("/")[2], by_ending, n=3)
    hint = f"did you mean {' or '.join(by_ending[key] for key in close)}? " if close else ""
    groups = ", ".join(f"{group}/" for group in sorted({key.split("/")[0] for key in names}))
    raise ValueError(f"is not in TopoHub; {hint}names start with {groups}")


def read_topohub(name: str, options: Options) -> Draft:
    """Its lengths are the distances between its nodes."""
    draft, file = Draft(name, options, has_straight_lengths=True), catalogue()[name]
    read_node_link(draft, parse_json(file, file.read_text("utf-8")))
    draft.format, group = "TopoHub", name.partition("/")[0]
    draft.graph.pop("stats", None)
    # For a drawing, TopoHub's lengths are great circles between pixels, which mean nothing.
    is_drawn = group != "gabriel" and not markup.recognise_degrees(draft) and group == "sndlib"
    draft.graph |= {} if is_drawn else {"length_unit": "km"}
    left_out = ("ecmp_fwd", "ecmp_bwd", "dist" if is_drawn else "")
    for place, link in enumerate(draft.links):
        values = {key: value for key, value in link.values.items() if key not in left_out}
        draft.links[place] = link._replace(values=values)
    return draft
