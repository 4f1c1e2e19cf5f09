"""networkx graphs, and the node-link JSON of networkx, D3, vis.js, Cytoscape and others."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from qnexp.formats.columns import END_PAIRS, SOURCE_NAMES, TARGET_NAMES, plain
from qnexp.formats.draft import Draft, as_known, is_blank, is_true
from qnexp.formats.text import tidy

_NODE_KEYS = ("nodes", "vertices", "sites")
_LINK_KEYS = ("edges", "links", "arcs", "connections", "fibres", "fibers", "cables", "adjacency")
_ID_KEYS = ("id", "key", "uid", "node_id", "node")
_NESTED_KEYS = ("data", "attributes", "properties", "metadata", "meta", "params", "graph")
"""The objects in which dialects keep the attributes of a node, a link or the graph."""


Ends = tuple[Any, Any, dict[str, Any]]
"""A link's source, its target and its values."""


def read_node_link(draft: Draft, root: Any) -> None:
    draft.format = "node-link JSON"
    outer, _, inner = (draft.options.length_attribute or "").partition(".")
    if outer in _NESTED_KEYS and inner:
        draft.options = draft.options._replace(length_attribute=inner)
    nodes, links = _nodes_and_links(draft, root)
    keys = _add_nodes(draft, nodes, [end for link in links for end in link[:2]])
    directed = is_true(draft.graph.get("directed"))
    for source, target, values in links:
        if keys:
            source, target = (keys.get(tidy(str(end)), end) for end in (source, target))
        draft.add_link(source, target, values, directed=directed)
    draft.drop_groups(str(node["parent"]) for node in nodes if "parent" in node)  # Cytoscape's.
    _add_demands(draft, {})


def _nodes_and_links(draft: Draft, tree: Any) -> tuple[list[dict[str, Any]], list[Ends]]:
    """They may lie inside other objects, whose own values go to the draft's `graph`."""
    if isinstance(tree, list) and len(tree) == 1 and _first_key(tree[0], _LINK_KEYS):
        tree = tree[0]
    if isinstance(tree, list):  # Links alone, or mixed with nodes.
        mixed = [(each, _link(draft, each)) for each in tree]
        nodes = [_node(each) for each, link in mixed if link[:2] == (None, None)]
        return nodes, [link for _, link in mixed if link[:2] != (None, None)]
    tree = tree if isinstance(tree, dict) else {}
    node_key, known_key = _first_key(tree, _NODE_KEYS), _first_key(tree, _LINK_KEYS)
    keys = [known_key] if known_key else [key for key in tree if _holds_links(draft, tree[key])]
    listed = tree.get(node_key, [])
    if len(keys) != 1 or not all(isinstance(each, list | dict) for each in (listed, tree[keys[0]])):
        raise draft.error('node-link JSON needs "nodes", and either "edges" or "links", as lists')
    draft.graph |= _flat({key: each for key, each in tree.items() if key not in (node_key, *keys)})
    entries = tree[keys[0]]
    if not (known_key or node_key):
        return _nodes_and_links(draft, entries)
    nodes = list(map(_node, map(list, listed.items()) if isinstance(listed, dict) else listed))
    entries = entries.values() if isinstance(entries, dict) else entries
    if known_key == "adjacency":  # networkx's adjacency_data lists each link at both ends.
        draft.graph["directed"] = True
        rows = (pair for pair in zip(nodes, entries, strict=False) if isinstance(pair[1], list))
        entries = [[node.get("id"), each, each] for node, row in rows for each in row]
    return nodes, [_link(draft, each) for each in entries]


def _add_nodes(draft: Draft, nodes: Sequence[dict[str, Any]], ends: list[Any]) -> dict[str, str]:
    """Returns the key of each end that is not its node's id, but its name or place in the list."""
    used = dict.fromkeys(tidy(str(end)) for end in ends if not is_blank(end))
    if not nodes:
        return draft.add_linked_nodes(used)
    are_places, by_name, by_place = all(type(end) is int for end in ends), {}, {}
    for place, values in enumerate(nodes):
        name = values.get("name", values.get("label"))
        key = draft.add_node(values.get("id", place if are_places else name), values)
        by_name[tidy(str(name))] = by_place[str(place)] = key
    if all(as_known(end, draft.nodes) for end in used):
        return {}
    for reading, keys in (("names", by_name), ("places in the list, from 0", by_place)):
        if len(keys) == len(nodes) and used.keys() <= keys.keys():
            # Where some ends are ids too, the others may as well be slips.
            say = draft.note if used.keys().isdisjoint(draft.nodes) else draft.warn
            say(f"the ends of its links are not its nodes' ids, so they are read as {reading}")
            return keys
    return {}


