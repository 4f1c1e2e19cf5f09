# Forwards to qnexp.traffic.classes
from qnexp.traffic.classes import *  # noqa: F403
