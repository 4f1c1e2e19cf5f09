# Forwards to qnexp.figures.maps
from qnexp.figures.maps import *  # noqa: F403
