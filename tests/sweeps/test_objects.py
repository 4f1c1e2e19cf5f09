"""Objects from Python beside overrides, and the batches in which studies run them."""

import networkx as nx
import pytest

import qnexp
from qnexp.sweeps.sweep import runner

LINKS = "source,target,length_km\na,b,{}\n"
EDITS = """
from pathlib import Path

class Edits:
    def __init__(self, file=None):
        self.file = file

    def schedule(self, slot):
        if self.file:
            Path(self.file.replace("|", ".")).write_text(EDITED)
        return {}
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def sweep(*overrides, **objects):
    return qnexp.sweep("figures=false", *overrides, slots=6, progress=False, **objects)


def graph():
    return nx.Graph([("a", "b", {"length_km": 20}), ("b", "c", {"length_km": 30})])


class Counts:
    def __init__(self):
        self.slots = 0

    def schedule(self, slot):
        self.slots += 1
        return {}

    def statistics(self):
        return {"seen": self.slots}


@pytest.mark.parametrize("form", [graph, lambda: qnexp.from_networkx(graph())])
def test_overrides_apply_on_top_of_objects_as_simulate_would_have_them(form):
    physics = qnexp.RepeaterPhysics(modes=3, t2_ms=9)
    found = sweep(form(), "physics.t2_ms=5,50", "topology.mean_link_km=10", physics=physics)
    for t2_ms, run in zip((5, 50), found, strict=True):
        network = qnexp.from_networkx(graph(), mean_link_km=10)
        own = qnexp.RepeaterPhysics(modes=3, t2_ms=t2_ms)
        assert run.requests.equals(qnexp.simulate(network, physics=own, slots=6).requests)


def test_a_built_network_is_built_again_for_its_topologys_keys():
    found = sweep("topology.channels=1,3", network=qnexp.paper_network("ws10", seed=4))
    wanted = [qnexp.paper_network("ws10", seed=4, channels=each) for each in (1, 3)]
    assert [run.network.digest() for run in found] == [each.digest() for each in wanted]


def test_an_object_wins_over_a_preset_and_each_run_gets_its_own_copy():
    mine = Counts()
    physics = qnexp.PaperPhysics(attempts=2)
    found = sweep("experiment=repeaters", "seed=0,1", "cooldown_slots=0", mine, physics=physics)
    assert [run.summary["seen"] for run in found] == [6, 6]
    assert (mine.slots, found[0].settings["physics.slot_us"]) == (0, physics.slot_us)


@pytest.mark.parametrize(
    ("arguments", "objects", "message"),
    [
        (["physics=paper"], {"physics": qnexp.PaperPhysics()}, "given both"),
        ([], {"netwrok": 1}, "did you mean network"),
        ([], {"scheduler": qnexp.Milp}, r"pass Milp\(\)"),
        ([["seed=0"]], {}, "as a string"),
        (["topology.channels=2"], {"network": qnexp.from_networkx(graph())}, "that was given"),
        (["scheduler.slots=2"], {"scheduler": Counts()}, "that was given"),
        ([], {"physics": qnexp.RepeaterPhysics(purification_error=0.1)}, "has no effect"),
    ],
)
def test_a_mistake_is_refused_before_any_run(project, arguments, objects, message):
    with pytest.raises(qnexp.InputError, match=message):
        sweep(*arguments, **objects)
    assert not list(project.iterdir())


def test_a_study_runs_each_trial_once_and_may_add_options(project):
    with runner(["slots=3", "seed=0,1"], project / "runs", progress=False) as runs:
        first, second = runs.combinations()
        assert runs.build(first).value("physics.attempts") == qnexp.PaperPhysics().attempts
        with pytest.raises(qnexp.InputError, match="has no effect"):
            runs.build([*first, "physics=repeater", "physics.purification_error=0.1"])
        assert not list(project.iterdir())
        mine = runs.option("topology", graph(), "mine")
        trials = runs.try_out([first, [*second, mine], [*second, "slots=0"], first])
        assert trials[0] is trials[3] is runs.try_out([first])[0]
    assert trials[1].result.network.nodes == ("a", "b", "c")
    assert trials[2].error.startswith("slots=0")


def test_a_file_that_is_saved_during_a_study_stops_it(project):
    (project / "net.csv").write_text(LINKS.format(5))
    (project / "edits.py").write_text(f"EDITED = {LINKS.format(9)!r}\n{EDITS}")
    words = ["topology=file", "topology.path=net.csv", "slots=1", "scheduler._target_=edits.Edits"]
    with runner(words, project / "runs", progress=False) as runs:
        (base,) = runs.combinations()
        (first,) = runs.try_out([[*base, "scheduler.file=net|csv"]])
        assert first.result.network.length_km[0] == 5
        with pytest.raises(qnexp.InputError, match=r"net\.csv was edited while the study ran"):
            runs.try_out([[*base, "seed=1"]])


def test_a_study_tells_apart_two_files_of_one_name(project, tmp_path_factory):
    files = [tmp_path_factory.mktemp("elsewhere") / "net.csv" for _ in range(2)]
    for km, file in enumerate(files, 1):
        file.write_text(LINKS.format(km))
    words = ["topology=file", f"topology.path={files[0]},{files[1]}", "slots=1"]
    with runner(words, project / "runs", progress=False) as runs:
        trials = runs.try_out(runs.combinations())
    assert [each.result.network.length_km[0] for each in trials] == [1, 2]
