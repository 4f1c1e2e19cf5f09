# Forwards to qnexp.figures.style
from qnexp.figures.style import *  # noqa: F403
