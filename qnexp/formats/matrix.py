"""Recognises a matrix among rows of text: whole or a triangle, with labels or without."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from qnexp.errors import InputError
from qnexp.formats.columns import TOTAL_LABEL
from qnexp.formats.numbers import amount, is_fraction, is_number, is_running
from qnexp.formats.text import tidy
from qnexp.messages import file_error, listed, note

MOST_TITLES = 5
_MOST_ROWS = 20_000
_WHOLE = re.compile(r"\d{1,9}(\.0+|,00?|(\.\d{1,18})?[eE][+-]0?\d)")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Matrix(NamedTuple):
    nodes: list[str]
    entries: dict[tuple[int, int], tuple[int, str]]
    """The line and the text of each cell that is neither empty nor 0."""
    sides: int
    """How many of the top and the left have labels."""
    title: str
    revised: bool = False

    @property
    def is_hollow(self) -> bool:
        return all(row != column for row, column in self.entries)

    @property
    def is_symmetric(self) -> bool:
        return all(
            amount(cell) == amount(self.entries.get((column, row), (0, ""))[1])
            for (row, column), (_, cell) in self.entries.items()
        )


class _FlawError(Exception):
    pass


def matrices(path: Path, rows: list[Row]) -> Iterator[Matrix]:
    """The ways in which the rows are a matrix, likeliest first."""
    for start in range(min(MOST_TITLES + 1, len(rows) - 1) if len(rows) < _MOST_ROWS else 0):
        above, rest = [row.filled for row in rows[:start]], rows[start:]
        if any(len(cells) > 1 and all(map(is_number, cells)) for cells in above):
            return
        title = "\n".join(map(" ".join, above))
        labelled = partial(_by_labels, path, title=title)
        if matrix := _in_either_spelling(labelled, rest):
            yield matrix
        # Below an empty row, labels that are numbers would pass for a row of entries.
        is_below = not rest[0].filled and _by_place(rest, True, False, title)
        if is_below and (matrix := _in_either_spelling(labelled, rest[1:])):
            yield matrix._replace(revised=True)
        if all(len(cells) < 2 for cells in above):
            counts = {cell for cells in above for cell in cells if is_number(cell)}
            for top, left in ((False, False), (False, True), (True, False)):
                matrix = _in_either_spelling(
                    partial(_by_place, top=top, left=left, title=title), rest
                )
                if matrix and counts <= {str(len(matrix.nodes))}:
                    yield matrix


def _in_either_spelling(
    read: Callable[[list[Row]], Matrix | None], rows: list[Row]
) -> Matrix | None:
    """Labels keep their spelling, unless they are recognised only once 2.0 is written 2."""
    (line, top), *others = rows
    whole = [
        Row(line, list(map(as_whole, top))),
        *(Row(line, [as_whole(cells[0]), *cells[1:]]) for line, cells in others),
    ]
    if whole == rows:
        return read(rows)
    with suppress(InputError):
        if matrix := read(rows):
            return matrix
    matrix = read(whole)
    return matrix and matrix._replace(revised=True)


def as_whole(cell: str) -> str:
    return str(int(amount(cell) or 0)) if _WHOLE.fullmatch(cell) and not is_fraction(cell) else cell


def _by_place(rows: list[Row], top: bool, left: bool, title: str) -> Matrix | None:
    """The matrix with labels on the `top`, on the `left` or on neither, if the rows are one."""
    body = rows[top:]
    labels = _trimmed(rows[0].cells) if top else [row.cells[0] for row in body] if left else []
    labels = list(map(tidy, labels))
    if len(set(labels) - {""}) < len(labels) or len(body) < 2:
        return None
    if 2 * sum(map(is_number, labels)) > len(labels) and not is_running(labels):
        return None
    cells = [row.cells[left:] for row in body]
    size, first = len(cells), 0
    widths = [len(_trimmed(row)) for row in cells]
    # A triangle without its diagonal has a row fewer than it has nodes.
    if widths == list(range(1, size + 1)) and any(amount(_trimmed(row)[-1]) for row in cells):
        size, first, cells = size + 1, 1, list(map(_trimmed, cells))
    elif widths == list(range(size, 0, -1)) and any(amount(row[0]) for row in cells):
        size, cells = size + 1, list(map(_trimmed, cells))
    if (labels and len(labels) != size) or (offsets := _row_offsets(cells, size)) is None:
        return None
    entries = {}
    for place, (row, values, offset) in enumerate(zip(body, cells, offsets, strict=True), first):
        for column, cell in enumerate(values, offset):
            if (value := amount(cell)) is None:
                return None
            if value:
                entries[place, column] = row.line, cell
    return Matrix(labels or list(map(str, range(size))), entries, top + left, title)


def _row_offsets(cells: Sequence[list[str]], size: int) -> list[int] | None:
    """The column in which each row starts; None unless the rows are whole or a triangle."""
    if any(len(_trimmed(row)) > size for row in cells):
        return None
    widths = list(map(len, cells))
    if all(width >= size for width in widths[:-1]) and widths[-1] >= size - 1:
        return [0] * len(cells)
    for counted in (widths, [len(_trimmed(row)) for row in cells]):
        steps = {after - width for width, after in pairwise(counted)}
        if steps == {1} and counted[0] <= 1:
            return [0] * len(cells)
        if steps == {-1} and counted[-1] <= 1 and counted[0] <= size:
            return [size - width for width in counted]
    return None


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _by_labels(path: Path, rows: list[Row], title: str) -> Matrix | None:
    """None if the rows are no such matrix."""
    head = list(map(tidy, _trimmed(rows[0].cells)))
    body = [row for row in rows[1:] if row.filled]
    left = [tidy(row.cells[0]) for row in body]
    folded = {label.casefold(): label for label in left}
    if len(folded) == len(left):
        head = [folded.get(label.casefold(), label) for label in head]
    # Between spaces, and from R, the header has no cell above the labels.
    corner, top = (
        (head[0], head[1:])
        if head[1:] and (head[0] not in left or head[0] in head[1:])
        else (None, head)
    )
    totals = {label for label in top[-1:] + left[-1:] if re.match(TOTAL_LABEL, label)}
    if not _are_labels(corner, top, left, body):
        return None
    try:
        matrix = _placed(top, left, body, totals)
    except _FlawError as flaw:
        if corner == "":  # Only an empty corner proves that a matrix was meant.
            raise file_error(path, rows[0].line, f"the matrix {flaw}") from None
        return None
    if totals:
        note(f"{path.name}: left out {listed(sorted(totals))}, which sums up the matrix")
    return matrix._replace(title=f"{title}\n{corner or ''}")


def _are_labels(corner: str | None, top: list[str], left: list[str], body: list[Row]) -> bool:
    labels = {*top, *left}
    if len(labels) < 2 or "" in labels or len(set(top) & set(left)) < len(labels) // 2:
        return False
    # A stray word is refused later, with its line. A column of words is a list's.
    words = sum(amount(cell) is None for row in body for cell in row.cells[1:2])
    if 2 * words >= len(body) or not any(is_number(cell) for row in body for cell in row.cells[1:]):
        return False
    if not all(map(is_number, labels)):
        return True
    # The first row and column of any symmetric matrix are alike, labels or not.
    if top != left or any(map(is_fraction, top)) or is_number(corner or ""):
        return False
    if corner and amount(corner) == 0:
        return is_running(top)
    diagonal = {cell for place, row in enumerate(body, 1) for cell in row.cells[place : place + 1]}
    return corner not in diagonal or (len(top) > 2 and is_running(top))


def _placed(top: list[str], left: list[str], body: list[Row], totals: set[str]) -> Matrix:
    if twice := [label for side in (top, left) for label, n in Counter(side).items() if n > 1]:
        raise _FlawError(f"has the label {listed(twice[:1])} twice")
    if (offsets := _row_offsets([row.cells[1:] for row in body], len(top))) is None:
        raise _FlawError(f"has {len(top)} columns, but not all its rows do; is it cut off?")
    # An upper triangle may lack the first node's column, and the last node's row.
    labels = left + top if top[:-1] == left[1:] else top + left
    nodes = [label for label in dict.fromkeys(labels) if label not in totals]
    number = {label: place for place, label in enumerate(nodes)}
    entries = {
        (number[label], number[top[column]]): (row.line, cell)
        for label, row, offset in zip(left, body, offsets, strict=True)
        for column, cell in enumerate(row.cells[1:], offset)
        if amount(cell) != 0 and label in number and top[column] in number
    }
    lone = (set(top) ^ set(left)) - totals
    is_triangle = len({row < column for row, column in entries}) < 2
    if lone and not (is_triangle and lone <= {nodes[0], nodes[-1]}):
        cause = f"lacks a row or a column for {listed(sorted(lone))}; is it cut off, or misspelt?"
        raise _FlawError(cause)
    return Matrix(nodes, entries, 2, "")
