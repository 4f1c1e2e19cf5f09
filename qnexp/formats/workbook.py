"""Excel workbooks. Each sheet becomes tab-separated text, with the values that it shows."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.limits import MAX_NETWORK_BYTES
from qnexp.messages import file_error

MAX_CELLS = 20_000_000
NO_RESULT = "a formula with no stored result"
"""The text of such a cell. A program wrote it, and no spreadsheet has saved the file since."""
_XLS_MARK, ZIP_MARK = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_MERGED = re.compile(r'mergeCell ref="(\w+:\w+)"')
_WITHOUT_RESULT = re.compile(
    r'<c r="(\w{1,10})"(?![^>]{0,99}t="str")[^>]{0,99}><f[^<]*+</f>(?:<v ?/>|<v></v>)?</c>'
)
_AFTER_DIGITS = re.compile(r'[0#?](,*)((?:"[^"]*"|\\.|[^"\\0#?;])*+)(?:;|$)')
"""In a number format: the commas that each divide by 1,000, and the text that follows."""


class _Sheet(NamedTuple):
    name: str
    cells: Iterable[tuple[int, int, Any, str]]
    """Each cell's row and column from 0, its value, and its number format."""
    merged: Iterable[tuple[int, int, int, int]]
    """Each range's first row, the row after it, and likewise its columns."""


def is_workbook(content: bytes) -> bool:
    """A zip archive lists its members' names at its end."""
    is_xlsx = content.startswith(ZIP_MARK) and b"xl/workbook.xml" in content
    return is_xlsx or content.startswith(_XLS_MARK)


def check_unpacked(path: Path, archive: zipfile.ZipFile) -> None:
    """A member is never unpacked beyond the size that the archive states for it."""
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_NETWORK_BYTES:
        cause = f"unpacks to {size:,} bytes; the limit is {MAX_NETWORK_BYTES:,}"
        raise file_error(path, None, cause)


def sheets_of(path: Path, content: bytes) -> dict[str, str]:
    """The text of each visible sheet that has any, by the sheet's name."""
    sheets = _xls_sheets(content) if content.startswith(_XLS_MARK) else _xlsx_sheets(path, content)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and other parts not read here.
            texts = {sheet.name: text for sheet in sheets if (text := _as_text(path, sheet))}
    except InputError:
        raise
    except Exception as error:  # The libraries pass on whatever their parsers raise.
        cause = f"is a workbook that is damaged, cut off or locked ({str(error)[:100]!r})"
        raise file_error(path, None, cause) from None
    if not texts:
        raise file_error(path, None, "the workbook is empty")
    return texts


def _xlsx_sheets(path: Path, content: bytes) -> Iterator[_Sheet]:
    """openpyxl streams the cells. In that mode it leaves merged ranges and formulas in the XML."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    check_unpacked(path, reader.archive)
    reader.read()
    members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}

    def cells(sheet: Any, xml: str) -> Iterator[tuple[int, int, Any, str]]:
        sheet.reset_dimensions()  # Many programs state a wrong size.
        for row, found in enumerate(sheet.iter_rows()):
            _check_size(path, row * len(found))
            for column, cell in enumerate(found):
                if cell.value is not None:
                    yield row, column, cell.value, cell.number_format
        for row, column in map(coordinate_to_tuple, _WITHOUT_RESULT.findall(xml)):
            yield row - 1, column - 1, NO_RESULT, ""

    for sheet in reader.wb.worksheets:
        if sheet.sheet_state == "visible":
            xml = reader.archive.read(members[sheet.title]).decode(errors="replace")
            ranges = map(range_boundaries, _MERGED.findall(xml))
            merged = ((top - 1, bottom, left - 1, right) for left, top, right, bottom in ranges)
            yield _Sheet(sheet.title, cells(sheet, xml), merged)


def _xls_sheets(content: bytes) -> Iterator[_Sheet]:
    import xlrd

    def shown(cell: Any) -> tuple[Any, str]:
        """The format keeps dates, flags and errors as numbers."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode), ""
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value], ""
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return value, getattr(style, "format_str", None) or ""

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )
    for sheet in (sheet for sheet in book if not sheet.visibility):
        rows = enumerate(sheet.get_rows())
        cells = ((row, n, *shown(cell)) for row, found in rows for n, cell in enumerate(found))
        yield _Sheet(sheet.name, cells, sheet.merged_cells)


def _check_size(path: Path, cells: int, characters: int = 0) -> None:
    """A small file can place a cell far out, or repeat one long text in every cell."""
    if cells > MAX_CELLS or characters > MAX_NETWORK_BYTES:
        limit = f"{MAX_CELLS:,} cells and {MAX_NETWORK_BYTES:,} characters"
        raise file_error(path, None, f"a sheet is too large; the limit is {limit}")


def _as_text(path: Path, sheet: _Sheet) -> str:
    """One line for each row, without the empty columns around the cells."""
    cells, characters = {}, 0
    for row, column, value, number_format in sheet.cells:
        if text := _shown(value, number_format):
            cells[row, column], characters = text, characters + len(text)
            _check_size(path, len(cells), characters)
    if not cells:
        return ""
    rows, columns = zip(*cells, strict=True)
    height, across = max(rows) + 1, range(min(columns), max(columns) + 1)
    size = height * len(across)
    for top, bottom, left, right in sheet.merged:
        text = cells.get((top, left), "")
        # A number holds for the whole range. Text is often a title, so it only fills its column.
        right = min(right, across.stop) if text[:1].isdigit() else left + 1
        area = (min(bottom, height) - top) * (right - left)
        _check_size(path, size := size + area, characters := characters + area * len(text))
        cells |= dict.fromkeys(product(range(top, min(bottom, height)), range(left, right)), text)
    _check_size(path, size)
    csv.writer(lines := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(
        [cells.get((row, column), "") for column in across] for row in range(height)
    )
    return lines.getvalue()


def _shown(value: Any, number_format: str) -> str:
    """A number keeps all its digits, and gets the percent sign or the unit that its format shows.

    >>> _shown(0.5, "0%"), _shown(850, '0" m"'), _shown(1500, '0.0," km"'), _shown(2.0, "0.00")
    ('50 %', '850 m', '1.5 km', '2')
    """
    if type(value) not in (int, float):
        return " ".join(str(value).replace("\0", " ").split())
    amount, unit = Decimal(repr(value)), ""
    if after := _AFTER_DIGITS.search(number_format):
        is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", after[2])
        amount *= (100 if is_percent else 1) / Decimal(1000) ** len(after[1])
        unit = re.sub(r"\[.*?\]|[_*].|[^\w%/°]", "", after[2])
    text = f"{amount.normalize():f}"
    # Beside a text cell such as "1,5", the number 1.234 would be read as a thousand and more.
    text += "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else ""
    return f"{text} {unit}".strip()
