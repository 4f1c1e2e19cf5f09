"""Tables whose rows are links or nodes, and the lists that networkx's write_edgelist writes."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx as nx
import polars as pl

from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES, Column, NoColumnError, optional, plain
from qnexp.formats.draft import Draft, Options
from qnexp.formats.numbers import NO_VALUE, length_unit_in, with_decimal_points
from qnexp.formats.shapes import ENTRIES, THIRD_COLUMN, Pairs
from qnexp.formats.table import Table, read_table
from qnexp.formats.vocabulary import HARDWARE, Part, is_numeric, meaning_of
from qnexp.limits import MAX_LINKS
from qnexp.messages import file_error, listed, quoted, warn

NETWORKX_LIST = re.compile(r"(?:#[^\n]*+\s++)*+[^\s,{]++([ \t,])[^\s,{]++[ \t,]\{(?:\}|')")
_NODE_NAMES = ("name", "node_name", "site", "site_name", "city")
_ROLES = (optional("source_role", str, "source_type"), optional("target_role", str, "target_type"))
_PAIRS = Pairs("source,target,length_km")
_SHEETS = r"^\W*(\w+ )?(links|edges|fib(re|er)s|spans|cables|connections)\b|^(network|topology)$"
_read = partial(read_table, max_rows=MAX_LINKS, keep_others=True)


def read_links(draft: Draft, path: Path, content: str | bytes) -> None:
    """A network from a table with a row for each link, from such a list, or from a matrix."""
    named = draft.options.length_attribute
    how = {
        "content": content,
        "sheet_names": _SHEETS,
        "sheet_fit": partial(_fit, {"length"}, named),
    }
    table = _with_ends(path, draft.options.ends, pairs=_PAIRS, **how)
    if not (table.layout.has_header or named) and table.others.width:
        if table.others.width > 1:
            raise draft.error(
                f"nothing says what {listed(table.unread)} hold. Add a header such as "
                f"{_PAIRS.header},…, or name the column of lengths with topology.length_attribute=3"
            )
        numbers = table.others.to_series().cast(pl.Float64, strict=False)
        if numbers.eq_missing(1).all() and not draft.options.length_unit:
            table = replace(table, others=pl.DataFrame())  # They only say which links there are.
        else:
            named = ENTRIES if table.layout.nodes else THIRD_COLUMN
    draft.options = draft.options._replace(length_attribute=named)
    _add_links(draft, table)


def read_link_table(path: Path, options: Options) -> Draft:
    """The network's `ends` and `length_attribute` hold for it only if it has those columns."""
    fit = partial(_fit, {*HARDWARE["link"], "fidelity"}, None)
    how = {"sheet_names": "hardware|link.?table", "sheet_fit": fit}
    try:
        table = _with_ends(path, options.ends, **how)
    except NoColumnError:
        table = _with_ends(path, None, **how)
    if plain(options.length_attribute or "") not in map(plain, table.unread):
        options = options._replace(length_attribute=None)
    _add_links(draft := Draft(path, options), table)
    return draft


def read_node_table(path: Path, content: bytes) -> Draft:
    def fit(headings: Sequence[str]) -> int:
        is_of_links = any(plain(heading) in ("source", "from") for heading in headings)
        return -1 if is_of_links else any(meaning_of(heading, "node") for heading in headings)

    key = Column("id", str, ("node", "name", "node_id", *_NODE_NAMES))
    table = _read(path, [key], content=content, sheet_names="node|site", sheet_fit=fit)
    table.refuse(~pl.col("id").is_first_distinct(), lambda row: f"{quoted(row['id'])} comes twice")
    draft = Draft(table.path, has_ids=plain(table.headings["id"]).endswith("id"))
    names = [heading for heading in table.unread if plain(heading) in map(plain, _NODE_NAMES)]
    rows = table.frame.select("line", "id").rows()
    for (line, name), values in zip(rows, _rows_of(table, "node", None), strict=True):
        draft.nodes[name], draft.places[name] = values, f"{table.path}, {table.place(line)}"
        if aliases := [values.pop(heading) for heading in names]:
            draft.aliases[name] = aliases[0]
    return draft


