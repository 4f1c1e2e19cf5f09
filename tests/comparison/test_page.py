import pytest

from qnexp import InputError
from qnexp.comparison.page import ReportFolder, Table


def write(path, files, kind="comparison"):
    with ReportFolder(path, kind).replacing() as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text)


def contents(path):
    return {file.name: file.read_text() for file in path.glob("[!.]*")}


def test_a_new_report_replaces_the_old_one_and_nothing_else(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, {"table": "old", "stale": "old", "edited": "old"})
    (tmp_path / "edited").write_text("mine")
    write(tmp_path, {"table": "new"})
    assert contents(tmp_path) == {"notes": "mine", "edited": "mine", "table": "new"}


def test_an_edited_file_stops_the_whole_report(tmp_path):
    write(tmp_path, {"page": "old", "table": "old"})
    (tmp_path / "table").write_text("mine")
    with pytest.raises(InputError, match="table would be overwritten"):
        write(tmp_path, {"page": "new", "table": "new"})
    assert contents(tmp_path) == {"page": "old", "table": "mine"}
    assert not list(tmp_path.glob(".qnexp-partial"))


def test_one_kind_of_report_does_not_replace_another(tmp_path):
    write(tmp_path, {"page": "old"}, kind="reproduction")
    with pytest.raises(InputError, match="page would be overwritten"):
        write(tmp_path, {"page": "new"})


def test_a_file_is_no_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        ReportFolder(tmp_path / "file", "comparison")


def test_a_directory_in_use_is_refused_and_its_report_goes_on(tmp_path):
    with ReportFolder(tmp_path, "solve").replacing() as scratch:
        (scratch / "first").write_text("whole")
        with pytest.raises(InputError, match="is in use by another command"):
            write(tmp_path, {"second": ""})
    assert contents(tmp_path) == {"first": "whole"}


def test_what_a_killed_report_left_half_done_is_cleared(tmp_path):
    (tmp_path / ".qnexp-partial").mkdir()
    (tmp_path / ".qnexp-partial/half.png").touch()
    write(tmp_path, {"table": "new"})
    assert [file.name for file in tmp_path.rglob("[!.]*")] == ["table"]


@pytest.mark.parametrize("width", [40, 60, 80, 200])
def test_a_table_fits_the_terminal_and_keeps_every_number(width):
    header = ["topology.path", "scheduler", *(f"Least flow's rate {n} (pairs/s)" for n in range(6))]
    rows = [["a/long/path/" * 4, "edf", *(f"{row}{n}.5 ± 1.2" for n in range(6))] for row in (1, 2)]
    text = Table("A title that goes on " * 4, header, rows, 2).text(width)
    assert max(map(len, text.splitlines())) <= width
    assert all(text.count(cell) == 1 for row in rows for cell in row[2:])
