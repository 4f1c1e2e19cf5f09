"""Users' values and counts, as messages show them."""

from collections.abc import Collection
from itertools import islice
from typing import SupportsInt

_LONGEST_QUOTE = 60


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters spelled out."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}…"


def listed(values: Collection[object], most: int = 3) -> str:
    """
    >>> print(listed("abcde"))
    'a', 'b', 'c' and 2 more
    """
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, islice(values, most))) + more


def some(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"
