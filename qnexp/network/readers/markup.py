"""The formats of graph collections: GraphML, GML, and SNDlib's text and XML."""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.text import MAX_TABLE_BYTES, decode, read_bytes
from qnexp.formats.trees import Element, check_depth, check_openings, declared_encoding, parse_xml
from qnexp.messages import file_error, quoted
from qnexp.network.readers.attributes import Value, node_name
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.vocabulary import is_true, meaning_of

_TOKEN = re.compile(r'"[^"]*+"?|#.*+|[][]|[^][\s"]++')
_KEY = re.compile(r"[^\W\d]")
_CHARACTER_REFERENCE = re.compile(r"&#?\w{1,10};")
SNDLIB_MARK = re.compile(r"(?m)^ *+(\?SNDlib|(NODES|DEMANDS)\s*+\( *+(#.*+)?$)")
_StatedDemand = tuple[int, str | None, str | None, str | None]
_SECTION = re.compile(r"([A-Z_]++)\s*+\(")
_NODE = re.compile(r"([^\s()]++)(?:\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\))?")
_LINK = re.compile(r"[^\s()]++\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\).*")
_DEMAND = re.compile(r"[^\s()]++\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\)\s*+\S++\s++(\S++).*")
_FEWEST_GRID_NODES = 10
_UNREAD = dict.fromkeys(("capacities", "costs"), "…")


def read_graphml(draft: Draft, root: Element) -> None:
    draft.format = "GraphML"
    graphs = root.find("graph")
    if len(graphs) != 1:
        raise draft.error(root.line, f"holds {len(graphs)} <graph> elements; it must hold one")
    graph, keys = graphs[0], _Keys(root, draft.conventions.length_attribute)
    draft.add_graph(keys.values(graph))
    members = list(_members(graph))
    for element in members:
        if element.tag == "hyperedge":
            raise draft.error(element.line, "a <hyperedge> is no link between two nodes")
        if element.tag == "node":
            values = _drawn_by_yed(element) | keys.values(element)
            draft.add_node(element.line, element.attributes.get("id"), values)
    directed = graph.attributes.get("edgedefault") == "directed"
    for edge in members:
        if edge.tag == "edge":
            ends = edge.attributes.get("source"), edge.attributes.get("target")
            one_way = is_true(edge.attributes.get("directed", directed))
            draft.add_link(edge.line, *ends, _drawn_by_yed(edge) | keys.values(edge), one_way)
    groups = (each for each in members if each.tag == "node" and each.find("graph"))
    draft.drop_groups([group.attributes["id"] for group in groups])


class _Keys:
    """The file's declarations of attributes."""

    def __init__(self, root: Element, length_attribute: str | None) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"graph": {}, "node": {}, "edge": {}}
        for key in root.find("key"):
            identifier = key.attributes.get("id", "")
            name = self._names[identifier] = key.attributes.get("attr.name", identifier)
            default = key.text_at("default")
            for tag, defaults in self._defaults.items():
                if (
                    default
                    and meaning_of(name, length_attribute)
                    and key.attributes.get("for", "all") in (tag, "all")
                ):
                    defaults[name] = default

    def values(self, element: Element) -> dict[str, str]:
        own = {data.attributes.get("key", ""): data.text for data in element.find("data")}
        named = {self._names.get(key, key): text for key, text in own.items() if text}
        return self._defaults[element.tag] | named


def _members(graph: Element) -> Iterator[Element]:
    for child in graph.children:
        yield child
        for nested in child.find("graph"):
            yield from _members(nested)


def _drawn_by_yed(element: Element) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for shape in (shape for data in element.find("data") for shape in data.children):
        if label := shape.text_at("NodeLabel") or shape.text_at("EdgeLabel"):
            values["label"] = label
        for geometry in shape.find("Geometry"):
            values["layout"] = geometry.attributes
    return values


