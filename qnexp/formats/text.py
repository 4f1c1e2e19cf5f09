"""From a user's file to its bytes or its text, and advice on the formats that are not read."""

import gzip
import hashlib
import io
import math
import re
import unicodedata
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Generic, TypeVar

from qnexp.limits import MAX_TABLE_BYTES
from qnexp.messages import Messages, file_error, held_back
from qnexp.settings import split_sheet

AS_A_TABLE = "Write its links as a table with the columns source, target and length_km"
BY_NETWORKX = "Convert it with networkx: nx.write_graphml(nx.read_{}(FILE), 'net.graphml')"
BY_GDAL = "Convert it with GDAL: ogr2ogr -t_srs EPSG:4326 NEW.geojson FILE"
_BINARY = {
    rb"PK\x03\x04.*?(xl/|spreadsheet)": "a workbook, but no whole .xlsx. Save it as .xlsx or CSV",
    rb"PK\x03\x04.*?\.(shp|dbf)|\0\0\x27\x0a|SQLite format 3": f"in a GIS format. {BY_GDAL}",
    rb"PK\x03\x04|7z\xbc|Rar!|.{257}ustar|\xfd7zXZ|\(\xb5/\xfd|BZh\d1": "an archive; unpack it",
}
"""How the binary formats start that are refused with advice."""
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_Content = TypeVar("_Content")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unpacked if it is compressed with gzip. The limit holds for both."""
    content = _stored_bytes(path, max_bytes)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            if packed.seek(max_bytes + 1) > max_bytes:  # Seeking costs no memory.
                cause = f"unpacks to more than the limit of {max_bytes:,} bytes"
                raise file_error(path, None, cause)
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise file_error(path, None, f"is damaged or cut-off gzip ({error})") from None


def _stored_bytes(path: Path, max_bytes: int) -> bytes:
    file, _ = split_sheet(path)
    try:
        if (size := file.stat().st_size) > max_bytes:
            raise file_error(file, None, f"has {size:,} bytes; the limit is {max_bytes:,}")
        return file.read_bytes()
    except OSError as error:
        raise file_error(file, None, f"cannot be read: {error.strerror}") from None


def decode(path: Path, content: bytes) -> str:
    """The text, with every line ending as a newline."""
    from charset_normalizer import from_bytes

    for mark, kind in _BINARY.items():
        if re.match(mark, content[:20_000], re.DOTALL):
            raise file_error(path, None, f"is {kind}")
    found = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    # It ranks by looks, and would now and then rank Windows-1252 above valid UTF-8.
    best = min(found, key=lambda each: "utf_8" not in each.could_be_from_charset, default=None)
    if best is None or "\0" in (text := str(best)):
        raise file_error(path, None, "is not text, or is cut off; save it as UTF-8")
    if not text.strip():
        raise file_error(path, 1, "the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tidy(name: str) -> str:
    """One spelling for names that look the same. Tables treat their text cells alike."""
    return unicodedata.normalize("NFC", name.strip().replace("\u00a0", " "))


class LastRead(Generic[_Content]):
    """Wraps a reader, and keeps its latest result for as long as the file's bytes are the same."""

    def __init__(self, read: Callable[[Path], _Content]) -> None:
        @lru_cache(maxsize=1)
        def remembered(path: Path, _digest: bytes) -> tuple[_Content, Messages]:
            with held_back() as messages:
                return read(path), messages

        self._remembered = remembered

    def __call__(self, path: Path, *, aloud: bool = False) -> _Content:
        """`aloud` logs the reader's notes and warnings."""
        digest = hashlib.sha256(_stored_bytes(path, MAX_TABLE_BYTES)).digest()
        content, messages = self._remembered(path, digest)
        if aloud:
            messages.say()
        return content
