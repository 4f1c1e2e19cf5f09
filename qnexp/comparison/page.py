"""What all reports share: tables of text, report.html, and the directory that holds them."""

import hashlib
import math
import re
import shutil
import signal
import textwrap
import threading
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

from jinja2 import Environment, StrictUndefined

from qnexp import __version__
from qnexp.comparison.latex import ARTICLE_POINTS, tabulars
from qnexp.errors import InputError

MISSING = "–"
_NARROWEST_NAME = 8
_STAGING = re.compile(r"\.partial-[a-z0-9_]{8}")
_ROUNDING_NOISE = 1e-11


PAGE = "report.html"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    name_columns: int = 1
    """How many columns, from the left, hold names rather than numbers."""

    def text(self, width: int | None = None) -> str:
        """At most `width` characters wide. Headings wrap first, and then names. Columns that
        still do not fit go on below, beside the names again."""
        columns = list(zip(self.header, *self.rows, strict=True))
        widths, names = [max(map(len, column)) for column in columns], self.name_columns
        if width and _characters(widths) > width:
            widths = [
                max(*map(len, [*heading.split(), *cells]), len(heading) // 3)
                for heading, *cells in columns
            ]
            while _characters([*widths[:names], max(widths[names:], default=0)]) > width:
                if (widest := max(widths[:names])) <= _NARROWEST_NAME:
                    break
                widths[widths.index(widest)] -= 1
        blocks = [list(range(names))]
        for place in range(names, len(columns)):
            used = [widths[each] for each in (*blocks[-1], place)]
            if width and _characters(used) > width and len(blocks[-1]) > names:
                blocks.append(list(range(names)))
            blocks[-1].append(place)
        title = textwrap.wrap(self.title, width) if width else [self.title]
        texts = ("\n".join(self._lines(block, widths)) for block in blocks)
        return "\n".join([*title, "\n\n".join(texts)])

    def _lines(self, block: Sequence[int], widths: Sequence[int]) -> Iterator[str]:
        for row in (self.header, *self.rows):
            cells = [
                [row[n]] if len(row[n]) <= widths[n] else textwrap.wrap(row[n], widths[n])
                for n in block
            ]
            step = -1 if row is self.header else 1  # Headings stand on their last line.
            for line in list(zip_longest(*(cell[::step] for cell in cells), fillvalue=""))[::step]:
                yield "  ".join(
                    text.ljust(widths[n]) if n < self.name_columns else text.rjust(widths[n])
                    for n, text in zip(block, line, strict=True)
                ).rstrip()

    def latex(self, points: float = ARTICLE_POINTS) -> str:
        """Tabulars that need no package and are at most this wide: several if one cannot be."""
        return tabulars(self.title, self.header, self.rows, self.name_columns, points)


def _characters(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def terminal_width() -> int | None:
    """None where the output goes to a file or a pipe, unless COLUMNS is set."""
    return shutil.get_terminal_size((0, 0)).columns or None


def plus_minus(mean: float | None, ci95: float | None, decimals: int, signed: bool = False) -> str:
    """A mean and the half-width of its interval, which is rounded up so that it never reads 0.

    >>> plus_minus(-1234.56, 0.01, decimals=1), plus_minus(3, None, decimals=0, signed=True)
    ('−1,234.6 ± 0.1', '+3')
    """
    if mean is None:
        return MISSING
    text = _fixed(mean, decimals, signed)
    if ci95 is None:
        return text
    return f"{text} ± {_fixed(math.ceil(round(ci95 * 10**decimals, 6)) / 10**decimals, decimals)}"


def suited(mean: float | None, ci95: float | None, signed: bool = False) -> str:
    """To the last digit of the interval. That has two digits, but one where it is below 10 and
    starts with 4 or more. Without an interval, the mean has four.

    >>> suited(0.95123, 0.00204), suited(52341.7, 4021), suited(5971.0, None), suited(0.25, 0)
    ('0.9512 ± 0.0020', '52,300 ± 4,000', '5,971', '0.25 ± 0')
    """
    if mean is None:
        return MISSING
    if ci95 is not None and ci95 > _ROUNDING_NOISE * max(abs(mean), 1e-3):
        decimals = -math.floor(math.log10(ci95 / (3.55 if ci95 < 10 else 10)))
        return f"{_fixed(mean, decimals, signed)} ± {_fixed(ci95, decimals)}"
    whole = abs(mean - round(mean)) < _ROUNDING_NOISE / 1000
    text = _fixed(mean, 0 if whole else max(0, 3 - math.floor(math.log10(abs(mean)))), signed)
    if ci95 is None:
        return text
    return f"{text.rstrip('0').rstrip('.') if '.' in text else text} ± 0"


def _fixed(value: float, decimals: int, signed: bool = False) -> str:
    sign = "+" if signed and round(value, decimals) else ""
    return f"{round(value, decimals):{sign}z,.{max(decimals, 0)}f}".replace("-", "−")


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

    def check_free(self, names: Iterable[str]) -> None:
        ours = self._ours()
        for file in (self.path / name for name in names):
            if file not in ours and (file.exists() or file.is_symlink()):
                raise InputError(
                    f"{file} would be overwritten, and it is not as this command left it; "
                    "move it away or choose another directory"
                )

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty folder to write to. On leaving, its files replace the earlier report's.

        It lies elsewhere, so that even a process that is killed while it draws leaves nothing here.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        with _temporary_folder("qnexp-report-", None) as scratch:
            yield scratch
            new = sorted(scratch.iterdir())
            self.check_free(file.name for file in new)
            for stale in self.path.iterdir():
                if _STAGING.fullmatch(stale.name):
                    shutil.rmtree(stale, ignore_errors=True)
            with _temporary_folder(".partial-", self.path) as staging:
                staged = [Path(shutil.copy(file, staging)) for file in new]
                for file in self._ours():
                    file.unlink()
                self._manifest.write_text("".join(map(_entry, staged)), encoding="utf-8")
                for file in staged:
                    file.replace(self.path / file.name)

    def _ours(self) -> set[Path]:
        if not self._manifest.is_file():
            return set()
        entries = self._manifest.read_text("utf-8", errors="replace").splitlines(keepends=True)
        names = {entry.partition("  ")[2].rstrip() for entry in entries}
        listed = (file for file in self.path.iterdir() if file.name in names and file.is_file())
        return {file for file in listed if _entry(file) in entries}


def _entry(file: Path) -> str:
    return f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n"


@contextmanager
def _temporary_folder(prefix: str, parent: Path | None) -> Iterator[Path]:
    """It is also removed if a signal ends the process, which would skip Python's clean-up."""
    with TemporaryDirectory(prefix=prefix, dir=parent) as folder:

        def end(number: int, _: object) -> None:
            shutil.rmtree(folder, ignore_errors=True)
            signal.signal(number, before[number])
            signal.raise_signal(number)

        in_main = threading.current_thread() is threading.main_thread()
        endings = (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP") if in_main)
        before = {
            number: signal.signal(number, end)
            for number in endings
            if number and signal.getsignal(number) not in (signal.SIG_IGN, None)
        }
        try:
            yield Path(folder)
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
