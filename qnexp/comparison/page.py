"""What all reports share: tables of text, report.html, and the directory that holds them."""

import hashlib
import shutil
import textwrap
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout
from jinja2 import Template
from tabulate import tabulate

from qnexp import __version__
from qnexp.errors import InputError

PAGE = "report.html"
ARTICLE_INCHES = 4.77
"""The width of the text in LaTeX's article class."""
_LATEX_CHARACTERS_PER_INCH, _LATEX_LINES = 16, 44
_ENDLESS = 10**6


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    name_columns: int = 1
    """How many columns, from the left, hold names rather than numbers."""

    def text(self, width: int = _ENDLESS) -> str:
        """For a terminal of `width` characters."""
        parts = self._parts(width, _ENDLESS, lambda lines, _: "\n".join(lines), "simple")
        return "\n".join([*textwrap.wrap(self.title, width), "\n\n".join(parts)])

    def latex(self, inches: float = ARTICLE_INCHES) -> str:
        """Tabulars that need no package and are about this wide: several if one cannot be."""
        width = inches * _LATEX_CHARACTERS_PER_INCH
        parts = self._parts(width, _LATEX_LINES, _latex_cell, "latex_raw")
        small = (rf"{{\footnotesize\tabcolsep=3pt\noindent{part}\par}}\medskip" for part in parts)
        return "\n".join([f"% {self.title}", *small, ""])

    def _parts(
        self, width: float, lines: int, join: Callable[[list[str], str], str], form: str
    ) -> Iterator[str]:
        """Columns and rows that do not fit go on in further parts, with the names and headings."""
        widths, names = self._widths(width), self.name_columns
        blocks = [list(range(names))]
        for place in range(names, len(widths)):
            used = sum(widths[n] + 2 for n in blocks[-1])
            if blocks[-1][names:] and used + widths[place] > width:
                blocks.append(list(range(names)))
            blocks[-1].append(place)
        for block in blocks:
            sides = ["left" if n < names else "right" for n in block]
            head = [textwrap.wrap(self.header[n], max(1, widths[n] - 2)) for n in block]
            body = [[textwrap.wrap(row[n], widths[n]) for n in block] for row in self.rows]
            tallest = max([1, *(len(cell) for row in body for cell in row)])
            step = max(1, (lines - max(map(len, head))) // tallest)
            header, *rows = (list(map(join, row, sides)) for row in (head, *body))
            for some in (rows[start : start + step] for start in range(0, len(rows) or 1, step)):
                yield tabulate(some, header, form, colalign=some and sides, disable_numparse=True)

    def _widths(self, width: float) -> list[int]:
        """In a table that is too wide the headings wrap, and then the names, down to 8 letters."""
        names, columns = self.name_columns, list(zip(self.header, *self.rows, strict=True))
        widths = [max([len(heading) + 2, *map(len, cells)]) for heading, *cells in columns]
        if sum(widths) + 2 * len(widths) - 2 > width:
            for place, (heading, *cells) in enumerate(columns):
                wrapped = min(max(4, len(heading) // 3, *map(len, heading.split())), 20)
                widths[place] = max([wrapped + 2, *map(len, cells)])
            room = width - 2 * names - max(widths[names:], default=-2)
            while sum(widths[:names]) > room and max(widths[:names]) > 8:
                widths[widths.index(max(widths[:names]))] -= 1
        return widths


def _latex_cell(lines: Sequence[str], side: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    # The micro sign would come from a bitmap font, and the Greek letter does not.
    texts = [unicode_to_latex(line.replace("µ", "μ"), unknown_char_warning=False) for line in lines]
    # The braces keep the \\ before a line from taking a "[" or "*" as its argument.
    text = r"\\".join(f"{{{each}}}" if each.startswith(("[", "*")) else each for each in texts)
    stacked = rf"\begin{{tabular}}[t]{{@{{}}{side[0]}@{{}}}}{text}\end{{tabular}}"
    return stacked if lines[1:] else text


def for_terminal(*parts: str | Table) -> str:
    """Sentences and tables, fitted to the terminal."""
    width = shutil.get_terminal_size((_ENDLESS, 0)).columns  # A file or a pipe has no width.
    fill = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False).fill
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
    source = Path(__file__).with_suffix(".html").read_text("utf-8")
    template = Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(
        title=title, notes=notes, sections=sections, version=__version__, b64encode=b64encode
    )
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
        entries = self._manifest.read_text("utf-8", "replace") if self._manifest.is_file() else ""
        listed = (file for file in self.path.glob("*") if f"  {file.name}\n" in entries)
        return {file for file in listed if file.is_file() and _entry(file) in entries}


def _entry(file: Path) -> str:
    return f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n"
