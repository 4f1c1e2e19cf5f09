"""Reading a file once for all that is asked of it."""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Generic, TypeVar

from qnexp.files.remarks import Remarks, held_back
from qnexp.files.table import MAX_TABLE_BYTES
from qnexp.files.text import read_bytes

_Content = TypeVar("_Content")


class LastRead(Generic[_Content]):
    """Wraps a reader, and keeps its latest result for as long as the file's bytes are the same."""

    def __init__(self, read: Callable[[Path], _Content]) -> None:
        @lru_cache(maxsize=1)
        def remembered(path: Path, _digest: bytes) -> tuple[_Content, Remarks]:
            with held_back() as remarks:
                return read(path), remarks

        self._remembered = remembered

    def __call__(self, path: Path, *, aloud: bool = False) -> _Content:
        """`aloud` logs the reader's notes and doubts."""
        digest = hashlib.sha256(read_bytes(path, MAX_TABLE_BYTES)).digest()
        content, remarks = self._remembered(path, digest)
        if aloud:
            remarks.say()
        return content
