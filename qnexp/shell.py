"""Commands for messages, written so that they can be pasted as they are."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path


def pasteable(program: str, *arguments: object) -> str:
    """The command, quoted for the user's shell.

    `qnexp`, `wandb` and `pip` are those of this Python, even if its environment is not active.
    """
    words = [*_spelled(program), *map(str, arguments)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def override(key: str, value: object) -> str:
    """`key=value`, with text that Hydra would misread in its quotes.

    >>> print(override("topology.path", "a,b (2).csv"))
    topology.path="a,b (2).csv"
    """
    text = str(value)
    if re.fullmatch(r"[A-Za-z0-9_./:+-]+", text):
        return f"{key}={text}"
    # Hydra takes backslashes as escapes only before a quote or an interpolation.
    escaped = re.sub(r'(\\*)("|\$\{)', r"\1\1\\\2", text)
    return f'{key}="' + re.sub(r"(\\+)$", r"\1\1", escaped) + '"'


def _spelled(program: str) -> list[str]:
    if program not in ("qnexp", "wandb", "pip"):
        return [program]
    found = shutil.which(program)
    if found and Path(found).parent == Path(sysconfig.get_path("scripts")):
        return [program]
    return [sys.executable, "-m", program]
