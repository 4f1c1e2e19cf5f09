"""Splits a table that has no header into rows of text."""

import csv
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from qnexp.files.delimited import dialect
from qnexp.files.units import KNOWN, TO_KM, WITH_UNIT, unit_key

_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#|%|//)(?:\s.*|$)|^(?:#|%|//).*")
_SNIFFED_LINES = 200
_NOTHING = frozenset(
    ["", *["-", "--", "–", "—", "x", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "∞"]]
)
_DIGITS = re.compile(r"[+-]?[.,]?\d[\d.,' \u00a0\u202f]*+([eE][+-]?\d++)?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Grid(NamedTuple):
    rows: list[Row]
    """Without comments and empty lines."""
    delimiter: str
    comments: str


def split_grid(text: str) -> Grid | None:
    """None if quotes do not pair up."""
    lines, comments = {}, []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" ")
        if ("#" in line or "%" in line or "//" in line) and (comment := _COMMENT.search(line)):
            comments.append(comment[0])
            line = line[: comment.start()].rstrip()
        if line.strip():
            lines[number] = line
    delimiter = _delimiter([line[:1000] for line in list(lines.values())[-_SNIFFED_LINES:]])
    texts = (
        line.replace("\t", " ").strip() if delimiter == " " else line for line in lines.values()
    )
    try:
        split = list(csv.reader(texts, dialect(delimiter)))
    except csv.Error:
        return None
    if len(split) != len(lines):
        return None
    tidied = _with_their_units if delimiter == " " else lambda cells: list(map(str.strip, cells))
    rows = [Row(line, tidied(cells)) for line, cells in zip(lines, split, strict=True)]
    return Grid(rows, delimiter, "\n".join(comments))


def _delimiter(lines: Sequence[str]) -> str:
    for delimiter in ";\t|,":
        holding = [line for line in lines if delimiter in line]
        # Short files may have as many lines of counts and titles as of data.
        if not holding or delimiter not in "".join(lines[-2:]):
            continue
        if delimiter == "," and all(
            re.fullmatch(r"([^\s,]++\s++)++(\d++,\d++|[^\s,]++|\s)++", line) for line in holding
        ):
            continue  # Decimal commas between spaces.
        if delimiter == "\t" and any(
            re.search(r"(^|\s)[\d.]++ ++[\d.]++(\s|$)", line) for line in lines
        ):
            continue  # Tabs and spaces, mixed.
        return delimiter
    return " "


def _with_their_units(words: list[str]) -> list[str]:
    cells = words[:1]
    for place, word in enumerate(words[1:], 1):
        # A node may be called m, but only in the first two places.
        if place > 2 and word.lower() in TO_KM and _DIGITS.fullmatch(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


@lru_cache(maxsize=4096)
def amount(cell: str) -> float | None:
    """Roughly the number in a cell, to tell a table's shape by: 0 for nothing, None for text."""
    if cell.lower() in _NOTHING:
        return 0.0
    if len(cell) < 60 and (parts := re.match(WITH_UNIT, cell)) and unit_key(parts[2]) in KNOWN:
        cell = parts[1]
    if not _DIGITS.fullmatch(cell):
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return float(re.sub(r"\D", "", cell))


def is_number(cell: str) -> bool:
    return cell.lower() not in _NOTHING and amount(cell) is not None


def is_fraction(cell: str) -> bool:
    """Such a cell is a length or a weight, and no node."""
    return is_number(cell) and not (amount(cell) or 0.0).is_integer()


def is_running(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    first = int(cells[0] == "1") if len(cells) else 0
    return all(cell == str(number) for number, cell in enumerate(cells, first))
