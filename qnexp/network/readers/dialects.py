"""Finds the nodes and links in the JSON of networkx, D3, vis.js, Cytoscape, graphology and JGF."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from qnexp.files.columns import plain
from qnexp.files.names import SOURCE_NAMES, TARGET_NAMES
from qnexp.network.readers.draft import Draft

Ends = tuple[Any, Any]

_NODE_KEYS = ("nodes", "vertices", "sites")
_LINK_KEYS = ("edges", "links")
_RARER_LINK_KEYS = ("arcs", "connections", "fibres", "fibers", "cables", "adjacency")
_GRAPH_KEYS = ("graph", "metadata", "meta", "attributes", "data")
_NESTED_KEYS = ("data", "attributes", "properties", "metadata", "params")
_ID_KEYS = ("id", "key", "uid", "node_id", "node")
_DRAWN = ("x", "y", "pos", "layout")


class Part(NamedTuple):
    line: int
    values: dict[str, Any]
    ends: Ends = (None, None)


def sections(draft: Draft, root: Any) -> tuple[dict[str, Any], list[Part], list[Part]]:
    """The graph's own values, the nodes that it lists, and its links."""
    graph: dict[str, Any] = {}
    line = getattr(root, "line", 1)
    while isinstance(root, dict) and not (_link_keys(root) or _keys_among(root, _NODE_KEYS)):
        if len(inner := [key for key, value in root.items() if _holds_links(value)]) != 1:
            break
        graph |= _graph_values(root, inner)
        root = root[inner[0]]
        if isinstance(root, list) and len(root) == 1 and _holds_links(root[0]):
            root = root[0]
    if isinstance(root, list) and _holds_links(root):  # Links alone, or mixed with nodes.
        mixed = [(entry, _link(line, entry)) for entry in root]
        nodes = [_node(line, entry) for entry, link in mixed if link.ends == (None, None)]
        return graph, nodes, [link for _, link in mixed if link.ends != (None, None)]
    if not isinstance(root, dict) or len(keys := _link_keys(root)) != 1:
        raise draft.error(line, 'node-link JSON needs "nodes", and either "edges" or "links"')
    node_keys = _keys_among(root, _NODE_KEYS)[:1]
    graph |= _graph_values(root, keys + node_keys)
    nodes = [
        _node(line, *entry) for key in node_keys for entry in _entries(draft, line, key, root[key])
    ]
    entries = [entry for entry, _ in _entries(draft, line, keys[0], root[keys[0]])]
    if plain(keys[0]) == "adjacency":  # networkx's adjacency_data lists each link at both ends.
        return graph | {"directed": True}, nodes, list(_adjacent(draft, line, nodes, entries))
    return graph, nodes, [_link(line, entry) for entry in entries]


def _keys_among(values: dict[str, Any], names: Sequence[str]) -> list[str]:
    keys = (key for key in values if key.lower() in names)
    return sorted(keys, key=lambda key: names.index(key.lower()))


def _link_keys(values: dict[str, Any]) -> list[str]:
    return _keys_among(values, _LINK_KEYS) or _keys_among(values, _RARER_LINK_KEYS)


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
        if key in _NESTED_KEYS and isinstance(value, dict):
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
                values.pop(key, None) if key else None for key in _end_keys(tuple(values))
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
def _end_keys(keys: tuple[str, ...]) -> list[str | None]:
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
