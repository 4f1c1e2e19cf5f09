"""A table as LaTeX that needs no package and fits its page."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby

ARTICLE_POINTS = 345
"""The width of the text in LaTeX's article class."""
_MOST_LINES = 46
_GAP_POINTS = 8
_LEAST_HEADING_POINTS = 44
_PLUS_MINUS = " ± "

Rows = Sequence[Sequence[str]]


FONT_POINTS = 8
"""Of \\footnotesize in a 10-point document."""

_GREEK = {
    chr(code): rf"$\{name.replace('lamda', 'lambda')}$"
    for code in [*range(0x3B1, 0x3CA), *map(ord, "ΓΔΘΛΞΠΣΥΦΨΩ")]
    for word in [unicodedata.name(chr(code)).split()[-1]]
    for name in [word.lower() if chr(code).islower() else word.capitalize()]
} | {"ο": "o"}  # noqa: RUF001 - TeX has no omicron
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%#_{}"}
    | _GREEK
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        # At the start of a row, the \\ before them would take these as its arguments.
        "[": "{[}",
        "*": "{*}",
        # As text, these would come from a bitmap font.
        "$": r"$\$$",
        "±": r"$\pm$",
        "µ": r"$\mu$",
        "×": r"$\times$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "∞": r"$\infty$",
        "†": r"$\dagger$",
        "−": "$-$",
        "–": "--",
    }
)
# Computer Modern's widths, rounded up. Its 8-point design is wider than its 10-point one.
_EMS = {
    **dict.fromkeys("il.,:;'![]|", 0.3),
    **dict.fromkeys(" fj-", 0.36),
    **dict.fromkeys("rst()I", 0.42),
    **dict.fromkeys("cez", 0.48),
    **dict.fromkeys('0123456789ago/*$_{}\\^~`"–?†', 0.535),
    **dict.fromkeys("bdhknpquvxyJS", 0.6),
    **dict.fromkeys("ABCDEFGHKLNOPQRTUVXYZw±−+=<>&", 0.83),
    **dict.fromkeys("m%#", 0.89),
}
_WIDEST_EMS = 1.1


def tabulars(title: str, header: Sequence[str], rows: Rows, names: int, width: float) -> str:
    """Headings wrap first. Then all names but the last go into headings between the rows. Columns
    and rows that still do not fit go on in further tabulars."""
    columns = list(zip(*rows, strict=True)) or [()] * len(header)
    pads = [_interval_points(cells) for cells in columns]
    widths = [
        _column_points(heading, cells, pad if place >= names else 0)
        for place, (heading, cells, pad) in enumerate(zip(header, columns, pads, strict=True))
    ]
    # The widest number must have room beside the names.
    room = width - max(widths[names:], default=0) - _GAP_POINTS
    too_wide = _total(widths) > width or _total(widths[:names]) > room
    first = names - 1 if too_wide else 0
    if too_wide:
        spare = width - _total(widths[names:]) - _GAP_POINTS
        widths[first] = min(widths[first], max(spare, min(0.36 * width, room)))
    parts = []
    for chosen in _column_groups(widths, first, names, width):
        kept = [*range(first, names), *chosen]
        headings = [lines(header[n], widths[n]) for n in kept]
        top = _row(headings, names - first, "b")
        body = list(_body(header, rows, kept, names, widths, pads, width))
        for page in _pages(body, _MOST_LINES - max(map(len, headings))):
            shape = ("l" * (names - first)).ljust(len(kept), "r")
            parts.append(_tabular(shape, top, page))
    count = len(parts)
    return "\n".join(
        f"% {title}{f' ({number} of {count})' * (count > 1)}\n{part}"
        for number, part in enumerate(parts, 1)
    )


def _tabular(shape: str, top: str, body: Sequence[str]) -> str:
    start = rf"{{\footnotesize\setlength{{\tabcolsep}}{{{_GAP_POINTS // 2}pt}}"
    start += r"\renewcommand{\arraystretch}{1.15}\noindent"
    opening = [start, rf"\begin{{tabular}}{{@{{}}{shape}@{{}}}}", r"\hline", top]
    return "\n".join([*opening, *body, r"\hline", r"\end{tabular}\par}\medskip", ""])


def _total(widths: Sequence[float]) -> float:
    return sum(widths) + _GAP_POINTS * (len(widths) - 1)


