"""Runs qnexp's commands as a user would."""

import subprocess
import sys


def command(*arguments, cwd, module="qnexp", check=True, env=None):
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=cwd,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def refusal(*arguments, cwd, module="qnexp"):
    """What a command that must be refused says."""
    done = command(*arguments, cwd=cwd, module=module, check=False)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    return done.stderr
