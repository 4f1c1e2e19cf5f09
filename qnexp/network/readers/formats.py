"""Tells the formats apart by their content, and finds TopoHub's files."""

import difflib
import re
from functools import cache
from importlib import resources
from itertools import islice
from pathlib import Path

from qnexp.files.messages import file_error, quoted
from qnexp.files.table import PARQUET_MARK
from qnexp.files.text import decode, line_at, read_bytes, refuse_foreign
from qnexp.files.trees import JsonObject, declared_encoding, parse_json, parse_xml
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.edge_list import FIRST_LINE, read_edge_list, read_networkx_list
from qnexp.network.readers.markup import (
    SNDLIB_MARK,
    read_gml,
    read_graphml,
    read_sndlib_native,
    read_sndlib_xml,
    recognise_degrees,
)
from qnexp.network.readers.node_link import read_node_link
from qnexp.network.readers.simulators import QUANTUM_KEYS, is_gnpy, read_gnpy, read_sequence
from qnexp.network.readers.vocabulary import Conventions

MAX_NETWORK_BYTES = 100_000_000

_FORMATS = (
    "Networks are read from edge lists and matrices (CSV, text or Parquet), GraphML, GML, "
    "node-link JSON, and the files of SNDlib, SeQUeNCe and GNPy"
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
    refuse_foreign(path, content, _FORMATS)
    if content.startswith(PARQUET_MARK):
        read_edge_list(draft, path, content)
    else:
        _read_text(draft, path, decode(path, content, declared_encoding(content)))
    return draft


def _read_text(draft: Draft, path: Path, text: str) -> None:
    top, suffix = text.lstrip()[:_SNIFFED_CHARACTERS], path.suffix.lower()
    if FIRST_LINE.match(top):
        return read_networkx_list(draft, text)
    if suffix in (".csv", ".tsv"):  # Its title may start with anything.
        return read_edge_list(draft, path, text)
    refuse_foreign(path, top, _FORMATS)
    _check_counts(path, text)
    if top.startswith("<") or suffix in (".graphml", ".xml"):
        return _read_xml(draft, path, text)
    if top.startswith(("{", "[")) or suffix == ".json":
        return _read_json(draft, path, text)
    if _GML.search(top) or suffix == ".gml":
        return read_gml(draft, path, text)
    if SNDLIB_MARK.search(top):
        return read_sndlib_native(draft, path, text)
    return read_edge_list(draft, path, text)


def _check_counts(path: Path, text: str) -> None:
    """A search refuses most oversized files long before parsing would."""
    for noun, limit, pattern in _COUNTED:
        if excess := next(islice(re.finditer(pattern, text), limit, None), None):
            line = line_at(text, excess.start())
            raise file_error(path, line, f"more {noun} than the limit of {limit:,}")


def _read_xml(draft: Draft, path: Path, text: str) -> None:
    root = parse_xml(path, text)
    if root.tag == "graphml":
        return read_graphml(draft, root)
    if root.tag == "network":
        return read_sndlib_xml(draft, root)
    cause = f"the root element is {quoted(root.tag)}, not GraphML's graphml or SNDlib's network"
    raise file_error(path, root.line, f"{cause}. {_FORMATS}")


def _read_json(draft: Draft, path: Path, text: str) -> None:
    root = parse_json(path, text)
    if isinstance(root, JsonObject):
        if any(key in root for key in QUANTUM_KEYS):
            return read_sequence(draft, path, root)
        if is_gnpy(root):
            return read_gnpy(draft, path, root)
        if root.get("type") == "FeatureCollection":
            raise file_error(path, None, f"is GeoJSON. {_FORMATS}")
    return read_node_link(draft, root)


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
    group = name.partition("/")[0]
    if group != "gabriel" and not recognise_degrees(draft) and group == "sndlib":
        # TopoHub's lengths for these are great circles between pixels, which mean nothing.
        draft.links = [link._replace(length=None) for link in draft.links]
    return draft
