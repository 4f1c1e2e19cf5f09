# Forwards to qnexp.figures.run
from qnexp.figures.run import *  # noqa: F403
