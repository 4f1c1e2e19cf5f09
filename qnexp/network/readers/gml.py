"""GML, as leniently as the Topology Zoo needs: repeated labels and links are fine."""

import html
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qnexp.files.nesting import check_depth, check_openings
from qnexp.files.text import file_error, quoted
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.values import is_true

_TOKEN = re.compile(r'"[^"]*+"?|#.*+|[][]|[^][\s"]++')
_KEY = re.compile(r"[^\W\d]")
_CHARACTER_REFERENCE = re.compile(r"&#?\w{1,10};")


@dataclass(slots=True)
class _Block:
    line: int
    entries: dict[str, list[Any]] = field(default_factory=dict)
    """Each key's texts and blocks. Keys are in lower case."""

    def blocks(self, key: str) -> list["_Block"]:
        return [value for value in self.entries.get(key, ()) if isinstance(value, _Block)]

    def values(self) -> dict[str, Any]:
        """The keys that hold text. A repeated key is a list, as networkx writes one."""
        return {
            key: values[0] if len(values) == 1 else values
            for key, values in self.entries.items()
            if all(isinstance(value, str) for value in values)
        }


def read_gml(draft: Draft, path: Path, text: str) -> None:
    draft.format = "GML"
    graphs = _parse(path, text).blocks("graph")
    if len(graphs) != 1:
        raise draft.error(None, f"holds {len(graphs)} graph [ ... ] blocks; it must hold one")
    graph, settings = graphs[0], graphs[0].values()
    draft.add_graph(settings)
    groups = []
    for node in graph.blocks("node"):
        values = node.values()
        for graphics in map(_Block.values, node.blocks("graphics")):
            if "x" in graphics and "y" in graphics:
                values.setdefault("layout", graphics)
        if is_true(values.pop("isgroup", None)):  # As yEd marks one.
            groups.append(values.get("id"))
        draft.add_node(node.line, values.get("id"), values)
    directed = is_true(settings.get("directed"))
    for edge in graph.blocks("edge"):
        values = edge.values()
        draft.add_link(edge.line, values.get("source"), values.get("target"), values, directed)
    draft.drop_groups(groups)


def _parse(path: Path, text: str) -> _Block:
    check_openings(path, text, "[")
    opened = [_Block(1)]
    key = None
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        line += text.count("\n", counted, match.start())
        counted = match.start()
        if token.startswith("#"):
            continue
        if key is None:
            if token == "]" and len(opened) > 1:
                opened.pop()
            elif _KEY.match(token):
                key = token.lower()
            else:
                raise file_error(path, line, f"expected a GML key, found {quoted(token)}")
            continue
        values = opened[-1].entries.setdefault(key, [])
        if token == "[":
            check_depth(path, line, len(opened))
            opened.append(_Block(line))
            values.append(opened[-1])
        elif token == "]":
            raise file_error(path, line, f"the key {quoted(key)} has no value")
        else:
            values.append(_unquoted(path, line, token))
        key = None
    if key is not None or len(opened) > 1:
        raise file_error(path, line, "the GML ends too early; is it cut off?")
    return opened[0]


def _unquoted(path: Path, line: int, token: str) -> str:
    if not token.startswith('"'):
        return "" if token.upper() == "NAN" else token
    if token.count('"') == 1:
        raise file_error(path, line, "a quote is never closed; is the file cut off?")
    return _CHARACTER_REFERENCE.sub(lambda reference: html.unescape(reference[0]), token[1:-1])
