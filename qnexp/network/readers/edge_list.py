"""A table with one row per link, a matrix of lengths, or what networkx's write_edgelist writes."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from math import inf
from pathlib import Path

import polars as pl

from qnexp.formats.columns import LINK_ENDS, Column, optional, plain
from qnexp.formats.headerless import ENTRIES, THIRD_COLUMN, Pairs
from qnexp.formats.numbers import COUNTED, length_unit_in, unit_key, without_point
from qnexp.formats.table import NO_VALUE, Table, read_table
from qnexp.limits import MAX_LINKS
from qnexp.messages import listed, quoted, warn
from qnexp.network.hardware import ATTRIBUTES, Part
from qnexp.network.network import SPLIT_FROM
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.vocabulary import meaning_of, names

_ROLES = (optional("source_role", str, "source_type"), optional("target_role", str, "target_type"))
_KINDS: Mapping[Part, dict[str, type[str] | type[int] | type[float]]] = {
    "node": {
        **dict.fromkeys(("label", "role", "type", "memories", "t2_unit"), str),
        **dict.fromkeys(("latitude", "longitude", "x", "y"), float),
    },
    "link": {
        **dict.fromkeys(("length", "attenuation", "loss", "fidelity"), float),
        **dict.fromkeys(("some_loss", "length_unit", "attenuation_unit"), str),
        **dict.fromkeys(("channels", SPLIT_FROM), int),
    },
}
_PAIRS = Pairs("source,target,length_km")
FIRST_LINE = re.compile(r"(?:#[^\n]*+\s++)*+[^\s,{]++[ \t,][^\s,{]++[ \t,]\{(?:\}|')")
_LINE = re.compile(r"([^\s,{]++)[ \t,]([^\s,{]++)[ \t,](\{.{0,100000}\})")
_NUMPY_NUMBER = re.compile(r"np\.\w{1,10}\(([^()]{1,40})\)")


@cache
def columns_of(part: Part, length_attribute: str | None) -> list[Column]:
    """What a table may state, a link's length first. `Attributes` reads the units and ranges."""
    kinds = _KINDS[part] | {name: float for name, each in ATTRIBUTES.items() if each.of == part}
    headings = {meaning: list(names()[meaning]) for meaning in kinds}
    if part == "node":
        headings["label"] = ["label"]  # A name is a node table's key.
    elif length_attribute:
        for meaning, spellings in headings.items():
            headings[meaning] = [
                name for name in spellings if plain(name) != plain(length_attribute)
            ]
        headings["length"] = ["the length", length_attribute]
    else:
        headings["length"] += [THIRD_COLUMN, ENTRIES]
    return [
        optional(
            first, kinds[meaning], *others, maximum=inf if meaning == "t2" else None, scale=None
        )
        for meaning, spellings in headings.items()
        if spellings
        for first, *others in [spellings]
    ]


def values_of(table: Table, stated: Mapping[str, str]) -> Iterator[dict[str, object]]:
    """Each row's cells with their units, under the file's headings."""
    columns = [_with_units(table.frame[name], table.frame[f"{name} unit"]) for name in stated]
    for _, *cells in zip(range(table.frame.height), *columns, strict=True):
        yield dict(zip(stated.values(), cells, strict=True))


def _with_units(values: pl.Series, units: pl.Series) -> list[object]:
    if values.name == "memories":  # Read as text, since it may say unlimited.
        values = values.set(values.str.to_lowercase().is_in(NO_VALUE).fill_null(False), None)
    pairs = zip(values.to_list(), units.to_list(), strict=True)
    return [
        f"{value} {unit}" if value is not None and unit and unit_key(unit) not in COUNTED else value
        for value, unit in pairs
    ]


