# Forwards to qnexp.cli.tracking
from qnexp.cli.tracking import *  # noqa: F403
