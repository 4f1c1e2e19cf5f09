# Forwards to qnexp.figures.labels
from qnexp.figures.labels import *  # noqa: F403
