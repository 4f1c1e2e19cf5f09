"""Excel workbooks. Each sheet becomes tab-separated text, with one line for each of its rows."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from qnexp.errors import InputError
from qnexp.messages import file_error, warn

MAX_UNPACKED_BYTES = 100_000_000
MAX_CELLS = 20_000_000

_XLS_MARK, _ZIP_MARK = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_BREAKS = re.compile(r"[\t\r\n\0]+")
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_NO_RESULT = re.compile(
    rb'<c r="(\w{1,10})"(?![^>]{0,99}t="str")[^>]{0,99}><f[^<]*+</f>(?:<v ?/>|<v></v>)?</c>'
)

_Rows = Iterable[Sequence[object]]


def is_workbook(content: bytes) -> bool:
    """A zip archive lists its members' names at its end."""
    is_xlsx = content.startswith(_ZIP_MARK) and b"xl/workbook.xml" in content
    return is_xlsx or content.startswith(_XLS_MARK)


def sheets_of(path: Path, content: bytes) -> dict[str, str]:
    """The text of each visible sheet that has any, by the sheet's name."""
    sheets = _xls_sheets(content) if content.startswith(_XLS_MARK) else _xlsx_sheets(path, content)
    texts, budget = {}, _Budget(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and other parts not read here.
            for name, rows in sheets:
                texts[name] = _as_text(rows, budget)
    except InputError:
        raise
    except Exception as error:  # The libraries pass on whatever their parsers raise.
        cause = str(error).partition("\n")[0][:100] or type(error).__name__
        raise file_error(
            path, None, f"is a workbook that is damaged, cut off or locked by a password ({cause})"
        ) from None
    if not any(texts.values()):
        raise file_error(path, None, "the workbook is empty")
    return {name: text for name, text in texts.items() if text}


class _Budget:
    """A small file can place a cell far out, or repeat one long text in every cell."""

    def __init__(self, path: Path) -> None:
        self.path, self.cells, self.characters = path, 0, 0

    def spend(self, cells: int, characters: int = 0) -> None:
        self.cells += cells
        self.characters += characters
        if self.cells > MAX_CELLS or self.characters > MAX_UNPACKED_BYTES:
            limit = f"{MAX_CELLS:,} cells and {MAX_UNPACKED_BYTES:,} characters"
            raise file_error(self.path, None, f"the workbook is too large; the limit is {limit}")


def _xlsx_sheets(path: Path, content: bytes) -> Iterator[tuple[str, _Rows]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # A member is never unpacked beyond the size that the archive states for it.
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
            cause = f"unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}"
            raise file_error(path, None, cause)
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and (
                cell := _NO_RESULT.search(archive.read(name))
            ):
                warn(
                    f"{path.name}: formulas such as that in {cell[1].decode()} have no stored "
                    "result, and are read as empty; open the workbook in a spreadsheet and save it"
                )
    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    with closing(book):
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # Many programs state a wrong size.
                yield sheet.title, sheet.iter_rows(values_only=True)


def _xls_sheets(content: bytes) -> Iterator[tuple[str, _Rows]]:
    import xlrd

    def shown(cell: xlrd.sheet.Cell) -> object:
        """The format keeps dates, flags and errors as numbers."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )
    with book:
        for sheet in book:
            if not sheet.visibility:
                yield sheet.name, (list(map(shown, row)) for row in sheet.get_rows())
            book.unload_sheet(sheet.name)


def _as_text(rows: _Rows, budget: _Budget) -> str:
    """Without the empty columns around the cells, and with all rows equally wide."""
    filled: dict[int, list[str]] = {}
    for number, row in enumerate(rows):
        cells = list(map(_cell_text, row))
        budget.spend(len(cells) or 1, sum(map(len, cells)))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            filled[number] = cells
    if not filled:
        return ""
    first = min(next(at for at, cell in enumerate(cells) if cell) for cells in filled.values())
    width = max(map(len, filled.values()))
    budget.spend(sum(width - len(cells) for cells in filled.values()))
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        kept[first:] + [""] * (width - len(kept)) if (kept := filled.get(number)) else []
        for number in range(max(filled) + 1)
    )
    return text.getvalue()


def _cell_text(value: object) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return _BREAKS.sub(" ", str(value)).strip()
    text = repr(value).removesuffix(".0")
    # Beside a text cell such as "1,5", the number 1.234 would be read as a thousand and more.
    return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text
