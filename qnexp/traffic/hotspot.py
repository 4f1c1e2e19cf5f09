# Forwards to qnexp.traffic.weighted
from qnexp.traffic.weighted import *  # noqa: F403
