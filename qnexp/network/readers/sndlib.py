"""SNDlib's native and XML formats. Costs and capacities are not read."""

import re
from collections.abc import Iterator
from pathlib import Path

from qnexp.files.text import file_error, quoted
from qnexp.files.xml_tree import Element
from qnexp.network.readers.draft import Draft

_SECTION = re.compile(r"([A-Z_]++)\s*+\(")
_NODE = re.compile(r"([^\s()]++)(?:\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\))?")
_LINK = re.compile(r"[^\s()]++\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\).*")
_DEMAND = re.compile(r"[^\s()]++\s*+\(\s*+([^\s()]++)\s++([^\s()]++)\s*+\)\s*+\S++\s++(\S++).*")
_FEWEST_GRID_NODES = 10
_UNREAD = dict.fromkeys(("capacities", "costs"), "…")


def read_sndlib_native(draft: Draft, path: Path, text: str) -> None:
    draft.format = "SNDlib"
    draft.skip("link", _UNREAD)
    for section, line, entry in _entries(path, text):
        if section == "NODES":
            if not (node := _NODE.fullmatch(entry)):
                raise draft.error(line, f"expected NAME ( X Y ), found {quoted(entry)}")
            draft.add_node(line, node[1], {"x": node[2], "y": node[3]})
        elif section == "LINKS":
            if not (link := _LINK.fullmatch(entry)):
                raise draft.error(line, f"expected NAME ( SOURCE TARGET ), found {quoted(entry)}")
            draft.add_link(line, link[1], link[2], {})
        elif section == "DEMANDS":
            demand = _DEMAND.fullmatch(entry)
            draft.add_demand(line, *(demand.groups() if demand else [None] * 3))
    recognise_degrees(draft)


def read_sndlib_xml(draft: Draft, root: Element) -> None:
    draft.format = "SNDlib XML"
    draft.skip("link", _UNREAD)
    for node in root.find("networkStructure", "nodes", "node"):
        position = {axis: node.text_at("coordinates", axis) for axis in "xy"}
        draft.add_node(node.line, node.attributes.get("id"), position)
    for link in root.find("networkStructure", "links", "link"):
        draft.add_link(link.line, link.text_at("source"), link.text_at("target"), {})
    for demand in root.find("demands", "demand"):
        draft.add_demand(demand.line, *map(demand.text_at, ("source", "target", "demandValue")))
    lists = root.find("networkStructure", "nodes")
    if all(nodes.attributes.get("coordinatesType") != "pixel" for nodes in lists):
        recognise_degrees(draft)


def recognise_degrees(draft: Draft) -> bool:
    """Mark the coordinates as longitude and latitude, unless they are a drawing's.

    Half of SNDlib's networks have pixels in their place, and the native format does not say
    which. Pixels are out of range or, as in india35, whole numbers throughout.
    """
    points = {key: node.point for key, node in draft.nodes.items() if node.point}
    in_range = all(abs(x) <= 180 and abs(y) <= 90 for x, y, _ in points.values())
    on_grid = all(x.is_integer() and y.is_integer() for x, y, _ in points.values())
    if not in_range or (on_grid and len(points) >= _FEWEST_GRID_NODES):
        return False
    for key, point in points.items():
        draft.nodes[key] = draft.nodes[key]._replace(point=point._replace(kind="degrees"))
    return True


def _entries(path: Path, text: str) -> Iterator[tuple[str, int, str]]:
    """Each line inside a section, with the section's name and the line's number."""
    section, depth, line = "", 0, 0
    for line, whole in enumerate(text.rstrip().split("\n"), 1):
        entry = whole.partition("#")[0].strip()
        if not entry or entry.startswith("?"):
            continue
        if depth == 0:
            if not (opening := _SECTION.fullmatch(entry)):
                raise file_error(path, line, f"expected a section, found {quoted(entry)}")
            section = opening[1]
        elif entry != ")":
            yield section, line, entry
        depth += entry.count("(") - entry.count(")")
    if depth:
        raise file_error(path, line, f"the {section} section is never closed; is it cut off?")
