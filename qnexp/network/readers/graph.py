"""A networkx graph, of any of its four kinds."""

from typing import Any

from qnexp.files.text import quoted
from qnexp.network.readers.draft import Draft


def read_graph(graph: Any) -> Draft:
    draft = Draft("the graph")
    # Nodes go by number, since different ones such as 1 and "1" may be spelled alike.
    number = {node: place for place, node in enumerate(graph)}
    for node, values in graph.nodes(data=True):
        unlabelled = {key: value for key, value in values.items() if str(key).lower() != "label"}
        draft.add_node(f"node {quoted(node)}", number[node], {"label": str(node), **unlabelled})
    for source, target, values in graph.edges(data=True):
        place = f"edge {quoted((source, target))}"
        draft.add_link(place, number[source], number[target], values, graph.is_directed())
    draft.add_graph_values(graph.graph, number)
    return draft
