"""What must, and what must not, make two runs different."""

import importlib
import linecache
import runpy
import sys
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp.identity.description import identity, why_not_pooled
from qnexp.runs.directory import save_run
from qnexp.runs.record import describe_run
from qnexp.runs.rerun import why_again
from qnexp.runs.run import Run
from qnexp.simulation.recording import TableStore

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


def run_cell(text):
    namespace = {"__name__": "a_notebook"}
    name = f"<cell {hash(text)}>"  # As IPython keeps its cells.
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    exec(compile(text, name, "exec"), namespace)
    return identity_of(namespace["Mine"]())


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


def test_a_stored_run_does_not_stand_for_one_whose_argument_is_only_equal():
    def run(given):
        return Run(qnexp.Scenario(network=NETWORK, slots=2), Keeps(given), TableStore())

    stored = run(1).execute(progress=False)
    assert why_again(stored, run(1)) is None
    assert why_again(stored, run(True)) == "it differs in scheduler.given"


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
    for name in ("a_method", "a_helper", "a_deeper_helper"):
        del sys.modules[name]


@pytest.mark.parametrize(
    "edit", [("[:1]", "[:2]"), ("LIMIT = 2", "LIMIT = 3"), (":LIMIT", "LIMIT:"), ("e = 1", "e = 2")]
)
def test_a_notebooks_class_counts_by_what_it_does(edit):
    assert run_cell(CELL) == run_cell("\n# A comment\n" + CELL) != run_cell(CELL.replace(*edit))


@pytest.mark.parametrize(
    ("cell", "edit"),
    [
        ("class X(qnexp.DynamicFifo): pass", ("Fifo", "Efficient")),
        ("class X(qnexp.Milp):\n candidates: int = 2", ("2", "3")),
        ("@dataclass\nclass X:\n a: list = field(default_factory=lambda: [2])", ("2", "3")),
        ("@dataclass(order=True)\nclass X:\n a: int; b: int", ("a: int; b", "b: int; a")),
        ("class X:\n a = property(lambda x: 1,\n  lambda x, a: x.set(a + 2))", ("2", "3")),
        ("def X(): return X.a\nX.a = 2", ("2", "3")),
        ("X = defaultdict(lambda: 2)", ("2", "3")),
    ],
)
def test_all_that_a_notebook_states_of_a_helper_counts(cell, edit):
    text = "import qnexp\nfrom collections import *\nfrom dataclasses import *\n"
    text += f"{cell}\nclass Mine:\n def schedule(self, slot): return X"
    assert run_cell(text) == run_cell(text) != run_cell(text.replace(*edit))


def test_code_without_source_pools_with_itself_and_is_never_reused(tmp_path):
    def defined():
        exec(CELL, namespace := {"__name__": "typed_in"})
        return namespace["Mine"]

    kind = defined()
    assert identity_of(kind()) == identity_of(kind()) != identity_of(defined()())
    run = Run(qnexp.Scenario(network=NETWORK, slots=2), kind(), TableStore())
    assert "never reused" in why_again(run.execute(progress=False), run)


@pytest.mark.parametrize(
    "network", [NETWORK, qnexp.from_networkx(nx.cycle_graph(4), mean_link_km=10)]
)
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


class Described(Logs):
    def __init__(self, log, most):
        self.log, self.most, self.lock, self.calls = log, most, threading.Lock(), 0

    def schedule(self, slot):
        self.calls += 1
        return super().schedule(slot)

    def describe(self):
        return {"most": self.most}


@pytest.mark.parametrize("held", [lambda each: each, lambda each: SimpleNamespace(inner=each)])
def test_describe_says_what_counts(tmp_path, monkeypatch, held):
    monkeypatch.chdir(tmp_path)
    used = Described(tmp_path / "log", 1)
    before = identity_of(held(used))
    qnexp.simulate(NETWORK, used, slots=2)
    assert before == identity_of(held(used)) != identity_of(held(Described(tmp_path / "log", 2)))


def test_describe_does_not_speak_for_a_subclass_or_in_prose():
    class More(Described):
        def __init__(self, share):
            self.most, self.share = 1, share

    class Talks(Keeps):
        def describe(self):
            return "a scheduler"

    class Asks(Keeps):
        def describe(self, request):
            return {}

    for kind in (More, Talks, Asks):
        assert identity_of(kind(1)) == identity_of(kind(1)) != identity_of(kind(2))