def _interval_points(cells: Sequence[str]) -> float:
    return max((points("".join(cell.partition(_PLUS_MINUS)[1:])) for cell in cells), default=0)


def _column_points(heading: str, cells: Sequence[str], pad: float) -> float:
    fronts = (cell.partition(_PLUS_MINUS)[0] if pad else cell for cell in cells)
    words = min(max(map(points, heading.split(" "))), 80)
    wrapped = max(map(points, lines(heading, max(words, _LEAST_HEADING_POINTS))))
    return max(wrapped, max(map(points, fronts), default=0) + pad)


def _column_groups(widths: list[float], first: int, names: int, width: float) -> list[list[int]]:
    """As few as fit, and of even size."""
    numbers = list(range(names, len(widths)))
    for count in range(1, len(numbers)):
        size = -(-len(numbers) // count)
        groups = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        if all(_total([*widths[first:names], *(widths[n] for n in g)]) <= width for g in groups):
            return groups
    return [[number] for number in numbers] or [[]]


def _body(
    header: Sequence[str],
    rows: Rows,
    kept: list[int],
    names: int,
    widths: list[float],
    pads: list[float],
    width: float,
) -> Iterator[list[tuple[str, str, int]]]:
    """For each group of rows with the same leading names, and each row: its LaTeX as the first
    under a rule, its LaTeX further down, and its height in lines."""
    for leading, members in groupby(rows, key=lambda row: row[: names - 1]):
        heading = []
        if kept[0] > 0:
            text = ", ".join(f"{key}: {value}" for key, value in zip(header, leading, strict=False))
            heading = lines(text, 0.93 * width)
        # Of no width, so that it does not stretch the last column.
        above = [
            rf"\multicolumn{{{len(kept)}}}{{@{{}}l}}{{\rlap{{\itshape {escaped(line)}}}}} \\"
            for line in heading
        ]
        group: list[tuple[str, str, int]] = []
        for row in members:
            cells = [lines(row[n], widths[n]) if n < names else [row[n]] for n in kept]
            left, padding = names - kept[0], [pads[n] * (n >= names) for n in kept]
            opening = "\n".join([r"\hline", *above, _row(cells, left, "t", padding)])
            later = _row([[""]] * (left - 1) + cells[left - 1 :], left, "t", padding)
            group.append((opening, later, max(map(len, cells)) + len(above) * (not group)))
        yield group


def _pages(groups: Sequence[list[tuple[str, str, int]]], most_lines: int) -> Iterator[list[str]]:
    page: list[str] = []
    used, ruled = 0, any(len(group) > 1 for group in groups)
    for group in groups:
        if page and used + sum(height for *_, height in group) > most_lines:
            yield page
            page, used = [], 0
        for place, (opening, later, height) in enumerate(group):
            if page and used + height > most_lines:
                yield page
                page, used = [], 0
            line = later if page and place else opening
            page.append(line if ruled or not page else line.removeprefix("\\hline\n"))
            used += height
    yield page


def _row(cells: Sequence[list[str]], left: int, align: str, pads: Sequence[float] = ()) -> str:
    """Intervals are padded to one width, so that a column lines up at its ± signs."""
    texts = []
    for place, cell in enumerate(cells):
        text = r"\\".join(map(escaped, cell))
        if len(cell) > 1:
            side = "l" if place < left else "r"
            text = rf"\begin{{tabular}}[{align}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"
        if pads and (missing := pads[place] - _interval_points(cell)) > 0.05 and pads[place]:
            text += rf"\kern{missing:.1f}pt"
        texts.append(text)
    return " & ".join(texts) + r" \\"


def escaped(text: str) -> str:
    # Two hyphens would become a dash.
    return "-{}".join(part.translate(_LATEX) for part in re.split("-(?=-)", text))


def points(text: str) -> float:
    return FONT_POINTS * sum(_EMS.get(character, _WIDEST_EMS) for character in text)


def lines(text: str, width: float) -> list[str]:
    """Broken between words, and within a word that is itself too wide."""
    broken = [""]
    for word in text.split(" "):
        if points(joined := f"{broken[-1]} {word}".lstrip()) <= width:
            broken[-1] = joined
            continue
        broken += [""] * bool(broken[-1])
        for character in word:
            broken += [""] * (bool(broken[-1]) and points(broken[-1] + character) > width)
            broken[-1] += character
    return broken
