"""What networkx's write_edgelist writes: two nodes and a Python dict on each line."""

import ast
import re
import warnings

from qnexp.files.quoting import quoted
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.edge_list import in_node_order

FIRST_LINE = re.compile(r"(?:#[^\n]*+\s++)*+[^\s,{]++[ \t,][^\s,{]++[ \t,]\{(?:\}|')")
_LINE = re.compile(r"([^\s,{]++)[ \t,]([^\s,{]++)[ \t,](\{.{0,100000}\})")
_NUMPY_NUMBER = re.compile(r"np\.\w{1,10}\(([^()]{1,40})\)")


def read_networkx_list(draft: Draft, text: str) -> None:
    draft.format = "a networkx edge list"
    links = []
    for line, row in enumerate(map(str.strip, text.split("\n")), 1):
        if not row or row.startswith("#"):
            continue
        parts = _LINE.fullmatch(row)
        if not parts or not isinstance(values := _literal(parts[3]), dict):
            raise draft.error(line, f"expected two nodes and a dict, found {quoted(row)}")
        links.append((line, parts[1], parts[2], values))
    for name in in_node_order(list(dict.fromkeys(end for link in links for end in link[1:3]))):
        draft.add_node(None, name, {})
    for link in links:
        draft.add_link(*link)


def _literal(text: str) -> object:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of Python's syntax, not of the network.
            return ast.literal_eval(_NUMPY_NUMBER.sub(r"\1", text))
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return None
