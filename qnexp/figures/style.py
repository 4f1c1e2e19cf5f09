"""The look that all figures share: sizes, fonts, and each series' colour, marker and dashes."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings, filterwarnings

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from PIL import Image

from qnexp.figures.formats import Width, inches

SCREEN_DPI, PRINT_DPI = 120, 200

_COMMON: dict[str, Any] = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}
PRINT: dict[str, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}
"""Sizes for a figure that is printed as large as it was drawn."""
# Whatever the user's own settings say: a "$" in a name starts no formula, a file has the size
# that was asked for, and no layout runs unasked.
_OURS = {
    "text.parse_math": False,
    "text.usetex": False,
    "savefig.bbox": None,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


Look = dict[str, Any]

# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#000000"),
    *("#7b3294", "#858f8f", "#8c510a", "#8fbc2a", "#b2183b", "#66ccee"),
)
GUIDE: Look = {"color": "#555555", "linestyle": (0, (4, 2)), "linewidth": 0.9}
"""Of a line to compare with, such as a target."""
ROUND_STEPS = [1, 2, 2.5, 5, 10]
# All are solid, since a marker made of strokes would vanish in its error bars.
_MARKERS = dict(zip("osD^X*vp<>hd", (4.5, 4, 4, 6, 6, 8, 6, 5.5, 6, 6, 5, 5), strict=True))
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3)), (0, (8, 1.5)))
_FILLS = ("full", "none", "left", "bottom")
_USUAL_SERIES = {
    **{"dynamic_efficient": 0, "dynamic_fifo": 1, "static_efficient": 2, "milp": 3},
    **{"max_success": 4, "edf": 6, "random": 7, "static_fifo": 8, "success_enhancement": 9},
    **{"max_utility": 10, "max_weight": 2, "critical_path": 2, "shortest_job": 3, "qcast": 0},
    **{"qpass": 1, "greedy_hops": 2, "ppo": 5, "a2c": 6, "dqn": 8},
}
_OWN_SERIES = 5

log = logging.getLogger(__name__)

_PLACEHOLDERS = ("Last Resort", "Adobe Blank", "Adobe NotDef")
"""Fonts that answer for every character, with a box or a blank."""
_warned_of: set[str] = set()


def figure_style(width: Width = "one-column") -> dict[str, Any]:
    """matplotlib's settings for a paper's figure of this width, for `plt.rc_context`.

    Args:
        width: `one-column` (3.4 inches), `two-column` (7 inches), or a number of inches.

    >>> figure_style("two-column")["figure.figsize"]
    (7.0, 3)
    """
    size = {"figure.figsize": (inches(width), min(0.78 * inches(width), 3))}
    return _COMMON | PRINT | size | {"figure.constrained_layout.use": True, "savefig.dpi": 300}


@contextmanager
def styled(*changes: dict[str, Any]) -> Iterator[None]:
    settings: Any = _COMMON | _OURS | {key: each[key] for each in changes for key in each}
    with matplotlib.rc_context(settings), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from")  # `keep_as_written` says it in one line.
        yield


@contextmanager
def figure(
    *files: Path, size: tuple[float, float], layout: Any = "constrained", in_print: bool = False
) -> Iterator[Figure]:
    """A figure to draw on, `size` in inches, that is saved to each file on leaving."""
    with styled(PRINT if in_print else {}):
        drawing = Figure(figsize=size, dpi=PRINT_DPI if in_print else SCREEN_DPI, layout=layout)
        yield drawing
        keep_as_written(drawing.findobj(Text))
        if engine := drawing.get_layout_engine():  # Lay out once, not again for each format.
            engine.execute(drawing)
            drawing.set_layout_engine(None)
        for file in files:
            drawing.savefig(file, dpi="figure")


def quick_png(drawing: Figure, file: Any) -> None:
    """Three times as fast as `savefig`, for the pictures that every run of a sweep gets."""
    canvas: Any = drawing.canvas
    if not isinstance(canvas, FigureCanvasAgg):
        canvas = FigureCanvasAgg(drawing)
    canvas.draw()
    pixels = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba())
    pixels.convert("RGB").save(file, "png", compress_level=2)


class _Styled(Figure):
    """Keeps our style when it is shown or saved later, and so stays free of Type 3 fonts."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled(PRINT, {"savefig.dpi": 300}):
            super().savefig(*arguments, **options)

    def draw(self, renderer: Any) -> None:
        with styled(PRINT):
            super().draw(renderer)


