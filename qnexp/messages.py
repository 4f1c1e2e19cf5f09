"""What qnexp tells the user: notes, warnings and errors, and a way to capture the first two."""

import difflib
import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import SupportsInt

from qnexp.errors import InputError

log = logging.getLogger(__name__)
_LONGEST_QUOTE = 60
_MOST_CHOICES = 80


class Messages(list[tuple[int, str]]):
    """Lines with their logging levels."""

    @property
    def lines(self) -> list[str]:
        return [line for _, line in self]

    def at(self, level: int) -> tuple[str, ...]:
        return tuple(line for its_level, line in self if its_level == level)

    def say(self) -> None:
        for level, line in self:
            _say(level, line)


_captures: ContextVar[tuple[tuple[Messages, bool], ...]] = ContextVar("captures", default=())
"""The open captures, innermost first, and whether each holds its messages back."""


@contextmanager
def captured(*, hold: bool = False) -> Iterator[Messages]:
    """Collects what `note` and `warn` say in this thread. It is logged too, unless `hold`."""
    messages = Messages()
    token = _captures.set(((messages, hold), *_captures.get()))
    try:
        yield messages
    finally:
        _captures.reset(token)


def held_back() -> AbstractContextManager[Messages]:
    """Collects messages in place of logging them, to be dropped, stored or said later."""
    return captured(hold=True)


def note(line: object) -> None:
    _say(logging.INFO, str(line))


def warn(line: object) -> None:
    _say(logging.WARNING, str(line))


def _say(level: int, line: str) -> None:
    for messages, hold in _captures.get():
        messages.append((level, line))
        if hold:
            return
    log.log(level, line)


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


def did_you_mean(wrong: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(str(wrong), known, n=1)
    return printable(f"did you mean {close[0]}? ") if close else ""


def choices(wrong: str, known: Sequence[str]) -> str:
    """The end of a message about a name that is not among the known ones."""
    if not known:
        return "there is none to choose"
    more = ", …" if len(known) > _MOST_CHOICES else ""
    names = ", ".join(known[:_MOST_CHOICES])
    return printable(f"{did_you_mean(wrong, known)}choose from {names}{more}")


def some(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def file_error(path: Path | str, line: int | None, cause: str) -> InputError:
    return InputError(f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}")
