"""A run directory is enough to repeat the run, and is only data until it is trusted."""

import json
import shutil
from dataclasses import dataclass

import networkx as nx
import numpy as np
import openpyxl
import pytest

import qnexp
from qnexp.runs.directory import save_run
from qnexp.runs.rerun import rerun
from tests.commands import command, refusal
from tests.release.scenarios import GOOD, INPUTS

MINE = """
from pathlib import Path
from helper import first
Path(__file__).with_name("import" + "ed").touch()
class Mine:
    def __init__(self, table):
        self._most = int(Path(table).read_text())
    def schedule(self, slot):
        free = slot.residual()
        paths = {each: slot.cheapest_path(each) for each in first(slot.queue, self._most)}
        return {each: [path] for each, path in paths.items() if free.take(path)}
"""


def test_a_moved_run_of_a_users_scheduler_repeats_without_its_inputs(tmp_path):
    home = tmp_path / "home"
    (home / "mine/scheduler").mkdir(parents=True)
    shutil.copy(INPUTS / "ring.csv", home)
    (home / "most.txt").write_text("2")
    (home / "mine/method.py").write_text(MINE)
    (home / "mine/helper.py").write_text("def first(queue, most): return queue[:most]")
    (home / "mine/scheduler/mine.yaml").write_text("_target_: method.Mine\ntable: most.txt")
    own = "--config-dir", "mine", "scheduler=mine", "topology=file", "topology.path=ring.csv"
    command(*own, "slots=20", "hydra.run.dir=run", cwd=home)
    run = shutil.move(home / "run", tmp_path / "a run")
    shutil.rmtree(home)

    qnexp.compare_runs(run)
    said = refusal("rerun", run, cwd=tmp_path)
    assert "method.Mine" in said
    assert "--trust-code" in said
    assert not list(tmp_path.rglob("imported"))
    done = command("rerun", run, "--trust-code", "--out", "again", cwd=tmp_path)
    assert "tables are the same" in done.stdout
    assert qnexp.load_run(tmp_path / "again").settings == qnexp.load_run(run).settings


def test_a_saved_result_repeats_and_a_changed_one_is_told(tmp_path):
    trace = shutil.copy(INPUTS / "trace.csv", tmp_path)
    network = qnexp.FileTopology(path=INPUTS / "ring.csv")
    result = qnexp.simulate(network, qnexp.Milp(), arrivals=qnexp.Trace(path=trace), slots=40)
    (tmp_path / "trace.csv").unlink()
    save_run(result, tmp_path / "run", figures=False)
    assert rerun(tmp_path / "run", tmp_path / "again")[1:] == ([], [])
    assert json.loads((tmp_path / "run/run.json").read_text())["versions"]["numpy"]

    config = tmp_path / "run/config.yaml"
    config.write_text(config.read_text().replace("\nseed: 0", "\nseed: 1"))
    other = rerun(tmp_path / "run", tmp_path / "other")
    assert "requests" in other.changed_tables
    assert other.changes == ["seed"]


def test_two_sheets_of_one_workbook_repeat_without_it(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for name, column, value in (("Links", "km", 5), ("Hardware", "fidelity", 0.9)):
        sheet = book.create_sheet(name)
        sheet.append(["source", "target", column])
        sheet.append(["A", "B", value])
    book.save(file)
    network = qnexp.FileTopology(path=f"{file}#Links", link_table=f"{file}#Hardware")
    save_run(qnexp.simulate(network, slots=3), tmp_path / "run", figures=False)
    file.unlink()
    assert rerun(tmp_path / "run", tmp_path / "again")[1:] == ([], [])


@pytest.mark.parametrize("path", ["programs/*/*.qasm", "programs/one", "programs/one/a.qasm"])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_programs_repeat_from_the_runs_own_copies(tmp_path, monkeypatch, path, is_absolute):
    pytest.importorskip("qiskit")
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "programs/one").mkdir(parents=True)
    program = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; include "gates.inc";'
    (folder / "a.qasm").write_text(program)
    (folder / "gates.inc").write_text("cx q[0], q[1];")
    arrivals = qnexp.Programs(tmp_path / path if is_absolute else path, qubits=1, at=[0, 1])
    save_run(qnexp.simulate(qnexp.Line(), arrivals=arrivals), tmp_path / "run", figures=False)
    (folder / "gates.inc").write_text("cx q[0], q[1]; cx q[1], q[0];")
    (folder / "b.qasm").write_text(program)
    repeat = rerun(tmp_path / "run", tmp_path / "again")
    assert repeat.result.jobs["tasks"].to_list() == [1, 1]
    assert repeat[1:] == ([], [])


