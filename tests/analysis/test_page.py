import pytest

from qnexp import InputError
from qnexp.analysis.page import ReportFolder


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
    assert not list(tmp_path.glob(".partial*"))


def test_one_kind_of_report_does_not_replace_another(tmp_path):
    write(tmp_path, {"page": "old"}, kind="reproduction")
    with pytest.raises(InputError, match="page would be overwritten"):
        write(tmp_path, {"page": "new"})


def test_a_file_is_no_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        ReportFolder(tmp_path / "file", "comparison")
