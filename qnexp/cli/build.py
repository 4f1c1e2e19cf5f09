# Forwards to qnexp.cli.job
from qnexp.cli.job import *  # noqa: F403
