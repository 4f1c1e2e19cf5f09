"""A matrix with labels above and before it. They place each cell, so rows come in any order."""

import re
from collections import Counter
from pathlib import Path

from qnexp.files.grid import Row, amount, is_fraction, is_number, is_running
from qnexp.files.matrix import Matrix, row_offsets, trimmed
from qnexp.files.names import TOTAL_LABEL
from qnexp.files.quoting import listed
from qnexp.files.remarks import note
from qnexp.files.text import file_error, tidy


class _FlawError(Exception):
    pass


def by_labels(path: Path, rows: list[Row], title: str) -> Matrix | None:
    """None if the rows are no such matrix."""
    head = list(map(tidy, trimmed(rows[0].cells)))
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
    if (offsets := row_offsets([row.cells[1:] for row in body], len(top))) is None:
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