def _first_key(values: Any, names: Sequence[str]) -> Any:
    spelled = {str(key).lower(): key for key in values} if isinstance(values, dict) else {}
    return next((spelled[name] for name in names if name in spelled), None)


def _holds_links(draft: Draft, value: Any) -> bool:
    if isinstance(value, dict):
        return bool(_first_key(value, _LINK_KEYS)) or any(
            _holds_links(draft, v) for v in value.values()
        )
    objects = [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []
    return any(
        _first_key(each, _LINK_KEYS) or None not in _link(draft, each)[:2] for each in objects
    )


def _flat(entry: dict[str, Any], hidden: Sequence[str] = ()) -> dict[str, Any]:
    """With the attributes that a dialect keeps in an object of their own, except the `hidden`."""
    values: dict[str, Any] = {}
    for key, value in entry.items():
        if key in _NESTED_KEYS and isinstance(value, dict):
            values = {f"{key}.{k}" if k in hidden else k: v for k, v in value.items()} | values
        else:
            values[key] = value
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
    if key := _first_key(values, _ID_KEYS):
        values["id"] = values.pop(key)
    return values


def _link(draft: Draft, entry: Any) -> Ends:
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
    source, target = (
        end.get("id", end.get("name")) if isinstance(end, dict) else end for end in ends
    )
    return source, target, values


@lru_cache(maxsize=64)
def end_keys(keys: tuple[str, ...], named: tuple[str, str] | None) -> Sequence[Any]:
    """The keys of a link's two ends. A matching pair wins, since "source" may credit the data."""
    spelled = {plain(key): key for key in reversed(keys)}
    for source, target in (map(plain, pair) for pair in ([named] if named else END_PAIRS)):
        if source in spelled and target in spelled:
            return spelled[source], spelled[target]
    return [
        next((spelled[name] for name in map(plain, names) if name in spelled), None)
        for names in (SOURCE_NAMES, TARGET_NAMES)
    ]


def _add_demands(draft: Draft, keys: dict[Any, str]) -> None:
    """By source and then by destination, as TopoHub and a run's network.json have them."""
    if isinstance(draft.graph.get("demands"), dict):
        for source, row in draft.graph.pop("demands").items():
            for target, value in row.items() if isinstance(row, dict) else [(None, None)]:
                draft.demands.append((keys.get(source, source), keys.get(target, target), value))


def read_graph(draft: Draft, graph: Any) -> None:
    draft.format, draft.graph, keys = "networkx", dict(graph.graph), {}
    for node, values in graph.nodes(data=True):
        key = name = tidy(str(node))
        while key in draft.nodes:  # Different nodes, such as 1 and "1", may be spelled alike.
            key += "'"
        unlabelled = {k: value for k, value in values.items() if str(k).lower() != "label"}
        keys[node] = draft.add_node(key, {"label": name, **unlabelled})
    for source, target, values in _in_stated_order(graph):
        draft.add_link(keys[source], keys[target], values, directed=graph.is_directed())
    _add_demands(draft, keys)


def _in_stated_order(graph: Any) -> Iterable[tuple[Any, Any, Any]]:
    """networkx keeps neither the order nor the direction of edges, so `to_networkx` lists them."""
    edges, order = list(graph.edges(data=True)), graph.graph.get("link_order")
    if not isinstance(order, list | tuple):
        return edges
    pairs = (tuple(map(str, pair)) for pair in order if isinstance(pair, list | tuple))
    rank = {pair: place for place, pair in enumerate(pairs)}
    if not graph.is_directed():
        edges = [(b, a, each) if (str(b), str(a)) in rank else (a, b, each) for a, b, each in edges]
    return sorted(edges, key=lambda edge: rank.get((str(edge[0]), str(edge[1])), len(order)))
