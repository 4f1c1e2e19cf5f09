"""From a user's file to text, whatever program saved it."""

import codecs
import hashlib
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Generic, TypeVar

from qnexp.files.messages import Messages, file_error, held_back, quoted, warn

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
MAX_TABLE_BYTES = 1_000_000_000
_WORKBOOK = "a workbook; save the sheet as CSV"
_BINARY = {
    rb"PK\x03\x04.*?(xl/|spreadsheet|\[Content_Types\])|\xd0\xcf\x11\xe0": _WORKBOOK,
    rb"PK\x03\x04|7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "an archive; unpack it",
    rb"\x1f\x8b|\xfd7zXZ|\x28\xb5\x2f\xfd|BZh\d1AY": "a compressed archive; unpack it",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a PDF or a picture",
    rb"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; write it with writematrix",
}
_COMMENTS = r"(?:\s++|(?://|#|%)[^\n]*+|/\*.*?\*/)*+"
_TEXT = {
    r'(strict\s++)?(di)?graph(\s++(\w++|"[^"]*+"))?\s*+\{': "a Graphviz (DOT) drawing",
    r"\*(vertices|network)\b": "a Pajek file",
    r"(---\s++)?(\w++:[^\n]*+\n\s*+)*?(nodes|links|edges):\s*+[-\[]": "YAML",
}
_SNIFFED = 4096
_Content = TypeVar("_Content")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise file_error(path, None, f"has {size:,} bytes; the limit is {max_bytes:,}")
        return path.read_bytes()
    except OSError as error:
        raise file_error(path, None, f"cannot be read: {error.strerror}") from None


def decode(path: Path, content: bytes, declared: str | None = None) -> str:
    """The text, with every line ending as a newline.

    A byte-order mark wins, then the encoding that the file `declared`, then UTF-8. What is left
    is taken for Windows-1252, with a warning.
    """
    encoding = _marked_encoding(content) or declared
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = _decode_legacy(path, content, error, encoding)
    except (LookupError, UnicodeError):
        raise file_error(path, 1, f"unknown encoding {quoted(encoding)}; use UTF-8") from None
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z.
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise file_error(path, line_at(text, text.index("\0")), "holds binary data, not text")
    if not text or text.isspace():
        raise file_error(path, 1, "the file is empty")
    return text


def tidy(name: str) -> str:
    """One spelling for names that look the same. Tables treat their text cells alike."""
    return unicodedata.normalize("NFC", name.strip().replace("\u00a0", " "))


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    first, second = content[0:200:2].count(0), content[1:200:2].count(0)
    if max(first, second) > len(content[:200]) / 4:
        return "utf-16-be" if first > second else "utf-16-le"
    return None


def _decode_legacy(
    path: Path, content: bytes, error: UnicodeDecodeError, encoding: str | None
) -> str:
    before = content[: error.start].decode(encoding or "utf-8", "replace")
    line = line_at(before, len(before))
    if encoding or not before.isascii():
        name = (encoding or "utf-8").upper()
        raise file_error(path, line, f"is not valid {name}: cut off, or in mixed encodings")
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise file_error(path, line, "is in an unknown encoding; save it as UTF-8") from None
    if "\0" not in text:
        sample = quoted(text.split("\n", line)[line - 1].strip())
        warn(
            f"{path.name}, line {line}: not UTF-8, so read as Windows-1252; "
            f"if {sample} looks wrong, save the file as UTF-8"
        )
    return text


def refuse_foreign(path: Path, content: bytes | str, formats: str) -> None:
    """`formats` says what is read."""
    top = content[:_SNIFFED]
    if isinstance(top, bytes):
        kinds = (kind for mark, kind in _BINARY.items() if re.match(mark, top, re.DOTALL))
    else:
        kinds = (kind for mark, kind in _TEXT.items() if re.match(f"(?is){_COMMENTS}{mark}", top))
    for kind in kinds:
        raise file_error(path, None, f"is {kind}. {formats}")


class LastRead(Generic[_Content]):
    """Wraps a reader, and keeps its latest result for as long as the file's bytes are the same."""

    def __init__(self, read: Callable[[Path], _Content]) -> None:
        @lru_cache(maxsize=1)
        def remembered(path: Path, _digest: bytes) -> tuple[_Content, Messages]:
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