def _fit(wanted: set[str], length_attribute: str | None, headings: Sequence[str]) -> int:
    """A sheet with slots is a schedule or a trace."""
    if any(plain(heading).endswith("slot") for heading in headings):
        return -1
    meanings = (meaning_of(heading, "link", length_attribute) for heading in headings)
    return any(meaning.of in wanted for meaning in meanings if meaning)


def _with_ends(path: Path, named: tuple[str, str] | None, **how: Any) -> Table:
    ends = [Column("source", str, SOURCE_NAMES), Column("target", str, TARGET_NAMES)]
    if named:  # They win over any columns with the usual names.
        ends = [Column("source end", str, named[:1]), Column("target end", str, named[1:])]
    try:
        table = _read(path, (*ends, *_ROLES), **how)
    except NoColumnError as error:
        pairs = pairwise(error.headings[:50])
        alike = max(pairs, key=lambda p: difflib.SequenceMatcher(None, *p).ratio(), default="AB")
        raise NoColumnError(
            f"{error}. Name the columns of a link's ends, as in "
            f"'topology.ends=[{','.join(alike)}]'. Otherwise, a list of links needs a header such "
            f"as {_PAIRS.header}, and a matrix needs the nodes' names above and before it"
        ) from None
    return table.with_frame(table.frame.rename(lambda name: name.removesuffix(" end")))


def _add_links(draft: Draft, table: Table) -> None:
    layout, frame = table.layout, table.frame
    draft.origin, draft.format, draft.is_table = table.path, layout.shape, not layout.nodes
    draft.graph["length_unit"] = length_unit_in(layout.preamble)
    commented = frame.filter(pl.col("source").str.starts_with("#"))
    for line, name in commented.select("line", "source").head(1).rows():
        draft.warn(f"{table.place(line)}: {quoted(name)} is read as a node, not as a comment")
    ends = frame.select("line", "source", "target").rows()
    if layout.nodes:
        keys = {name: draft.add_node(name, {}) for name in layout.nodes}
    else:
        keys = draft.add_linked_nodes(name for _, *pair in ends for name in pair)
    for end in ("source", "target"):
        heading = "type" if "type" in table.headings.get(f"{end}_role", "").lower() else "role"
        for line, name, role in frame.select("line", end, f"{end}_role").drop_nulls().rows():
            draft.nodes[keys[name]] = {heading: role}
            draft.places[keys[name]] = f"{table.path}, {table.place(line)}"
    rows = _rows_of(table, "link", draft.options.length_attribute)
    for (line, source, target), values in zip(ends, rows, strict=True):
        draft.add_link(keys[source], keys[target], values, directed=True, line=table.place(line))


def _rows_of(table: Table, part: Part, length_attribute: str | None) -> Iterator[dict[str, Any]]:
    """Each row's other cells under the file's headings, with numbers as Python spells them."""
    cells = table.others
    numeric = [name for name in cells.columns if is_numeric(name, part, length_attribute)]
    for name in numeric:
        for again in (each for each in cells if each.name.startswith(f"{name} again in")):
            if ((again != cells[name]) & (again != "")).any():
                warn(f"{table.path.name}: two columns are named {quoted(name)}; the first is read")
    if numeric:
        numbers = cells.select(*numeric, line=table.frame["line"])
        if table.delimiter:
            numbers = with_decimal_points(table.path, numbers, numeric, table.delimiter)
        found = (numbers[name] for name in numeric)
        cells = cells.with_columns(c.set(c.str.to_lowercase().is_in(NO_VALUE), None) for c in found)
    return cells.iter_rows(named=True) if cells.width else ({} for _ in range(table.frame.height))


def read_networkx_list(draft: Draft, text: str, delimiter: str) -> None:
    draft.format, links = "a networkx edge list", []
    text = re.sub(r"np\.\w{1,10}\(([^()]{1,40})\)", r"\1", text)  # As NumPy 2 prints its numbers.
    for line, row in enumerate(text.split("\n"), 1):
        try:  # One at a time, since a graph keeps neither their order nor their lines.
            graph = nx.parse_edgelist([row], delimiter=delimiter, create_using=nx.DiGraph)
        except TypeError as error:
            raise file_error(draft.origin, line, quoted(str(error))) from None
        links += [(f"line {line}", a, b, values) for a, b, values in graph.edges(data=True)]
    keys = draft.add_linked_nodes(end for link in links for end in link[1:3])
    for place, source, target, values in links:
        draft.add_link(keys[source], keys[target], values, line=place)
