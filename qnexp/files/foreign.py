"""Formats that are recognised only to be refused by their name."""

import re
from pathlib import Path

from qnexp.files.text import file_error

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


def refuse_foreign(path: Path, content: bytes | str, formats: str) -> None:
    """`formats` says what is read."""
    top = content[:_SNIFFED]
    if isinstance(top, bytes):
        kinds = (kind for mark, kind in _BINARY.items() if re.match(mark, top, re.DOTALL))
    else:
        kinds = (kind for mark, kind in _TEXT.items() if re.match(f"(?is){_COMMENTS}{mark}", top))
    for kind in kinds:
        raise file_error(path, None, f"is {kind}. {formats}")
