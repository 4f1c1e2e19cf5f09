# Forwards to qnexp.physics.table
from qnexp.physics.table import *  # noqa: F403
