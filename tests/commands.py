"""Runs qnexp's commands as a user would."""

import json
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory


@cache
def _warm_python():
    """It ends when this process does, with its input."""
    script = Path(__file__).with_name("warm_python.py")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, script], text=True, **pipes)


def _run_warm(argv, cwd):
    python = _warm_python()
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        for file in outputs:
            file.touch()
        streams = [os.devnull, *map(str, outputs)]
        request = {"argv": argv, "cwd": str(Path(cwd).absolute()), "streams": streams}
        print(json.dumps(request | {"env": dict(os.environ)}), file=python.stdin, flush=True)
        code = int(python.stdout.readline())
        return subprocess.CompletedProcess(argv, code, *(file.read_text() for file in outputs))


def command(*arguments, cwd, module="qnexp", check=True, env=None):
    """With an `env`, which libraries read as they load, it gets a fresh interpreter."""
    argv = [sys.executable, "-m", module, *map(str, arguments)]
    if env is None and sys.platform == "linux":
        done = _run_warm(argv, cwd)
    else:
        quiet = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        done = subprocess.run(argv, cwd=cwd, env=env, check=False, **quiet)
    # Whether a kernel is in the cache yet depends on the order of the tests.
    done.stderr = re.sub(r"(?m)^Compiling the simulator's .*\n", "", done.stderr)
    assert not check or done.returncode == 0, done.stderr
    return done


def refusal(*arguments, cwd, module="qnexp"):
    """What a command that must be refused says."""
    done = command(*arguments, cwd=cwd, module=module, check=False)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    return done.stderr
