"""Node-link JSON: links that name their nodes by id, by name or by place."""

from collections.abc import Sequence
from typing import Any

from qnexp.files.text import tidy
from qnexp.network.names import as_known
from qnexp.network.readers.dialects import Ends, Part, sections
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.edge_list import in_node_order, whole_ids
from qnexp.network.readers.values import is_blank, is_true


def read_node_link(draft: Draft, root: Any) -> None:
    draft.format = "node-link JSON"
    graph, nodes, links = sections(draft, root)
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
    (draft.note if used.isdisjoint(draft.nodes) else draft.doubt)(remark)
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
