"""GraphML. Nested graphs are flattened, and yEd's labels and positions are read."""

from collections.abc import Iterator
from typing import Any

from qnexp.files.xml_tree import Element
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.values import is_true
from qnexp.network.readers.vocabulary import meaning_of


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
