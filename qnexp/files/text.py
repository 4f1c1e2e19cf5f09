"""From a user's file to text, whatever program saved it."""

import codecs
import unicodedata
from pathlib import Path

from qnexp.errors import InputError
from qnexp.files.quoting import quoted as quoted
from qnexp.files.remarks import doubt

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def file_error(path: Path | str, line: int | None, cause: str) -> InputError:
    return InputError(f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}")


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
        doubt(
            f"{path.name}, line {line}: not UTF-8, so read as Windows-1252; "
            f"if {sample} looks wrong, save the file as UTF-8"
        )
    return text
