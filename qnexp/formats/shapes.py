"""The tables of node pairs that need no header: a matrix, and a list of pairs."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.formats.numbers import NO_VALUE, is_number, without_point
from qnexp.formats.sheet import TOTAL, Sheet, cells_of, split_rows
from qnexp.formats.text import tidy
from qnexp.messages import file_error, listed, note, quoted

THIRD_COLUMN, ENTRIES = "column 3", "entries"
"""The headings that a list's and a matrix's numbers get."""
_COMMENT = re.compile(r"(?m)^ *(?:#(?!N/)|%|//).*|[ \t](?:#|//)(?: .*|$)")
_ZERO = re.compile(r"(?i)[-+]?0*[.,]?0*(e[-+]?\d+)?|x")
_INFINITE = ("inf", "∞")
_MOST_TITLES = 5
_Rows = list[list[str]]


class Pairs(NamedTuple):
    """What a caller knows of its table of node pairs."""

    header: str
    """An example, for messages."""
    full_diagonal: bool = False
    """Whether its numbers are weights, which may stand on a diagonal and are never infinite."""


class _Matrix(NamedTuple):
    top: list[str]
    left: list[str]
    cells: _Rows
    labelled: bool = True

    @property
    def nodes(self) -> list[str]:
        is_upper = self.top[:-1] == self.left[1:]  # A triangle that leaves out its diagonal.
        return list(dict.fromkeys(self.left + self.top if is_upper else self.top + self.left))


def shape_of(path: Path, text: str, delimiters: str, pairs: Pairs) -> Sheet | None:
    """The text as a matrix or as a list, with a row for each pair. None if it is neither."""
    comments, text = _COMMENT.findall(text), _COMMENT.sub("", text)
    sample = "\n".join(line[:1000] for line in text.rstrip().rsplit("\n", 20)[-20:])
    delimiter = max(delimiters, key=lambda each: _fit(sample, each))
    frame = split_rows(path, text, delimiter)
    frame = frame.filter(~pl.col("cells").list.join("").str.contains(r"^[\s-]*$"))
    rows = [list(map(tidy, cells)) for cells in frame["cells"].to_list()]
    for start, first in enumerate(rows[:-1][: _MOST_TITLES + 1]):
        if matrix := _labelled(path, rows[start:]) or _square(path, rows[start:], pairs):
            title = "\n".join([*comments, *map(" ".join, rows[:start]), first[0]])
            header, frame = ["source", "target", ENTRIES], _entries(matrix, frame, pairs)
            return Sheet(frame, header, delimiter, title, "a matrix", matrix.nodes, matrix.labelled)
        if sum(map(is_number, first)) > 1:  # It is no title.
            break
    if (first_pair := _start_of_list(path, rows, frame["line"], pairs)) is None:
        return None
    numbers = [f"column {place + 1}" for place in range(2, len(rows[first_pair]))]
    if titles := [" ".join(filter(None, row)) for row in rows[:first_pair]]:
        note(f"{path.name}: read {listed(titles)} as a title")
    title = "\n".join([*comments, *titles])
    return Sheet(frame[first_pair:], ["source", "target", *numbers], delimiter, title, "a list")


def _fit(sample: str, delimiter: str) -> int:
    """Points for each row that it splits into two names, and more if a number follows them."""
    return sum(
        1 if re.search("[,;|]", "".join(cells[:2])) else min(len(cells), 3)
        for cells in cells_of(sample, delimiter, strict=False)
        if len(cells) > 1 and _are_entries(cells[2:3])
    )


def _is_empty(cell: str) -> bool:
    return cell.lower() in NO_VALUE + _INFINITE or bool(_ZERO.fullmatch(cell))


def _are_entries(cells: Sequence[str]) -> bool:
    return all(_is_empty(cell) or is_number(cell) for cell in map(str.strip, set(cells)))


def _label(cell: str) -> str:
    """2.0 and 2,0 are the node 2."""
    return without_point(re.sub(r"^(\d+),00?$", r"\1", cell))


def _has_fractions(names: Iterable[str]) -> bool:
    """Such cells are lengths or weights, and no nodes."""
    return any(re.fullmatch(r"\d+[.,]\d+", without_point(name)) for name in names)


def _count_up(labels: Sequence[str]) -> bool:
    return all(label == str(n) for n, label in enumerate(labels, int(labels[0] == "1")))


def _labelled(path: Path, rows: _Rows) -> _Matrix | None:
    """A matrix with labels above and before it, which may be a triangle."""
    if len(rows) > 2 * len(head := rows[0]):
        return None
    left, body = [_label(row[0]) for row in rows[1:]], [row[1:] for row in rows[1:]]
    spellings = {label.casefold(): label for label in left}
    labels = [_label(cell) for cell in head if cell and not TOTAL.fullmatch(cell)]
    top = [each if each in left else spellings.get(each.casefold(), each) for each in labels]
    top = top[1:] if head[0] and top and top[0] not in left else top  # Spaces leave no corner.
    if len(top) < 2 or is_number(head[0]) or 2 * len({*top} & {*left}) < len(top):
        return None
    # The first row and column of any symmetric matrix are alike, labels or not.
    are_entries = _are_entries([*head, *left]) and _is_empty("".join(body[0][:1]))
    if _has_fractions(top) or (are_entries and not _count_up(top)):
        return None
    widths, is_shifted = list(map(len, body)), top[:-1] == left[1:] or top[1:] == left[:-1]
    is_whole = min(widths) >= len(top) or widths == sorted(set(widths))  # Or a lower triangle.
    odd = (Counter(top) - Counter({*left})) + (Counter(left) - Counter({*top}))
    if odd and not is_shifted:
        flaw = f"needs one row and one column for {listed(odd)}; is it cut off, or misspelt?"
    elif not is_whole or any(any(row[len(head) - (head[0] != top[0]) :]) for row in body):
        flaw = f"has {len(top)} columns, but not all its rows do. Fill gaps with 0; is it cut off?"
    else:
        return _Matrix(top, left, body)
    if head[0]:  # Only an empty corner proves that a matrix was meant.
        return None
    raise file_error(path, None, f"the matrix {flaw}")


def _square(path: Path, rows: _Rows, pairs: Pairs) -> _Matrix | None:
    """A whole matrix with labels on one side or on none. Its diagonal tells it from a list."""
    if all(len(row) > 1 and not row[-1] for row in rows):  # Some programs end a row in a comma.
        rows = [row[:-1] for row in rows]
    size, labels = len(rows[-1]), None
    if abs(len(rows) - size) > 1 or any(len(row) != size for row in rows):
        return None
    if len(rows) != size:
        labels = rows[0] if len(rows) > size else [row[0] for row in rows]
        rows = rows[1:] if len(rows) > size else [row[1:] for row in rows]
    nodes = [_label(str(label)) for label in labels or range(size)]
    are_labels = len({*nodes} - {""}) == len(nodes) > 1
    are_labels &= _count_up(nodes or [""]) or not any(map(is_number, nodes))
    is_hollow = all(_is_empty(row[place]) for place, row in enumerate(rows))
    is_hollow |= pairs.full_diagonal and len(rows) > 3
    if not (are_labels and is_hollow and all(map(_are_entries, rows))):
        return None
    is_symmetric = rows == [list(column) for column in zip(*rows, strict=True)]
    may_be_a_list = size <= 3 and all(len({*row[:2]} - {""}) == 2 for row in rows)
    may_have_labels = size > 3 and _count_up(list(map(_label, rows[0][1:])))
    if not labels and (may_have_labels or (may_be_a_list and not is_symmetric)):
        cause = (
            "could be a matrix, with labels or without, or a list. For a list, add the header "
            f"{pairs.header}; for a matrix, put the nodes' names above and before it, with an "
            "empty corner"
        )
        raise file_error(path, None, cause)
    return _Matrix(nodes, nodes, rows, labels is not None)


def _entries(matrix: _Matrix, frame: pl.DataFrame, pairs: Pairs) -> pl.DataFrame:
    """`line` and `cells` for each entry of a matrix, whose rows are the frame's last."""
    rows = zip(frame["line"].tail(len(matrix.left)), matrix.left, matrix.cells, strict=True)
    gaps = set(filter(_is_empty, set().union(*matrix.cells)))
    gaps = {cell for cell in gaps if not (pairs.full_diagonal and cell.lower() in _INFINITE)}
    entries = [
        (line, f"{source}\0{target}\0{cell}")
        for line, source, cells in rows
        for target, cell in zip(matrix.top, cells, strict=False)
        if cell not in gaps
    ]
    frame = pl.DataFrame(entries, {"line": pl.Int64, "cells": pl.String}, orient="row")
    return frame.with_columns(pl.col("cells").str.split("\0"))


