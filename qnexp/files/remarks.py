"""What a reader tells the user: notes on what it read, and doubts."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)


class Remarks(list[tuple[int, str]]):
    """Lines with their logging levels."""

    def at(self, level: int) -> tuple[str, ...]:
        return tuple(line for its_level, line in self if its_level == level)

    def say(self) -> None:
        for level, line in self:
            _say(level, line)


_held: ContextVar[Remarks | None] = ContextVar("held", default=None)


@contextmanager
def held_back() -> Iterator[Remarks]:
    """Collects remarks in place of logging them, to be stored or said later."""
    remarks = Remarks()
    token = _held.set(remarks)
    try:
        yield remarks
    finally:
        _held.reset(token)


def note(line: object) -> None:
    _say(logging.INFO, str(line))


def doubt(line: object) -> None:
    _say(logging.WARNING, str(line))


def _say(level: int, line: str) -> None:
    if (remarks := _held.get()) is None:
        log.log(level, line)
    else:
        remarks.append((level, line))
