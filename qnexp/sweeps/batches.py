"""Moved to `sweep`."""

from qnexp.sweeps.preparing import Setup as Built
from qnexp.sweeps.sweep import Runner, Trial, runner

__all__ = ["Built", "Runner", "Trial", "runner"]
