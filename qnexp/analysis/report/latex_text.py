"""Text as LaTeX prints it, and about how wide."""

import re
import unicodedata

FONT_POINTS = 8
"""Of \\footnotesize in a 10-point document."""

_GREEK = {
    chr(code): rf"$\{name.replace('lamda', 'lambda')}$"
    for code in [*range(0x3B1, 0x3CA), *map(ord, "ΓΔΘΛΞΠΣΥΦΨΩ")]
    for word in [unicodedata.name(chr(code)).split()[-1]]
    for name in [word.lower() if chr(code).islower() else word.capitalize()]
} | {"ο": "o"}  # noqa: RUF001 - TeX has no omicron
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%#_{}"}
    | _GREEK
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        # At the start of a row, the \\ before them would take these as its arguments.
        "[": "{[}",
        "*": "{*}",
        # As text, these would come from a bitmap font.
        "$": r"$\$$",
        "±": r"$\pm$",
        "µ": r"$\mu$",
        "×": r"$\times$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "∞": r"$\infty$",
        "†": r"$\dagger$",
        "−": "$-$",
        "–": "--",
    }
)
# Computer Modern's widths, rounded up. Its 8-point design is wider than its 10-point one.
_EMS = {
    **dict.fromkeys("il.,:;'![]|", 0.3),
    **dict.fromkeys(" fj-", 0.36),
    **dict.fromkeys("rst()I", 0.42),
    **dict.fromkeys("cez", 0.48),
    **dict.fromkeys('0123456789ago/*$_{}\\^~`"–?†', 0.535),
    **dict.fromkeys("bdhknpquvxyJS", 0.6),
    **dict.fromkeys("ABCDEFGHKLNOPQRTUVXYZw±−+=<>&", 0.83),
    **dict.fromkeys("m%#", 0.89),
}
_WIDEST_EMS = 1.1


def escaped(text: str) -> str:
    # Two hyphens would become a dash.
    return "-{}".join(part.translate(_LATEX) for part in re.split("-(?=-)", text))


def points(text: str) -> float:
    return FONT_POINTS * sum(_EMS.get(character, _WIDEST_EMS) for character in text)


def lines(text: str, width: float) -> list[str]:
    """Broken between words, and within a word that is itself too wide."""
    broken = [""]
    for word in text.split(" "):
        if points(joined := f"{broken[-1]} {word}".lstrip()) <= width:
            broken[-1] = joined
            continue
        broken += [""] * bool(broken[-1])
        for character in word:
            broken += [""] * (bool(broken[-1]) and points(broken[-1] + character) > width)
            broken[-1] += character
    return broken
