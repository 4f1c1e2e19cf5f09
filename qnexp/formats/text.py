"""From a user's file to text, whatever program saved it."""

import codecs
import gzip
import hashlib
import io
import re
import unicodedata
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Generic, TypeVar

from qnexp.messages import Messages, file_error, held_back, quoted, warn

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
MAX_TABLE_BYTES = 1_000_000_000
_GZIP_MARK = b"\x1f\x8b"
_CHUNK_BYTES = 2**20
AS_A_TABLE = "Write its links as a table with the columns source, target and length_km"
BY_NETWORKX = "Convert it with networkx: nx.write_graphml(nx.read_{}(FILE), 'net.graphml')"
BY_GDAL = "Convert it with GDAL: ogr2ogr -t_srs EPSG:4326 NEW.geojson FILE"
NED = f"an OMNeT++ (NED) network, as QuISP uses. {AS_A_TABLE}, a row for each quantum channel"
# How each format starts that is recognised only to be refused, and how to convert it.
_BINARY = {
    rb"PK\x03\x04.*?(xl/|spreadsheet|\[Content_Types\])": (
        "a workbook or document in a format other than .xlsx or .xls, or is cut off. Save it as "
        ".xlsx or CSV"
    ),
    rb"PK\x03\x04.*?\.(kml|shp|dbf)|\0\0\x27\x0a|SQLite format 3.{53}GPKG": (
        f"a map in a GIS format. {BY_GDAL}"
    ),
    rb"PK\x03\x04|7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "an archive; unpack it",
    rb"\x1f\x8b|\xfd7zXZ|\x28\xb5\x2f\xfd|BZh\d1AY": "a compressed archive; unpack it",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a PDF or a picture",
    rb"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    rb"\x80[\x02-\x05]": "a Python pickle; pass a graph in it to qnexp.from_networkx",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; write it with writematrix",
}
_COMMENTS = r"(?:\s++|(?://|#|%)[^\n]*+|/\*.*?\*/)*+"
_TEXT = {
    r'(strict\s++)?(di)?graph(\s++(\w++|"[^"]*+"))?\s*+\{': (
        "a Graphviz (DOT) drawing. Convert it with Graphviz: gv2gml FILE > net.gml"
    ),
    r"\*(vertices|network)\b": f"a Pajek file. {BY_NETWORKX.format('pajek')}",
    r"(c\b[^\n]*+\s++)*+p (sp|edge|col|max|min) \d++ \d++ *+\n": f"a DIMACS graph. {AS_A_TABLE}",
    r'\x1e?(?=[^\n]*"Feature")\{[^\n]*\} *+\n\x1e?\{': f"a sequence of GeoJSON features. {BY_GDAL}",
    r"Topology:\s*+\(\s*+\d++ Nodes": (
        "a BRITE topology. Convert it with: "
        "awk 'links && NF {print $2, $3, $4} /^Edges/ {links = 1}' FILE > links.txt"
    ),
    rf"((package|import)\s[^;]*+;{_COMMENTS}|@\w++\([^\n]*+{_COMMENTS})*+"
    r"(network|module|simple|channel)\s++\w++(\s++(extends|like)\s++[\w.]++)*+"
    rf"{_COMMENTS}\{{": NED,
}
_SNIFFED = 20_000
_Content = TypeVar("_Content")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unpacked if it is compressed with gzip. The limit holds for both."""
    content = _stored_bytes(path, max_bytes)
    if not content.startswith(_GZIP_MARK):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            while packed.read(_CHUNK_BYTES):  # A first pass only counts, and so costs no memory.
                if packed.tell() > max_bytes:
                    cause = f"unpacks to more than the limit of {max_bytes:,} bytes"
                    raise file_error(path, None, cause)
            packed.seek(0)
            return packed.read()
    except (OSError, EOFError, zlib.error) as error:
        raise file_error(path, None, f"is damaged or cut-off gzip ({error})") from None


def _stored_bytes(path: Path, max_bytes: int) -> bytes:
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
        raise file_error(path, None, f"is {kind}\n{formats}")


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
