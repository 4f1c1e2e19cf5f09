"""The formats of graph collections: GraphML, GML, and SNDlib's text and XML."""

import re
from collections.abc import Iterator
from itertools import count
from typing import Any
from xml.etree.ElementTree import Element

import networkx as nx

from qnexp.errors import InputError
from qnexp.formats.draft import Draft, blaming, is_true
from qnexp.formats.numbers import number
from qnexp.formats.trees import within_limits
from qnexp.messages import file_error, quoted

SNDLIB_MARK = re.compile(r"(?m)^ *+(\?SNDlib|(NODES|DEMANDS)\s*+\( *+(#.*+)?$)")
_SNDLIB_ENTRY = re.compile(r"([^\s()]++)(?:\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\)(.*))?")
_GML_PARTS = re.compile(r'"[^"]*+"|#.*+|\b(?:graph|edge)\s*+\[|(?<=\s)[+-]?\d++(?=[eE][+-]?\d)')
_FEWEST_GRID_NODES = 10


def read_graphml(draft: Draft, root: Element) -> None:
    """networkx's reader would add a node for a misspelt end, and take yEd's pixels for x and y."""
    draft.format = "GraphML"
    if len(graphs := root.findall("graph")) != 1 or root.find(".//hyperedge") is not None:
        raise draft.error("must hold one <graph>, and no <hyperedge>")
    graph, keys = graphs[0], root.findall("key")
    names = {key.get("id"): key.get("attr.name", key.get("id")) for key in keys}
    defaults = {
        tag: {
            names[k.get("id")]: k.findtext("default")
            for k in keys
            if k.get("for", tag) in (tag, "all")
        }
        for tag in ("graph", "node", "edge")
    }

    def values_of(element: Element) -> dict[Any, Any]:
        values: dict[Any, Any] = {k: text for k, text in defaults[element.tag].items() if text}
        for data in element.iterfind("data"):
            if text := (data.text or "").strip():
                values[names.get(data.get("key"), data.get("key"))] = text
            if label := data.findtext(".//NodeLabel", "").strip():  # yEd's.
                values.setdefault("label", label)
            if (geometry := data.find(".//Geometry")) is not None:
                values["layout"] = geometry.attrib
        return values

    draft.graph, groups = values_of(graph), []
    for node in graph.iter("node"):
        key = draft.add_node(node.get("id"), values_of(node))
        groups += [key for _ in node.iterfind("graph")]
    for edge in graph.iter("edge"):
        directed = is_true(edge.get("directed", graph.get("edgedefault") == "directed"))
        draft.add_link(edge.get("source"), edge.get("target"), values_of(edge), directed=directed)
    draft.drop_groups(groups)


def read_gml(draft: Draft, text: str) -> None:
    draft.format, places = "GML", count()

    def for_networkx(part: re.Match[str]) -> str:
        """It must allow parallel links, keep their order and direction, and read 1e-5 whole."""
        if part[0].startswith("graph"):
            return f"{part[0]} multigraph 1 directed 1 "
        if part[0].startswith("edge"):
            return f"{part[0]} qnexp_place {next(places)} "
        return part[0].replace("\n", " ") if part[0][0] in '"#' else f"{part[0]}."

    try:
        with within_limits(draft.origin, text):
            graph = nx.parse_gml(_GML_PARTS.sub(for_networkx, text), label="id")
    except InputError:
        raise
    except (nx.NetworkXError, AttributeError, TypeError, ValueError, IndexError) as error:
        raise draft.error(f"is not valid GML, or is cut off: {str(error)[:200]}") from None
    draft.graph, groups = dict(graph.graph), []
    for node, values in graph.nodes(data=True):
        if isinstance(drawn := values.pop("graphics", None), dict) and {"x", "y"} <= set(drawn):
            values.setdefault("layout", drawn)
        key = draft.add_node(node, values)
        groups += [key] if is_true(values.pop("isGroup", None)) else []  # As yEd marks one.
    directed = bool(re.search(r"\bdirected\s++1\b", text))
    for *ends, values in sorted(graph.edges(data=True), key=lambda e: e[2].pop("qnexp_place", 0)):
        values.pop("graphics", None)
        draft.add_link(ends[0], ends[1], values, directed=directed)
    draft.drop_groups(groups)


def read_sndlib_text(draft: Draft, text: str) -> None:
    draft.format = "SNDlib"
    for section, line, entry in _sndlib_entries(draft, text):
        parts = _SNDLIB_ENTRY.fullmatch(entry)
        if section in ("NODES", "LINKS", "DEMANDS") and not parts:
            raise file_error(draft.origin, line, f"expected NAME ( A B ), found {quoted(entry)}")
        if parts and section == "NODES":
            draft.add_node(parts[1], {"x": parts[2], "y": parts[3]})
        elif parts and section == "LINKS":
            draft.add_link(parts[2], parts[3], {}, line=f"line {line}")
        elif parts and section == "DEMANDS":  # The routing unit comes before the value.
            draft.demands.append((parts[2], parts[3], "".join((parts[4] or "").split()[1:2])))
    recognise_degrees(draft)


def _sndlib_entries(draft: Draft, text: str) -> Iterator[tuple[str, int, str]]:
    """Each line inside a section, with the section's name and the line's number."""
    section, depth = "", 0
    for line, whole in enumerate(text.split("\n"), 1):
        entry = whole.partition("#")[0].strip()
        if depth == 0:
            section = entry.partition("(")[0].strip()
        elif entry not in ("", ")"):
            yield section, line, entry
        depth += entry.count("(") - entry.count(")")
    if depth:
        raise draft.error(f"the section {quoted(section)} is never closed; is the file cut off?")


def read_sndlib_xml(draft: Draft, root: Element) -> None:
    draft.format = "SNDlib XML"
    for node in root.iterfind("networkStructure/nodes/node"):
        draft.add_node(
            node.get("id"), {axis: node.findtext(f"coordinates/{axis}") for axis in "xy"}
        )
    for link in root.iterfind("networkStructure/links/link"):
        draft.add_link(link.findtext("source"), link.findtext("target"), {})
    for each in root.iterfind("demands/demand"):
        draft.demands.append(
            (each.findtext("source"), each.findtext("target"), each.findtext("demandValue"))
        )
    if root.find("networkStructure/nodes[@coordinatesType='pixel']") is None:
        recognise_degrees(draft)


def recognise_degrees(draft: Draft) -> bool:
    """Mark the coordinates as longitude and latitude, unless they are a drawing's.

    Half of SNDlib's networks have pixels in their place, and the native format does not say
    which. Pixels are out of range or, as in india35, whole numbers throughout.
    """
    pairs = (node.get("pos") or (node.get("x"), node.get("y")) for node in draft.nodes.values())
    with blaming(draft.origin):
        points = [(number("x", x), number("y", y)) for x, y in pairs if None not in (x, y)]
    in_range = all(abs(x) <= 180 and abs(y) <= 90 for x, y in points)
    on_grid = all(x.is_integer() and y.is_integer() for x, y in points)
    if are_degrees := in_range and not (on_grid and len(points) >= _FEWEST_GRID_NODES):
        draft.graph["crs"] = "EPSG:4326"
    return are_degrees
