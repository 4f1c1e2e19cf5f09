"""The look that all figures share, in files of our own and on the caller's axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from qnexp.figures.fonts import keep_as_written
from qnexp.figures.formats import Width, inches

SCREEN_DPI, PRINT_DPI = 130, 200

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


def figure_style(width: Width = "one-column") -> dict[str, Any]:
    """matplotlib's settings for a paper's figure of this width, for `plt.rc_context`."""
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
