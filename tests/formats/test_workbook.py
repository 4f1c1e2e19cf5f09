import gzip
from datetime import date
from pathlib import Path

import openpyxl
import pytest

import qnexp
from qnexp import InputError
from qnexp.formats.columns import Column
from qnexp.formats.table import read_table

COLUMNS = Column("node"), Column("length_km", float, blanks=True)


@pytest.fixture
def book(tmp_path):
    """Writes a workbook with these sheets. One whose name starts with _ is hidden."""

    def write(**sheets):
        made = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            sheet.sheet_state = "hidden" if name.startswith("_") else "visible"
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_cells_keep_their_values_and_rows(book):
    rows = [["Spans; all of them"], [], [None, "node", "Length (km)"]]
    rows += [[None, 'a,\n"b"', 1.234], [None, 7, "1,5"], [], [None, "007", "#N/A"]]
    table = read_table(book(_old=[["node", "length_km"], ["x", 1]], Spans=rows), COLUMNS)
    assert table.frame.rows() == [('a, "b"', 1.234, 4), ("7", 1.5, 5), ("007", None, 7)]


def test_the_older_format():
    """The fixture has a hidden sheet with the same header, and a date."""
    table = read_table(Path(__file__).with_name("sites.xls.gz"), COLUMNS)
    assert table.frame.rows() == [("Évora", 12.5, 2), ("7", 3, 3)]
    assert table.unread == {"built": ["2020-01-02 00:00:00"]}


def test_each_table_finds_its_own_sheet(book):
    path = book(
        Trace=[["slot", "source", "destination"], [0, "a", "c"], [2, "b", "a"]],
        Nodes=[["name", "t2_ms", "memories"], ["b", 100, 4], ["c", None, "NA"]],
        Links=[["Node A", "Node Z", "Distance (km)"], ["a", "b", 2], ["b", "c", 3.5]],
    )
    path.write_bytes(gzip.compress(path.read_bytes()))
    network = qnexp.FileTopology(path=path, node_table=path).build()
    assert (network.length_km.tolist(), network.memories[1]) == ([2, 3.5], 4)
    assert network.node_attributes["memory_dephasing_rate_hz"][1] == 10
    assert not network.warnings
    result = qnexp.simulate(network, qnexp.DynamicFifo(), arrivals=qnexp.Trace(path=path), slots=3)
    assert result.requests["source"].to_list() == ["a", "b"]


def test_a_matrix_beside_notes(book):
    matrix = [[None, "A;1", "B", "C"], ["A;1", 0, 5, None], ["B", 5, 0, 6], ["C", None, 6, 0]]
    network = qnexp.FileTopology(path=book(Notes=[["Read me"]], Km=matrix)).build()
    assert (network.nodes, network.length_km.tolist()) == (("A;1", "B", "C"), [5, 6])


def test_what_could_be_misread_gets_a_warning(book, caplog):
    rows = [[None, "east", "west"], ["node", "length_km", "length_km"], ["a", 1, 2], ["b", "=B3"]]
    table = read_table(book(First=rows, Second=rows), COLUMNS)
    assert table.frame["length_km"].to_list() == [1, None]
    for part in ("in B4 have no stored result", "though 'Second' would fit", "under 'west'"):
        assert part in caplog.text


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"S": [["node", "length_km"], ["a", date(2020, 5, 12)]]}, "sheet 'S', row 2: length_km"),
        ({"S": [["a"]], "T": [["b"]]}, "none of the sheets 'S', 'T' has the columns node and"),
        ({}, "the workbook is empty"),
    ],
)
def test_mistakes(book, sheets, message):
    with pytest.raises(InputError, match=message):
        read_table(book(**sheets), COLUMNS)


def test_limits_hold_for_what_a_workbook_unpacks_to(book, monkeypatch):
    monkeypatch.setattr("qnexp.formats.workbook.MAX_CELLS", 100_000)
    with pytest.raises(InputError, match="too large; the limit is 100,000 cells"):
        read_table(book(S=[{"XFD": 1}, *[["a"]] * 10]), COLUMNS)
    monkeypatch.setattr("qnexp.formats.workbook.MAX_UNPACKED_BYTES", 50_000)
    with pytest.raises(InputError, match=r"unpacks to .* the limit is 50,000"):
        read_table(book(S=[[letter * 30_000] for letter in "abc"]), COLUMNS)