@dataclass(slots=True)
class _Block:
    line: int
    entries: dict[str, list[Any]] = field(default_factory=dict)
    """Each key's texts and blocks. Keys are in lower case."""

    def blocks(self, key: str) -> list["_Block"]:
        return [value for value in self.entries.get(key, ()) if isinstance(value, _Block)]

    def values(self) -> dict[str, Any]:
        """The keys that hold text. A repeated key is a list, as networkx writes one."""
        return {
            key: values[0] if len(values) == 1 else values
            for key, values in self.entries.items()
            if all(isinstance(value, str) for value in values)
        }

    def objects(self) -> dict[str, Any]:
        """The blocks that hold attributes of their own, as networkx writes a nested dict."""
        return {
            key: block.objects() | block.values()
            for key in self.entries
            for block in self.blocks(key)[:1]
            if not (key.endswith("graphics") or meaning_of(key))
        }


def read_gml(draft: Draft, path: Path, text: str) -> None:
    draft.format = "GML"
    graphs = _parse(path, text).blocks("graph")
    if len(graphs) != 1:
        raise draft.error(None, f"holds {len(graphs)} graph [ ... ] blocks; it must hold one")
    graph, settings = graphs[0], graphs[0].values()
    draft.add_graph(settings)
    groups = []
    for node in graph.blocks("node"):
        values = node.objects() | node.values()
        for graphics in map(_Block.values, node.blocks("graphics")):
            if "x" in graphics and "y" in graphics:
                values.setdefault("layout", graphics)
        if is_true(values.pop("isgroup", None)):  # As yEd marks one.
            groups.append(values.get("id"))
        draft.add_node(node.line, values.get("id"), values)
    directed = is_true(settings.get("directed"))
    for edge in graph.blocks("edge"):
        values = edge.objects() | edge.values()
        draft.add_link(edge.line, values.get("source"), values.get("target"), values, directed)
    draft.drop_groups(groups)


def _parse(path: Path, text: str) -> _Block:
    check_openings(path, text, "[")
    opened = [_Block(1)]
    key = None
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        line += text.count("\n", counted, match.start())
        counted = match.start()
        if token.startswith("#"):
            continue
        if key is None:
            if token == "]" and len(opened) > 1:
                opened.pop()
            elif _KEY.match(token):
                key = token.lower()
            else:
                raise file_error(path, line, f"expected a GML key, found {quoted(token)}")
            continue
        values = opened[-1].entries.setdefault(key, [])
        if token == "[":
            check_depth(path, line, len(opened))
            opened.append(_Block(line))
            values.append(opened[-1])
        elif token == "]":
            raise file_error(path, line, f"the key {quoted(key)} has no value")
        else:
            values.append(_unquoted(path, line, token))
        key = None
    if key is not None or len(opened) > 1:
        raise file_error(path, line, "the GML ends too early; is it cut off?")
    return opened[0]


def _unquoted(path: Path, line: int, token: str) -> str:
    if not token.startswith('"'):
        return "" if token.upper() == "NAN" else token
    if token.count('"') == 1:
        raise file_error(path, line, "a quote is never closed; is the file cut off?")
    return _CHARACTER_REFERENCE.sub(lambda reference: html.unescape(reference[0]), token[1:-1])


class Demand(NamedTuple):
    line: int
    source: str
    target: str
    value: float


def read_sndlib_native(draft: Draft, path: Path, text: str) -> None:
    draft.format = "SNDlib"
    draft.skip("link", _UNREAD)
    for section, line, entry in _entries(path, text):
        if section == "NODES":
            if not (node := _NODE.fullmatch(entry)):
                raise draft.error(line, f"expected NAME ( X Y ), found {quoted(entry)}")
            draft.add_node(line, node[1], {"x": node[2], "y": node[3]})
        elif section == "LINKS":
            if not (link := _LINK.fullmatch(entry)):
                raise draft.error(line, f"expected NAME ( SOURCE TARGET ), found {quoted(entry)}")
            draft.add_link(line, link[1], link[2], {})
        elif section == "DEMANDS":
            draft.add_demand(*_demand(line, entry))
    recognise_degrees(draft)


