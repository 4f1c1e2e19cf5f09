"""The wall time and peak memory of a whole command, and an earlier release to set beside it."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

ROOT, _RELEASE = Path(__file__).parents[1], "208bfcb"

# A child starts with its parent's peak memory, so a small process stands in between.
_METER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_PEAK_UNIT_MB = 1e-6 if sys.platform == "darwin" else 1024e-6


class Usage(NamedTuple):
    seconds: float
    peak_mb: float
    summary: dict[str, Any]
    """Of the run that the command made, if any."""


def python(*arguments: str) -> Usage:
    with TemporaryDirectory() as folder:
        output = subprocess.check_output([sys.executable, "-c", _METER, *arguments], cwd=folder)
        summaries = [json.loads(file.read_text()) for file in Path(folder).rglob("summary.json")]
    seconds, peak = map(float, output.split())
    return Usage(seconds, peak * _PEAK_UNIT_MB, summaries[0] if summaries else {})


@contextmanager
def released() -> Iterator[Path]:
    """A folder with the source of 0.3.0, from the git history."""
    archive = subprocess.check_output(["git", "archive", _RELEASE, "qnexp", "conf"], cwd=ROOT)
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield Path(folder)


def qnexp(*overrides: str) -> Usage:
    return python("-m", "qnexp", *overrides)
