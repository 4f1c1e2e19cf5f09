"""A networkx graph, of any of its four kinds."""

from typing import Any

from qnexp.files.text import quoted
from qnexp.network.readers.conventions import Conventions
from qnexp.network.readers.draft import Draft


def read_graph(graph: Any, conventions: Conventions) -> Draft:
    draft = Draft("the graph", conventions, "networkx")
    draft.add_graph(graph.graph)
    # Nodes go by number, since different ones such as 1 and "1" may be spelled alike.
    number = {node: place for place, node in enumerate(graph)}
    for node, values in graph.nodes(data=True):
        unlabelled = {key: value for key, value in values.items() if str(key).lower() != "label"}
        draft.add_node(f"node {quoted(node)}", number[node], {"label": str(node), **unlabelled})
    for source, target, values in graph.edges(data=True):
        place = f"edge {quoted((source, target))}"
        draft.add_link(place, number[source], number[target], values, graph.is_directed())
    # Demands that came through JSON name their nodes as text.
    spelled = {str(node): place for node, place in number.items()} | number
    draft.add_demands(graph.graph.get("demands"), lambda end: spelled.get(end, (end,)))
    return draft
