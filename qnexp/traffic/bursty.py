# Forwards to qnexp.traffic.poisson
from qnexp.traffic.poisson import *  # noqa: F403
