import csv
import io

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qnexp import InputError
from qnexp.formats.columns import Column
from qnexp.formats.table import read_table, write_csv
from qnexp.formats.text import tidy

COLUMNS = [
    Column("node", str, ("site",)),
    Column("length_km", float, minimum=0, maximum=5000),
    Column("count", int, required=False, blanks=True),
]
CLEAN = "node,length_km,count\nÉvora,12.5,1\nNA,1250.75,2\n007,8,\n"
ROWS = [("Évora", 12.5, 1), ("NA", 1250.75, 2), ("007", 8.0, None)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, columns=COLUMNS, **options):
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **options).frame.drop("line").rows()

    return read


SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")
    },
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons and decimal commas": SEMICOLONS,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "Excel's sep line": "sep=;\n" + SEMICOLONS,
    "grouped with points": SEMICOLONS.replace("1250", "1.250"),
    "grouped with spaces": SEMICOLONS.replace("1250", "1\u00a0250"),
    "grouped with commas": CLEAN.replace("1250.75", '"1,250.75"'),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces": "# node  length_km count\n Évora 12.5 1\nNA  1250.75 2 \n007 8 NA\n",
    "spaces around cells": CLEAN.replace(",", " , "),
    "other headings": CLEAN.replace("node,length_km", " SITE ,Length (km)"),
    "extra columns": "".join(f"x,{line},y\n" for line in CLEAN.splitlines()),
    "trailing delimiters": CLEAN.replace("2\n", "2,,\n"),
    "empty rows and a comment": CLEAN.replace("\nNA", "\n\n,,\n# north\nNA"),
    "a title": 'Each node and length_km, "as built\n\n' + CLEAN,
    "a total row": CLEAN + "Total,,3\n",
    "a row of units": CLEAN.replace("\nÉ", "\n,-,[#]\nÉ"),
    "decomposed accents": CLEAN.replace("É", "E\u0301"),
    "whole numbers as floats": CLEAN.replace("2\n", "2.0\n"),
    "Parquet": pl.DataFrame(ROWS, ["Site", "length_km", "count"], orient="row").write_parquet,
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    assert read(SAVED[form]) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: the file is empty"),
        ("node,length_km\n", "a header but no rows"),
        ("node,size\na,1\n", "the header has no column length_km; it has 'node', 'size'"),
        ("node,length_km,Node\na,1,b\n", "two columns are named 'node'"),
        ("Title\n\nnode,length_km\na,1\n\nb,-2\n", "line 6: length_km is '-2'; .* at least 0"),
        ('node,length_km\n"two\nlines",1\nb,far\n', "line 4: length_km is 'far'; .* a number"),
        ("node,length_km\na,6000\n", "line 2: .* at most 5,000"),
        ("node,length_km\na,\n", "line 2: length_km is empty"),
        ("node,length_km\n,1\n", "line 2: node is empty"),
        ("node,length_km,count\na,1,1.5\n", "line 2: .* a whole number"),
        ("node,length_km,count\na,1,1e30\n", "line 2: .* too large"),
        ("node,length_km,count\na,1,inf\n", "line 2: .* finite"),
        ("node,length_km\na,1\nb", "line 3: .* cut off"),
        ("node,length_km,note\na,1,x\nb,1", "line 3: .* cut off"),
        ('node,length_km\na,1\n"b,2\n', "line 3: .* cut off"),
        ("node,length_km\na,1,5\n", "line 2: .* needs quotes"),
        ("node length_km (x)\na 1\n", r"line 2: length_km\(x\) is in 'x'"),
        ("node length_km note\na 1\n", "line 2: the table has 3 columns"),
        ("node\tlength_km\na\t1,234\n", "line 2: '1,234' could have decimals or thousands"),
        (CLEAN.encode("utf-16")[:-3], "is not text, or is cut off"),
        (b"PK\x03\x04 xl/workbook.xml", "is a workbook that is damaged"),
        (b"PK\x03\x04\x14\0 links.csv", "is not text.* Unpack it"),
        (b"PAR1 and no more", "cut-off Parquet"),
        (pl.DataFrame({"node": ["a", "b"], "length_km": [1, -1]}).write_parquet, "row 2: "),
        (pl.DataFrame({"node": [["a"]], "length_km": [1]}).write_parquet, "has no column node"),
    ],
    ids=lambda value: value if isinstance(value, str) else "binary",
)
def test_mistakes_are_named_with_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("rows", "lengths"),
    [
        ("a;1,234\n", [1.234]),
        ("a;1.234\nb;2,5\n", [1234, 2.5]),
        ("a;1,234\nb;2.5\n", [1234, 2.5]),
        ("a;1.234\nb;2.5\n", [1.234, 2.5]),
    ],
)
def test_the_other_numbers_settle_the_decimal_mark(read, caplog, rows, lengths):
    assert [row[1] for row in read("node;length_km\n" + rows)] == lengths
    assert not caplog.messages


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("node;length_km\na;1.234\n", "line 2: the point in 1.234 is read as a decimal point"),
    ],
)
def test_guesses_are_reported(read, caplog, content, warning):
    read(content)
    assert warning in caplog.text


@pytest.mark.parametrize("name", ["稗蓖镰凤", "°", "−4 ℃", "Łódź"])
def test_utf_8_is_never_taken_for_another_encoding(read, name):
    assert [row[0] for row in read(f"node,length_km\nÉvora,1\n{name},2\n")] == ["Évora", name]


def test_flags(read):
    columns = [Column("ok", bool)]
    assert read("ok\nTRUE\n0\nyes\n", columns) == [(True,), (False,), (True,)]
    assert read(pl.DataFrame({"ok": [False]}).write_parquet, columns) == [(False,)]
    with pytest.raises(InputError, match="line 2: ok is '2'; it must be true or false"):
        read("ok\n2\n", columns)


def test_limits(read, monkeypatch):
    with pytest.raises(InputError, match="more rows than the limit of 2"):
        read(CLEAN, max_rows=2)
    monkeypatch.setattr("qnexp.formats.table.MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="bytes; the limit is 10"):
        read(CLEAN)


NAMES = st.text("ab é\n\t,;\"'=+-@#|0", min_size=1).map(tidy).filter(bool)


@given(
    rows=st.lists(st.tuples(NAMES, st.floats(0, 5000), st.integers(0, 999)), min_size=1),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_is_read_back(read, rows, delimiter, quoting):
    rows = [(f"n{name}", length, count) for name, length, count in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([("node", "length_km", "count"), *rows])
    assert read(text.getvalue()) == rows


@given(names=st.lists(NAMES, min_size=1))
def test_the_guard_against_formulas_is_undone_exactly(read, names):
    table = pl.DataFrame({"node": names, "length_km": 1.5})
    assert [row[0] for row in read(lambda path: write_csv(table, path))] == names
