"""A table with one row per link."""

import logging
from pathlib import Path

import polars as pl

from qnexp.files.columns import plain
from qnexp.files.names import SOURCE_NAMES, TARGET_NAMES
from qnexp.files.table import Column, Table, read_table
from qnexp.files.text import quoted
from qnexp.limits import MAX_LINKS
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.vocabulary import (
    ATTENUATION_FACTORS,
    CHANNEL_NAMES,
    FIDELITY_NAMES,
    LENGTH_UNITS,
    UNIT_NAMES,
)

log = logging.getLogger(__name__)

_OPTIONAL = (
    Column("length_km", float, tuple(LENGTH_UNITS), required=False, blanks=True),
    Column("attenuation_db_km", float, tuple(ATTENUATION_FACTORS), required=False, blanks=True),
    Column("channels", int, CHANNEL_NAMES, required=False, blanks=True),
    Column("fidelity", float, FIDELITY_NAMES, required=False, blanks=True),
    Column("length_unit", str, UNIT_NAMES, required=False, blanks=True),
)
_COLUMNS = (
    Column("source", str, SOURCE_NAMES),
    Column("target", str, TARGET_NAMES),
    *_OPTIONAL,
    *(Column(f"{end}_role", str, required=False, blanks=True) for end in ("source", "target")),
)


def read_edge_list(path: Path, text: str | None) -> Draft:
    """`text` is None for Parquet."""
    table = read_table(path, _COLUMNS, max_rows=MAX_LINKS, text=text)
    _check_rows_are_links(table)
    stated = [column.name for column in _OPTIONAL if column.name in table.headings]
    headings = [table.headings[name] for name in stated]  # They carry the units.
    rows = table.frame.select("line", "source", "target", *stated).rows()
    names = list(dict.fromkeys(name for row in rows for name in row[1:3]))
    if all(name.isdecimal() for name in names):
        names.sort(key=lambda name: (len(name), name))
    draft = Draft(path)
    roles = {
        name: role
        for end in ("source", "target")
        for name, role in table.frame.select(end, f"{end}_role").drop_nulls().iter_rows()
    }
    for name in names:
        draft.add_node(None, name, {"role": roles.get(name)})
    for line, source, target, *values in rows:
        place = line if table.has_lines else f"row {line}"
        draft.add_link(place, source, target, dict(zip(headings, values, strict=True)))
    return draft


def _check_rows_are_links(table: Table) -> None:
    """A comment may pass for a link, and a link from node1 to node2 for the header."""
    commented = table.frame.filter(pl.col("source").str.starts_with("#"))
    for line, name in commented.select("line", "source").head(1).rows():
        log.warning(table.error(line, f"{quoted(name)} is read as a node, not as a comment"))
    headings = [table.headings["source"], table.headings["target"]]
    if plain(headings[0]) != "source":
        table.refuse(
            pl.col("source").is_in(headings) | pl.col("target").is_in(headings),
            lambda _: (
                f"{' or '.join(map(quoted, headings))} is both a heading and a node; "
                "start the table with a header such as source,target,length_km"
            ),
        )
