# Forwards to qnexp.cli.launching
from qnexp.cli.launching import *  # noqa: F403
