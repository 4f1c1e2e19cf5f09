"""What must, and what must not, make two runs different."""

import importlib
import sys
import threading
from dataclasses import replace

import networkx as nx
import pytest

import qnexp
from qnexp.identity import identity
from qnexp.runs.directory import save_run
from qnexp.runs.provenance import describe_run

NETWORK = qnexp.paper_network("ws10")
CELL = """
LIMIT = 2
def pick(queue):
    return queue[:LIMIT]
class Mine:
    share = 1
    def schedule(self, slot):
        return {each: slot.cheapest_paths(each) for each in pick(slot.queue)[:1]}
"""


def identity_of(scheduler=None, network=NETWORK, **parts):
    scenario = qnexp.Scenario(network=network, **parts)
    made = describe_run(scenario, scheduler or qnexp.DynamicFifo())
    return identity(made.settings, made.kinds)


class Keeps:
    def __init__(self, given):
        self._hidden = given

    def schedule(self, slot):
        return {}


class Derives(Keeps):
    def __init__(self, given):
        self.twice = [given, given]


class Counts(Keeps):
    def start(self, scenario):
        self.calls = 0

    def schedule(self, slot):
        self.calls += 1
        return {}


@pytest.mark.parametrize("kind", [Keeps, Derives])
@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, 2),
        ({"a": 1}, {"a": 2}),
        ({1: "a"}, {2: "a"}),
        ({1, 2}, {1, 3}),
        (float("nan"), float("inf")),
        (NETWORK.length_km, NETWORK.length_km * 2),
        (qnexp.Milp(), qnexp.Milp(candidates=3)),
        (lambda x: x + 1, lambda x: x + 2),
    ],
)
def test_an_argument_counts_however_it_is_kept(kind, one, other):
    assert identity_of(kind(one)) == identity_of(kind(one)) != identity_of(kind(other))


def test_state_that_start_resets_does_not_count():
    used = Counts(1)
    qnexp.simulate(NETWORK, used, slots=3)
    assert identity_of(used) == identity_of(Counts(1))


def test_a_file_counts_by_its_content_when_a_string_names_it(tmp_path):
    file = tmp_path / "weights.txt"
    file.write_text("1")
    before = identity_of(Keeps(str(file)))
    file.write_text("2")
    assert identity_of(Keeps(str(file))) != before


def test_an_imported_helper_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a_helper.py").write_text("from a_deeper_helper import MOST")
    (tmp_path / "a_deeper_helper.py").write_text("MOST = 1")
    (tmp_path / "a_method.py").write_text("class A:\n def schedule(self, slot):\n  import a_helper")
    scheduler = importlib.import_module("a_method").A()
    before = identity_of(scheduler)
    (tmp_path / "a_deeper_helper.py").write_text("MOST = 2")
    assert identity_of(scheduler) != before
    del sys.modules["a_method"]


@pytest.mark.parametrize(
    "edit", [("[:1]", "[:2]"), ("LIMIT = 2", "LIMIT = 3"), (":LIMIT", "LIMIT:"), ("e = 1", "e = 2")]
)
def test_a_notebooks_class_counts_by_what_it_does(edit):
    def run_cell(text):
        namespace = {"__name__": "a_notebook"}
        exec(compile(text, "<cell>", "exec"), namespace)
        return identity_of(namespace["Mine"]())

    assert run_cell(CELL) == run_cell("\n# A comment\n" + CELL) != run_cell(CELL.replace(*edit))


@pytest.mark.parametrize("network", [NETWORK, qnexp.from_networkx(nx.cycle_graph(4))])
def test_an_edited_network_is_another_network(network):
    edits = [
        {},
        {"length_km": network.length_km * 2},
        {"duplex": True},
        {"load": network.load._replace(rate=1)},
        {"relay_only": network.memories < 0},
    ]
    found = [identity_of(network=replace(network, **edit)) for edit in edits]
    assert len(set(found)) == len(edits)
    assert found[0] == identity_of(network=replace(network, positions=None))


def test_what_has_no_fingerprint_is_never_pooled_and_says_why(tmp_path, caplog):
    for seed in (0, 1):
        result = qnexp.simulate(NETWORK, Keeps(threading.Lock()), slots=2, seed=seed)
        save_run(result, tmp_path / str(seed), figures=False)
    assert "scheduler.given has no fingerprint, since it holds a lock" in caplog.text
    assert qnexp.compare_runs(tmp_path)["runs"].to_list() == [1, 1]


class Logs(Keeps):
    def __init__(self, log):
        self.log = log

    def schedule(self, slot):
        with open(self.log, "a") as log, open("calls.txt", "a") as calls:  # noqa: PTH123
            log.write("."), calls.write(".")
        return {}


def test_files_that_a_scheduler_only_writes_do_not_count(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (qnexp.simulate(NETWORK, Logs(tmp_path / "log"), slots=2) for _ in range(2))
    assert first.settings == second.settings
