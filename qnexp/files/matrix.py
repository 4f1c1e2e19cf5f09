"""A matrix, whole or a triangle, and how one is read whose cells are placed by their order."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qnexp.files.grid import Row, amount, is_number, is_running
from qnexp.files.text import tidy


class Matrix(NamedTuple):
    nodes: list[str]
    entries: dict[tuple[int, int], tuple[int, str]]
    """The line and the text of each cell that is neither empty nor 0."""
    sides: int
    """How many of the top and the left have labels."""
    title: str

    @property
    def is_hollow(self) -> bool:
        return all(row != column for row, column in self.entries)

    @property
    def is_symmetric(self) -> bool:
        return all(
            amount(cell) == amount(self.entries.get((column, row), (0, ""))[1])
            for (row, column), (_, cell) in self.entries.items()
        )


def by_place(rows: list[Row], top: bool, left: bool, title: str) -> Matrix | None:
    """The matrix with labels on the `top`, on the `left` or on neither, if the rows are one."""
    body = rows[top:]
    labels = trimmed(rows[0].cells) if top else [row.cells[0] for row in body] if left else []
    labels = list(map(tidy, labels))
    if len(set(labels) - {""}) < len(labels) or len(body) < 2:
        return None
    if 2 * sum(map(is_number, labels)) > len(labels) and not is_running(labels):
        return None
    cells = [row.cells[left:] for row in body]
    size, first = len(cells), 0
    widths = [len(trimmed(row)) for row in cells]
    # A triangle without its diagonal has a row fewer than it has nodes.
    if widths == list(range(1, size + 1)) and any(amount(trimmed(row)[-1]) for row in cells):
        size, first, cells = size + 1, 1, list(map(trimmed, cells))
    elif widths == list(range(size, 0, -1)) and any(amount(row[0]) for row in cells):
        size, cells = size + 1, list(map(trimmed, cells))
    if (labels and len(labels) != size) or (offsets := row_offsets(cells, size)) is None:
        return None
    entries = {}
    for place, (row, values, offset) in enumerate(zip(body, cells, offsets, strict=True), first):
        for column, cell in enumerate(values, offset):
            if (value := amount(cell)) is None:
                return None
            if value:
                entries[place, column] = row.line, cell
    return Matrix(labels or list(map(str, range(size))), entries, top + left, title)


def row_offsets(cells: Sequence[list[str]], size: int) -> list[int] | None:
    """The column in which each row starts; None unless the rows are whole or a triangle."""
    if any(len(trimmed(row)) > size for row in cells):
        return None
    widths = list(map(len, cells))
    if all(width >= size for width in widths[:-1]) and widths[-1] >= size - 1:
        return [0] * len(cells)
    for counted in (widths, [len(trimmed(row)) for row in cells]):
        steps = {after - width for width, after in pairwise(counted)}
        if steps == {1} and counted[0] <= 1:
            return [0] * len(cells)
        if steps == {-1} and counted[-1] <= 1 and counted[0] <= size:
            return [size - width for width in counted]
    return None


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
