# Forwards to qnexp.network.topology
from qnexp.network.topology import *  # noqa: F403
