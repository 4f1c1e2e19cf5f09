"""The formats of graphs: networkx's own, GraphML, GML, node-link JSON, and SNDlib's."""

import ast
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any
from xml.etree.ElementTree import Element

from qnexp.formats.columns import END_PAIRS, plain
from qnexp.formats.draft import Draft, as_known, is_true
from qnexp.formats.text import objects_under, tidy
from qnexp.messages import file_error, quoted

NETWORKX_LIST = re.compile(r"\A\s*+(?:#[^\n]*+\s++)*+[^\s,{]++([ \t,])[^\s,{]++[ \t,]\{(?:\}|')")
_LINK_KEYS = ("edges", "links", "arcs", "connections", "fibres", "fibers", "cables", "adjacency")
_NODE_KEYS = ("nodes", "vertices", "sites")
_OTHER_KEYS = ("qconnections", "qchannels", "stacks", "processing_nodes", "features", "geometry")
"""Those of other simulators' files, and of maps."""
_NESTED_KEYS = ("data", "attributes", "properties", "metadata", "meta", "params", "graph")
"""The objects in which dialects keep the attributes of a node, a link or the graph."""
SNDLIB_MARK = re.compile(r"(?m)^ *+(\?SNDlib|(NODES|DEMANDS)\s*+\( *+(#.*+)?$)")
_SNDLIB_ENTRY = re.compile(r"([^\s()]++)(?:\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\)(.*))?")
_FEWEST_GRID_NODES = 10


def read_graph(draft: Draft, graph: Any) -> Draft:
    draft.format, keys = "networkx", {}
    draft.set_graph(graph.graph)
    for node, values in graph.nodes(data=True):
        others = {k: value for k, value in values.items() if str(k).lower() != "label"}
        keys[node] = draft.add_node(str(node), {"label": str(node), **others})
    # networkx keeps neither the order nor the direction of edges, so `to_networkx` lists them.
    order = (pair for pair in draft.graph.get("link_order", ()) if isinstance(pair, list | tuple))
    rank = {tuple(map(str, pair)): place for place, pair in enumerate(order)}
    edges = [(keys[a], keys[b], values) for a, b, values in graph.edges(data=True)]
    if not graph.is_directed():
        edges = [(b, a, values) if (b, a) in rank else (a, b, values) for a, b, values in edges]
    for source, target, values in sorted(edges, key=lambda edge: rank.get(edge[:2], len(rank))):
        draft.add_link(source, target, values, graph.is_directed())
    return draft


def read_networkx_list(draft: Draft, text: str) -> None:
    """As `write_edgelist` writes it. networkx's reader would lose the links' order."""
    draft.format, delimiter, links = "a networkx edge list", NETWORKX_LIST.findall(text)[0], []
    text = re.sub(r"np\.\w{1,10}\(([^()]{1,40})\)", r"\1", text)  # As NumPy 2 prints its numbers.
    for line, row in enumerate(map(str.strip, text.split("\n")), 1):
        if row and not row.startswith("#"):
            try:
                source, target, braces = row.split(delimiter, 2)
                links.append((source, target, dict(ast.literal_eval(braces))))
            except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
                cause = f"expected A B {{VALUES}}, found {quoted(row)}; is the file cut off?"
                raise file_error(draft.origin, line, cause) from None
    draft.add_linked_nodes(tidy(end) for link in links for end in link[:2])
    for source, target, values in links:
        draft.add_link(source, target, values)


def read_graphml(draft: Draft, root: Element) -> None:
    """networkx's reader would add a node for a misspelt end, and take yEd's pixels for x and y."""
    draft.format = "GraphML"
    if len(graphs := root.findall("graph")) != 1 or root.find(".//hyperedge") is not None:
        raise draft.error("must hold one <graph>, and no <hyperedge>")
    graph, keys = graphs[0], root.findall("key")
    names = {key.get("id"): key.get("attr.name", key.get("id")) for key in keys}
    defaults = [(key, text) for key in keys if (text := key.findtext("default"))]

    def values_of(element: Element) -> dict[Any, Any]:
        own = (each for each in defaults if each[0].get("for", "all") in (element.tag, "all"))
        values: dict[Any, Any] = {names[key.get("id")]: text for key, text in own}
        for data in element.findall("data"):
            if text := (data.text or "").strip():
                values[names.get(data.get("key"), data.get("key"))] = text
            if len(data) and (label := data.findtext(".//NodeLabel", "").strip()):  # yEd's.
                values.setdefault("label", label)
            if len(data) and (geometry := data.find(".//Geometry")) is not None:
                values["layout"] = geometry.attrib
        return values

    draft.set_graph(values_of(graph))
    nodes = {draft.add_node(node.get("id"), values_of(node)): node for node in graph.iter("node")}
    for edge in graph.iter("edge"):
        directed = is_true(edge.get("directed", graph.get("edgedefault") == "directed"))
        draft.add_link(edge.get("source"), edge.get("target"), values_of(edge), directed)
    draft.drop_groups(key for key, node in nodes.items() if node.find("graph") is not None)