def read_edge_list(draft: Draft, path: Path, content: str | bytes) -> None:
    wanted = columns_of("link", draft.conventions.length_attribute)
    table = read_table(
        path, (*LINK_ENDS, *wanted, *_ROLES), max_rows=MAX_LINKS, content=content, pairs=_PAIRS
    )
    draft.format, is_matrix = table.layout.shape, bool(table.layout.nodes)
    draft.revised |= table.layout.revised
    draft.conventions = draft.conventions._replace(file_unit=length_unit_in(table.layout.preamble))
    draft.skip(
        "link", {heading: next(iter(values), "…") for heading, values in table.unread.items()}
    )
    stated = {c.name: table.headings[c.name] for c in wanted if c.name in table.headings}
    _settle_unnamed_lengths(draft, table, stated, wanted[0].name)
    if not is_matrix:
        _check_rows_are_links(table, stated)
        table = _with_whole_ids(draft, table)
    roles = {
        name: role
        for end in ("source", "target")
        for name, role in table.frame.select(end, f"{end}_role").drop_nulls().iter_rows()
    }
    for name in table.layout.nodes or _nodes_in(table):
        draft.add_node(None, name, {"role": roles.get(name)})
    rows = table.frame.select("line", "source", "target").iter_rows()
    for (line, source, target), values in zip(rows, values_of(table, stated), strict=True):
        place = line if table.has_lines else table.place(line)
        draft.add_link(place, source, target, values, is_matrix)


def _settle_unnamed_lengths(
    draft: Draft, table: Table, stated: dict[str, str], length: str
) -> None:
    """The numbers of a matrix, or of a list with no header, are lengths, unless all are 1."""
    heading, conventions = stated.get(length), draft.conventions
    if not table.layout.has_header and table.unread:
        draft.warn(
            f"with no header, not read: {listed(table.unread)}; add a header that names them"
        )
    if heading is None or conventions.length_attribute or meaning_of(heading):
        return
    all_ones = (table.frame[length] == 1).all() and table.frame[f"{length} unit"].is_null().all()
    if (all_ones and not conventions.length_unit) or table.layout.has_header:
        draft.skip("link", {stated.pop(length): 1})
    else:
        draft.conventions = conventions._replace(length_attribute=heading)


def _nodes_in(table: Table) -> list[str]:
    ends = table.frame.select(
        pl.concat_list("source", "target").explode().unique(maintain_order=True)
    )
    return in_node_order(ends.to_series().to_list())


def in_node_order(names: list[str]) -> list[str]:
    """Nodes that only links name come in their order of appearance, unless all are numbers."""
    is_numbered = all(name.isdecimal() for name in names)
    return sorted(names, key=lambda name: (len(name), name)) if is_numbered else names


def _with_whole_ids(draft: Draft, table: Table) -> Table:
    spellings = whole_ids(draft, _nodes_in(table), always=not table.layout.has_header)
    if not spellings:
        return table
    return table.with_frame(table.frame.with_columns(pl.col("source", "target").replace(spellings)))


def whole_ids(draft: Draft, names: Sequence[str], *, always: bool = False) -> dict[str, str]:
    """Of nodes that only links name, 2.0 is 2 where some number is written both ways."""
    spellings = {name: whole for name in names if (whole := without_point(name)) != name}
    known = set(names)
    twice = [name for name, whole in spellings.items() if whole in known]
    if not (spellings and (twice or always)):
        return {}
    example = (twice or list(spellings))[0]
    shown = f"{quoted(example)} and {quoted(spellings[example])}"
    # Beside 2.1 and 2.2, the name 2.0 is more likely a place in a hierarchy.
    if any(re.fullmatch(r"\d+\.\d+", name) for name in known - set(spellings)):
        if twice:
            draft.warn(f"{shown} stay apart, since other nodes' names have decimals")
        return {}
    draft.note(f"{shown} are read as one node, and other whole numbers likewise")
    return spellings


def _check_rows_are_links(table: Table, stated: dict[str, str]) -> None:
    """A comment may pass for a link, and a link from node1 to node2 for the header."""
    commented = table.frame.filter(pl.col("source").str.starts_with("#"))
    for line, name in commented.select("line", "source").head(1).rows():
        where = f"{table.path.name}, {table.place(line)}"
        warn(f"{where}: {quoted(name)} is read as a node, not as a comment")
    headings = [table.headings["source"], table.headings["target"]]
    if plain(headings[0]) != "source" and not stated:
        table.refuse(
            pl.col("source").is_in(headings) | pl.col("target").is_in(headings),
            lambda _: (
                f"{' or '.join(map(quoted, headings))} is both a heading and a node; "
                f"start the table with a header such as {_PAIRS.header}"
            ),
        )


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