def _start_of_list(path: Path, rows: _Rows, lines: pl.Series, pairs: Pairs) -> int | None:
    """The first row of two nodes and perhaps numbers, below a title or counts of the network."""
    filled = [list(filter(None, row)) for row in rows]
    widths = Counter(len(row) for row in filled if len(row) > 1)
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    if not width or (len(widths) > 1 and widths[width] == 1 and len(rows) > 2):  # A bare triangle.
        return None
    start = list(map(len, filled)).index(width)
    first, rest = filled[start], [row[:2] for row in filled[start + 1 :] if len(row) >= width]
    later = {end for pair in rest for end in pair}
    nodes, links = later | {*first[:2]}, [first[:2], *rest]
    is_header = later.isdisjoint(first) and not any(map(is_number, first))
    if start > _MOST_TITLES or is_header or _has_fractions(nodes) or not _are_entries(first[2:3]):
        return None
    counts = {str(len(each)) for each in (nodes, links, set(map(frozenset, links)))}
    for line, row in zip(lines, filled[: start + 1], strict=False):
        if row is first:
            is_doubtful = row == [str(len(later)), str(len(rest))]
        else:
            is_doubtful = not {*row} <= counts and (row[0] in nodes or row[0].isdecimal())
        if is_doubtful:
            cause = (
                f"{quoted(' '.join(row))} could be a pair, a title, or counts for a file that is "
                f"cut off. Start the line with # to leave it out, or add the header {pairs.header}"
            )
            raise file_error(path, line, cause)
    return start