class Seeded:
    def __init__(self, seed=None):
        self.rng = np.random.default_rng(seed)

    def schedule(self, slot):
        return qnexp.DynamicFifo().schedule(slot) if self.rng.random() < 0.5 else {}


class InPercent:
    def __init__(self, share):
        self.share = share / 100

    def schedule(self, slot):
        return qnexp.DynamicFifo().schedule(slot) if slot.index % 10 < 10 * self.share else {}


@dataclass
class InPercentLater(InPercent):
    share: float

    def __post_init__(self):
        self.share /= 100


@pytest.mark.parametrize("kind", [Seeded, InPercent, InPercentLater])
def test_an_argument_that_is_not_kept_as_it_came_still_repeats(tmp_path, kind):
    save_run(qnexp.simulate(qnexp.Grid(), kind(50), slots=30), tmp_path / "run", figures=False)
    assert rerun(tmp_path / "run", tmp_path / "again", trust_code=True)[1:] == ([], [])


@pytest.mark.parametrize(
    "cell",
    [
        "class Idle:\n def schedule(self, slot): return {}",
        "class Idle(qnexp.Milp):\n order: str = 'oldest'\n def schedule(self, slot): return {}",
    ],
)
def test_a_graph_and_a_notebooks_class_are_kept(tmp_path, cell):
    namespace = {"__name__": "a_notebook", "qnexp": qnexp}
    exec(cell, namespace)
    result = qnexp.simulate(nx.Graph([(0, 1, {"km": 3})]), namespace["Idle"](), slots=5)
    save_run(result, tmp_path / "run", figures=False)
    with pytest.raises(qnexp.InputError, match=r"Idle.*\n.*--trust-code"):
        rerun(tmp_path / "run", tmp_path / "again")
    assert rerun(tmp_path / "run", tmp_path / "again", trust_code=True)[1:] == ([], [])


@pytest.mark.parametrize("target", ["os.mkdir", "qnexp.load_run", "qnexp.settings.Path"])
def test_only_qnexps_options_run_untrusted(tmp_path, target):
    run = tmp_path / "run"
    save_run(qnexp.simulate(qnexp.paper_network("ws10"), qnexp.Milp(), slots=2), run, False)
    config = run / "config.yaml"
    config.write_text(config.read_text().replace("rate: null", f"rate: {{_target_: {target}}}"))
    with pytest.raises(qnexp.InputError, match=f"from outside qnexp: {target}"):
        rerun(run, tmp_path / "again")


def test_a_run_without_copies_of_its_inputs_finds_them_or_names_them(tmp_path, monkeypatch):
    (run,) = INPUTS.glob("files/scheduler=dynamic_fifo*")
    with pytest.raises(qnexp.InputError, match=r"trace\.csv: no such file"):
        rerun(run, tmp_path / "a")
    monkeypatch.chdir(INPUTS)
    arrived = qnexp.load_run(run).summary["arrived"]
    assert rerun(run, tmp_path / "b").result.summary["arrived"] == arrived


def test_an_option_a_stored_config_and_python_make_one_experiment(tmp_path):
    short = "topology=ws10", "slots=5"
    command(*short, "physics=better_hardware", "hydra.run.dir=runs/0", cwd=tmp_path)
    command(
        "--config-path", tmp_path / "runs/0/.hydra", "hydra.run.dir=runs/1", "seed=1", cwd=tmp_path
    )
    assert qnexp.load_run(tmp_path / "runs/1").settings["scheduler"] == "dynamic_efficient"
    network = qnexp.WattsStrogatz(nodes=10, neighbors=6, load_rate=2, load_max=4)
    physics = qnexp.EnsemblePhysics(**GOOD)
    result = qnexp.simulate(network, qnexp.DynamicEfficient(), physics=physics, slots=5, seed=2)
    save_run(result, tmp_path / "runs/2", figures=False)
    assert qnexp.compare_runs(tmp_path / "runs")["runs"].to_list() == [3]
    said = refusal("--config-dir", "runs/0", "--config-name", "config", cwd=tmp_path)
    assert "qnexp rerun" in said
