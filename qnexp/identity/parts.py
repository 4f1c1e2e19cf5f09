# Forwards to qnexp.identity.description
from qnexp.identity.description import *  # noqa: F403
