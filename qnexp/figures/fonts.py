"""Users' text in a figure: never a formula, and in a font that has its characters."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

log = logging.getLogger(__name__)

_PLACEHOLDERS = ("Last Resort", "Adobe Blank", "Adobe NotDef")
"""Fonts that answer for every character, with a box or a blank."""
_warned_of: set[str] = set()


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
