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
    """Writes a workbook with these sheets. One whose name starts with _ is hidden.

    A cell may be a value with its number format, and a range such as "A1:A3" is merged.
    """

    def shown(sheet, value):
        if not isinstance(value, tuple):
            return value
        cell = openpyxl.cell.Cell(sheet, value=value[0])
        cell.number_format = value[1]
        return cell

    def write(**sheets):
        made = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            sheet.sheet_state = "hidden" if name.startswith("_") else "visible"
            for row in rows:
                if isinstance(row, str):
                    sheet.merge_cells(row)
                else:
                    sheet.append(
                        [shown(sheet, cell) for cell in row] if isinstance(row, list) else row
                    )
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
    path = book(Notes=[["Read me"]], Km=matrix)
    with pytest.raises(InputError, match="none of the sheets 'Notes', 'Km' has the columns"):
        qnexp.FileTopology(path=path).build()
    network = qnexp.FileTopology(path=f"{path}#Km").build()
    assert (network.nodes, network.length_km.tolist()) == (("A;1", "B", "C"), [5, 6])


@pytest.mark.parametrize(
    ("heading", "cell", "name", "value"),
    [
        ("link_efficiency (%)", (0.5, "0%"), "link_efficiency", 0.5),
        ("link_efficiency", (0.004, "0.0%"), "link_efficiency", 0.004),
        ("link_efficiency (%)", 0.5, "link_efficiency", 0.005),
        ("link_efficiency", (0.5, '0.0"%"'), "link_efficiency", 0.005),
        ("fidelity [%]", (0.97, "0.00\\ %"), "fidelity", 0.97),
        ("fibre length", (850, '0" m"'), "length_km", 0.85),
        ("fibre length", (850, "#,##0\\ \\m;[Red]-0"), "length_km", 0.85),
        ("fibre length", (1500, '0.0," km"'), "length_km", 1.5),
        ("fibre length", (12, '_(* #,##0.00_);_(* \\(#,##0.00\\);_(* "-"??_)'), "length_km", 12),
        ("loss", (0.3, '0.00" dB/km"'), "attenuation_db_km", 0.3),
        ("dark_count", (1e-7, "0.00E+00"), "dark_count", 1e-7),
    ],
)
def test_a_cell_means_what_it_shows(book, heading, cell, name, value):
    km = None if name == "length_km" else 5
    path = book(S=[["from", "to", "length_km", heading], ["a", "b", km, cell]])
    assert qnexp.FileTopology(path=path).build().link_columns()[name] == [value]


def test_merged_cells_fill_their_range(book):
    rows = [["Fibre plan"], ["from", "to", "length", "channels"], [None, None, "m"]]
    rows += [["hub", "a", 500, 8], [None, "b", 700], [None, "c", 900, 2]]
    path = book(S=[*rows, "A1:D1", "A2:A3", "B2:B3", "D2:D3", "A4:A6", "D4:D5"])
    columns = qnexp.FileTopology(path=path).build().link_columns()
    assert columns["source"] == ["hub"] * 3
    assert (columns["length_km"], columns["channels"]) == ([0.5, 0.7, 0.9], [8, 8, 2])


def test_names_columns_or_the_user_choose_the_sheet(book):
    sheets = {
        "Pass": [["slot", "source", "target", "loss_db", "length_km"], [0, "a", "b", 9, 90]],
        "One": [["source", "target", "length_km", "channels"], ["a", "b", 12, 2]],
        "Two": [["source", "target", "fidelity"], ["b", "a", 0.9]],
    }
    network = qnexp.FileTopology(path=book(**sheets), link_table=book(**sheets)).build()
    assert (network.length_km.tolist(), network.fidelity.tolist()) == ([12], [0.9])
    path = book(**sheets, Three=[["source", "target", "km"], ["a", "b", 30]])
    with pytest.raises(InputError, match=r"'One', 'Three' all fit; .* book.xlsx#One"):
        qnexp.FileTopology(path=path).build()
    assert qnexp.FileTopology(path=f"{path}#three").build().length_km.tolist() == [30]
    with pytest.raises(InputError, match="is called 'Four'"):
        qnexp.FileTopology(path=f"{path}#Four").build()


def test_two_columns_with_one_name_must_agree(book):
    rows = [[None, None, "east", "west"], ["from", "to", "km", "km"], ["a", "b", 1, 1]]
    assert qnexp.FileTopology(path=book(S=rows)).build().length_km.tolist() == [1]
    with pytest.raises(InputError, match="row 4: two columns are named 'km'"):
        qnexp.FileTopology(path=book(S=[*rows, ["b", "c", 1, 2]])).build()


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"S": [["node", "length_km"], ["a", date(2020, 5, 12)]]}, "sheet 'S', row 2: length_km"),
        ({"S": [["a"]], "T": [["b"]]}, "none of the sheets 'S', 'T' has the columns node and"),
        ({"S": [["node", "length_km"], ["a", "=1+1"]]}, "row 2: .*formula with no stored result"),
        ({"S": [["node", "length_km"], ["=C1", 1]]}, "row 2: .*formula with no stored result"),
        (dict.fromkeys("ST", (["node", "length_km"], ["a", 1])), "all fit; .* book.xlsx#S"),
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
    monkeypatch.setattr("qnexp.formats.workbook.MAX_NETWORK_BYTES", 50_000)
    with pytest.raises(InputError, match=r"unpacks to .* the limit is 50,000"):
        read_table(book(S=[[letter * 30_000] for letter in "abc"]), COLUMNS)
