"""Tables whose rows are links or nodes."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, repeat
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES, Column, NoColumnError, plain
from qnexp.formats.draft import Draft
from qnexp.formats.numbers import NO_VALUE, TO_KM, with_decimal_points
from qnexp.formats.shapes import Pairs
from qnexp.formats.table import Table, read_table
from qnexp.formats.vocabulary import HARDWARE, VOCABULARY, Part, is_numeric
from qnexp.limits import MAX_LINKS
from qnexp.messages import listed, quoted

_UNIT_IN_PROSE = re.compile(
    rf"(?m)(?:\b(?:length|distance)s?\b[^\n,;]{{0,20}}?(?:\bin |[(\[:] ?)|^[(\[]?(?=\w+\W*$))"
    rf"({'|'.join(TO_KM)})\b"
)
"""Finds the unit that a title or a comment gives, as in "all lengths are in metres", or "[m]"."""
_NODE_NAMES = ("name", "nodename", "site", "sitename", "city")
_ROLE = re.compile(r"(?i)(source|target)[\W_]?(role|type)")
_PAIRS = Pairs("source,target,length_km")
_SHEETS = r"^\W*(\w+ )?(links|edges|fib(re|er)s|spans|cables|connections)\b|^(network|topology)$"


def read_links(draft: Draft, content: str | bytes) -> None:
    """A network from a table with a row for each link, from such a list, or from a matrix."""
    lengths = [VOCABULARY["link"]["length_km"]]
    table = _with_ends(draft, lengths, True, content=content, pairs=_PAIRS, sheet_names=_SHEETS)
    if table.others.width and not (table.layout.has_header or draft.options.length_attribute):
        numbers, *more = table.others
        if more:
            raise draft.error(
                f"nothing says what {listed(table.unread)} hold. Add a header such as "
                f"{_PAIRS.header},…, or name the column of lengths with topology.length_attribute=3"
            )
        # Ones only say which links there are.
        if draft.options.length_unit or numbers.cast(float, strict=False).ne_missing(1).any():
            draft.options = draft.options._replace(length_attribute=numbers.name)
    _add_links(draft, table)


def read_link_table(draft: Draft) -> None:
    """The network's `length_attribute` holds for it only if it has that column."""
    wanted = [*HARDWARE["link"].values(), VOCABULARY["link"]["fidelity"]]
    table = _with_ends(draft, wanted, False, sheet_names="hardware|link.?table")
    if plain(draft.options.length_attribute or "") not in map(plain, table.unread):
        draft.options = draft.options._replace(length_attribute=None)
    _add_links(draft, table)


def read_node_table(draft: Draft, content: str | bytes) -> None:
    """A column of names beside the keys becomes each node's `name`."""
    key = Column("id", str, ("node", "name", "node_id", *_NODE_NAMES[1:]))
    wanted = VOCABULARY["node"].values()
    table = _read(draft, [key], wanted, content=content, sheet_names="node|site")
    table.refuse(~table.frame["id"].is_first_distinct(), lambda row: f"{row['id']!r} comes twice")
    draft.graph["has_ids"] = plain(table.headings["id"]).endswith("id")
    for (name, line), values in _rows_of(table, "node", None):
        values = {"name" if plain(k) in _NODE_NAMES else k: each for k, each in values.items()}
        draft.add_node(name, values, table.place(line))


def _read(draft: Draft, keys: list[Column], wanted: Any, **how: Any) -> Table:
    others = [replace(column, required=False) for column in wanted]
    table = read_table(Path(draft.origin), keys, max_rows=MAX_LINKS, keep_others=others, **how)
    draft.origin = table.path
    return table


def _with_ends(draft: Draft, wanted: list[Column], is_own: bool, **how: Any) -> Table:
    """`topology.ends` must name the columns of the network's own file, and may name another's."""
    names = draft.options.ends or ("source", "target")
    usual = ((), ()) if is_own and draft.options.ends else (SOURCE_NAMES, TARGET_NAMES)
    ends = [Column(plain(name), str, aliases) for name, aliases in zip(names, usual, strict=True)]
    try:
        return _read(draft, ends, wanted, **how)
    except NoColumnError as error:
        pairs = pairwise(error.headings[:50])
        alike = max(pairs, key=lambda p: difflib.SequenceMatcher(None, *p).ratio(), default="AB")
        raise NoColumnError(
            f"{error}. Name the columns of a link's ends, as in "
            f"'topology.ends=[{','.join(alike)}]'. Otherwise, a list of links needs a header such "
            f"as {_PAIRS.header}, and a matrix needs the nodes' names above and before it"
        ) from None


def _add_links(draft: Draft, table: Table) -> None:
    layout = table.layout
    draft.format, draft.is_table = layout.shape, not layout.nodes
    if len(units := set(_UNIT_IN_PROSE.findall(layout.preamble.lower()))) == 1:
        draft.graph["length_unit"] = units.pop()
    draft.add_linked_nodes(layout.nodes or table.frame.drop("line").to_numpy().ravel())
    roles = [found for name in table.others.columns if (found := _ROLE.fullmatch(name))]
    for (source, target, line), values in _rows_of(table, "link", draft.options.length_attribute):
        stated = [(end[1].lower(), end[2], role) for end in roles if (role := values.pop(end[0]))]
        link = draft.add_link(source, target, values, True, table.place(line))
        for end, heading, role in stated:
            draft.nodes[link[end]] = draft.read("node", {heading: role}, link.place)
    for source, _, line in table.frame.filter(pl.nth(0).str.starts_with("#")).head(1).iter_rows():
        draft.warn(f"line {line}: {quoted(source)} is read as a node, not as a comment")


def _rows_of(table: Table, part: Part, length_attribute: str | None) -> Iterator[tuple[Any, Any]]:
    """Each row's keys and line, and its other cells, with numbers as Python spells them."""
    cells = table.others
    numeric = [name for name in cells.columns if is_numeric(name, part, length_attribute)]
    for again in cells:
        if (name := again.name.rpartition(" again in")[0]) in numeric:
            table.refuse(again != cells[name], f"two columns are named {name!r}; keep one")
    numbers = table.frame.select("line", *cells.select(numeric))
    numbers = with_decimal_points(table.path, numbers, table.layout.delimiter).drop("line")
    cells = cells.with_columns(c.set(c.str.to_lowercase().is_in(NO_VALUE), "") for c in numbers)
    values = cells.iter_rows(named=True) if cells.width else repeat({}, table.frame.height)
    return zip(table.frame.iter_rows(), values, strict=True)
