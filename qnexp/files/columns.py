"""The columns that a caller wants, and how they are found in a header."""

import unicodedata
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from qnexp.files.remarks import doubt
from qnexp.files.text import file_error, quoted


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


def plain(heading: str) -> str:
    """A heading without its case, spaces and punctuation.

    >>> plain(" Length (km)") == plain("length_km")
    True
    """
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def missing_from(headings: Sequence[str], columns: Sequence[Column]) -> list[Column]:
    present = set(map(plain, headings))
    return [c for c in columns if c.required and present.isdisjoint(_spellings(c))]


def locate(
    path: Path, line: int | None, headings: Sequence[str], columns: Sequence[Column]
) -> dict[str, int]:
    """The place in the header of each wanted column that it has."""
    if missing := missing_from(headings, columns):
        wanted = " and no column ".join(
            c.name + (f" (or {', '.join(c.aliases[:4])})" if c.aliases else "") for c in missing
        )
        found = ", ".join(map(quoted, headings[:12]))
        raise file_error(path, line, f"the header has no column {wanted}; it has {found}")
    keys = [plain(heading) for heading in headings]
    places = {}
    for column in columns:
        matches = [keys.index(key) for key in _spellings(column) if key in keys]
        if not matches:
            continue
        best = places[column.name] = matches[0]
        if keys.count(keys[best]) > 1:
            raise file_error(path, line, f"two columns are named {quoted(headings[best])}")
        if len(matches) > 1 and keys[best] != plain(column.name):
            doubt(
                f"{path}: {column.name} is read from the column {quoted(headings[best])}, "
                f"not from {quoted(headings[matches[1]])}"
            )
    return places


def unread(headings: Sequence[str], places: dict[str, int]) -> list[str]:
    taken = set(places.values())
    return [
        name.strip() for place, name in enumerate(headings) if place not in taken and name.strip()
    ]


def _spellings(column: Column) -> list[str]:
    return list(dict.fromkeys(map(plain, (column.name, *column.aliases))))
