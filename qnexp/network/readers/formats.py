"""Tells the formats apart by their content, and finds TopoHub's files."""

import difflib
import re
from collections.abc import Iterator
from functools import cache
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any

from qnexp.formats.table import PARQUET_MARK
from qnexp.formats.text import (
    AS_A_TABLE,
    BY_GDAL,
    BY_NETWORKX,
    NED,
    decode,
    line_at,
    read_bytes,
    refuse_foreign,
)
from qnexp.formats.trees import JsonObject, declared_encoding, parse_json, parse_xml, parse_yaml
from qnexp.formats.workbook import is_workbook
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.messages import file_error, quoted
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.edge_list import FIRST_LINE, read_edge_list, read_networkx_list
from qnexp.network.readers.geojson import is_geojson, read_geojson
from qnexp.network.readers.markup import (
    SNDLIB_MARK,
    read_gml,
    read_graphml,
    read_sndlib_native,
    read_sndlib_xml,
    recognise_degrees,
)
from qnexp.network.readers.node_link import lists_links, read_node_link
from qnexp.network.readers.simulators import (
    is_gnpy,
    is_sequence,
    is_squidasm,
    read_gnpy,
    read_sequence,
    read_squidasm,
)
from qnexp.network.readers.vocabulary import Conventions

MAX_NETWORK_BYTES = 100_000_000

_FORMATS = (
    "Networks are read from edge lists and matrices (CSV, text, Parquet or Excel), GraphML, GML, "
    "GeoJSON, node-link JSON, and the files of SNDlib, SeQUeNCe, SquidASM and GNPy"
)
_DIALECTS = (
    (is_sequence, read_sequence),
    (is_gnpy, read_gnpy),
    (is_squidasm, read_squidasm),
    (is_geojson, read_geojson),
)
_FOREIGN_SUFFIXES = {".ned": NED, ".tgf": f"in the Trivial Graph Format. {AS_A_TABLE}"}
_FOREIGN_XML = {
    "gexf": f"GEXF. {BY_NETWORKX.format('gexf')}",
    "kml": f"a KML map. {BY_GDAL}",
    "osm": "OpenStreetMap's XML. Convert it with OSMnx, and save it as GraphML",
}
_YAML = re.compile(
    r"(?m)^(stacks|processing_nodes|nodes|links|edges): *+(#.*+|&\S++ *+)?(\[|\n(\s*+#.*+)*+\s*+-)"
)
_SNIFFED_CHARACTERS = 20_000
_GML = re.compile(r"(?i)\bgraph\s*+\[")
_COUNTED = (
    ("nodes", MAX_NODES, r"node(?:\s*+\[|(?<=<node)[\s/>])"),
    ("links", MAX_LINKS, r"edge(?:\s*+\[|(?<=<edge)[\s/>])"),
    ("links", MAX_LINKS, r'"target"\s*+:'),
)


def read_network(path: Path, conventions: Conventions, name: str | None = None) -> Draft:
    """`name` stands for the path in messages on the content."""
    draft, content = Draft(name or path, conventions), read_bytes(path, MAX_NETWORK_BYTES)
    if content.startswith(PARQUET_MARK) or is_workbook(content):
        read_edge_list(draft, path, content)
    else:
        refuse_foreign(path, content, _FORMATS)
        _read_text(draft, path, decode(path, content, declared_encoding(content)))
    return draft


def _read_text(draft: Draft, path: Path, text: str) -> None:
    top = text.lstrip()[:_SNIFFED_CHARACTERS]
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if FIRST_LINE.match(top):
        return read_networkx_list(draft, text)
    if suffix in (".csv", ".tsv"):  # Its title may start with anything.
        return read_edge_list(draft, path, text)
    refuse_foreign(path, top, _FORMATS)
    if suffix in _FOREIGN_SUFFIXES:
        raise file_error(path, None, f"is {_FOREIGN_SUFFIXES[suffix]}\n{_FORMATS}")
    _check_counts(path, text)
    if top.startswith("<") or suffix in (".graphml", ".xml"):
        return _read_xml(draft, path, text)
    if top.startswith(("{", "[")) or suffix in (".json", ".geojson"):
        return _read_json(draft, path, text)
    if suffix in (".yaml", ".yml") or _YAML.search(text):
        return _read_yaml(draft, path, text)
    if _GML.search(top) or suffix == ".gml":
        return read_gml(draft, path, text)
    if SNDLIB_MARK.search(top):
        return read_sndlib_native(draft, path, text)
    return read_edge_list(draft, path, text)


