"""Tables of node pairs that have no header: lists of pairs, and matrices."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.formats.columns import (
    CERTAIN_SOURCE_NAMES,
    SOURCE_NAMES,
    TARGET_NAMES,
    Column,
    missing_from,
    plain,
)
from qnexp.formats.matrix import MOST_TITLES, Matrix, Row, as_whole, matrices
from qnexp.formats.numbers import DIGITS, TO_KM, amount, is_fraction, is_number, is_running
from qnexp.formats.sheet import Header, Layout, Sheet, dialect
from qnexp.messages import file_error, note, quoted, some, warn

_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#|%|//)(?:\s.*|$)|^(?:#|%|//).*")
_WORD = re.compile(r'"[^"]*+"(?!\S)|\S++')
_SNIFFED_LINES = 200
THIRD_COLUMN, ENTRIES = "column 3", "entries"
"""The headings that a list's and a matrix's numbers get."""
_END_NAMES = frozenset(map(plain, (*SOURCE_NAMES, *TARGET_NAMES)))
_MOST_ROWS_ABOVE = 10


class Grid(NamedTuple):
    rows: list[Row]
    """Without comments and empty lines."""
    delimiter: str
    comments: str
    revised: bool


class Pairs(NamedTuple):
    """What a caller knows of its table of node pairs."""

    header: str
    """An example, for messages."""
    is_node: Callable[[str], bool] = lambda _: True
    full_diagonal: bool = False
    """Whether a matrix may have numbers on its diagonal."""


class PairList(NamedTuple):
    rows: list[Row]
    width: int
    title: str


def headerless_sheet(
    path: Path,
    text: str,
    header: Header,
    columns: Sequence[Column],
    pairs: Pairs,
    delimiter: str | None,
) -> Sheet | None:
    """None if the likeliest `header` is one after all. The `delimiter` need not be known."""
    named = not missing_from(header.headings, columns) and not _is_prose(text, header)
    known = sum(any(c.rank(name) is not None for c in columns) for name in header.headings)
    if named and (
        known > 2 or any(plain(name) in CERTAIN_SOURCE_NAMES for name in header.headings)
    ):
        return None
    is_data = not named or any(map(is_number, header.headings))
    if not (is_data or text.count("\n") < len(header.headings) + 200):
        return None
    if (grid := _split_grid(text, delimiter)) is None or not grid.rows:
        return None
    if named and is_data:  # Is node1,node2,2020 a header? Not if those nodes come again.
        below = (row for row in grid.rows if row.line > header.last_line)
        is_data = any(end in header.headings[:2] for row in below for end in row.cells[:2])
    # An empty row is a triangle's first or last, or else a spacer.
    filled = [row for row in grid.rows if any(row.cells)]
    layouts = [grid.rows, filled] if len(filled) < len(grid.rows) else [filled]
    for matrix in (matrix for rows in layouts for matrix in matrices(path, rows)):
        if _is_meant(path, matrix, grid, pairs) and (is_data or len(matrix.nodes) > 2):
            return _from_matrix(path, matrix, grid)
    return _from_list(path, grid, pairs, text.endswith("\n")) if is_data else None


def _split_grid(text: str, delimiter: str | None) -> Grid | None:
    """None if quotes do not pair up."""
    lines, comments = {}, []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" ")
        if ("#" in line or "%" in line or "//" in line) and (comment := _COMMENT.search(line)):
            comments.append(comment[0])
            line = line[: comment.start()].rstrip()
        if line.strip():
            lines[number] = line
    sniffed, revised = [line[:1000] for line in list(lines.values())[-_SNIFFED_LINES:]], False
    if delimiter is None:
        delimiter = _delimiter(sniffed)
        if revised := delimiter in "\t," and _is_list_between_blanks(sniffed, delimiter):
            delimiter = " "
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
    return Grid(rows, delimiter, "\n".join(comments), revised)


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


def _is_list_between_blanks(lines: Sequence[str], delimiter: str) -> bool:
    """Whether the commas are inside names, or the tabs stand for spaces."""
    words = [_WORD.findall(line) for line in lines]
    start = next(at for at, each in enumerate(words) if len(each) == len(words[-1]))
    if start > MOST_TITLES or any(delimiter in line for line in lines[:start]):
        return False
    rows, cells = words[start:], [line.split(delimiter) for line in lines[start:]]
    width = len(rows[0])
    if width < 2 or any(len(row) != width or not all(map(is_number, row[2:3])) for row in rows):
        return False
    if any(word != word.strip(",") for row in rows for word in row):
        return False
    if not any(" " in cell.strip() for row in cells for cell in row):
        return False
    # The delimiter may give a list too, such as Hub,Site 1. Then only nodes that come again tell.
    is_list = len(set(map(len, cells))) == 1 and all(
        amount(cell.strip()) is not None for row in cells for cell in row[2:3]
    )
    if is_list and len(cells[0]) > 2:
        return False
    come_again = not {row[0] for row in rows}.isdisjoint(row[1] for row in rows)
    return come_again or (width > 2 and not is_list)


def _with_their_units(words: list[str]) -> list[str]:
    cells = words[:1]
    for place, word in enumerate(words[1:], 1):
        # A node may be called m, but only in the first two places.
        if place > 2 and word.lower() in TO_KM and DIGITS.fullmatch(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _is_prose(text: str, header: Header) -> bool:
    """A comment such as "# links from source to target" is as wide as no row."""
    line, *below = text.split("\n", header.line + 50)[header.line - 1 : header.line + 50]
    widths = {len(row.partition("#")[0].split()) for row in below if not row.startswith("%")}
    return (
        header.delimiter == " "
        and line.startswith(("#", "%"))
        and len(header.headings) not in widths
    )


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


def _from_matrix(path: Path, matrix: Matrix, grid: Grid) -> Sheet:
    top = [matrix.entries.get((0, column), (0, "0"))[1] for column in range(1, len(matrix.nodes))]
    if not matrix.sides and len(top) > 2 and is_running(list(map(as_whole, top))):
        warn(
            f"{path.name}: the first row counts up, but is read as a node's entries; if it holds "
            "labels, leave its first cell empty or write a word there"
        )
    rows = [
        Row(line, [matrix.nodes[row], matrix.nodes[column], cell])
        for (row, column), (line, cell) in matrix.entries.items()
    ]
    layout = Layout(
        "a matrix",
        f"{grid.comments}\n{matrix.title}",
        matrix.nodes,
        matrix.sides > 0,
        matrix.revised,
    )
    return Sheet(None, ["source", "target", ENTRIES], _frame(rows), grid.delimiter, layout)


def _from_list(path: Path, grid: Grid, pairs: Pairs, terminated: bool) -> Sheet | None:
    if (found := _find_pair_list(path, grid.rows, pairs.header)) is None:
        return None
    headings = ["source", "target", *(f"column {place + 1}" for place in range(2, found.width))]
    layout = Layout(
        "a list with no header", f"{grid.comments}\n{found.title}", revised=grid.revised
    )
    return Sheet(None, headings, _frame(found.rows), grid.delimiter, layout, terminated)


def _frame(rows: Sequence[Row]) -> pl.DataFrame:
    lines = pl.Series("line", [row.line for row in rows], pl.Int64)
    texts = pl.Series("cells", ["\0".join(row.cells) for row in rows], pl.String)
    return pl.DataFrame([lines, texts.str.split("\0")])


def _find_pair_list(path: Path, rows: list[Row], header: str) -> PairList | None:
    """`header` is the one that messages advise."""
    rows = [row for row in rows if any(row.cells)]
    widths = [len(row.cells) if len(row.filled) > 1 else 0 for row in rows]
    # Of equally common widths the widest wins: counts and total rows are narrower.
    counted = Counter(filter(None, widths))
    if not (width := max(counted, key=lambda each: (counted[each], each), default=0)):
        return None
    start = widths.index(width)
    start += _counts_in_a_pairs_place(path, rows[start], rows[start + 1 :], header)
    above, body = rows[:start], rows[start:]
    pairs = [row.cells[:2] for row in body if len(row.cells) == width and all(row.cells[:2])]
    nodes = {end for pair in pairs for end in pair}
    counts = [row for row in above if len(row.filled) < 3 and "".join(row.filled).isdecimal()]
    titles = [row for row in above[:_MOST_ROWS_ABOVE] if row not in counts]
    is_lost_pair = (len(row.filled) > 1 and not nodes.isdisjoint(row.cells[:2]) for row in titles)
    if start > _MOST_ROWS_ABOVE or any(is_lost_pair) or not _are_pairs(path, body, header):
        return None
    if counts:
        _check_counts(path, counts, pairs)
    title = "\n".join(" ".join(row.filled) for row in titles)
    if titles:
        note(f"{path.name}, line {titles[0].line}: {quoted(title)} is read as a title")
    return PairList(body, width, title)


def _counts_in_a_pairs_place(path: Path, first: Row, rest: list[Row], header: str) -> bool:
    """Whether a first row that is as wide as the others counts nodes and links."""
    nodes = {end for row in rest for end in row.cells[:2]}
    if first.filled != [str(len(nodes)), str(len(rest))] or not rest:
        return False
    if len(nodes) == len(rest) or nodes.isdisjoint(first.filled) or len(rest[0].filled) > 2:
        return True
    raise file_error(
        path,
        first.line,
        f"could count {len(nodes)} nodes and {some(len(rest), 'link')}, or be the link "
        f"{'–'.join(first.filled)}. For counts, start the line with #; for a link, add the "
        f"header {header}, with as many names as there are columns",
    )


def _are_pairs(path: Path, body: list[Row], header: str) -> bool:
    """False if the first row is a header with unknown names, or the cells do not fit."""
    (line, first), rest = body[0], [row.cells for row in body[1:]]
    if len(first) > 2 and amount(first[2]) is None:
        return False
    if any(is_fraction(end) for row in body for end in row.cells[:2]):
        return False
    diagonal = (amount(row.cells[n]) for n, row in enumerate(body) if n < len(row.cells))
    if 2 < len(body) < len(first) and set(diagonal) == {0}:
        cause = f"a matrix of {len(first)} columns has only {len(body)} rows; is it cut off?"
        raise file_error(path, body[-1].line, cause)
    comes_again = any(end in first[:2] for cells in rest for end in cells[:2])
    if not (comes_again or any(map(is_number, first))):
        if not rest or not _END_NAMES.isdisjoint(map(plain, first)):
            return False
        raise file_error(
            path,
            line,
            f"{quoted(first[0])} and {quoted(first[1])} could be headings or nodes. For headings, "
            "call them source and target; for nodes, add such a header above them",
        )
    are_whole = all(cells[2].isdecimal() for cells in [first, *rest] if cells[2:])
    if len(first) > 3 and rest and are_whole and is_running([row.cells[0] for row in body]):
        raise file_error(
            path,
            line,
            "the first column could number the rows or name a node. Add a header that says "
            f"which: id,{header} or {header},…",
        )
    return True


def _check_counts(path: Path, rows: list[Row], pairs: list[list[str]]) -> None:
    """Leading counts are of nodes, of links, or of both. Links may be listed both ways."""
    counts = [cell for row in rows for cell in row.filled]
    nodes = len({end for pair in pairs for end in pair})
    links = {str(len(pairs)), str(len(set(map(frozenset, pairs))))}
    mismatch = (
        f"the file starts with the count {quoted(' and '.join(counts))}, but lists "
        f"{some(nodes, 'node')} and {some(len(pairs), 'link')}"
    )
    match counts:
        case [count] if count == str(nodes) or count in links:
            pass
        case [_, _] if any(a == str(nodes) and b in links for a, b in (counts, counts[::-1])):
            pass
        case [_, count] if count in links:
            warn(f"{path.name}: {mismatch}; a node without links is left out")
        case _:
            raise file_error(path, rows[0].line, f"{mismatch}; is it cut off?")
