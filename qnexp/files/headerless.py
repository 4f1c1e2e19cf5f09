"""Tables of node pairs that have no header: lists of pairs, and matrices."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.files.columns import Column, missing_from, plain
from qnexp.files.delimited import Header
from qnexp.files.grid import Grid, Row, is_number, split_grid
from qnexp.files.labelled_matrix import by_labels
from qnexp.files.matrix import Matrix, by_place
from qnexp.files.names import CERTAIN_SOURCE_NAMES
from qnexp.files.pair_list import find_pair_list
from qnexp.files.sheet import Layout, Sheet
from qnexp.files.text import file_error

THIRD_COLUMN, ENTRIES = "column 3", "entries"
"""The headings that a list's and a matrix's numbers get."""
_MOST_TITLES = 5
_MOST_ROWS = 20_000


class Pairs(NamedTuple):
    """What a caller knows of its table of node pairs."""

    header: str
    """An example, for messages."""
    is_node: Callable[[str], bool] = lambda _: True
    full_diagonal: bool = False
    """Whether a matrix may have numbers on its diagonal."""


def headerless_sheet(
    path: Path, text: str, header: Header, columns: Sequence[Column], pairs: Pairs
) -> Sheet | None:
    """None if the likeliest `header` is one after all."""
    named = not missing_from(header.headings, columns) and not _is_prose(text, header)
    known = sum(any(c.rank(name) is not None for c in columns) for name in header.headings)
    if named and (
        known > 2 or any(plain(name) in CERTAIN_SOURCE_NAMES for name in header.headings)
    ):
        return None
    is_data = not named or any(map(is_number, header.headings))
    if not (is_data or text.count("\n") < len(header.headings) + 200):
        return None
    if (grid := split_grid(text)) is None or not grid.rows:
        return None
    if named and is_data:  # Is node1,node2,2020 a header? Not if those nodes come again.
        below = (row for row in grid.rows if row.line > header.last_line)
        is_data = any(end in header.headings[:2] for row in below for end in row.cells[:2])
    # An empty row is a triangle's first or last, or else a spacer.
    filled = [row for row in grid.rows if any(row.cells)]
    layouts = [grid.rows, filled] if len(filled) < len(grid.rows) else [filled]
    for matrix in (matrix for rows in layouts for matrix in _matrices(path, rows)):
        if _is_meant(path, matrix, grid, pairs) and (is_data or len(matrix.nodes) > 2):
            return _from_matrix(matrix, grid)
    return _from_list(path, grid, pairs, text.endswith("\n")) if is_data else None


def _is_prose(text: str, header: Header) -> bool:
    """A comment such as "# links from source to target" is as wide as no row."""
    line, *below = text.split("\n", header.line + 50)[header.line - 1 : header.line + 50]
    widths = {len(row.partition("#")[0].split()) for row in below if not row.startswith("%")}
    return (
        header.delimiter == " "
        and line.startswith(("#", "%"))
        and len(header.headings) not in widths
    )


def _matrices(path: Path, rows: list[Row]) -> Iterator[Matrix]:
    """The ways in which the rows are a matrix, likeliest first."""
    for start in range(min(_MOST_TITLES + 1, len(rows) - 1) if len(rows) < _MOST_ROWS else 0):
        above, rest = [row.filled for row in rows[:start]], rows[start:]
        if any(len(cells) > 1 and all(map(is_number, cells)) for cells in above):
            return
        title = "\n".join(map(" ".join, above))
        if matrix := by_labels(path, rest, title):
            yield matrix
        if all(len(cells) < 2 for cells in above):
            counts = {cell for cells in above for cell in cells if is_number(cell)}
            for top, left in ((False, False), (False, True), (True, False)):
                matrix = by_place(rest, top, left, title)
                if matrix and counts <= {str(len(matrix.nodes))}:
                    yield matrix


def _is_meant(path: Path, matrix: Matrix, grid: Grid, pairs: Pairs) -> bool:
    if matrix.sides == 2 and not all(map(is_number, matrix.nodes)):
        return True
    if not matrix.is_hollow:
        return len(matrix.nodes) > 3 and (pairs.full_diagonal or matrix.is_symmetric)
    if matrix.is_symmetric or not all(
        _could_be_pair(row, pairs) for row in grid.rows if row.filled
    ):
        return True
    raise file_error(
        path,
        None,
        f"could be a matrix of {len(matrix.nodes)} nodes that is not symmetric, or a list of "
        f"{len(grid.rows)} pairs. For a list, add the header {pairs.header}; for a matrix, put "
        "the nodes' names above the columns and before the rows",
    )


def _could_be_pair(row: Row, pairs: Pairs) -> bool:
    ends = set(row.cells[:2])
    return (
        len(row.cells) <= 3
        and len(ends) == 2
        and all(end.isalnum() and pairs.is_node(end) for end in ends)
    )


def _from_matrix(matrix: Matrix, grid: Grid) -> Sheet:
    rows = [
        Row(line, [matrix.nodes[row], matrix.nodes[column], cell])
        for (row, column), (line, cell) in matrix.entries.items()
    ]
    layout = Layout("a matrix", f"{grid.comments}\n{matrix.title}", matrix.nodes, matrix.sides > 0)
    return Sheet(None, ["source", "target", ENTRIES], _frame(rows), grid.delimiter, layout)


def _from_list(path: Path, grid: Grid, pairs: Pairs, terminated: bool) -> Sheet | None:
    if (found := find_pair_list(path, grid.rows, pairs.header)) is None:
        return None
    headings = ["source", "target", *(f"column {place + 1}" for place in range(2, found.width))]
    layout = Layout("a list with no header", f"{grid.comments}\n{found.title}")
    return Sheet(None, headings, _frame(found.rows), grid.delimiter, layout, terminated)


def _frame(rows: Sequence[Row]) -> pl.DataFrame:
    lines = pl.Series("line", [row.line for row in rows], pl.Int64)
    texts = pl.Series("cells", ["\0".join(row.cells) for row in rows], pl.String)
    return pl.DataFrame([lines, texts.str.split("\0")])