def read_gml(draft: Draft, root: dict[str, Any]) -> None:
    draft.format, groups = "GML", []
    if len(graphs := objects_under(draft.origin, root, "graph")) != 1:
        raise draft.error("is not valid GML: it must hold one graph")
    draft.set_graph({key: each for key, each in graphs[0].items() if key not in ("node", "edge")})
    for node in objects_under(draft.origin, graphs[0], "node"):
        if isinstance(drawn := node.pop("graphics", None), dict) and {"x", "y"} <= set(drawn):
            node.setdefault("layout", drawn)
        is_group = is_true(node.pop("isGroup", None))  # As yEd marks one.
        key = draft.add_node(node.pop("id", None), node)
        groups += [key] if is_group else []
    for edge in objects_under(draft.origin, graphs[0], "edge"):
        source, target, *_ = (edge.pop(k, None) for k in ("source", "target", "graphics", "key"))
        draft.add_link(source, target, edge, is_true(draft.graph.get("directed")))
    draft.drop_groups(groups)


def networks_in(draft: Draft, tree: Any) -> Iterator[dict[str, Any]]:
    """Each object of a tree that lists links, with the values of the objects around it."""
    if isinstance(tree, list):
        objects = [each for each in tree if isinstance(each, dict)]
        if any(None not in _link(draft, each)[:2] for each in objects):
            yield {"links": tree}
        else:
            yield from (found for each in objects for found in networks_in(draft, each))
    elif _first_key(tree, (*_LINK_KEYS, *_OTHER_KEYS)):
        yield tree
    elif isinstance(tree, dict):
        for key, inner in tree.items():
            for found in networks_in(draft, inner):
                yield {other: value for other, value in tree.items() if other != key} | found


def read_node_link(draft: Draft, root: dict[str, Any]) -> None:
    """As networkx, D3, vis.js, Cytoscape, graphology and JGF write it."""
    draft.format = "node-link JSON"
    outer, _, inner = (draft.options.length_attribute or "").partition(".")
    if outer in _NESTED_KEYS and inner:
        draft.options = draft.options._replace(length_attribute=inner)
    link_key = _first_key(root, _LINK_KEYS)
    nodes, entries = root.pop(_first_key(root, _NODE_KEYS), []), root.pop(link_key, None)
    if not (isinstance(nodes, list | dict) and isinstance(entries, list | dict)):
        raise draft.error('node-link JSON needs "nodes", and either "edges" or "links", as lists')
    draft.set_graph(_flat(root))
    nodes = list(map(_node, nodes.items() if isinstance(nodes, dict) else nodes))
    entries = entries.values() if isinstance(entries, dict) else entries
    if link_key == "adjacency":  # networkx's adjacency_data lists each link at both ends.
        rows = (pair for pair in zip(nodes, entries, strict=False) if isinstance(pair[1], list))
        entries = [[node.get("id"), each, each] for node, row in rows for each in row]
    links = [_link(draft, each) for each in entries]
    if not nodes:  # Cytoscape may list them among the links.
        nodes = [_node(values) for source, _, values in links if source is None and "id" in values]
        links = [link for link in links if link[0] is not None or "id" not in link[2]]
    keys = _add_nodes(draft, nodes, [end for link in links for end in link[:2]])
    directed = link_key == "adjacency" or is_true(draft.graph.get("directed"))
    for *ends, values in links:
        source, target = (keys[str(end)] for end in ends) if keys else ends
        draft.add_link(source, target, values, directed)
    draft.drop_groups(str(node["parent"]) for node in nodes if "parent" in node)


def _add_nodes(draft: Draft, nodes: Sequence[dict[str, Any]], ends: list[Any]) -> dict[str, str]:
    """Returns the key of each end if the ends are not ids, but names or places in the list."""
    used, by_name, by_place = dict.fromkeys(map(str, ends)), {}, {}
    are_places = all(type(end) is int for end in ends)
    for place, values in enumerate(nodes):
        name = values.get("name", values.get("label"))
        key = draft.add_node(values.get("id", place if are_places else name), values)
        by_name[str(name)] = by_place[str(place)] = key
    draft.add_linked_nodes([] if nodes else map(tidy, used))
    are_ids = all(as_known(tidy(end), draft.nodes) for end in used)
    for reading, keys in (("names", by_name), ("places in the list, from 0", by_place)):
        if not are_ids and len(keys) == len(nodes) and used.keys() <= keys.keys():
            # Where some ends are ids too, the others may as well be slips.
            say = draft.note if used.keys().isdisjoint(draft.nodes) else draft.warn
            say(f"the ends of its links are no ids, so they are read as {reading}")
            return keys
    return {}


def _first_key(values: Any, names: Sequence[str]) -> Any:
    spelled = {str(key).lower(): key for key in values} if isinstance(values, dict) else {}
    return next((spelled[name] for name in names if name in spelled), None)


