"""Colours, markers and dashes. No two series differ by colour alone."""

import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib.colors import to_hex, to_rgb

Look = dict[str, Any]

# Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
COLOURS = ("#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#000000", "#999999")
_BLUE, _SKY, _GREEN, _ORANGE, _VERMILION, _PINK, _BLACK, _GREY = COLOURS
_INDIGO, _TEAL, _OLIVE, _WINE, _PURPLE = "#332288", "#44aa99", "#999933", "#882255", "#aa4499"
_MARKERS = "osD^vPXh"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3)), (0, (8, 1.5)))
_FILLS = ("full", "none", "left", "bottom")
_SIZES = {"*": 7.5, (4, 1, 0): 7.5, (6, 1, 0): 6.5, "D": 3.8, "s": 4, "P": 5.2, "X": 5.2, "1": 7}

_BUILT_IN = {
    "dynamic_efficient": (_BLUE, "o", 0),
    "dynamic_fifo": (_SKY, "s", 1),
    "static_efficient": (_GREEN, "D", 3),
    "static_fifo": (_GREY, "^", 2),
    "success_enhancement": (_ORANGE, "v", 4),
    "milp": (_PINK, "P", 2),
    "max_success": (_VERMILION, "X", 1),
    "edf": (_OLIVE, "p", 4),
    "max_weight": (_TEAL, "d", 3),
    "ppo": (_INDIGO, "<", 3),
    "a2c": (_PURPLE, ">", 4),
    "dqn": ("#ddaa33", "H", 1),
    "policy": ("#555555", "1", 2),
}
# No built-in scheduler has any of these.
_OWN_COLOURS = (_BLACK, _WINE, "#225522", "#663300")
_OWN_MARKERS = ("*", (4, 1, 0), (6, 1, 0), "x", "+")


class Series(NamedTuple):
    label: str
    look: Look


def look(series: int, **changes: Any) -> Look:
    """For the series with this number, where they are not schedulers."""
    lap, colour = divmod(series, len(COLOURS))
    return _look(COLOURS[colour], _MARKERS[(colour + lap) % len(_MARKERS)], lap) | changes


def scheduler_look(name: str, **changes: Any) -> Look:
    """It follows from the name alone, so it is the same in every figure."""
    return scheduler_looks([name])[name] | changes


def scheduler_looks(names: Iterable[str]) -> dict[str, Look]:
    """One of the user's gives way only to another that it could not be told from."""
    chosen: dict[str, tuple[str, Any, int]] = {}
    for name in sorted(set(names)):
        number = zlib.crc32(name.encode(errors="replace"))
        options = (_own(number + turn) for turn in range(len(_OWN_MARKERS)))
        free = (new for new in options if not any(_alike(new, old) for old in chosen.values()))
        chosen[name] = _BUILT_IN.get(name) or next(free, _own(number))
    return {name: _look(*parts) for name, parts in chosen.items()}


def variant(usual: Look, number: int) -> Look:
    """The same scheduler with other settings: other dashes, another fill, and later paler."""
    dashes = _DASHES[(_DASHES.index(usual["linestyle"]) + number) % len(_DASHES)]
    paleness = 0.3 * (number // len(_FILLS) % 3)
    red, green, blue = (part + (1 - part) * paleness for part in to_rgb(usual["color"]))
    fill = _FILLS[number % len(_FILLS)]
    return usual | {"linestyle": dashes, "fillstyle": fill, "color": to_hex((red, green, blue))}


def _own(number: int) -> tuple[str, Any, int]:
    rest, marker = divmod(number, len(_OWN_MARKERS))
    dashes, colour = divmod(rest, len(_OWN_COLOURS))
    return _OWN_COLOURS[colour], _OWN_MARKERS[marker], dashes % len(_DASHES)


def _alike(one: tuple[str, Any, int], other: tuple[str, Any, int]) -> bool:
    return one[1] == other[1] and (one[0] == other[0] or one[2] == other[2])


def _look(colour: str, marker: Any, dashes: int) -> Look:
    return {
        "color": colour,
        "marker": marker,
        "linestyle": _DASHES[dashes % len(_DASHES)],
        "markersize": _SIZES.get(marker, 4.5),
        "markeredgewidth": 1.1 if marker in ("x", "+", "1") else 0.6,
        "linewidth": 1.2,
    }
