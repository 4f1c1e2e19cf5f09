"""The tables of node pairs that need no header: a matrix, and a list of pairs."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qnexp.formats.columns import TOTAL_LABEL
from qnexp.formats.numbers import NO_VALUE, is_number, without_point
from qnexp.formats.sheet import Layout, cells_of, split_rows
from qnexp.formats.text import tidy
from qnexp.messages import file_error, listed, note, quoted

THIRD_COLUMN, ENTRIES = "column 3", "entries"
"""The headings that a list's and a matrix's numbers get."""
_COMMENT = re.compile(r"(?m)^ *(?:#(?!N/)|%|//).*|[ \t](?:#|//)(?: .*|$)")
_ZERO = re.compile(r"(?i)[-+]?0*[.,]?0*(e[-+]?\d+)?|inf|∞|x")
_MOST_TITLES = 5


class Pairs(NamedTuple):
    """What a caller knows of its table of node pairs."""

    header: str
    """An example, for messages."""
    full_diagonal: bool = False
    """Whether a matrix without labels may have numbers on its diagonal."""


class Shape(NamedTuple):
    headings: list[str]
    rows: pl.DataFrame
    """`line` and `cells`."""
    delimiter: str
    layout: Layout


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


_Found = tuple[list[_Row], Layout]
"""A row for each pair, and what the file says of them."""


def shape_of(path: Path, text: str, delimiters: str, pairs: Pairs) -> Shape | None:
    """The text as a matrix or as a list, each with a row for a pair. None if it is neither."""
    comments, text = _COMMENT.findall(text), _COMMENT.sub("", text)
    sample = "\n".join(line[:1000] for line in text.rstrip().rsplit("\n", 20)[-20:])
    delimiter = max(delimiters, key=lambda each: _fit(sample, each))
    rows = [
        _Row(line, list(map(tidy, cells)))
        for line, cells in split_rows(path, text, delimiter).iter_rows()
    ]
    if not (found := _matrix(path, rows, pairs) or _pair_list(path, rows, pairs)):
        return None
    body, layout = found
    numbers = (
        [ENTRIES] if layout.nodes else [f"column {n + 1}" for n in range(2, len(body[0].cells))]
    )
    lines = pl.Series("line", [row.line for row in body], pl.Int64)
    texts = pl.Series("cells", ["\0".join(row.cells) for row in body], pl.String)
    headings, frame = ["source", "target", *numbers], pl.DataFrame([lines, texts.str.split("\0")])
    preamble = "\n".join([*comments, layout.preamble])
    return Shape(headings, frame, delimiter, layout._replace(preamble=preamble))


def _fit(sample: str, delimiter: str) -> int:
    """Points for each row that it splits into two names, and more if a number follows them."""
    return sum(
        1 if re.search("[,;|]", "".join(cells[:2])) else min(len(cells), 3)
        for cells in cells_of(sample, delimiter, strict=False)
        if len(cells) > 1 and all(_is_entry(cell.strip()) for cell in cells[2:3])
    )


def _is_empty(cell: str) -> bool:
    return cell.lower() in NO_VALUE or bool(_ZERO.fullmatch(cell))


def _is_entry(cell: str) -> bool:
    return _is_empty(cell) or is_number(cell)


def _title(rows: Sequence[_Row]) -> str:
    return "\n".join(" ".join(row.filled) for row in rows)


def _matrix(path: Path, rows: list[_Row], pairs: Pairs) -> _Found | None:
    for start, first in enumerate(rows[: min(_MOST_TITLES + 1, len(rows) - 1)]):
        found = _labelled(path, first, rows[start + 1 :]) or _square(path, rows[start:], pairs)
        if found:
            title = f"{_title(rows[:start])}\n{first.cells[0]}"  # The corner may give the unit.
            return found[0], found[1]._replace(preamble=title)
        if sum(map(is_number, first.cells)) > 1:  # It is no title.
            break
    return None


def _entries(top: Sequence[str], left: Sequence[str], body: Sequence[_Row]) -> Iterator[_Row]:
    for source, (line, cells) in zip(left, body, strict=True):
        for target, cell in zip(top, cells, strict=False):
            if not _is_empty(cell):
                yield _Row(line, [source, target, cell])


def _label(cell: str) -> str:
    """2.0 and 2,0 are the node 2."""
    return without_point(re.sub(r"^(\d+),00?$", r"\1", cell))


def _count_up(labels: Sequence[str]) -> bool:
    return all(label == str(n) for n, label in enumerate(labels, int(labels[0] == "1")))


def _labelled(path: Path, head: _Row, rows: list[_Row]) -> _Found | None:
    """A matrix with labels above and before it, which may be a triangle."""
    left = [_label(row.cells[0]) for row in rows]
    spellings = {label.casefold(): label for label in left}
    corner, *top = (
        label if label in left else spellings.get(label.casefold(), label)
        for label in map(_label, head.cells)
    )
    if corner in left and corner not in top:  # Between spaces, the corner has no cell.
        corner, top = "", [corner, *top]
    while top and not top[-1]:
        top.pop()
    labels = dict.fromkeys(left + top if top[:-1] == left[1:] else top + left)
    if len(labels) < 2 or "" in labels or len(set(top) & set(left)) < len(labels) // 2:
        return None
    body = [_Row(line, cells[1:]) for line, cells in rows]
    if 2 * sum(all(map(_is_entry, row.cells[:1])) for row in body) <= len(body):
        return None
    if all(map(is_number, labels)):
        # The first row and column of any symmetric matrix are alike, labels or not.
        diagonal = [cell for place, row in enumerate(body) for cell in row.cells[place : place + 1]]
        is_entry = corner in diagonal or (corner and _is_empty(corner))
        if top != left or is_number(head.cells[0]) or not all(map(str.isdecimal, top)):
            return None
        if is_entry and not _count_up(top):
            return None
    totals = {label for label in (top[-1], left[-1]) if re.match(TOTAL_LABEL, label)}
    nodes = [label for label in labels if label not in totals]
    entries = [row for row in _entries(top, left, body) if totals.isdisjoint(row.cells[:2])]
    place, widths = {node: n for n, node in enumerate(nodes)}, [len(row.cells) for row in body]
    is_triangle = len({place[a] < place[b] for _, (a, b, _) in entries}) < 2
    lone = (set(top) ^ set(left)) - totals
    if twice := [label for side in (top, left) for label, n in Counter(side).items() if n > 1]:
        flaw = f"has the label {quoted(twice[0])} twice"
    elif any(any(row.cells[len(top) :]) for row in body) or (
        min(widths) < len(top) and widths != sorted(set(widths))
    ):
        flaw = f"has {len(top)} columns, but not all its rows do. Fill gaps with 0; is it cut off?"
    elif lone and not (is_triangle and lone <= {nodes[0], nodes[-1]}):
        flaw = f"lacks a row or a column for {listed(sorted(lone))}; is it cut off, or misspelt?"
    else:
        return entries, Layout("a matrix", nodes=nodes)
    if head.cells[0]:  # Only an empty corner proves that a matrix was meant.
        return None
    raise file_error(path, head.line, f"the matrix {flaw}")


def _square(path: Path, rows: list[_Row], pairs: Pairs) -> _Found | None:
    """A whole matrix with labels on one side or on none. Its diagonal tells it from a list."""
    size, labels = len(rows[-1].cells), None
    if any(len(row.cells) != size for row in rows) or abs(len(rows) - size) > 1:
        return None
    if len(rows) > size:
        labels, rows = rows[0].cells, rows[1:]
    elif len(rows) < size:
        labels, rows = [row.cells[0] for row in rows], [_Row(n, cells[1:]) for n, cells in rows]
    nodes = [_label(str(label)) for label in labels or range(len(rows))]
    if len(set(nodes) - {""}) < len(nodes) or (any(map(is_number, nodes)) and not _count_up(nodes)):
        return None
    entries = list(_entries(nodes, nodes, rows))
    cells = {(source, target): cell for _, (source, target, cell) in entries}
    is_hollow = all(source != target for source, target in cells)
    if not cells or not all(map(is_number, cells.values())):
        return None
    if not (is_hollow or (pairs.full_diagonal and len(rows) > 3)):
        return None
    is_symmetric = all(cells.get(pair[::-1]) == cell for pair, cell in cells.items())
    is_list = size <= 3 and all(len({*row.cells[:2]} - {""}) == 2 for row in rows)
    may_have_labels = size > 3 and _count_up(list(map(_label, rows[0].cells[1:])))
    if not labels and (may_have_labels or (is_list and not is_symmetric)):
        cause = (
            "could be a matrix, with labels or without, or a list. For a list, add the header "
            f"{pairs.header}; for a matrix, put the nodes' names above and before it, with an "
            "empty corner"
        )
        raise file_error(path, None, cause)
    return entries, Layout("a matrix", nodes=nodes, labelled=labels is not None)


def _pair_list(path: Path, rows: list[_Row], pairs: Pairs) -> _Found | None:
    """Two nodes and perhaps numbers in each row, below any title or counts of nodes and links."""
    widths = Counter(len(row.filled) for row in rows if len(row.filled) > 1)
    if not (width := max(widths, key=lambda each: (widths[each], each), default=0)):
        return None
    if len(widths) > 1 and widths[width] == 1 and len(rows) > 2:  # A triangle without labels.
        return None
    start = next(place for place, row in enumerate(rows) if len(row.filled) == width)
    above, body = rows[:start], rows[start:]
    first, rest = body[0].filled, [row.cells[:2] for row in body[1:] if len(row.filled) >= width]
    later_nodes = {end for pair in rest for end in pair}
    nodes = later_nodes | set(first[:2])
    is_fraction = (re.fullmatch(r"\d+[.,]\d+", without_point(node)) for node in nodes)
    if start > _MOST_TITLES or any(is_fraction) or not all(map(_is_entry, body[0].cells[2:3])):
        return None
    if later_nodes.isdisjoint(first) and not any(map(is_number, first)):
        return None  # It may as well be a header with unknown names.
    links = [first[:2], *rest]  # Each may be listed both ways.
    counts = {str(len(each)) for each in (nodes, links, set(map(frozenset, links)))}
    doubtful = [row for row in above if not set(row.filled) <= counts]
    doubtful = [row for row in doubtful if row.filled[0] in nodes or row.filled[0].isdecimal()]
    if first == [str(len(later_nodes)), str(len(rest))]:
        doubtful.append(body[0])
    for row in doubtful:
        cause = (
            f"{quoted(_title([row]))} could be a pair, a title, or counts for a file that is cut "
            f"off. Start the line with # to leave it out, or add the header {pairs.header}"
        )
        raise file_error(path, row.line, cause)
    if above:
        note(f"{path.name}, line {above[0].line}: {quoted(_title(above))} is read as a title")
    return body, Layout("a list with no header", _title(above))