def test_an_argument_counts_whatever_its_name():
    class Coded(Keeps):
        def __init__(self, code):
            self.code = code

    assert identity_of(Coded("steane")) != identity_of(Coded("shor"))


class Weighted(Keeps):
    def __init__(self, path):
        self.path = path

    def start(self, scenario):
        self.weights = np.fromfile(self.path)

    def save(self, path):
        np.save(path, self.weights)


def test_a_file_counts_though_the_class_can_write_one(tmp_path):
    file, found = tmp_path / "weights", set()
    for weight in (1.0, 2.0):
        np.array([weight]).tofile(file)
        found.add(identity_of(Weighted(str(file))))
    assert len(found) == 2


class SometimesResets(Keeps):
    def start(self, scenario):
        if scenario.slots > 10**6:
            self.most = 0


def test_an_attribute_counts_though_start_may_reset_it():
    one, other = SometimesResets(0), SometimesResets(0)
    one.most, other.most = 1, 2
    assert identity_of(one) != identity_of(other)


MODULE = """
import logging
from heapq import heappush
from random import random
import a_config
log = logging.getLogger(__name__)
TABLE, ORDER = {"a": 1}, [1]
PAIR = (1, 2)
MOST = 1
def set_most(most):
    global MOST
    MOST = most
def first(queue): return queue[:1]
def last(queue): return queue[-1:]
class Mine:
    shares = [1]
    def __init__(self, most=1): self.most = most
    def schedule(self, slot, sizes=[1]):
        from a_late_import import LATE
        return TABLE, ORDER, PAIR, MOST, first, a_config.LIMITS, a_config.N, heappush, log, random
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    texts = {
        "a_module": MODULE,
        "a_config": "LIMITS = [1]\nN = 1",
        "a_late_import": "LATE = list([1])",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.py").write_text(text)
    yield importlib.import_module("a_module")
    for name in texts:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "change",
    [
        "TABLE['a'] = 2",
        "ORDER.append(2)",
        "PAIR = (2, 1)",
        "MOST = True",
        "set_most(2)",
        "first = last",
        "heappush = max",
        "Mine.shares.append(2)",
        "Mine.schedule.__defaults__[0].append(2)",
        "a_config.LIMITS.append(2)",
        "a_config.N = 2",
        "import a_late_import; a_late_import.LATE.append(2)",
    ],
)
def test_a_changed_value_of_a_module_counts(mine, change):
    before = identity_of(mine.Mine())
    importlib.import_module("a_late_import")
    mine.random()
    assert identity_of(mine.Mine()) == before
    exec(change, vars(mine))
    assert identity_of(mine.Mine()) != before


def test_code_that_is_older_than_its_file_is_not_taken_for_the_file(mine):
    file = Path(mine.__file__)
    file.write_text(MODULE.replace("queue[:1]", "queue[:22]"))
    stale = identity_of(mine.Mine())
    assert identity_of(importlib.reload(mine).Mine()) != stale


def test_a_scripts_loop_variable_is_not_taken_for_an_attribute_of_its_name(tmp_path):
    (tmp_path / "script.py").write_text(
        "class Mine:\n def schedule(self, slot):\n  seed = slot.seed\nseed = 0"
    )
    kind = runpy.run_path(str(tmp_path / "script.py"))["Mine"]
    before = identity_of(kind())
    kind.schedule.__globals__["seed"] = 1
    assert identity_of(kind()) == before


def lines_on(schedulers, seeds=(0, 1, 2)):
    runs = [qnexp.simulate(NETWORK, make(), slots=3, seed=s) for make in schedulers for s in seeds]
    return list(why_not_pooled((run.settings | {"seed": 0}, run.settings["seed"]) for run in runs))


def test_one_line_says_why_a_reused_object_does_not_pool_and_its_advice_helps():
    class Told(Counts):
        def describe(self):
            return {}

    reused, other, told = Counts(1), Counts(2), Told(1)
    [line] = lines_on([lambda: reused, lambda: other])
    assert "scheduler.self.calls" in line
    assert lines_on([lambda: Counts(1), lambda: Counts(2), lambda: told]) == []
