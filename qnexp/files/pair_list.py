"""Recognises a list of node pairs that has no header, below any titles and counts."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from qnexp.files.columns import plain
from qnexp.files.grid import Row, amount, is_fraction, is_number, is_running
from qnexp.files.names import SOURCE_NAMES, TARGET_NAMES
from qnexp.files.quoting import quoted, some
from qnexp.files.remarks import doubt, note
from qnexp.files.text import file_error

_END_NAMES = frozenset(map(plain, (*SOURCE_NAMES, *TARGET_NAMES)))
_MOST_ROWS_ABOVE = 10


class PairList(NamedTuple):
    rows: list[Row]
    width: int
    title: str


def find_pair_list(path: Path, rows: list[Row], header: str) -> PairList | None:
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
            doubt(f"{path.name}: {mismatch}; a node without links is left out")
        case _:
            raise file_error(path, rows[0].line, f"{mismatch}; is it cut off?")
