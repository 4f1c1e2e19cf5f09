"""Node names as other files spell them, and messages about them."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import polars as pl

from qnexp.errors import InputError
from qnexp.formats.draft import as_known
from qnexp.formats.table import Table
from qnexp.messages import quoted
from qnexp.network.network import Network

_SPACING = re.compile(r"(?<=[^\W\d_])[\s_-]++|(?<=\d)[\s_-]++(?=[^\W\d_])")
"""Beside a letter only: 1-11 and 11-1 are not alike."""


def link_name(network: Network, link: int) -> str:
    return "–".join(network.nodes[node] for node in network.links[link])


def with_known_nodes(table: Table, network: Network, *columns: str) -> Table:
    """The table with the nodes in these columns spelled as the network does. Others are refused."""
    known = set(network.nodes)
    used = pl.concat([table.frame[column].unique() for column in columns]).drop_nulls()
    others = {name: as_known(name, known) for name in sorted(set(used) - known)}
    if unknown := {name for name, spelling in others.items() if spelling is None}:
        table.refuse(
            pl.any_horizontal(pl.col(columns).is_in(unknown)),
            lambda row: unknown_node(next(row[c] for c in columns if row[c] in unknown), network),
        )
    if not others:
        return table
    return table.with_frame(table.frame.with_columns(pl.col(columns).replace(others)))


def node_numbers(names: Iterable[str], network: Network, key: str) -> list[int]:
    """The numbers of the nodes that the setting `key` names. Unknown ones are refused."""
    known, numbers = {name: number for number, name in enumerate(network.nodes)}, []
    for name in names:
        if (spelling := as_known(name, known)) is None:
            raise InputError(f"{key}: {unknown_node(name, network)}")
        numbers.append(known[spelling])
    return numbers


def lookalikes(names: Iterable[str]) -> list[list[str]]:
    """The groups of names that differ only in letter case or spacing."""
    groups = defaultdict(list)
    for name in names:
        groups[_SPACING.sub("", name.casefold())].append(name)
    return [group for group in groups.values() if len(group) > 1]


def unknown_node(name: str, network: Network | Sequence[str]) -> str:
    """The message for a name that is none of a network's nodes, with the nearest that are."""
    nodes = network.nodes if isinstance(network, Network) else network
    by_folded, folded = {node.casefold(): node for node in nodes}, name.casefold()
    close = difflib.get_close_matches(folded, by_folded, cutoff=0.75)
    close = close or [node for node in by_folded if len(folded) > 2 and folded in node][:3]
    if close := [each for each in close if "–" not in each] or close:  # Sites before repeaters.
        hint = f"did you mean {' or '.join(quoted(by_folded[each]) for each in close)}?"
    else:
        hint = f"its nodes are {', '.join(map(quoted, nodes[:5]))}{', …' * (len(nodes) > 5)}"
    return f"the network has no node {quoted(name)}; {hint}"
