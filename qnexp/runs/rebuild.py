# Forwards to qnexp.runs.rerun
from qnexp.runs.rerun import *  # noqa: F403
