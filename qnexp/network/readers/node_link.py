"""networkx graphs, and the node-link JSON of networkx, D3, vis.js, Cytoscape and others."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES, plain
from qnexp.formats.text import tidy
from qnexp.messages import listed, quoted
from qnexp.network.names import as_known
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.edge_list import in_node_order, whole_ids
from qnexp.network.readers.vocabulary import NESTED_KEYS, Conventions, is_blank, is_true

Ends = tuple[Any, Any]
_NODE_KEYS = ("nodes", "vertices", "sites")
_LINK_KEYS = ("edges", "links")
_RARER_LINK_KEYS = ("arcs", "connections", "fibres", "fibers", "cables", "adjacency")
_WRAPPERS = ("graph", "graphs", "elements", "network")
_GRAPH_KEYS = ("graph", "metadata", "meta", "attributes", "data")
_ID_KEYS = ("id", "key", "uid", "node_id", "node")
_DRAWN = ("x", "y", "pos", "layout")


class Part(NamedTuple):
    line: int
    values: dict[str, Any]
    ends: Ends = (None, None)


def read_node_link(draft: Draft, root: Any) -> None:
    draft.format = "node-link JSON"
    graph, nodes, links = _sections(draft, root)
    draft.add_graph(graph)
    ends = [link.ends for link in links]
    ends = _add_nodes(draft, nodes, ends) if nodes else _add_linked_nodes(draft, ends)
    directed = is_true(graph.get("directed"))
    for link, (source, target) in zip(links, ends, strict=True):
        draft.add_link(link.line, source, target, link.values, directed)
    parents = (node.values.get("parent") for node in nodes)  # Cytoscape's compound nodes.
    draft.drop_groups([key for key in parents if isinstance(key, str) and key in draft.nodes])
    draft.add_demands(graph.get("demands"))


def _add_nodes(draft: Draft, nodes: Sequence[Part], ends: list[Ends]) -> list[Ends]:
    """Returns the links' ends as the nodes' ids."""
    by_place = all(type(end) is int for pair in ends for end in pair)
    for place, (line, values, _) in enumerate(nodes):
        name = place if by_place else values.get("name", values.get("label"))
        draft.add_node(line, values.get("id", name), values)
    used = set(map(tidy, {str(end) for pair in ends for end in pair}))
    if all(as_known(end, draft.nodes) for end in used):
        return ends
    labels = {node.label: key for key, node in draft.nodes.items()}
    places = {str(place): key for place, key in enumerate(draft.nodes)}
    by_name = len(labels) == len(nodes) and used <= set(labels)
    by_place = by_place and used <= set(places)
    if by_name and by_place and any(labels[end] != places[end] for end in used):
        raise draft.error(
            None, "its links could give their nodes' names or their places in the list; give ids"
        )
    if not (by_name or by_place):
        return ends
    reading = "names" if by_name else "places in the list, from 0"
    remark = f"the ends of its links are not its nodes' ids, so they are read as {reading}"
    # Where some are ids too, the others may be slips.
    (draft.note if used.isdisjoint(draft.nodes) else draft.warn)(remark)
    keys = labels if by_name else places
    return [(keys[tidy(str(source))], keys[tidy(str(target))]) for source, target in ends]


def _add_linked_nodes(draft: Draft, ends: list[Ends]) -> list[Ends]:
    named = (end for pair in ends for end in pair if not (is_blank(end) or isinstance(end, dict)))
    names = list(dict.fromkeys(tidy(str(end)) for end in named))
    spellings = whole_ids(draft, names, always=True)
    for name in in_node_order(list(dict.fromkeys(spellings.get(name, name) for name in names))):
        draft.add_node(None, name, {})
    return [
        (spellings.get(str(source), source), spellings.get(str(target), target))
        for source, target in ends
    ]


def _sections(draft: Draft, root: Any) -> tuple[dict[str, Any], list[Part], list[Part]]:
    """The graph's own values, the nodes that it lists, and its links."""
    graph: dict[str, Any] = {}
    line, unknown = getattr(root, "line", 1), []
    while isinstance(root, dict) and not (_link_keys(root) or _keys_among(root, _NODE_KEYS)):
        if len(inner := [key for key, value in root.items() if _holds_links(value)]) != 1:
            break
        graph |= _graph_values(root, inner)
        unknown += [key for key in inner if key not in _WRAPPERS]
        root = root[inner[0]]
        if isinstance(root, list) and len(root) == 1 and _holds_links(root[0]):
            root = root[0]
    if isinstance(root, list) and _holds_links(root):  # Links alone, or mixed with nodes.
        _warn_of_dialect(draft, unknown)
        mixed = [(entry, _link(line, entry)) for entry in root]
        nodes = [_node(line, entry) for entry, link in mixed if link.ends == (None, None)]
        return graph, nodes, [link for _, link in mixed if link.ends != (None, None)]
    if not isinstance(root, dict) or len(keys := _link_keys(root)) != 1:
        raise draft.error(line, 'node-link JSON needs "nodes", and either "edges" or "links"')
    node_keys = _keys_among(root, _NODE_KEYS)[:1]
    graph |= _graph_values(root, keys + node_keys)
    unknown += [key for key in keys if key.lower() not in (*_LINK_KEYS, "adjacency")]
    if not node_keys:  # Then the nodes may be under a name that is not known.
        unknown += [key for key, value in root.items() if key not in keys and _has_objects(value)]
    _warn_of_dialect(draft, unknown)
    nodes = [
        _node(line, *entry) for key in node_keys for entry in _entries(draft, line, key, root[key])
    ]
    entries = [entry for entry, _ in _entries(draft, line, keys[0], root[keys[0]])]
    if plain(keys[0]) == "adjacency":  # networkx's adjacency_data lists each link at both ends.
        return graph | {"directed": True}, nodes, list(_adjacent(draft, line, nodes, entries))
    return graph, nodes, [_link(line, entry) for entry in entries]


