# Forwards to qnexp.cli.config
from qnexp.cli.config import *  # noqa: F403
