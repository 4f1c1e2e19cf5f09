"""The columns that a reader looks for: their headings, and the numbers that they allow."""

import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.numbers import COUNTED, TO_FRACTION, Scale, number, short, split_unit, unit_key
from qnexp.messages import file_error, listed, quoted, warn

_ENDS = """
    source/target source/destination from/to src/dst node1/node2 node_a/node_b origin/dest u/v
    start/end source_node/target_node source_node/destination_node from_node/to_node src/tgt
    source_id/target_id site_a/site_b src/sink src_node/dst_node origin_node/dest_node src/dest
    start_node/end_node node_from/node_to node_i/node_j src_id/dst_id origin_id/destination_id
    from_id/to_id source_name/target_name source_name/destination_name source_site/target_site
    from_site/to_site site1/site2 from_city/to_city city1/city2 city_a/city_b a_end/b_end
    a_end/z_end end_a/end_b end1/end2 node_a/node_z site_a/site_z endpoint1/endpoint2
    endpoint_a/endpoint_b sender/receiver origin/destination source/dest
"""
END_PAIRS = [pair.split("/") for pair in _ENDS.split()]
"""The headings of a link's two ends, best first."""
SOURCE_NAMES, TARGET_NAMES = (tuple(dict.fromkeys(names)) for names in zip(*END_PAIRS, strict=True))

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
BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,20})[)\]]\s*$")
"""Finds the unit at a heading's end."""


class NoColumnError(InputError):
    """A table lacks a column that is required. It has the `headings`."""

    headings: Sequence[str] = ()


class Match(NamedTuple):
    """How a heading names a column."""

    rank: int
    """The lower the better. From 100, it does so only without the brackets at its end."""
    unit: str | None
    is_stem: bool


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    kind: type[str] | type[int] | type[float] | type[bool] = str
    aliases: tuple[str, ...] = ()
    """Patterns of other headings, best first. Case, spaces and punctuation never matter."""
    _: KW_ONLY
    required: bool = True
    """Whether the header must have it. An absent column is all null."""
    blanks: bool = False
    """Whether its cells may be empty, which gives null."""
    minimum: float = -sys.float_info.max
    maximum: float = sys.float_info.max
    scale: Scale | None = field(default_factory=dict)
    """The units that its numbers may have. None takes any, and leaves them in `NAME unit`."""
    stems: tuple[str, ...] = ()
    """More headings, which count only with a unit: in the heading, a row of units or the cells."""

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        """Of plain headings, with a group that is named for each one's rank."""
        names = (re.sub("[_ ]", "", name) for name in (self.name, *self.aliases, *self.stems))
        return re.compile("|".join(f"(?P<_{rank}>{name})" for rank, name in enumerate(names)))

    @cached_property
    def _endings(self) -> Mapping[str, str | None]:
        """How a plain heading may end, and the unit that this states."""
        forms = product(self.scale or (), ("", "in"), ("db", "dbper", "per", ""))
        endings = {plain(joint + unit.replace("db/", per)): unit for unit, joint, per in forms}
        return {**endings, "": None}

    def match(self, heading: str) -> Match | None:
        """None if the heading does not name this column. Brackets at its end may hold a unit."""
        brackets = self.kind is not str and BRACKETS.search(heading)
        if (found := self._match_whole(heading)) or not brackets:
            return found
        found = self._match_whole(heading[: brackets.start()])
        return found and found._replace(rank=100 + found.rank, unit=brackets[1])

    def _match_whole(self, heading: str) -> Match | None:
        key, ranks = plain(heading)[:100], []
        unit = "%" if self.scale is TO_FRACTION and "%" in heading else None
        for ending in filter(key.endswith, self._endings):
            if found := self._pattern.fullmatch(key.removesuffix(ending)):
                ranks.append(int(str(found.lastgroup)[1:]))
                unit = unit or self._endings[ending]
        return Match(min(ranks), unit, min(ranks) > len(self.aliases)) if ranks else None

    def factor(self, unit: str | None) -> Any:
        """What turns a number in this unit into the column's own. None for a wrong unit."""
        if not unit or self.scale is None:
            return 1
        return self.scale.get(key := unit_key(unit)) or COUNTED.get(key)

    def number(self, heading: str, cell: Any, unit: str | None) -> float:
        """A cell's checked number, in the column's own unit. The cell's unit wins over `unit`."""
        digits, own = split_unit(cell)
        if (factor := self.factor(own or unit)) is None:
            units = dict.fromkeys(short(each, self.scale or {}) for each in self.scale or ())
            rule = f"use {', '.join(units)}" if units else "it must be a plain number"
            raise InputError(f"{heading} is in {quoted(own or unit)}; {rule}")
        if unit == "%" and not own and "fidelity" in self.name and number(heading, digits) <= 1:
            factor = 1  # Unlike a chance, a fidelity is never below 1%.
        amount = number(heading, digits, self.minimum, self.maximum, factor)
        if self.kind is int and (amount % 1 or abs(amount) > 2**53):
            rule = "it must be a whole number" if amount % 1 else "that is too large"
            raise InputError(f"{heading} is {quoted(cell)}; {rule}")
        return amount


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
    return [each for each in columns if each.required and not any(map(each.match, headings))]


def locate(path: Path, headings: Sequence[str], columns: Sequence[Column]) -> dict[Column, int]:
    """The place in the header of each wanted column that it has."""
    for column in missing_from(headings, columns):
        aliases = ", ".join([alias for alias in column.aliases if alias != column.name][:4])
        name = f"{column.name} (or {aliases})" if aliases else column.name
        cause = f"the header has no column {name}; it has {listed(headings, 12)}"
        error = NoColumnError(f"{path}: {cause}")
        error.headings = headings
        raise error
    ranked: dict[Column, list[tuple[int, int]]] = {}
    for place, heading in enumerate(headings):
        ranks = {each: found.rank for each in columns if (found := each.match(heading))}
        # "Attenuation (dB)" is one column's very name, so it is not another's with a unit.
        for column in [each for each in ranks if ranks[each] < 100] or ranks:
            ranked.setdefault(column, []).append((ranks[column], place))
    for column, matches in ranked.items():
        matches.sort()
        best, *others = (quoted(headings[place]) for _, place in matches)
        if others and matches[0][0] == matches[1][0]:
            raise file_error(path, None, f"two columns are named {best} and {others[0]}; keep one")
        if others and matches[0][0] > 0:
            warn(f"{path.name}: {column.name} is read from the column {best}, not from {others[0]}")
    return {column: ranked[column][0][1] for column in columns if column in ranked}
