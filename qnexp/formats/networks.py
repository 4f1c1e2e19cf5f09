"""Tells the formats of networks apart by their content, and finds TopoHub's files."""

import difflib
import json
import re
from functools import cache
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any

from qnexp.formats import graphs, link_table, maps, simulators
from qnexp.formats.draft import Draft, Options
from qnexp.formats.geometry import BY_GDAL
from qnexp.formats.table import PARQUET_MARK
from qnexp.formats.text import PARSERS, decode, parse, read_bytes
from qnexp.formats.workbook import ZIP_MARK, is_workbook
from qnexp.limits import MAX_NETWORK_BYTES, MAX_TABLE_BYTES
from qnexp.messages import file_error, some

_FOREIGN = {
    r"^(strict )?(di)?graph\b[^\n{\[]*+\s*+\{": "a Graphviz drawing. Convert it with gv2gml",
    r"^\*(vertices|network)\b|^p (sp|edge|col) \d+ \d+|^\.tgf\Z": (
        "a Pajek, DIMACS or TGF file. Write its links as a table of source, target and length_km"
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
_YAML = r"(?m)^(stacks|processing_nodes|nodes|links|edges): *+([#&].*+)?(\[|$)"


def _language(path: Path, text: str) -> str:
    top, suffix = text.lstrip()[:20_000], Path(path.name.lower().removesuffix(".gz")).suffix
    if graphs.NETWORKX_LIST.match(top):
        return "networkx"
    if suffix in (".csv", ".tsv"):  # Its title may start with anything.
        return "table"
    for mark, kind in _FOREIGN.items():
        if re.search(mark, f"{top}\n{suffix}", re.IGNORECASE | re.MULTILINE):
            raise file_error(path, None, f"is {kind}")
    signs = {
        "XML": top.startswith("<"),
        "JSON": top.startswith(("{", "[")) or suffix in (".json", ".geojson"),
        "YAML": suffix in (".yaml", ".yml") or re.search(_YAML, text[:1_000_000]),
        "GML": suffix == ".gml" or re.search(r"\bgraph\s*+\[", top),
        "SNDlib": graphs.SNDLIB_MARK.search(top),
    }
    return next((language for language, is_shown in signs.items() if is_shown), "table")


def _content_of(path: Path, max_bytes: int) -> tuple[str, Any]:
    """The file's language, and its tree if it has one, or else its text or bytes."""
    content = read_bytes(path, max_bytes)
    if content.startswith(PARQUET_MARK) or is_workbook(content):
        return "table", content
    if content.startswith(ZIP_MARK) and b".kml" in content.lower():
        return "JSON", maps.from_kmz(path, content)
    if (language := _language(path, text := decode(path, content))) not in PARSERS:
        return language, text
    if getattr(root := parse(path, text, language), "tag", None) == "kml":
        return "JSON", maps.from_kml(root)
    return language, root


def read_network(path: Path, options: Options) -> Draft:
    draft = Draft(path, options)
    match _content_of(path, MAX_NETWORK_BYTES):
        case "table", content:
            link_table.read_links(draft, content)
        case "networkx", text:
            graphs.read_networkx_list(draft, text)
        case "SNDlib", text:
            graphs.read_sndlib_text(draft, text)
        case "GML", root:
            graphs.read_gml(draft, root)
        case "XML", root if root.tag == "graphml":
            graphs.read_graphml(draft, root)
        case "XML", root if root.find("networkStructure") is not None:
            graphs.read_sndlib_xml(draft, root)
        case "XML", _:
            raise draft.error("is XML, but neither GraphML, KML nor SNDlib's")
        case _, root:
            _read_tree(draft, root)
    return draft


def _read_tree(draft: Draft, root: Any) -> None:
    match list(islice(graphs.networks_in(draft, root), 2)):
        case [_, _]:
            raise draft.error("holds more than one network; keep only one")
        case [{"qconnections": _} | {"qchannels": _} as found]:
            simulators.read_sequence(draft, found)
        case [{"elements": list(), "connections": _} as found]:
            simulators.read_gnpy(draft, found)
        case [{"stacks": _} | {"processing_nodes": _} as found] if "nodes" not in found:
            simulators.read_squidasm(draft, found)
        case [{"type": "FeatureCollection" | "Feature"} as found]:
            maps.Map(draft, found).add_links()
        case [found]:
            graphs.read_node_link(draft, found)
        case _:  # It may be a bare list of pairs.
            graphs.read_node_link(draft, {"links": root} if isinstance(root, list) else {})


def read_sites(path: Path) -> Draft:
    """A node table, which may be the points of a map."""
    draft, (language, content) = Draft(path), _content_of(path, MAX_NETWORK_BYTES)
    if language == "table":
        link_table.read_node_table(draft, content)
    elif isinstance(content, dict):
        maps.Map(draft, content)
    if not draft.nodes:
        raise draft.error("has no points; a node table is a table, or a map in GeoJSON or KML")
    return draft


def sndlib_demands(path: Path) -> dict[tuple[str, str], float] | None:
    """The weight of each pair of nodes in an SNDlib file. None for any other file."""
    draft, (language, content) = Draft(path), _content_of(path, MAX_TABLE_BYTES)
    if language not in ("XML", "SNDlib"):
        return None
    read = graphs.read_sndlib_xml if language == "XML" else graphs.read_sndlib_text
    read(draft, content)
    if not (weights := draft.demand_weights()):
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
    """Its lengths are the straight lines between its nodes."""
    draft, root = Draft(name, options), json.loads(catalogue()[name].read_bytes())
    root["graph"].pop("stats", None)
    spans = [edge["dist"] for edge in root["edges"]]
    unused = ("dist", "ecmp_fwd", "ecmp_bwd")
    root["edges"] = [{k: v for k, v in edge.items() if k not in unused} for edge in root["edges"]]
    graphs.read_node_link(draft, root)
    draft.format, group = "TopoHub", name.partition("/")[0]
    # For a drawing, TopoHub's lengths are great circles between pixels, which mean nothing.
    if group == "gabriel" or graphs.recognise_degrees(draft) or group != "sndlib":
        for link, span_km in zip(draft.links, spans, strict=True):
            link.follow_span(span_km, options.detour)
    return draft
