"""A run that is killed goes on from its saved state, to the tables of an unbroken run."""

import logging
import random
import shutil
import threading

import numpy as np
import pytest

import qnexp
from qnexp.runs.directory import begin_run, finish_run
from qnexp.runs.run import Run
from qnexp.runs.saved_state import SavedState
from qnexp.simulation import recording
from qnexp.simulation.loop import Simulation
from tests.commands import command
from tests.release.scenarios import SCENARIOS, STORED

SLOTS = 40
CALLS = []


@pytest.fixture(autouse=True)
def saving_often(monkeypatch, caplog):
    save = SavedState.save_if_due

    def always(saved, state):
        saved._due = 0
        save(saved, state)

    monkeypatch.setattr(SavedState, "save_if_due", always)
    monkeypatch.setattr("qnexp.runs.run._LONGEST_STRETCH", 8)
    monkeypatch.setattr(recording, "_BYTES_PER_CHUNK", 1500)
    caplog.set_level(logging.INFO, "qnexp")


def execute(directory, scheduler, killed_at=None, name="stored", seed=0):
    """The result, and the slots that were simulated."""
    parts = SCENARIOS[name]() if isinstance(name, str) else name
    scenario = qnexp.Scenario(**parts, slots=SLOTS, seed=seed)
    run, slots = Run(scenario, scheduler, recording.TableStore(directory)), []
    begin_run(directory, run.settings, run.provenance)
    close = Simulation.close_slot

    def watched(simulation, allocation):
        if simulation.index == killed_at:
            raise KeyboardInterrupt
        slots.append(simulation.index)
        return close(simulation, allocation)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Simulation, "close_slot", watched)
        try:
            result = run.execute(progress=False, directory=directory)
        except KeyboardInterrupt:
            return None, slots
    finish_run(result, directory, figures=False)
    return result, slots


def assert_resumes(tmp_path, make, name):
    whole, _ = execute(tmp_path / "whole", make(), name=name)
    execute(tmp_path / "killed", make(), killed_at=29, name=name)
    moved = shutil.move(tmp_path / "killed", tmp_path / "moved")
    resumed, slots = execute(moved, make(), name=name)
    assert 20 < slots[0] <= 29
    for table in ("requests", "paths", "slots"):
        assert getattr(resumed, table).equals(getattr(whole, table))
    untimed = {"scheduling_ms_per_slot": 0}
    assert resumed.summary | untimed == whole.summary | untimed
    assert not list(moved.glob(".*"))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("stored", qnexp.MaxWeight),
        ("flows", qnexp.MaxUtility),
        ("repeater", qnexp.Edf),
        ("classes", qnexp.MaxSuccess),
        ("stored", qnexp.Milp),
        ("trace", qnexp.SuccessEnhancement),
        ("classes", lambda: qnexp.Dqn(checkpoint=STORED / "0.2.0/dqn.ckpt")),
    ],
)
def test_a_killed_run_resumes_into_the_same_tables(tmp_path, name, make):
    assert_resumes(tmp_path, make, name)


class Shuffles:
    def start(self, scenario):
        random.seed(1)
        self.rng = np.random.default_rng(2)

    def schedule(self, slot):
        free, queue = slot.residual(), random.sample(slot.queue, len(slot.queue))
        paths = {each: slot.cheapest_path(each) for each in queue[: self.rng.integers(4)]}
        return {each: [path] for each, path in paths.items() if free.take(path)}


def test_a_users_scheduler_resumes_with_its_generators(tmp_path):
    assert_resumes(tmp_path, Shuffles, "repeater")


class Locks(Shuffles):
    def start(self, scenario):
        super().start(scenario)
        self.lock = threading.Lock()


class CountsOutside(Shuffles):
    def schedule(self, slot):
        CALLS.append(slot.index)
        return {}


@pytest.mark.parametrize("kind", [Locks, CountsOutside])
def test_a_scheduler_that_cannot_be_saved_is_told_once(tmp_path, caplog, kind):
    execute(tmp_path, kind(), killed_at=29)
    assert caplog.text.count("cannot be saved") == 1
    assert execute(tmp_path, kind())[1] == list(range(SLOTS))


@pytest.mark.parametrize("trouble", ["colleague", "cut", "rows", "seed"])
def test_only_a_whole_state_of_this_user_and_this_run_is_loaded(
    tmp_path, monkeypatch, caplog, trouble
):
    run = tmp_path / "run"
    execute(run, qnexp.Edf(), killed_at=29)
    if trouble == "colleague":
        monkeypatch.setenv("QNEXP_CACHE_DIR", str(tmp_path / "another user"))
        monkeypatch.setattr("pickle.load", lambda _: pytest.fail("it was unpickled"))
    elif trouble != "seed":
        file = run / (".state" if trouble == "cut" else ".chunks/paths0")
        file.write_bytes(file.read_bytes()[:-9])
    _, slots = execute(run, qnexp.Edf(), seed=int(trouble == "seed"))
    assert slots == list(range(SLOTS))
    assert caplog.text.count("the run starts at slot 0") == 1


DIES = """
import os, signal, qnexp
class Dies(qnexp.DynamicFifo):
    def schedule(self, slot):
        if slot.index == 150 and "DIE" in os.environ:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().schedule(slot)
"""


def test_a_killed_command_resumes(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(DIES)
    job = "scheduler._target_=mine.Dies", "slots=200", "figures=false", "hydra.run.dir=run"
    monkeypatch.setenv("QNEXP_SAVE_EVERY_S", "0")
    with monkeypatch.context() as dying:
        dying.setenv("DIE", "1")
        assert command(*job, cwd=tmp_path, check=False).returncode
    done = command(*job, cwd=tmp_path)
    assert "resumes from its saved state" in done.stdout + done.stderr
    whole = qnexp.simulate(qnexp.paper_network("ws20"), qnexp.DynamicFifo(), slots=200)
    assert qnexp.load_run(tmp_path / "run").requests.equals(whole.requests)
