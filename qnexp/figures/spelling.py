"""Settings and users' text, spelled so that they can be shown and typed."""

import difflib
import json
from collections.abc import Sequence
from typing import Any, TypeGuard

_MOST_LISTED = 80


def typed(value: Any) -> str:
    """A value as one would type it, with 4 for 4.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return printable(
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    )


def printable(text: str) -> str:
    r"""With escapes in place of control characters and undecodable bytes.

    >>> print(printable("Zürich\n\x1b[2J"))
    Zürich\n\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def shortened(text: str, length: int) -> str:
    """Keeps both ends, since names often differ only in their last part."""
    tail = length // 3
    return text if len(text) <= length else f"{text[: length - tail - 1]}…{text[-tail:]}"


def is_scheduler_key(key: str) -> bool:
    return key.partition(".")[0] in ("scheduler", "ppo")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def choices(wrong: str, known: Sequence[str]) -> str:
    """The end of a message about a name that is not among the known ones."""
    hint = did_you_mean(wrong, known)
    listed = ", ".join(known[:_MOST_LISTED]) + ", …" * (len(known) > _MOST_LISTED)
    return printable(f"{hint}choose from {listed}") if known else "there is none to choose"


def did_you_mean(wrong: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(str(wrong), known, n=1)
    return printable(f"did you mean {close[0]}? ") if close else ""
