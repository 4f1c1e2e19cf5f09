"""The look that all figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import matplotlib
from matplotlib.figure import Figure

_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    # A "$" in a user's name must not start a formula.
    "text.parse_math": False,
    "text.usetex": False,
}


@contextmanager
def figure(
    *files: Path, size: tuple[float, float], layout: Any = "constrained"
) -> Iterator[Figure]:
    """A figure to draw on, `size` in inches, that is saved to each file on leaving."""
    with matplotlib.rc_context(_STYLE), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from")
        drawing = Figure(figsize=size, dpi=130, layout=layout)
        yield drawing
        for file in files:
            drawing.savefig(file)
