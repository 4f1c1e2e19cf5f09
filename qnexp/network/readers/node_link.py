"""Node-link JSON, as networkx, D3, TopoHub and a run's network.json have it."""

from pathlib import Path

from qnexp.files.json_tree import JsonObject, objects_under
from qnexp.network.readers.draft import Draft, is_true


def read_node_link(path: Path, root: JsonObject) -> Draft:
    draft = Draft(path)
    keys = [key for key in ("edges", "links") if key in root]
    if "nodes" not in root or len(keys) != 1:
        raise draft.error(root.line, 'node-link JSON needs "nodes", and either "edges" or "links"')
    links = objects_under(path, root, keys[0])
    # Where nodes have no id, links give their names or their places in the list.
    by_place = all(isinstance(link.get("source"), int) for link in links)
    for place, node in enumerate(objects_under(path, root, "nodes")):
        draft.add_node(node.line, node.get("id", place if by_place else node.get("name")), node)
    directed = is_true(root.get("directed"))
    for link in links:
        draft.add_link(link.line, link.get("source"), link.get("target"), link, directed)
    if isinstance(graph := root.get("graph"), dict):
        draft.add_graph_values(graph)
    return draft
