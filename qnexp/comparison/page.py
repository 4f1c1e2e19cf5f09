"""What all reports share: tables of text, report.html, and the directory that holds them."""

import hashlib
import math
import shutil
import textwrap
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout
from jinja2 import Environment, StrictUndefined
from tabulate import tabulate

from qnexp import __version__
from qnexp.errors import InputError
from qnexp.figures.spelling import MISSING as MISSING
from qnexp.figures.spelling import percent as percent
from qnexp.figures.spelling import suited as suited

PAGE = "report.html"
ARTICLE_INCHES = 4.77
"""The width of the text in LaTeX's article class."""
_LATEX_CHARACTERS_PER_INCH = 16
_LATEX_LINES = 44
_NARROWEST_NAME = 8

Cells = list[list[list[str]]]
"""The header and the rows, with each cell as its lines."""


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    name_columns: int = 1
    """How many columns, from the left, hold names rather than numbers."""

    def text(self, width: int | None = None) -> str:
        """For a terminal of `width` characters."""
        parts = []
        for block in self._blocks(width or math.inf):
            header, *rows = (["\n".join(cell) for cell in row] for row in block)
            parts.append(self._tabulated(header, rows, "simple"))
        return "\n".join([*textwrap.wrap(self.title, width or 10**6), "\n\n".join(parts)])

    def latex(self, inches: float = ARTICLE_INCHES) -> str:
        """Tabulars that need no package and are about this wide: several if one cannot be."""
        parts = [f"% {self.title}"]
        for block in self._blocks(inches * _LATEX_CHARACTERS_PER_INCH):
            sides = ("l" * self.name_columns).ljust(len(block[0]), "r")
            header, *rows = (list(map(_latex_cell, row, sides)) for row in block)
            top, *heights = (max(map(len, row)) for row in block)
            step = max(1, (_LATEX_LINES - top) // max([1, *heights]))
            for start in range(0, len(rows), step):
                body = self._tabulated(header, rows[start : start + step], "latex_raw")
                parts.append(rf"{{\footnotesize\tabcolsep=3pt\noindent{body}\par}}\medskip")
        return "\n".join([*parts, ""])

    def _tabulated(self, header: list[str], rows: list[list[str]], form: str) -> str:
        sides = ["left" if n < self.name_columns else "right" for n in range(len(header))]
        return str(tabulate(rows, header, form, colalign=rows and sides, disable_numparse=True))

    def _blocks(self, width: float) -> Iterator[Cells]:
        """Headings wrap first, and then names. Columns that still do not fit go on in further
        blocks, beside the names again."""
        columns, names = list(zip(self.header, *self.rows, strict=True)), self.name_columns
        widths = [max(len(heading) + 2, *map(len, cells), 0) for heading, *cells in columns]
        if _characters(widths) > width:
            widths = [
                max([_wrapped_width(heading), *map(len, cells)]) for heading, *cells in columns
            ]
            while _characters([*widths[:names], max(widths[names:], default=0)]) > width:
                if (widest := max(widths[:names])) <= _NARROWEST_NAME:
                    break
                widths[widths.index(widest)] -= 1
        blocks = [list(range(names))]
        for place in range(names, len(columns)):
            if (
                blocks[-1][names:]
                and _characters([widths[n] for n in (*blocks[-1], place)]) > width
            ):
                blocks.append(list(range(names)))
            blocks[-1].append(place)
        for block in blocks:
            header = [textwrap.wrap(self.header[n], max(1, widths[n] - 2)) for n in block]
            yield [
                header,
                *([textwrap.wrap(row[n], widths[n]) for n in block] for row in self.rows),
            ]


def _wrapped_width(heading: str) -> int:
    return 2 + min(max([4, len(heading) // 3, *map(len, heading.split())]), 20)


def _characters(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _latex_cell(lines: Sequence[str], side: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    # The micro sign would come from a bitmap font, and the Greek letter does not.
    texts = [unicode_to_latex(line.replace("µ", "μ"), unknown_char_warning=False) for line in lines]
    # The braces keep the \\ before a line from taking a "[" or "*" as its argument.
    text = r"\\".join(f"{{{each}}}" if each.startswith(("[", "*")) else each for each in texts)
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}" if lines[1:] else text


def for_terminal(*parts: str | Table) -> str:
    """Sentences and tables, fitted to the terminal."""
    width = shutil.get_terminal_size((0, 0)).columns  # 0 for a file or a pipe, without COLUMNS.
    fill = textwrap.TextWrapper(width or 10**6, break_long_words=False, break_on_hyphens=False).fill
    lines = (f"\n{p.text(width)}\n" if isinstance(p, Table) else fill(p) for p in parts)
    return "\n".join(lines).lstrip("\n")


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figures: Sequence[Path] = ()
    """PNG files."""
    folded: bool = False


def write_page(folder: Path, title: str, notes: Sequence[str], sections: Sequence[Section]) -> None:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda file: b64encode(file.read_bytes()).decode()
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8"))
    page = template.render(title=title, notes=notes, sections=sections, version=__version__)
    (folder / PAGE).write_text(page, encoding="utf-8")


class ReportFolder:
    """A hidden file lists the hash and name of each file that this `kind` of report wrote."""

    def __init__(self, path: Path, kind: str) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; the {kind} needs a directory to write to")
        self.path = path
        self._manifest = path / f".qnexp-{kind}"
        self._lock = FileLock(path / ".qnexp-lock", blocking=False)

    def check_free(self, names: Iterable[str]) -> None:
        """Refuses if a file of one of these names is not an earlier report's."""
        ours = self._ours()
        for file in (self.path / name for name in names):
            if file not in ours and (file.exists() or file.is_symlink()):
                raise InputError(
                    f"{file} would be overwritten, and it is not as this command left it; "
                    "move it away or choose another directory"
                )

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Makes the directory, and keeps other commands out of it meanwhile."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = self._lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path} is in use by another command; wait, or choose another directory"
            ) from None
        with held:
            yield

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty folder to write to. On leaving, its files replace the earlier report's."""
        scratch = self.path / ".qnexp-partial"
        with self.claimed():
            shutil.rmtree(scratch, ignore_errors=True)  # Of a command that was killed.
            scratch.mkdir()
            try:
                yield scratch
                new = sorted(scratch.iterdir())
                self.check_free(file.name for file in new)
                for file in self._ours():
                    file.unlink()
                self._manifest.write_text("".join(map(_entry, new)), encoding="utf-8")
                for file in new:
                    file.replace(self.path / file.name)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)

    def _ours(self) -> set[Path]:
        if not self._manifest.is_file():
            return set()
        entries = self._manifest.read_text("utf-8", errors="replace").splitlines(keepends=True)
        names = {entry.partition("  ")[2].rstrip() for entry in entries}
        listed = (file for file in self.path.iterdir() if file.name in names and file.is_file())
        return {file for file in listed if _entry(file) in entries}


def _entry(file: Path) -> str:
    return f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n"
