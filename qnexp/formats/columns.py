"""The headings that tables share, and how a caller's columns are found in a header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Any

from qnexp.errors import InputError
from qnexp.formats.numbers import Scale
from qnexp.messages import file_error, quoted, warn

END_PAIRS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2")),
    *(("node_a", "node_b"), ("origin", "dest"), ("start", "end")),
    *(("source_node", "target_node"), ("source_node", "destination_node")),
    ("from_node", "to_node"),
    *(("source_id", "target_id"), ("site_a", "site_b"), ("u", "v")),
    *(("src", "tgt"), ("src", "sink"), ("src_node", "dst_node"), ("origin_node", "dest_node")),
    *(("start_node", "end_node"), ("node_from", "node_to"), ("node_i", "node_j")),
    *(("src_id", "dst_id"), ("origin_id", "destination_id"), ("from_id", "to_id")),
    *(("source_name", "target_name"), ("source_name", "destination_name")),
    *(("source_site", "target_site"), ("from_site", "to_site"), ("site1", "site2")),
    *(("from_city", "to_city"), ("city1", "city2"), ("city_a", "city_b")),
    *(("a_end", "b_end"), ("a_end", "z_end"), ("end_a", "end_b"), ("end1", "end2")),
    *(("node_a", "node_z"), ("site_a", "site_z"), ("endpoint1", "endpoint2")),
    *(("endpoint_a", "endpoint_b"), ("sender", "receiver")),
)
SOURCE_NAMES, TARGET_NAMES = (tuple(dict.fromkeys(names)) for names in zip(*END_PAIRS, strict=True))
TARGET_NAMES = ("target", "destination", *TARGET_NAMES[1:])

NUMBER_NAMES = ("n", "num", "number")
"""A count, unless the column merely numbers the rows."""
COUNT_NAMES = (
    *("count", "counts", "quantity", "qty", "multiplicity", "repeats", "occurrences"),
    *("requests", "num_requests", "n_requests", "number_of_requests", "request_count", "arrivals"),
    *NUMBER_NAMES,
)
WEIGHT_NAMES = (
    *("weight", "weights", "demand", "probability", "prob", "share", "frequency", "freq"),
    *("traffic", "volume", "demand_value", *COUNT_NAMES),
)
TOTAL_LABEL = r"(?i)^\s*((grand |sub-?)?totals?|sum|average|mean)\b.{0,30}$"
"""Of a row or a column that sums up the others."""
BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,20})[)\]]\s*$")
"""Finds the unit at a heading's end."""


class NoColumnError(InputError):
    """A table lacks a column that is required. It has the `headings`."""

    def __init__(self, message: object, headings: Sequence[str] = ()) -> None:
        super().__init__(str(message))
        self.headings = headings


@dataclass(frozen=True)
class Column:
    name: str
    kind: type[str] | type[int] | type[float] | type[bool] = str
    aliases: tuple[str, ...] = ()
    """Other headings, best first. Case, spaces and punctuation never matter."""
    _: KW_ONLY
    required: bool = True
    """Whether the header must have it. An absent column is all null."""
    blanks: bool = False
    """Whether its cells may be empty, which gives null."""
    minimum: float | None = None
    maximum: float | None = None
    scale: Scale | None = field(default_factory=dict)
    """The units that its numbers may have. None takes any, and leaves them in `NAME unit`."""
    stems: tuple[str, ...] = ()
    """More headings, which count only with a unit: in the heading, a row of units or the cells."""
    several: bool = False
    """Whether each cell lists several names, so that a lone Total is no name."""

    @cached_property
    def _with_units(self) -> Mapping[str, str]:
        """The plain headings that join a stem to a unit, and that unit."""
        forms = product(self.scale or (), ("", "in"), self.stems)
        return {plain(stem + joint + unit): unit for unit, joint, stem in forms}

    @cached_property
    def spellings(self) -> Mapping[str, int]:
        """Each plain heading's rank."""
        names = (self.name, *self.aliases, *self._with_units, *self.stems)
        return {key: rank for rank, key in enumerate(dict.fromkeys(map(plain, names)))}

    def rank(self, heading: str) -> int | None:
        """How well a heading names this column: the lower the better."""
        if (rank := self.spellings.get(plain(heading))) is not None or self.kind is str:
            return rank
        rank = self.spellings.get(plain(BRACKETS.sub("", heading)))
        return None if rank is None else len(self.spellings) + rank

    def unit_in(self, heading: str) -> str | None:
        if plain(heading) in self.spellings:
            return self._with_units.get(plain(heading))
        return brackets[1] if (brackets := BRACKETS.search(heading)) else None


def optional(name: str, kind: type, *aliases: str, **options: Any) -> Column:
    """A column that a table may lack, and whose cells may be empty."""
    return Column(name, kind, aliases, required=False, blanks=True, **options)


@lru_cache(maxsize=4096)
def plain(heading: str) -> str:
    """A heading without its case, spaces and punctuation.

    >>> plain(" Length (km)") == plain("length_km")
    True
    """
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def missing_from(headings: Sequence[str], columns: Sequence[Column]) -> list[Column]:
    return [c for c in columns if c.required and all(c.rank(name) is None for name in headings)]


def no_column(headings: Sequence[str], columns: Sequence[Column]) -> str:
    wanted = []
    for column in missing_from(headings, columns):
        others = [alias for alias in column.aliases if alias != column.name][:4]
        wanted.append(column.name + (f" (or {', '.join(others)})" if others else ""))
    found = ", ".join(map(quoted, headings[:12]))
    return f"the header has no column {' and no column '.join(wanted)}; it has {found}"


def locate(
    path: Path, line: int | None, headings: Sequence[str], columns: Sequence[Column]
) -> dict[str, int]:
    """The place in the header of each wanted column that it has."""
    if missing_from(headings, columns):
        raise NoColumnError(file_error(path, line, no_column(headings, columns)), headings)
    places = {}
    # "Attenuation (dB)" is one column's very name, so it is not another's with a unit.
    exact = {key for column in columns for key in column.spellings}
    for column in columns:
        ranks = (
            (place, column.rank(heading))
            for place, heading in enumerate(headings)
            if plain(heading) in column.spellings or plain(heading) not in exact
        )
        if not (matches := sorted((rank, place) for place, rank in ranks if rank is not None)):
            continue
        (best_rank, best), *others = matches
        places[column.name] = best
        if others and others[0][0] == best_rank:
            raise file_error(path, line, f"two columns are named {quoted(headings[best])}")
        if others and best_rank > 0:
            warn(
                f"{path.name}: {column.name} is read from the column {quoted(headings[best])}, "
                f"not from {quoted(headings[others[0][1]])}"
            )
    return places
