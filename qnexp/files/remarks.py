# Forwards to qnexp.files.messages
from qnexp.files.messages import *  # noqa: F403
