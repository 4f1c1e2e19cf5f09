"""A run's directory is shared: it keeps code and declared inputs, and hashes the rest."""

import importlib
import os
import runpy
import sys

import pytest

import qnexp
from qnexp.runs.directory import save_run
from qnexp.runs.rerun import rerun
from tests.commands import command

SECRET, FILED = "sk-" + "5ecret" * 3, "in-a-" + "private-file"
START = """
import json, os
import qnexp
class Mine:
    def schedule(self, slot):
        return qnexp.DynamicFifo().schedule(slot)
"""
HOLDERS = {
    "attribute": "    def __init__(self): self.key = os.environ['LAB_VALUE']",
    "fallback": "    def __init__(self, key=None): self.key = key or os.environ['LAB_VALUE']",
    "default": "    def __init__(self, key=os.environ['LAB_API_KEY']): self.key = key",
    "derived": "    def __init__(self, n=1): self.keys = [n, os.environ['LAB_VALUE']]",
    "class value": "    key = os.environ['LAB_VALUE']",
    "global": "    def start(self, scenario): KEY\nKEY = os.environ['LAB_VALUE']",
    "named file": "    def start(self, scenario): open('.env').close()",
    "default file": "    def __init__(self, token='token.json'): self.token = token",
    "file attribute": "    def __init__(self): self.token = 'token.json'",
    "read file": "    def __init__(self): self.token = open('token.json').read()",
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("LAB_VALUE", SECRET + "1")
    monkeypatch.setenv("LAB_API_KEY", SECRET + "2")
    for name in (".env", "token.json"):
        (tmp_path / name).write_text(FILED)
    yield tmp_path
    sys.modules.pop("a_lab", None)


def assert_shareable(directory):
    files = [file for file in directory.rglob("*") if file.is_file()]
    assert directory / "run.json" in files
    for file in files:
        assert SECRET.encode() not in file.read_bytes(), file
        assert FILED.encode() not in file.read_bytes(), file


def saved(scheduler, directory):
    save_run(qnexp.simulate(qnexp.Grid(), scheduler, slots=3), directory, figures=False)
    return directory


@pytest.mark.parametrize("as_script", [False, True])
@pytest.mark.parametrize("holder", HOLDERS)
def test_what_is_no_argument_stays_out_of_the_directory(lab, holder, as_script):
    (lab / "a_lab.py").write_text(START + HOLDERS[holder])
    names = runpy.run_path("a_lab.py") if as_script else vars(importlib.import_module("a_lab"))
    assert_shareable(saved(names["Mine"](), lab / "run"))


def test_a_file_that_is_only_named_still_counts_and_is_found_again(lab):
    (lab / "a_lab.py").write_text(START + HOLDERS["read file"])
    kind = importlib.import_module("a_lab").Mine
    before = qnexp.load_run(saved(kind(), lab / "before")).settings
    assert rerun(lab / "before", lab / "again", trust_code=True)[1:] == ([], [])
    (lab / "token.json").write_text("another")
    assert qnexp.load_run(saved(kind(), lab / "after")).settings != before


def test_a_key_that_a_config_takes_from_the_environment_is_only_named(lab):
    (lab / "mine/scheduler").mkdir(parents=True)
    (lab / "mine/a_lab.py").write_text(START + "    def __init__(self, key): self.key = key")
    config = "_target_: a_lab.Mine\nkey: ${oc.env:LAB_API_KEY}"
    (lab / "mine/scheduler/mine.yaml").write_text(config)
    command("-cd", "mine", "scheduler=mine", "slots=2", "figures=false", "hydra.run.dir=r", cwd=lab)
    assert_shareable(lab / "r")
    assert rerun(lab / "r", lab / "again", trust_code=True)[1:] == ([], [])


@pytest.mark.skipif(os.name != "posix", reason="it needs permission bits")
def test_the_copy_of_a_private_input_is_private_and_names_no_folder(lab):
    (lab / "net.csv").write_text("source,target,km\nA,B,5\n")
    (lab / "net.csv").chmod(0o600)
    result = qnexp.simulate(qnexp.FileTopology(path="net.csv"), qnexp.DynamicFifo(), slots=2)
    save_run(result, lab / "run", figures=False)
    (copy,) = lab.glob("run/inputs/*/net.csv")
    assert copy.stat().st_mode & 0o777 == 0o600
    assert str(lab) not in (lab / "run/run.json").read_text()
