"""Tables whose rows are links or nodes, and the lists that networkx's write_edgelist writes."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx as nx
import polars as pl

from qnexp.errors import InputError
from qnexp.formats.attributes import HARDWARE, Part, is_numeric, meaning_of
from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES, Column, NoColumnError, optional, plain
from qnexp.formats.draft import Draft, Options
from qnexp.formats.numbers import NO_VALUE, length_unit_in, with_decimal_points
from qnexp.formats.shapes import ENTRIES, THIRD_COLUMN, Pairs
from qnexp.formats.table import Table, read_table
from qnexp.limits import MAX_LINKS
from qnexp.messages import listed, quoted, warn

NODE_KEYS = ("id", "node", "name", "node_id", "node_name", "site", "site_name", "city")
NETWORKX_LIST = re.compile(r"(?:#[^\n]*+\s++)*+[^\s,{]++([ \t,])[^\s,{]++[ \t,]\{(?:\}|')")
_ROLES = (optional("source_role", str, "source_type"), optional("target_role", str, "target_type"))
_PAIRS = Pairs("source,target,length_km")
_SHEETS = r"^\W*(\w+ )?(links|edges|fib(re|er)s|spans|cables|connections)\b|^(network|topology)$"


def read_links(draft: Draft, path: Path, content: str | bytes) -> None:
    """A network from a table with a row for each link, from such a list, or from a matrix."""

    def fit(headings: Sequence[str]) -> int:
        return _fit(headings, {"length"}, draft.options.length_attribute)

    table = _with_ends(
        path,
        draft.options,
        _ROLES,
        content=content,
        pairs=_PAIRS,
        sheet_names=_SHEETS,
        sheet_fit=fit,
    )
    layout, frame, named = table.layout, table.frame, draft.options.length_attribute
    draft.origin, draft.format, draft.is_table = table.path, layout.shape, not layout.nodes
    draft.graph["length_unit"] = length_unit_in(layout.preamble)
    if not (layout.has_header or named) and table.others.width:
        if table.others.width > 1:
            raise draft.error(
                f"nothing says what {listed(table.unread)} hold. Add a header such as "
                f"{_PAIRS.header},…, or name the column of lengths with topology.length_attribute=3"
            )
        numbers = table.others.to_series().cast(pl.Float64, strict=False)
        if numbers.eq_missing(1).all() and not draft.options.length_unit:
            table = replace(table, others=pl.DataFrame())  # They only say which links there are.
        else:
            named = ENTRIES if layout.nodes else THIRD_COLUMN
            draft.options = draft.options._replace(length_attribute=named)
    commented = frame.filter(pl.col("source").str.starts_with("#"))
    for line, name in commented.select("line", "source").head(1).rows():
        draft.warn(f"{table.place(line)}: {quoted(name)} is read as a node, not as a comment")
    ends = frame.select("line", "source", "target").rows()
    if layout.nodes:
        keys = {name: draft.add_node(name, {}) for name in layout.nodes}
    else:
        keys = draft.add_linked_nodes(name for _, *pair in ends for name in pair)
    for end in ("source", "target"):
        for name, role in frame.select(end, f"{end}_role").drop_nulls().iter_rows():
            draft.nodes[keys[name]] = {"role": role}
    for (line, source, target), values in zip(ends, rows_of(table, "link", named), strict=True):
        draft.add_link(keys[source], keys[target], values, directed=True, line=table.place(line))


def read_link_table(path: Path, options: Options) -> Table:
    """The table that `topology.link_table` names."""

    def fit(headings: Sequence[str]) -> int:
        return _fit(headings, {*HARDWARE["link"], "fidelity"})

    return _with_ends(path, options, (), sheet_names="hardware|link.?table", sheet_fit=fit)


def read_node_table(path: Path, content: bytes) -> Table:
    """The table that `topology.node_table` names."""

    def fit(headings: Sequence[str]) -> int:
        is_of_links = any(plain(heading) in ("source", "from") for heading in headings)
        return -1 if is_of_links else any(meaning_of(heading, "node") for heading in headings)

    return read_table(
        path,
        [Column("id", str, NODE_KEYS)],
        max_rows=MAX_LINKS,
        content=content,
        keep_others=True,
        sheet_names="node|site",
        sheet_fit=fit,
    )


def _fit(headings: Sequence[str], wanted: set[str], length_attribute: str | None = None) -> int:
    """A sheet with slots is a schedule or a trace."""
    if any(plain(heading).endswith("slot") for heading in headings):
        return -1
    meanings = (meaning_of(heading, "link", length_attribute) for heading in headings)
    return any(meaning.of in wanted for meaning in meanings if meaning)


def _with_ends(path: Path, options: Options, more: Sequence[Column], **how: Any) -> Table:
    ends = [Column("source", str, SOURCE_NAMES), Column("target", str, TARGET_NAMES)]
    if options.ends:  # They win over any columns with the usual names.
        ends = [
            Column(f"{end.name} end", str, (own,))
            for end, own in zip(ends, options.ends, strict=True)
        ]
    try:
        table = read_table(path, (*ends, *more), max_rows=MAX_LINKS, keep_others=True, **how)
    except NoColumnError as error:
        if options.ends and "pairs" not in how:  # A link table may have the usual names.
            return _with_ends(path, options._replace(ends=None), more, **how)
        pairs = pairwise(error.headings[:50])
        alike = max(
            pairs, key=lambda pair: difflib.SequenceMatcher(None, *pair).ratio(), default="AB"
        )
        raise InputError(
            f"{error}. Name the columns of a link's ends, as in "
            f"'topology.ends=[{','.join(alike)}]'. Otherwise, a list of links needs a header such "
            f"as {_PAIRS.header}, and a matrix needs the nodes' names above and before it"
        ) from None
    return table.with_frame(table.frame.rename(lambda name: name.removesuffix(" end")))


def rows_of(table: Table, part: Part, length_attribute: str | None) -> Iterator[dict[str, Any]]:
    """Each row's other cells under the file's headings, with numbers as Python spells them."""
    cells = table.others
    numeric = [name for name in cells.columns if is_numeric(name, part, length_attribute)]
    for name in numeric:
        for again in (each for each in cells if each.name.startswith(f"{name} again in")):
            if ((again != cells[name]) & (again != "")).any():
                warn(f"{table.path.name}: two columns are named {quoted(name)}; the first is read")
    if numeric and table.delimiter:
        numbers = cells.select(*numeric, line=table.frame["line"])
        numbers = with_decimal_points(table.path, numbers, numeric, table.delimiter)
        cells = cells.with_columns(numbers[name] for name in numeric)
    cells = cells.with_columns(
        pl.when(~cells[name].str.to_lowercase().is_in(NO_VALUE)).then(cells[name]).alias(name)
        for name in numeric
    )
    return cells.iter_rows(named=True) if cells.width else ({} for _ in range(table.frame.height))


def read_networkx_list(draft: Draft, text: str, delimiter: str) -> None:
    draft.format, links = "a networkx edge list", []
    text = re.sub(r"np\.\w{1,10}\(([^()]{1,40})\)", r"\1", text)  # As NumPy 2 prints its numbers.
    for line, row in enumerate(text.split("\n"), 1):
        try:  # One at a time, since a graph keeps neither their order nor their lines.
            graph = nx.parse_edgelist([row], delimiter=delimiter, create_using=nx.DiGraph)
        except (TypeError, RecursionError) as error:
            raise InputError(f"{draft.origin}, line {line}: {quoted(str(error))}") from None
        links += [(f"line {line}", a, b, values) for a, b, values in graph.edges(data=True)]
    keys = draft.add_linked_nodes(end for link in links for end in link[1:3])
    for place, source, target, values in links:
        draft.add_link(keys[source], keys[target], values, line=place)