def _warn_of_dialect(draft: Draft, unknown: Sequence[str]) -> None:
    if unknown:
        draft.warn(
            f"is read as node-link JSON, but no known dialect is laid out under {listed(unknown)}; "
            'check what was read, or list the network under "nodes" and "edges"'
        )


def _has_objects(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(each, dict) for each in value)


def _keys_among(values: dict[str, Any], names: Sequence[str]) -> list[str]:
    keys = (key for key in values if key.lower() in names)
    return sorted(keys, key=lambda key: names.index(key.lower()))


def _link_keys(values: dict[str, Any]) -> list[str]:
    return _keys_among(values, _LINK_KEYS) or _keys_among(values, _RARER_LINK_KEYS)


def lists_links(values: dict[str, Any]) -> bool:
    return bool(_keys_among(values, _LINK_KEYS))


def _holds_links(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(_link_keys(value)) or any(map(_holds_links, value.values()))
    objects = [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []
    return any(_link_keys(each) or None not in _link(0, each).ends for each in objects)


def _graph_values(values: dict[str, Any], taken: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in values.items():
        if key in taken:
            continue
        if key in _GRAPH_KEYS and isinstance(value, dict):
            found = value | found
        elif key == "graph" and isinstance(value, list):  # networkx 1 wrote pairs.
            pairs = (pair for pair in value if isinstance(pair, list) and len(pair) == 2)
            found = {str(name): inner for name, inner in pairs} | found
        else:
            found[key] = value
    return found


def _entries(draft: Draft, line: int, key: str, value: Any) -> list[tuple[Any, str | None]]:
    """Each entry of a list, or of an object together with its key."""
    if isinstance(value, dict):
        return [(entry, name) for name, entry in value.items()]
    if not isinstance(value, list):
        raise draft.error(line, f'"{key}" must be a list of objects')
    return [(entry, None) for entry in value]


def _flat(entry: dict[str, Any], hidden: Sequence[str] = ()) -> dict[str, Any]:
    """With the attributes that a dialect keeps in an object of their own."""
    values: dict[str, Any] = {}
    for key, value in entry.items():
        if key in NESTED_KEYS and isinstance(value, dict):
            for name, inner in value.items():
                values.setdefault(f"{key}.{name}" if name in hidden else name, inner)
        else:
            values[key] = value
    return values


def _node(line: int, entry: Any, key: str | None = None) -> Part:
    match entry:
        case [identifier, dict() as values]:
            entry, key = values, identifier
        case dict():
            pass
        case _:
            return Part(line, {"id": entry if key is None else key})
    # Beside an id, a nested label is a caption, and nested coordinates are a drawing's.
    values = _flat(entry, (*_DRAWN, "label", "name") if "id" in entry else _DRAWN)
    if isinstance(position := values.get("position"), dict) and {"x", "y"} <= set(position):
        values.setdefault("layout", values.pop("position"))
    if key is not None:
        values.setdefault("id", key)
    for name in _keys_among(values, _ID_KEYS)[:1]:
        values["id"] = values.pop(name)
    return Part(getattr(entry, "line", line), values)


def _link(line: int, entry: Any) -> Part:
    match entry:
        case dict():
            values = _flat(entry)
            source, target = (
                values.pop(key, None) if key else None for key in end_keys(tuple(values))
            )
            return Part(getattr(entry, "line", line), values, (_id_of(source), _id_of(target)))
        case [source, target, dict() as values]:
            return Part(line, values, (source, target))
        case [source, target, int() | float() as length]:  # As in a list with no header.
            return Part(line, {"length": length}, (source, target))
        case [source, target, *others]:
            return Part(
                line, {f"item {n}": value for n, value in enumerate(others, 3)}, (source, target)
            )
    return Part(line, {})


@lru_cache(maxsize=64)
def end_keys(keys: tuple[str, ...]) -> list[str | None]:
    """Those of an object's keys that name a link's source and its target."""
    spelled = {plain(key): key for key in reversed(keys)}
    return [
        next((spelled[name] for name in map(plain, names) if name in spelled), None)
        for names in (SOURCE_NAMES, TARGET_NAMES)
    ]


def _id_of(end: Any) -> Any:
    """D3 puts the nodes themselves in place of their ids."""
    return end.get("id", end.get("name", end)) if isinstance(end, dict) else end


def _adjacent(draft: Draft, line: int, nodes: list[Part], rows: list[Any]) -> Iterator[Part]:
    for node, row in zip(nodes, rows, strict=False):
        if (
            len(rows) != len(nodes)
            or not isinstance(row, list)
            or not all(isinstance(each, dict) for each in row)
        ):
            raise draft.error(line, '"adjacency" must have a list of objects for each node')
        for entry in row:
            yield Part(entry.line, entry, (node.values.get("id"), entry.get("id")))


def read_graph(graph: Any, conventions: Conventions) -> Draft:
    draft = Draft("the graph", conventions, "networkx")
    draft.add_graph(graph.graph)
    # Nodes go by number, since different ones such as 1 and "1" may be spelled alike.
    number = {node: place for place, node in enumerate(graph)}
    for node, values in graph.nodes(data=True):
        unlabelled = {key: value for key, value in values.items() if str(key).lower() != "label"}
        draft.add_node(f"node {quoted(node)}", number[node], {"label": str(node), **unlabelled})
    for source, target, values in _in_stated_order(graph):
        place = f"edge {quoted((source, target))}"
        draft.add_link(place, number[source], number[target], values, graph.is_directed())
    # Demands that came through JSON name their nodes as text.
    spelled = {str(node): place for node, place in number.items()} | number
    draft.add_demands(graph.graph.get("demands"), lambda end: spelled.get(end, (end,)))
    return draft


def _in_stated_order(graph: Any) -> list[tuple[Any, Any, Any]]:
    """networkx keeps neither the order nor the direction of edges, so `to_networkx` lists them."""
    edges, order = list(graph.edges(data=True)), graph.graph.get("link_order")
    if not isinstance(order, list | tuple):
        return edges
    pairs = (tuple(map(str, pair)) for pair in order if isinstance(pair, list | tuple))
    rank = {pair: place for place, pair in enumerate(pairs)}
    if not graph.is_directed():
        edges = [(b, a, each) if (str(b), str(a)) in rank else (a, b, each) for a, b, each in edges]
    return sorted(edges, key=lambda edge: rank.get((str(edge[0]), str(edge[1])), len(order)))