@contextmanager
def drawing_on(axes: Axes | None, sheet: tuple[float, float] | None = None) -> Iterator[Axes]:
    """The caller's axes, or new ones of pyplot's. Only the text that we add stays as written.

    New axes are one column wide, or fill a figure of the inches in `sheet`.
    """
    if axes is None:
        from matplotlib import pyplot

        with styled(figure_style(), {"text.parse_math": True}):
            layout = "none" if sheet else "constrained"
            new = pyplot.figure(figsize=sheet, dpi=SCREEN_DPI, layout=layout, FigureClass=_Styled)
            axes = new.add_axes((0, 0, 1, 1)) if sheet else new.add_subplot()
        style = _COMMON | PRINT
    else:
        style = {}
    whole, settings = axes.figure, dict[Any, Any](style)
    before = {text: text.get_text() for text in whole.findobj(Text)}
    with matplotlib.rc_context(settings):
        yield axes
        keep_as_written(text for text in whole.findobj(Text) if before.get(text) != text.get_text())


def inches_of(axes: Axes) -> tuple[float, float]:
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


class Series(NamedTuple):
    label: str
    look: Look


def look(series: int, **changes: Any) -> Look:
    """For the series with this number."""
    lap, colour = divmod(series, len(COLOURS))
    marker, size = list(_MARKERS.items())[(colour + lap) % len(_MARKERS)]
    usual = {"color": COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)], "linewidth": 1.2}
    return usual | {"marker": marker, "markersize": size, "markeredgewidth": 0.6} | changes


def scheduler_looks(names: Iterable[str]) -> dict[str, Look]:
    """Each has its usual look, and a user's own is black, unless another has taken that look."""
    names, owners = set(names), dict[int, str]()
    ordered = [name for name in _USUAL_SERIES if name in names] + sorted(names - {*_USUAL_SERIES})
    for name in ordered:
        owners.setdefault(_USUAL_SERIES.get(name, _OWN_SERIES), name)
    for name in [name for name in ordered if name not in owners.values()]:
        owners[next(number for number in count() if number not in owners)] = name
    return {name: look(n, linestyle=_DASHES[n % len(_DASHES)]) for n, name in owners.items()}


def variant(usual: Look, number: int) -> Look:
    """The same scheduler with other settings: other dashes, another fill, and later paler."""
    dashes = _DASHES[(_DASHES.index(usual["linestyle"]) + number) % len(_DASHES)]
    paleness = 0.3 * (number // len(_FILLS) % 3)
    red, green, blue = (part + (1 - part) * paleness for part in to_rgb(usual["color"]))
    fill = _FILLS[number % len(_FILLS)]
    return usual | {"linestyle": dashes, "fillstyle": fill, "color": to_hex((red, green, blue))}


def keep_as_written(texts: Iterable[Text]) -> None:
    lacking: dict[str, None] = {}
    for text in texts:
        content = text.get_text()
        if "$" in content:
            text.set_parse_math(False)
        if content.isascii():
            continue
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        unusual = (each for each in content if each != "\n" and not own.get_char_index(ord(each)))
        families = {character: _family_with(character) for character in unusual}
        lacking |= {character: None for character, family in families.items() if not family}
        if fallbacks := [family for family in families.values() if family]:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fallbacks])))
    if new := [character for character in lacking if character not in _warned_of]:
        _warned_of.update(new)
        log.warning(
            "no installed font has %s, so figures show boxes in some names; install a font for "
            "that script, such as one of the Noto family",
            ", ".join(map(repr, new[:5])) + (f" and {len(new) - 5} more" if new[5:] else ""),
        )


@lru_cache(maxsize=20_000)
def _family_with(character: str) -> str | None:
    return next((name for name, codes in _families() if ord(character) in codes), None)


@cache
def _families() -> list[tuple[str, frozenset[int]]]:
    """The characters of each family: sans-serif ones first, and then the most complete."""
    families = []
    for name in {entry.name for entry in _installed() if not entry.name.startswith(_PLACEHOLDERS)}:
        with suppress(OSError, RuntimeError, ValueError):
            wanted = font_manager.FontProperties(family=[name])
            font = FT2Font(font_manager.findfont(wanted, fallback_to_default=False))
            if font.scalable:
                families.append((name, frozenset(font.get_charmap())))
    return sorted(families, key=lambda each: ("Sans" not in each[0], -len(each[1]), each[0]))


def _installed() -> Iterator[font_manager.FontEntry]:
    """Upright fonts, also those installed since matplotlib stored its list."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):  # A bitmap font, or a damaged one.
            manager.addfont(file)
    return (entry for entry in manager.ttflist if entry.style == "normal" and entry.weight == 400)
