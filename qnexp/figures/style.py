"""The look that all figures share: sizes, fonts, and each series' colour, marker and dashes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings, filterwarnings

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from qnexp.figures.formats import Width, inches

Look = dict[str, Any]
"""Keywords for matplotlib."""

_COMMON: Look = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 9),
    "grid.color": "#e6e6e6",
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}
PRINT: Look = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titley": 1,  # Finding each title's place would slow the layout.
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.2,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}
"""Sizes for a figure that is printed as large as it was drawn."""
_FIXED: Look = {"text.usetex": False, "savefig.bbox": None}
"""Whatever the user's own settings say, names are not LaTeX, and a file keeps its size."""
_SCREEN_DPI, _PRINT_DPI = 120, 200

# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#000000"),
    *("#7b3294", "#858f8f", "#8c510a", "#8fbc2a", "#b2183b", "#66ccee"),
)
GUIDE: Look = {"color": "#555555", "linestyle": (0, (4, 2)), "linewidth": 0.9}
"""Of a line to compare with, such as a target."""
# All are solid, since a marker made of strokes would vanish in its error bars.
_MARKERS = list(zip("osD^X*vp<>hd", (4.5, 4, 4, 6, 6, 8, 6, 5.5, 6, 6, 5, 5), strict=True))
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3)), (0, (8, 1.5)))
_FILLS = ("full", "none", "left", "bottom")
_USUAL_SERIES = {
    **{"dynamic_efficient": 0, "dynamic_fifo": 1, "static_efficient": 2, "milp": 3},
    **{"max_success": 4, "edf": 6, "random": 7, "static_fifo": 8, "success_enhancement": 9},
    **{"max_utility": 10, "max_weight": 2, "critical_path": 2, "shortest_job": 3, "qcast": 0},
    **{"qpass": 1, "greedy_hops": 2, "ppo": 5, "a2c": 6, "dqn": 8},
}
_OWN_SERIES = 5
_WIDE_FONTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "Arial Unicode MS")
"""The first that is installed adds the Chinese and Japanese characters that matplotlib lacks."""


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
def styled(changes: Look) -> Iterator[None]:
    installed = font_manager.get_font_names()
    fonts = matplotlib.rcParams["font.family"] + [f for f in _WIDE_FONTS if f in installed][:1]
    settings: Any = _COMMON | _FIXED | {"font.family": fonts} | changes
    with matplotlib.rc_context(settings), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from")  # It would warn for each character.
        yield


@contextmanager
def figure(
    png: Path | BytesIO,
    *others: Path,
    size: tuple[float, float],
    layout: Any = "constrained",
    in_print: bool = False,
) -> Iterator[Figure]:
    """A figure to draw on, `size` in inches, that is saved to each file on leaving."""
    unasked = ("text.parse_math", "figure.autolayout", "figure.constrained_layout.use")
    with styled(dict.fromkeys(unasked, False) | (PRINT if in_print else {})):
        drawing = Figure(size, _PRINT_DPI if in_print else _SCREEN_DPI, layout=layout)
        canvas: Any = FigureCanvasAgg(drawing)
        yield drawing
        keep_as_written(drawing.findobj(Text))
        canvas.draw()  # `savefig` would draw twice, and then compress for longer than it drew.
        pixels = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba())
        pixels.convert("RGB").save(png, "png", compress_level=2, dpi=(drawing.dpi,) * 2)
        drawing.set_layout_engine(None)  # The other formats keep this layout.
        for file in others:
            drawing.savefig(file, dpi="figure")


@contextmanager
def drawing_on(axes: Axes | None, sheet: tuple[float, float] | None = None) -> Iterator[Axes]:
    """The caller's axes, or new ones of pyplot's. Only the text that we add stays as written.

    New axes are one column wide, or fill a figure of the inches in `sheet`.
    """
    with matplotlib.rc_context() if axes else styled(figure_style()):
        if axes is None:
            from matplotlib import pyplot

            layout = "none" if sheet else "constrained"
            new = pyplot.figure(figsize=sheet, dpi=_SCREEN_DPI, layout=layout)
            axes = new.add_axes((0, 0, 1, 1)) if sheet else new.add_subplot()
        before = {text: text.get_text() for text in axes.figure.findobj(Text)}
        yield axes
        keep_as_written(t for t in axes.figure.findobj(Text) if before.get(t) != t.get_text())


def inches_of(axes: Axes) -> tuple[float, float]:
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


def width_of(text: str, points: float) -> float:
    """The inches of a line in matplotlib's font. Laying it out would cost as much as drawing."""
    return sum(map(_ems, text)) * points / 72


@cache
def _ems(character: str) -> float:
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    font.set_size(72, 72)
    glyph = font.get_char_index(ord(character))
    return font.load_glyph(glyph).linearHoriAdvance / 2**16 / 72 if glyph else 1


class Series(NamedTuple):
    label: str
    look: Look


def look(series: int, **changes: Any) -> Look:
    """For the series with this number."""
    lap, colour = divmod(series, len(COLOURS))
    marker, size = _MARKERS[(colour + lap) % len(_MARKERS)]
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


def series_of(lines: list[tuple[str, str]], are_schedulers: bool) -> dict[tuple[str, str], Series]:
    """For each name and label. Lines of one name differ in dashes and fill, or in colour if all
    have that name."""
    names, seen, series = list(dict.fromkeys(name for name, _ in lines)), Counter[str](), {}
    looks = scheduler_looks(names) if are_schedulers else {k: look(n) for n, k in enumerate(names)}
    for turn, (name, label) in enumerate(lines):
        dashes = _DASHES[(_DASHES.index(looks[name]["linestyle"]) + seen[name]) % len(_DASHES)]
        variant = looks[name] | {"linestyle": dashes, "fillstyle": _FILLS[seen[name] % len(_FILLS)]}
        series[name, label] = Series(label, look(turn) if len(names) == 1 < len(lines) else variant)
        seen[name] += 1
    return series


def keep_as_written(texts: Iterable[Text]) -> None:
    """No dollar starts a formula, and no letters are joined."""
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)
        if hasattr(text, "set_fontfeatures"):  # For a ligature, a PDF embeds the font again.
            text.set_fontfeatures(["-liga"])
