"""report.html: one file that holds its figures and needs no network or script."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from qnexp import __version__
from qnexp.analysis.report.table import Table

PAGE = "report.html"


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
