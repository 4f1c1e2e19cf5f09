"""Messages about node names."""

import difflib

from qnexp.files.text import quoted
from qnexp.network.network import Network


def unknown_node(name: str, network: Network) -> str:
    by_folded = {node.casefold(): node for node in network.nodes}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.75):
        hint = f"did you mean {quoted(by_folded[close[0]])}?"
    else:
        more = ", …" if len(network.nodes) > 5 else ""
        hint = f"its nodes are {', '.join(map(quoted, network.nodes[:5]))}{more}"
    return f"the network has no node {quoted(name)}; {hint}"