def _flat(entry: dict[str, Any], hidden: Sequence[str] = ()) -> dict[str, Any]:
    """With the attributes that a dialect keeps in an object of their own, except the `hidden`."""
    values = dict(entry)
    for key in (key for key in entry if key in _NESTED_KEYS and isinstance(entry[key], dict)):
        inner = {f"{key}.{k}" if k in hidden else k: each for k, each in values.pop(key).items()}
        values = inner | values
    return values


def _node(entry: Any) -> dict[str, Any]:
    match entry:
        case [identifier, dict() as values]:
            entry = {"id": identifier, **values}
        case _ if not isinstance(entry, dict):
            return {"id": entry}
    # Beside an id, a nested label is a caption, and nested coordinates are a drawing's.
    values = _flat(entry, ("x", "y", "pos", *(("label", "name") if "id" in entry else ())))
    if isinstance(position := values.get("position"), dict) and {"x", "y"} <= set(position):
        values.setdefault("layout", values.pop("position"))
    if key := _first_key(values, ("id", "key", "uid", "node_id", "node")):
        values["id"] = values.pop(key)
    return values


def _link(draft: Draft, entry: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Its source, its target and its values."""
    match entry:
        case dict():
            values = _flat(entry)
            ends = [values.pop(key, None) for key in end_keys(tuple(values), draft.options.ends)]
        case [source, target, dict() as values]:
            ends = [source, target]
        case [source, target, *others]:  # As in a list with no header.
            ends, values = [source, target], {"length": others[0]} if len(others) == 1 else {}
        case _:
            return None, None, {}
    # D3 puts the nodes themselves in place of their ids.
    ends = [end.get("id", end.get("name")) if isinstance(end, dict) else end for end in ends]
    return ends[0], ends[1], values


@lru_cache(maxsize=64)
def end_keys(keys: tuple[str, ...], named: tuple[str, str] | None) -> Sequence[Any]:
    """The keys of a link's two ends. They must be a pair, since "source" may credit the data."""
    spelled = {plain(str(key)): key for key in reversed(keys)}
    for source, target in (map(plain, pair) for pair in ([named] if named else END_PAIRS)):
        if source in spelled and target in spelled:
            return spelled[source], spelled[target]
    return None, None


def read_sndlib_text(draft: Draft, text: str) -> None:
    draft.format, section, depth = "SNDlib", "", 0
    for line, whole in enumerate(text.split("\n"), 1):
        entry = whole.partition("#")[0].strip()
        if depth == 0:
            section = entry.partition("(")[0].strip()
        elif entry not in ("", ")") and section in ("NODES", "LINKS", "DEMANDS"):
            if not (parts := _SNDLIB_ENTRY.fullmatch(entry)):
                cause = f"expected NAME ( A B ), found {quoted(entry)}; is the file cut off?"
                raise file_error(draft.origin, line, cause)
            if section == "NODES":
                draft.add_node(parts[1], {"x": parts[2], "y": parts[3]})
            elif section == "LINKS":
                draft.add_link(parts[2], parts[3], {})
            else:  # The routing unit comes before the value.
                draft.demands.append((parts[2], parts[3], "".join((parts[4] or "").split()[1:2])))
        depth += entry.count("(") - entry.count(")")
    if depth:
        raise draft.error(f"the section {quoted(section)} is never closed; is the file cut off?")
    recognise_degrees(draft)


def read_sndlib_xml(draft: Draft, root: Element) -> None:
    def texts(element: Element, tags: Sequence[str]) -> Any:
        return tuple(element.findtext(f".//{tag}") for tag in tags)

    draft.format = "SNDlib XML"
    for node in root.iterfind("networkStructure/nodes/node"):
        draft.add_node(node.get("id"), dict(zip("xy", texts(node, "xy"), strict=True)))
    for link in root.iterfind("networkStructure/links/link"):
        draft.add_link(link.findtext("source"), link.findtext("target"), {})
    for demand in root.iterfind("demands/demand"):
        draft.demands.append(texts(demand, ("source", "target", "demandValue")))
    if root.find("networkStructure/nodes[@coordinatesType='pixel']") is None:
        recognise_degrees(draft)


def recognise_degrees(draft: Draft) -> bool:
    """Mark the coordinates as longitude and latitude, unless they are a drawing's.

    Half of SNDlib's networks have pixels in their place, and the native format does not say
    which. Pixels are out of range or, as in india35, whole numbers throughout.
    """
    points = [node["point"][:2] for node in draft.nodes.values() if "point" in node]
    in_range = all(abs(x) <= 180 and abs(y) <= 90 for x, y in points)
    on_grid = all(x.is_integer() and y.is_integer() for x, y in points)
    if are_degrees := in_range and not (on_grid and len(points) >= _FEWEST_GRID_NODES):
        draft.graph["crs"] = "EPSG:4326"
    return are_degrees
