# Forwards to qnexp.runs.record
from qnexp.runs.record import *  # noqa: F403
