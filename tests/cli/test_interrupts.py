"""A Ctrl-C stops everything, and a sweep's workers end with it."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import qnexp
from qnexp.shell import interruptible

WAITING = """
import os, pathlib, time

class Waiting:
    def schedule(self, slot):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        time.sleep(60)
"""


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A test runner started in the background would hand down "ignore Ctrl-C"."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press():
    signal.raise_signal(signal.SIGINT)


def becomes(kind):
    def work():
        try:
            press()
        except KeyboardInterrupt:
            raise kind("as numba and Lightning do") from None

    return work


def is_swallowed():
    with suppress(KeyboardInterrupt):
        press()


@pytest.mark.parametrize("work", [becomes(SystemError), becomes(SystemExit), is_swallowed])
def test_a_ctrl_c_leaves_a_sweep_as_it_came_and_no_job_follows(work, tmp_path, monkeypatch):
    class Pressing:
        def schedule(self, slot):
            work()
            return {}

    monkeypatch.chdir(tmp_path)
    line = "scheduler=own", "seed=0,1", "slots=1", "figures=false", "hydra.sweep.dir=s"
    with pytest.raises(KeyboardInterrupt):
        qnexp.sweep(*line, schedulers={"own": Pressing}, progress=False)
    assert not list(tmp_path.glob("s/*seed=1*"))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_tidying_up_after_a_ctrl_c_is_not_interrupted():
    tidied = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            press()
        finally:
            time.sleep(0.3)
            tidied.append(True)
    assert tidied


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, check=False)
    return state.stdout.strip()[:1] not in (b"", b"Z")


@pytest.mark.parametrize(
    ("launcher", "stop"),
    [("joblib", signal.SIGINT), ("joblib", signal.SIGKILL), ("submitit_local", signal.SIGKILL)],
)
def test_workers_end_with_their_sweep(tmp_path, launcher, stop):
    (tmp_path / "waiting.py").write_text(WAITING)
    line = f"-m scheduler._target_=waiting.Waiting hydra/launcher={launcher} hydra.sweep.dir=s"
    line += " seed=0,1,2 hydra.launcher.n_jobs=2" * (launcher == "joblib")
    arguments = [sys.executable, "-m", "qnexp", *line.split()]
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(arguments, cwd=tmp_path, **options) as process:
        while process.poll() is None and not list(tmp_path.glob("*.pid")):
            time.sleep(0.05)
        # A terminal sends Ctrl-C to all of a command's processes.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        said = process.communicate(timeout=30)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert "Traceback" not in said
    assert said.count("interrupted") == (stop == signal.SIGINT)
    deadline = time.monotonic() + 30
    while any(is_alive(file.stem) for file in tmp_path.glob("*.pid")):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    assert not list(tmp_path.glob("s/*seed=2*"))
