"""A table with one row per link."""

from pathlib import Path

from qnexp.files.columns import SOURCE_NAMES, TARGET_NAMES
from qnexp.files.table import Column, read_table
from qnexp.limits import MAX_LINKS
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.vocabulary import (
    ATTENUATION_FACTORS,
    CHANNEL_NAMES,
    LENGTH_UNITS,
    UNIT_NAMES,
)

_OPTIONAL = (
    Column("length_km", float, tuple(LENGTH_UNITS), required=False, blanks=True),
    Column("attenuation_db_km", float, tuple(ATTENUATION_FACTORS), required=False, blanks=True),
    Column("channels", int, CHANNEL_NAMES, required=False, blanks=True),
    Column("length_unit", str, UNIT_NAMES, required=False, blanks=True),
)
_COLUMNS = (
    Column("source", str, SOURCE_NAMES),
    Column("target", str, ("destination", *TARGET_NAMES)),
    *_OPTIONAL,
)


def read_edge_list(path: Path, text: str | None) -> Draft:
    """`text` is None for Parquet."""
    table = read_table(path, _COLUMNS, max_rows=MAX_LINKS, text=text)
    stated = [column.name for column in _OPTIONAL if column.name in table.headings]
    headings = [table.headings[name] for name in stated]  # They carry the units.
    rows = table.frame.select("line", "source", "target", *stated).rows()
    names = list(dict.fromkeys(name for row in rows for name in row[1:3]))
    if all(name.isdecimal() for name in names):
        names.sort(key=lambda name: (len(name), name))
    draft = Draft(path)
    for name in names:
        draft.add_node(None, name, {})
    for line, source, target, *values in rows:
        place = line if table.has_lines else f"row {line}"
        draft.add_link(place, source, target, dict(zip(headings, values, strict=True)))
    return draft