def _read_xml(draft: Draft, path: Path, text: str) -> None:
    root = parse_xml(path, text)
    if root.tag == "graphml":
        return read_graphml(draft, root)
    if root.tag == "network" and root.find("networkStructure"):
        return read_sndlib_xml(draft, root)
    cause = f"the root element is {quoted(root.tag)}, and it is neither GraphML nor SNDlib's XML"
    if root.tag in _FOREIGN_XML:
        cause = f"the root element is {quoted(root.tag)}, so it is {_FOREIGN_XML[root.tag]}"
    raise file_error(path, root.line, f"{cause}\n{_FORMATS}")


def _read_json(draft: Draft, path: Path, text: str) -> None:
    root = parse_json(path, text)
    objects = list(_wrapped(root))
    found = [(inner, read) for inner in objects for is_it, read in _DIALECTS if is_it(inner)]
    if found[1:] and found[0][0] is not root:
        raise file_error(path, found[1][0].line, "a second network starts here; keep only one")
    for inner, read in found:
        draft.revised = inner is not root
        return read(draft, path, inner)
    for kind in filter(None, map(_foreign_json, objects)):
        raise file_error(path, None, f"is {kind}\n{_FORMATS}")
    return read_node_link(draft, root)


def _wrapped(value: Any, levels: int = 3) -> Iterator[JsonObject]:
    """An object, and those inside it unless it lists links of its own."""
    if isinstance(value, JsonObject):
        yield value
        if levels and not lists_links(value):
            for inner in value.values():
                yield from _wrapped(inner, levels - 1)


def _foreign_json(root: JsonObject) -> str | None:
    match root:
        case {"nodes": _, "channels": [{"slug": _}, *_]} if not lists_links(root):
            return (
                "a network of the Quantum Network Explorer (QNE). Write each channel's node1, "
                "node2 and fidelity as a table, and give the nodes' coordinates in "
                "topology.node_table"
            )
        case {"type": "Topology", "arcs": _} | {"features": _, "spatialReference": _}:
            return f"a map in TopoJSON or Esri's JSON. {BY_GDAL}"
        case {"type": "GeometryCollection" | "MultiLineString" | "LineString"} if not lists_links(
            root
        ):
            return f"a GeoJSON geometry without features. {BY_GDAL}"
        case {"ietf-network:networks": _}:
            return f"an IETF (RFC 8345) network. {AS_A_TABLE}"
    return None


def _read_yaml(draft: Draft, path: Path, text: str) -> None:
    root = parse_yaml(path, text)
    if isinstance(root, JsonObject) and is_squidasm(root):
        return read_squidasm(draft, path, root)
    kind, advice = "YAML without SquidASM's stacks", "Save its nodes and links as JSON"
    match root:
        case {"links": [{"node_name1": _}, *_]}:
            kind, advice = "a NetQASM network", AS_A_TABLE
    raise file_error(path, None, f"is {kind}. {advice}\n{_FORMATS}")


def _check_counts(path: Path, text: str) -> None:
    """A search refuses most oversized files long before parsing would."""
    for noun, limit, pattern in _COUNTED:
        if excess := next(islice(re.finditer(pattern, text), limit, None), None):
            line = line_at(text, excess.start())
            raise file_error(path, line, f"more {noun} than the limit of {limit:,}")


@cache
def catalogue() -> dict[str, Path]:
    """Each network's file, by a name such as topozoo/Surfnet."""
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


def read_topohub(name: str, conventions: Conventions) -> Draft:
    draft = read_network(catalogue()[name], conventions._replace(file_unit="km"), name)
    draft.format, draft.conventions = "TopoHub", conventions
    # Its loads under classical routing would fill the line on what was not read.
    draft.unread["link"] = {k: v for k, v in draft.unread["link"].items() if "ecmp" not in k}
    group = name.partition("/")[0]
    if group != "gabriel" and not recognise_degrees(draft) and group == "sndlib":
        # TopoHub's lengths for these are great circles between pixels, which mean nothing.
        draft.links = [link._replace(length=None) for link in draft.links]
    return draft
