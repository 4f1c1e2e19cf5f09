# Forwards to qnexp.tracking.session
from qnexp.tracking.session import *  # noqa: F403
