# Forwards to qnexp.runs.directory
from qnexp.runs.directory import *  # noqa: F403