def read_sndlib_xml(draft: Draft, root: Element) -> None:
    draft.format = "SNDlib XML"
    draft.skip("link", _UNREAD)
    for node in root.find("networkStructure", "nodes", "node"):
        position = {axis: node.text_at("coordinates", axis) for axis in "xy"}
        draft.add_node(node.line, node.attributes.get("id"), position)
    for link in root.find("networkStructure", "links", "link"):
        draft.add_link(link.line, link.text_at("source"), link.text_at("target"), {})
    for demand in _xml_demands(root):
        draft.add_demand(*demand)
    lists = root.find("networkStructure", "nodes")
    if all(nodes.attributes.get("coordinatesType") != "pixel" for nodes in lists):
        recognise_degrees(draft)


def sndlib_demands(path: Path) -> list[Demand] | None:
    """The demands of an SNDlib file, which need not have links. None for any other file."""
    content = read_bytes(path, MAX_TABLE_BYTES)
    top = content[:20_000].replace(b"\0", b"").decode("ascii", "ignore")  # Whatever the encoding.
    if top.lstrip().startswith("<") and re.search(r"<(\w++:)?network[\s>]", top):
        text = decode(path, content, declared_encoding(content))
        demands = _xml_demands(parse_xml(path, text))
    elif SNDLIB_MARK.search(top):
        entries = _entries(path, decode(path, content))
        demands = [_demand(line, entry) for section, line, entry in entries if section == "DEMANDS"]
    else:
        return None
    if not demands:
        raise file_error(path, None, "is an SNDlib file that has no demands")
    checked = []
    for line, source, target, value in demands:
        try:
            weight = Value("a demand", value).number(0, 1e100)
            checked.append(Demand(line, node_name(source), node_name(target), weight))
        except InputError as error:
            raise file_error(path, line, str(error)) from None
    return checked


def _demand(line: int, entry: str) -> _StatedDemand:
    demand = _DEMAND.fullmatch(entry)
    return (line, demand[1], demand[2], demand[3]) if demand else (line, None, None, None)


def _xml_demands(root: Element) -> list[_StatedDemand]:
    return [
        (each.line, each.text_at("source"), each.text_at("target"), each.text_at("demandValue"))
        for each in root.find("demands", "demand")
    ]


def recognise_degrees(draft: Draft) -> bool:
    """Mark the coordinates as longitude and latitude, unless they are a drawing's.

    Half of SNDlib's networks have pixels in their place, and the native format does not say
    which. Pixels are out of range or, as in india35, whole numbers throughout.
    """
    points = {key: node.point for key, node in draft.nodes.items() if node.point}
    in_range = all(abs(x) <= 180 and abs(y) <= 90 for x, y, _ in points.values())
    on_grid = all(x.is_integer() and y.is_integer() for x, y, _ in points.values())
    if not in_range or (on_grid and len(points) >= _FEWEST_GRID_NODES):
        return False
    for key, point in points.items():
        draft.nodes[key] = draft.nodes[key]._replace(point=point._replace(kind="degrees"))
    return True


def _entries(path: Path, text: str) -> Iterator[tuple[str, int, str]]:
    """Each line inside a section, with the section's name and the line's number."""
    section, depth, line = "", 0, 0
    for line, whole in enumerate(text.rstrip().split("\n"), 1):
        entry = whole.partition("#")[0].strip()
        if not entry or entry.startswith("?"):
            continue
        if depth == 0:
            if not (opening := _SECTION.fullmatch(entry.removesuffix(")").rstrip())):
                raise file_error(path, line, f"expected a section, found {quoted(entry)}")
            section = opening[1]
        elif entry != ")":
            yield section, line, entry
        depth += entry.count("(") - entry.count(")")
    if depth:
        raise file_error(path, line, f"the {section} section is never closed; is it cut off?")
